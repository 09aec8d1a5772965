"""Simulated runs of the pulsed EM gradiometer over its test target, beside their truth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from harness.simulated import PROMPT_RECEIVER, process, simulated
from rtdaq.arrays import Floats
from rtdaq.config import Config
from rtdaq.messages import Message
from rtdaq.simulation.offline import SimulatedRun
from rtdaq.tracking.inversion.closed_form import frahm_wynn

HEIGHT_M = 0.2
RADIUS_M = 0.5
LIMIT_M = 0.03
TEST_TARGET_M3 = np.array([973e-6, 247e-6, 247e-6])  # What it loses between 400 and 900 µs.
_APART_M = 3.5


def standard_target(x_m: float, y_m: float, below_m: float, azimuth_deg: float, dip_deg: float) -> dict[str, Any]:
    """The 60 × 180 mm spheroid of SERDP MM-1532, so far below the array."""
    amplitudes_m3 = TEST_TARGET_M3 / (math.exp(-0.4) - math.exp(-0.9))
    place = {"x_m": x_m, "y_m": y_m, "depth_m": below_m - HEIGHT_M, "azimuth_deg": azimuth_deg, "dip_deg": dip_deg}
    body = {"kind": "rod", "diameter_m": 0.06, "length_m": 0.18}
    return place | body | {"polarizability_m3": amplitudes_m3.tolist(), "time_constant_s": 1e-3}


def simulate(tables: dict[str, Any], duration_s: float, overrides: Sequence[str] = ()) -> tuple[Config, SimulatedRun]:
    return simulated("emtg", tables, duration_s, [PROMPT_RECEIVER, *overrides])


@dataclass
class Mapped:
    """A row for each reading that had an item within the radius. Errors are NaN where it gave no `track`."""

    offsets_m: Floats  # The item's true place in the body frame.
    errors_m: Floats  # Of the track's `offset`.
    world_errors_m: Floats  # Of its easting, northing and depth, the receiver's errors included.
    closed_errors_m: Floats  # Of the closed form's nearest candidate.

    @property
    def sizes_m(self) -> Floats:
        sizes: Floats = np.linalg.norm(self.errors_m, axis=1)
        return sizes


def mapped(run: SimulatedRun, messages: Sequence[Message]) -> Mapped:
    tracks = {message["sample"]: message for message in messages if message["topic"] == "track"}
    readings = [message for message in messages if message["topic"] == "em.tensor"]
    world = run.world
    times_s = [world.oscillator("emtg").true_s(reading["sample"] / 120_000) for reading in readings]
    rows = []
    for reading, centre, rotation in zip(readings, *world.pose(times_s, world.scenario.rigs["emtg"]), strict=True):
        for item in world.targets.positions[np.hypot(*(world.targets.positions - centre)[:, :2].T) <= RADIUS_M]:
            offset, track = (item - centre) @ rotation, tracks.get(reading["sample"])
            found = np.full((2, 3), np.nan)
            if track:
                found[:] = track["offset"], (track["easting"], track["northing"], -track["depth"])
            closed = frahm_wynn(reading["field_vector"], reading["gradient"]).positions - offset
            rows.append([offset, found[0] - offset, found[1] - item, min(closed, key=np.linalg.norm)])
    return Mapped(*np.array(rows, float).transpose(1, 0, 2))


def drive_over(items: Sequence[tuple[float, float, float, float]], **tables: Any) -> Mapped:
    """One line over test targets, each given by its distance to the side and below, its azimuth and its dip."""
    overrides = tables.pop("overrides", ())
    route = {"still_s": 1.2, "speed_m_per_s": 0.5, "line_length_m": 1e4} | tables.pop("route", {})
    targets = [standard_target(x_m, 2.5 + n * _APART_M, *rest) for n, (x_m, *rest) in enumerate(items)]
    duration_s = route["still_s"] + 0.7 + (targets[-1]["y_m"] + RADIUS_M) / route["speed_m_per_s"]
    config, run = simulate({"route": route, "targets": targets, **tables}, duration_s, overrides)
    return mapped(run, list(process(config, run.events())))
