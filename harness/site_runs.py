"""Runs for a site: quick made-up walks with a magnetometer, and recordings of the simulator."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs

from harness.magnetometer_runs import imported
from harness.simulated import simulated
from rtdaq.arrays import Floats
from rtdaq.config import Config
from rtdaq.events import Event, Tick
from rtdaq.messages import Message
from rtdaq.offline import new_header, record_events
from rtdaq.pipeline import Pipeline
from rtdaq.record.writer import RunWriter
from rtdaq.site.adding import add_runs
from rtdaq.site.harvest import TOPICS
from rtdaq.site.live import LiveRun
from rtdaq.site.site import Site

Item = tuple[float, float, float]  # Easting, northing and depth.

_EARTH_NT = 50_000 * np.array([0.0, 0.5, -(0.75**0.5)])
_MOMENT_AM2 = np.array([0.02, 0.1, -0.2])
_HEIGHT_M, _STEP_M, _STEP_S = 0.3, 0.1, 0.1
_SETTINGS = (
    f"magnetometer.height_m={_HEIGHT_M}",
    "magnetometer.targets.inclination_deg=60",
    "magnetometer.targets.declination_deg=0",
)


def walked(
    folder: Path,
    items: Iterable[Item],
    lines: Sequence[float],
    day: int = 1,
    length_m: float = 7.0,
    origin: tuple[float, float] = (0.0, 0.0),
    settings: Sequence[str] = (),
) -> Path:
    """Lines to the north and back at these eastings, from 08:00 on a day of June 2026. Returns the imported run."""
    random, along = np.random.default_rng(day), np.arange(0, length_m, _STEP_M)
    line, step = np.divmod(np.arange(len(lines) * len(along)), len(along))
    places = np.column_stack([np.array(lines)[line], along[np.where(line % 2, -1 - step, step)]])
    field_nt = np.tile(_EARTH_NT, (len(places), 1))
    for east, north, depth in items:
        apart = np.column_stack([places - (east, north), np.full(len(places), _HEIGHT_M + depth)])
        range_m = np.linalg.norm(apart, axis=1, keepdims=True)
        field_nt += 100 * (3 * apart * (apart @ _MOMENT_AM2)[:, None] / range_m**5 - _MOMENT_AM2 / range_m**3)
    total_nt = np.linalg.norm(field_nt, axis=1) + random.normal(0, 0.3, len(places)) + random.normal(0, 30)
    places += random.normal(0, 0.01, (len(lines), 2))[line] + origin
    start = datetime(2026, 6, day, 8, tzinfo=UTC)
    times = (start + timedelta(seconds=seconds) for seconds in (_STEP_S * np.arange(len(line)) + 4.0 * line).tolist())
    rows = zip(times, places.tolist(), total_nt.tolist(), strict=True)
    folder.mkdir(parents=True, exist_ok=True)
    table = folder / "walk.csv"
    table.write_text("time,x,y,field\n" + "".join(f"{t:%FT%T.%f}Z,{x:.4f},{y:.4f},{f:.3f}\n" for t, (x, y), f in rows))
    return imported(table, *_SETTINGS, *settings)


def driven(
    folder: Path, instrument: str, tables: Mapping[str, Any], duration_s: float, overrides: Sequence[str] = ()
) -> tuple[Path, dict[str, Any]]:
    """A simulated run's folder, and its truth."""
    config, run = simulated(instrument, tables, duration_s, overrides)
    return record_events(config, run.events(), folder), run.truth()


def run_on(
    site: Site, config: Config, events: Iterable[Event], folder: Path, *, killed_s: int | None = None
) -> Iterator[Message]:
    """A run with a site in simulated time, recorded under `folder`. The site keeps step with it once a second."""
    header, lock = new_header(config), site.lock("a daemon has the site")
    pipeline, live, waiting, second = Pipeline(config, header.run), LiveRun(site, config, header), list[Message](), 0

    def sent(messages: Iterable[Message]) -> Iterator[Message]:
        for message in messages:
            writer.message(message)
            waiting.extend([message] * (message["topic"] in TOPICS))
            yield message

    def processed(*some: Event) -> Iterator[Message]:
        for event in some:
            writer.event(event)
            yield from sent(pipeline.process(event))

    def write(*, last: bool) -> None:
        live.gather(waiting, pipeline.site.take(), last=last)
        waiting.clear()
        live.write(last=last)

    with RunWriter(structs.replace(config.record, directory=str(folder)), header) as writer:
        yield from processed(live.first)
        for event in events:
            yield from processed(event)
            if isinstance(event, Tick):
                write(last=False)
                if (second := second + 1) > (math.inf if killed_s is None else killed_s):
                    break
                yield from processed(*live.news())
        else:
            yield from sent(pipeline.finish())
            write(last=True)
    os.close(lock)


def add(site: Site, *runs: Path) -> list[Message]:
    """Returns the site's dig list, by id."""
    for outcome in add_runs(site, runs):
        if outcome.error:
            raise outcome.error
    return sorted(site.targets(), key=lambda target: target["id"])


def places_of(targets: Iterable[Message]) -> Floats:
    """Eastings, northings and depths."""
    return np.array([(each["easting"], each["northing"], each["depth"]) for each in targets], float).reshape(-1, 3)


def nearest(targets: Iterable[Message], place: Sequence[float]) -> Message:
    return min(targets, key=lambda target: np.hypot(target["easting"] - place[0], target["northing"] - place[1]))
