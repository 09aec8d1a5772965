"""From a simulated survey's events to its dig list, and that list's score."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from rtdaq.config import Config
from rtdaq.events import Event
from rtdaq.messages import Message
from rtdaq.pipeline import Pipeline

DETECTED_M = 0.5


def process(config: Config, events: Iterable[Event]) -> Iterator[Message]:
    pipeline = Pipeline(config, "benchmark")
    for event in events:
        yield from pipeline.process(event)
    yield from pipeline.finish()


def dig_list(messages: Iterable[Message]) -> list[Message]:
    latest = {message["id"]: message for message in messages if message["topic"] == "target"}
    return [message for message in latest.values() if "withdrawn" not in message["flags"]]


@dataclass
class Score:
    items: int
    errors_m: list[float]  # In three dimensions, of each item that was found.
    false: int
    doubled: int


def score(targets: Sequence[Message], truth: Sequence[dict[str, Any]]) -> Score:
    def place(entry: dict[str, Any]) -> list[float]:
        return [entry["easting"], entry["northing"], entry["depth"]]

    errors: dict[int, list[float]] = {}
    false = 0
    for target in targets:
        apart_m, number = min((math.dist(place(target)[:2], place(item)[:2]), n) for n, item in enumerate(truth))
        if apart_m <= DETECTED_M:
            errors.setdefault(number, []).append(math.dist(place(target), place(truth[number])))
        else:
            false += 1
    return Score(len(truth), [min(each) for each in errors.values()], false, sum(len(e) - 1 for e in errors.values()))
