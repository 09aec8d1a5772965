"""Simulated runs of the fluxgate array: grids of dipoles, and calibrations."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from harness.simulated import simulated
from hil_sim.site import SiteSettings
from rtdaq.config import Config
from rtdaq.events import Armed, Block
from rtdaq.instruments.tmgs.calibration_data import CalibrationData, read_data
from rtdaq.instruments.tmgs.calibration_runs import fit_spin, fit_thermal
from rtdaq.instruments.tmgs.front_end import FrontEnd
from rtdaq.instruments.tmgs.layout import AXES
from rtdaq.instruments.tmgs.profile import TmgsProfile
from rtdaq.offline import record_events
from rtdaq.simulation.offline import SimulatedRun

EMPTY_GROUND: dict[str, Any] = {"targets": [], "grid": {"columns": 0}}


def simulate(tables: dict[str, Any], duration_s: float, overrides: Sequence[str] = ()) -> tuple[Config, SimulatedRun]:
    return simulated("tmgs", tables, duration_s, overrides)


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
