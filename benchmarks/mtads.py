"""The total-field array, simulated: how records are timed on a bad link, and how well items are placed."""

import math
import time
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.outcome import chosen
from hil_sim.rigs.mtads import MtadsRig
from hil_sim.scenario import build_scenario
from rtdaq.arrays import Floats
from rtdaq.config import Config, load_config
from rtdaq.events import Event
from rtdaq.messages import Message
from rtdaq.pipeline import Pipeline
from rtdaq.simulation.offline import SimulatedRun

_ROOT = Path(__file__).parents[1]
_AXES = ("easting", "northing", "depth")
_TOWED = {"speed_m_per_s": 2.0, "line_spacing_m": 1.5, "turn_radius_m": 2.0}
BAD_LINK = {"jitter_s": 0.3, "lost": 0.01}
NO_TAG = 'mtads.trigger.tag=""'


@dataclass
class Survey:
    config: Config
    run: SimulatedRun

    @classmethod
    def of(cls, tables: Mapping[str, Any], seconds: float, *overrides: str, airborne: bool = False) -> "Survey":
        path = _ROOT / "rtdaq" / "instruments" / "mtads" / "airborne.toml" if airborne else None
        config = load_config(path, ["mtads"], ["gps.latency_s=0,0.5", *overrides])
        if airborne:
            lane = tomllib.loads((_ROOT / "hil_sim" / "scenarios" / "mtads-airborne.toml").read_text())
            lane["route"]["still_s"] = 0  # A flying start saves time.
            tables = {**lane, **tables, "mtads": lane["mtads"] | tables.get("mtads", {})}
        else:
            tables = {**tables, "route": _TOWED | tables.get("route", {})}
        plan = config.instruments["mtads"].acquisition()
        return cls(config, SimulatedRun([plan], build_scenario(tables, ["mtads"]), seconds))

    def messages(self, events: Sequence[Event] | None = None) -> list[Message]:
        pipeline = Pipeline(self.config, "run")
        return [
            *(each for event in events or self.run.events() for each in pipeline.process(event)),
            *pipeline.finish(),
        ]


def of_topic(messages: Sequence[Message], topic: str) -> list[Message]:
    return [message for message in messages if message["topic"] == topic]


def _stamps_nt(rig: MtadsRig, times_s: Floats) -> Floats:
    return np.outer(30_000 + 10 * times_s, np.ones(7))


def timing(tables: Mapping[str, Any], seconds: float, *overrides: str) -> tuple[Floats, Floats]:
    """The error of each console's record's time, and its stated doubt. Here the field tells when it was read."""
    quiet = {**tables, "targets": [], "mtads": {**tables.get("mtads", {}), "noise_nt": 0}}
    survey = Survey.of(quiet, seconds, *overrides)
    with mock.patch.object(MtadsRig, "field_nt", _stamps_nt):
        readings = of_topic(survey.messages(), "mag.total")
    rows = [
        ((each["time_ns"] - survey.run.world.start_ns) / 1e9 - (field - 30_000) / 10, each["pairing_uncertainty_s"])
        for each in readings
        # The clock's own flags, in its first seconds, are not the pairing's to answer for.
        if not set(each["flags"]) - {"lost_record", "time_uncertain", "free_running"}
        for field in (each["field"][0], each["field"][-1])
        if field is not None
    ]
    errors_s, doubts_s = np.array(rows).T
    return errors_s, doubts_s


def score(survey: Survey, messages: Sequence[Message]) -> tuple[Floats, int]:
    """For each steel item passed over, its error (east, north, depth) and the stated horizontal uncertainty; NaN if it
    was missed. Also the number of targets with no item within 0.5 m."""
    latest = {target["id"]: target for target in of_topic(messages, "target")}
    targets = [target for target in latest.values() if "withdrawn" not in target["flags"]]

    def apart_m(one: Mapping[str, Any], other: Mapping[str, Any]) -> float:
        return math.hypot(one["easting"] - other["easting"], one["northing"] - other["northing"])

    truth, rows = survey.run.truth(), []
    for item in (item for item in truth["targets"] if item["ferrous"]):
        found = min(targets, key=partial(apart_m, item), default=None)
        if found and apart_m(item, found) <= 0.5:
            rows.append([*(found[key] - item[key] for key in _AXES), found["position_uncertainty_m"]])
        else:
            rows.append([math.nan] * 4)
    items = truth["targets"] + truth["nearby"]
    return np.array(rows), sum(all(apart_m(item, target) > 0.5 for item in items) for target in targets)


def _report_timing(name: str, settings: Mapping[str, Any], *overrides: str) -> None:
    errors_s, doubts_s = np.abs(timing({"mtads": settings}, 60, *overrides))
    sure, doubtful = errors_s[doubts_s == 0], doubts_s > 0
    line = f"{name:42} {len(errors_s)} records, {1 - doubtful.mean():7.2%} timed"
    if sure.size:
        line += f", {(sure > 1e-3).sum()} of them over 1 ms off (worst {1e3 * sure.max():.2f} ms)"
    if doubtful.any():
        rms_ms, stated_ms = (1e3 * np.sqrt(np.mean(each[doubtful] ** 2)) for each in (errors_s, doubts_s))
        line += f"; the flagged are {rms_ms:.0f} ms off (rms), stated {stated_ms:.0f} ms"
    print(line, flush=True)


def _report_items(name: str, surveys: Sequence[Survey], seconds: float) -> None:
    scores, cpu_s = [], 0.0
    for survey in surveys:
        events, start_s = list(survey.run.events()), time.process_time()
        scores.append(score(survey, survey.messages(events)))
        cpu_s += time.process_time() - start_s
    rows = np.concatenate([each for each, _ in scores])
    found = 100 * rows[np.isfinite(rows[:, 0])]
    sizes = np.linalg.norm(found[:, :3], axis=1)
    print(
        f"{name:42} {len(found)} of {len(rows)} found, {sum(false for _, false in scores)} false; "
        f"error in 3D: median {np.median(sizes):.1f} cm, worst {sizes.max():.1f}; "
        f"east, north, depth: bias {found[:, :3].mean(0).round(1)}, spread {found[:, :3].std(0).round(1)}; "
        f"{np.mean(np.abs(found[:, :2]) < 2 * found[:, 3:]):.0%} within twice the stated uncertainty; "
        f"{100 * cpu_s / seconds / len(surveys):.1f}% of a core",
        flush=True,
    )


def _timings() -> None:
    for name, delayed in (("1% of records delayed", 0.01), ("all delayed", 1.0)):
        link = {**BAD_LINK, "delayed": delayed}
        _report_timing(f"tagged, {name}", {"link": link})
        _report_timing(f"untagged, {name}", {"link": link, "tagged": False}, NO_TAG)
    _report_timing("untagged, always 25 ms late", {"link": {"latency_s": 0.025, "lost": 0.01}, "tagged": False}, NO_TAG)
    _report_timing("free-running, 1% delayed", {"link": BAD_LINK, "free_running_hz": 100}, 'mtads.trigger.pulse=""')


def _items() -> None:
    for name, seeds, tables, overrides in (
        ("lane at 20 m/s", 10, {}, ()),
        ("lane, bad link, untagged", 3, {"mtads": {"link": BAD_LINK, "tagged": False}}, (NO_TAG,)),
        ("lane, inclination set 10° off", 3, {}, ("mtads.targets.inclination_deg=68",)),
    ):
        surveys = [Survey.of({"seed": seed, **tables}, 24, *overrides, airborne=True) for seed in range(seeds)]
        _report_items(name, surveys, 24)
    _report_items("towed over the grid", [Survey.of({}, 150)], 150)


if __name__ == "__main__":
    _PARTS = {"timing": _timings, "items": _items}
    for part in chosen(_PARTS):
        _PARTS[part]()
