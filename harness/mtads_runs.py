"""Simulated runs of the total-field array, towed or airborne."""

import math
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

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
