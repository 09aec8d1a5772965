"""Simulated runs of the total-field array, towed or airborne."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from harness.scoring import Score, score
from harness.simulated import PROMPT_RECEIVER, process
from hil_sim.rigs.mtads import MtadsRig
from hil_sim.scenario import build_scenario
from rtdaq.arrays import Floats
from rtdaq.config import Config, load_config
from rtdaq.events import Event
from rtdaq.messages import Message
from rtdaq.simulation.offline import SimulatedRun

_ROOT = Path(__file__).parents[1]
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
        config = load_config(path, ["mtads"], [PROMPT_RECEIVER, *overrides])
        if airborne:
            lane = tomllib.loads((_ROOT / "hil_sim" / "scenarios" / "mtads-airborne.toml").read_text())
            lane["route"]["still_s"] = 0  # A flying start saves time.
            tables = {**lane, **tables, "mtads": lane["mtads"] | tables.get("mtads", {})}
        else:
            tables = {**tables, "route": _TOWED | tables.get("route", {})}
        plan = config.instruments["mtads"].acquisition()
        return cls(config, SimulatedRun([plan], build_scenario(tables, ["mtads"]), seconds))

    def messages(self, events: Sequence[Event] | None = None) -> list[Message]:
        return list(process(self.config, events or self.run.events()))

    def score(self, messages: Sequence[Message]) -> Score:
        """A magnetometer need only find steel."""
        return score(messages, self.run.truth(), expected=lambda item: item["ferrous"])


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


def close_rods(seed: int) -> tuple[dict[str, Any], float]:
    """A scenario and its duration: three rows of eight level steel rods, 1 m apart each way, under four lines."""
    random = np.random.default_rng(seed)
    targets = [
        {
            "kind": "rod",
            "x_m": 0.4 + column,
            "y_m": 3.0 + row,
            "depth_m": random.uniform(0.12, 0.3),
            "diameter_m": float(random.choice([0.04, 0.06, 0.08])),
            "azimuth_deg": random.uniform(0, 360),
        }
        for column, row in np.ndindex(3, 8)
    ]
    route = {"speed_m_per_s": 1.0, "line_length_m": 14, "line_spacing_m": 1.5, "lines": 4}
    return {"seed": seed, "targets": targets, "route": route}, 78.0
