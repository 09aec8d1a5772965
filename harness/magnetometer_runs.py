"""Surveys through the importer, and serial bytes through the pipeline, with no process between."""

import heapq
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import rtdaq
from harness.simulated import process
from rtdaq.arrays import Floats
from rtdaq.config import Config, load_config
from rtdaq.events import Armed, Block, Event, SerialBytes, Tick
from rtdaq.messages import Message
from rtdaq.record.imports.survey_import import SurveyRequest, import_survey

RATE_HZ = 10_000


def configured(*settings: str) -> Config:
    return load_config(profiles=["magnetometer"], overrides=settings)


def imported(path: Path, *settings: str, warnings: list[str] | None = None, **options: Any) -> Path:
    """The run's folder, which is made beside the file unless `directory` says otherwise."""
    given = {setting.partition("=")[0] for setting in settings}
    request = SurveyRequest(path, options.pop("directory", path.parent / "runs"), {}, given, **options)
    warn = ([] if warnings is None else warnings).append
    return import_survey(request, configured(*settings), warn, lambda *_: None).folder


def recorded(folder: Path, *topics: str) -> list[Message]:
    return list(rtdaq.open_recording(folder, *topics))


def live(sent: Sequence[tuple[float, str, bytes]], *settings: str) -> list[Message]:
    """The messages from bytes that arrive as (seconds, port, data) say."""
    steps = range(1, round(10 * sent[-1][0]) + 1)
    blocks = (Block(step * 10**8, "magnetometer", (step - 1) * 1000, np.empty((0, 1000), np.int32)) for step in steps)
    ticks = (Tick(step * 10**8, None) for step in steps if step % 10 == 0)
    serial = (SerialBytes(round(time_s * 1e9), port, data) for time_s, port, data in sent)
    events: list[Event] = [Tick(0, None), Armed(0, "magnetometer", 0, RATE_HZ, ())]
    events += heapq.merge(serial, blocks, ticks, key=lambda event: event.host_ns)
    return list(process(configured(*settings), events))


def on(messages: Iterable[Message], topic: str, **fields: object) -> list[Message]:
    return [m for m in messages if m["topic"] == topic and all(m.get(key) == value for key, value in fields.items())]


def places_of(messages: Iterable[Message]) -> Floats:
    return np.array([(message["easting"], message["northing"]) for message in messages], float)
