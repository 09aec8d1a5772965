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
from harness.dig_lists import dig_list, process, score
from harness.outcome import Outcome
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
        truth = [target.truth() for target in run.world.targets]
        scores.append(score(dig_list(process(config, run.events())), truth))
    errors_m = [error for each in scores for error in each.errors_m]
    items, false, doubled = (sum(getattr(each, name) for each in scores) for name in ("items", "false", "doubled"))
    median_m = float(np.median(errors_m))
    text = f"{len(errors_m)} of {items} found, {false} false, {doubled} doubled; "
    text += f"error {100 * median_m:.1f} cm median, {100 * max(errors_m):.1f} cm at worst"
    yield text, len(errors_m) >= 99 and false <= 1 and not doubled and median_m <= 0.03


def rocking() -> Iterator[Outcome]:
    cases: list[tuple[str, dict[str, Any], list[str], float]] = [
        ("no deglitching", {}, ["tmgs.deglitch.spike_s=0"], -1),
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
        yield text, least_used < 0 or (max(magnitudes) < 8 and used >= least_used and len(tensors) >= 5990)


def spin() -> Iterator[Outcome]:
    yield f"uncalibrated: heads differ by up to {disagreement_nt([]):.0f} nT over a full turn", True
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
