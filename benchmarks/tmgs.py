"""The fluxgate array on simulated surveys: dig lists, rocking, spin calibration and speed.

Run as `python -m benchmarks.tmgs [grids] [rocking] [spin] [speed]`. It exits with 1 if a figure misses its limit.
"""

import itertools
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.outcome import conclude_parts
from harness.outcome import Outcome
from harness.scoring import all_items, combined, score
from harness.simulated import process
from harness.tmgs_runs import EMPTY_GROUND, calibrate, disagreement_nt, grid, simulate
from rtdaq.config import Config
from rtdaq.events import Event
from rtdaq.instruments.stage import Readings
from rtdaq.timing.navigator import Navigator

_HEADINGS = {"east": 100, "north": 10}


def grids() -> Iterator[Outcome]:
    scores = []
    for seed in range(201, 205):  # Nothing was tuned on these. Develop on others, or they stop being a test.
        config, run = simulate(*grid(seed, 5, 5))
        scores.append(score(process(config, run.events()), all_items(run.world)))
    total = combined(scores)
    worst_m = max(np.linalg.norm(each.offset_m) for each in total.found)
    text = f"{total.counts()}; error {100 * total.median_m:.1f} cm median, {100 * worst_m:.1f} cm at worst"
    yield text, len(total.missed) <= 1 and len(total.false) <= 1 and not total.doubles and total.median_m <= 0.03


def rocking() -> Iterator[Outcome]:
    cases: list[tuple[str, dict[str, Any], list[str], float | None]] = [
        ("no deglitching", {}, ["tmgs.deglitch.spike_s=0"], None),
        ("bridging only", {}, ["tmgs.deglitch.subtract=false"], 0),
        ("spikes that vary by 30%", {"variation": 0.3}, [], 0),
        *((f"{shape} spikes", {"shape": shape}, [], 0.95) for shape in ("ringing", "decay", "hump", "random")),
    ]
    # Heading magnetic north, pitching sweeps the most bins; heading east, the fewest.
    for (heading, azimuth_deg), (name, spikes, overrides, least_used) in itertools.product(_HEADINGS.items(), cases):
        route = {"pitch_deg": 1.0, "still_s": 0, "line_length_m": 100, "azimuth_deg": azimuth_deg}
        config, run = simulate({**EMPTY_GROUND, "route": route, "tmgs": {"spikes": spikes}}, 60, overrides)
        tensors = [message for message in process(config, run.events()) if message["topic"] == "mag.tensor"]
        magnitudes = [message["magnitude"] for message in tensors]
        used = 1 - float(np.mean([message["bridged"] for message in tensors]))
        text = f"{heading}, {name}: {np.median(magnitudes):.1f} nT/m median, "
        text += f"{max(magnitudes):.1f} at worst; {used:.1%} used"
        if least_used is None:  # The control: if its spikes did no harm, the other cases would show nothing.
            yield text, max(magnitudes) > 8
        else:
            yield text, max(magnitudes) < 8 and used >= least_used and len(tensors) >= 5990


def spin() -> Iterator[Outcome]:
    raw_nt = disagreement_nt([])  # The control: there must be something to calibrate.
    yield f"uncalibrated: heads differ by up to {raw_nt:.0f} nT over a full turn", raw_nt > 100
    for name, tumble_s, warming_s in (
        ("a spin of 1 minute", 60, 0),
        ("a thermal run and a spin of 5 minutes", 300, 60),
    ):
        with tempfile.TemporaryDirectory() as folder:
            worst_nt = disagreement_nt(calibrate(Path(folder), tumble_s, warming_s))
        yield f"after {name}: up to {worst_nt:.2f} nT", worst_nt <= 2


def speed() -> Iterator[Outcome]:
    surveys = {
        "default scenario": ({}, 120.0),
        "rocking by 1°": ({"route": {"pitch_deg": 1.0}}, 120.0),
        "dense grid at 1 m/s": grid(1, 3, 5),
    }
    for name, (tables, duration_s) in surveys.items():
        config, run = simulate(tables, duration_s)
        calls = _stage_calls(config, run.events())
        ratio = duration_s / min(_stage_seconds(config, calls) for _ in range(5))
        yield f"{name}: the stage runs at {ratio:.0f}× real time", ratio >= 200


def _stage_calls(config: Config, events: Iterable[Event]) -> list[tuple[str, tuple[Any, ...]]]:
    """What the pipeline would ask of the stage, poses included, so that the stage can be timed alone."""
    profile = config.instruments["tmgs"]
    stage, navigator = profile.stage(), Navigator(config.gps, config.pose, {"tmgs": profile.pps})
    calls: list[tuple[str, tuple[Any, ...]]] = []
    waiting: list[Readings[Any]] = []
    for event in events:
        list(navigator.handle(event))
        if hasattr(event, "device"):
            calls.append(("measure", (event,)))
            waiting += [output for output in stage.measure(event) if isinstance(output, Readings)]
        while waiting and navigator.ready("tmgs", float(waiting[0].samples[-1])):
            readings = waiting.pop(0)
            calls.append(("interpret", (readings, navigator.locate("tmgs", readings.samples, profile.offset_m))))
    return [*calls, ("finish", ())]


def _stage_seconds(config: Config, calls: list[tuple[str, tuple[Any, ...]]]) -> float:
    stage = config.instruments["tmgs"].stage()
    start = time.process_time()
    for method, arguments in calls:
        for _ in getattr(stage, method)(*arguments):
            pass
    return time.process_time() - start


if __name__ == "__main__":
    conclude_parts(grids, rocking, spin, speed)
