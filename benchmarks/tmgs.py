"""The fluxgate array on simulated surveys: dig lists, rocking, spin calibration and speed.

Run as `python -m benchmarks.tmgs [grids] [rocking] [spin] [speed]`. It exits with 1 if a figure misses its limit.
"""

import itertools
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.dig_lists import dig_list, process, score
from benchmarks.outcome import Outcome, conclude_parts
from hil_sim.scenario import build_scenario
from hil_sim.site import SiteSettings
from rtdaq.config import Config, load_config
from rtdaq.events import Armed, Block, Event
from rtdaq.instruments.stage import Readings
from rtdaq.instruments.tmgs.calibration_data import CalibrationData, read_data
from rtdaq.instruments.tmgs.calibration_runs import fit_spin, fit_thermal
from rtdaq.instruments.tmgs.front_end import FrontEnd
from rtdaq.instruments.tmgs.layout import AXES
from rtdaq.instruments.tmgs.profile import TmgsProfile
from rtdaq.offline import record_events
from rtdaq.simulation.offline import SimulatedRun
from rtdaq.timing.navigator import Navigator

EMPTY_GROUND: dict[str, Any] = {"targets": [], "grid": {"columns": 0}}
_HEADINGS = {"east": 100, "north": 10}


def simulate(tables: dict[str, Any], duration_s: float, overrides: Sequence[str] = ()) -> tuple[Config, SimulatedRun]:
    config = load_config(profiles=["tmgs"], overrides=overrides)
    scenario = build_scenario(tables, ["tmgs"])
    return config, SimulatedRun([config.instruments["tmgs"].acquisition()], scenario, duration_s)


def grid(seed: int, columns: int, rows: int, spacing_m: float = 2.0, **route: float) -> tuple[dict[str, Any], float]:
    """A scenario and its duration. Dipoles point anywhere, lie 0.1 to 1 m deep, and peak at 30 to 1000 nT/m or more."""
    rng = np.random.default_rng(seed)
    targets = []
    for column, row in np.ndindex(columns, rows):
        depth_m, direction = rng.uniform(0.1, 1.0), rng.normal(size=3)
        # Seen from the side a dipole's gradient is weakest: 424 nT/m at 1 m for each A·m².
        moment_am2 = 30 * (1000 / 30) ** rng.random() * (depth_m + 0.67) ** 4 / 424
        x_m, y_m = (np.array([column, row]) * spacing_m + (0.75, 2.0) + rng.uniform(-0.25, 0.25, 2)).tolist()
        moment = (moment_am2 * direction / np.linalg.norm(direction)).tolist()
        targets.append({"x_m": x_m, "y_m": y_m, "depth_m": depth_m, "moment_am2": moment})
    length_m, lines = (rows - 1) * spacing_m + 5.5, round(((columns - 1) * spacing_m + 2) / 0.5)
    route = {"speed_m_per_s": 1.0, "line_length_m": length_m, "lines": lines, "pitch_deg": 0.2, **route}
    duration_s = 5 + (lines * length_m + (lines - 1) * 6.8) / route["speed_m_per_s"]
    return {**EMPTY_GROUND, "seed": seed, "targets": targets, "route": route}, duration_s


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


def calibrate(folder: Path, tumble_s: float, warming_s: float = 0.0) -> list[str]:
    """Record the report's raw heads as they warm by 6 °C, then tumble, and fit them. Returns the settings."""

    def recorded(name: str, duration_s: float, **rig: float) -> CalibrationData:
        tables = {**EMPTY_GROUND, "route": {"speed_m_per_s": 0}, "tmgs": {"heads": "report", **rig}}
        config, run = simulate(tables, duration_s)
        return read_data(record_events(config, run.events(), folder / name), (), print, thermal=name == "thermal")

    thermal = folder / "thermal.toml" if warming_s else None
    if thermal:
        thermal.write_text(
            fit_thermal(recorded("thermal", warming_s, warming_c_per_h=6 * 3600 / warming_s))[0], "utf-8"
        )
    spun = fit_spin(recorded("spin", tumble_s, tumble_s=tumble_s), SiteSettings().field_nt, thermal)
    (folder / "spin.toml").write_text(spun.text, "utf-8")
    return [f"tmgs.calibration.{path.stem}={path}" for path in sorted(folder.glob("*.toml"))]


def disagreement_nt(settings: Sequence[str], **rig: float) -> float:
    """The largest difference between two heads in any component, as those heads turn a full circle on level ground."""
    route = {"still_s": 0, "line_length_m": 0.1, "line_spacing_m": 2, "turn_radius_m": 1.0, "speed_m_per_s": 0.5}
    # The turn at the end of a line is half a circle.
    return max(
        _disagreement_nt({"route": {**route, "azimuth_deg": azimuth}, "tmgs": {"heads": "report", **rig}}, settings)
        for azimuth in (0, 180)
    )


def _disagreement_nt(tables: dict[str, Any], settings: Sequence[str]) -> float:
    config, run = simulate({**EMPTY_GROUND, **tables}, 7, settings)
    profile = config.instruments["tmgs"]
    assert isinstance(profile, TmgsProfile)
    events = list(run.events())
    front_end = FrontEnd(profile, next(e for e in events if isinstance(e, Armed)), profile.load_calibration())
    readings = np.vstack([group.readings for e in events if isinstance(e, Block) for group in front_end.feed(e)])
    heads = np.einsum("nhs,hsi->nhi", readings[:, :12].reshape(-1, 4, 3), AXES.reshape(4, 3, 3))
    return float(np.ptp(heads, axis=1).max())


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
