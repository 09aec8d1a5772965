"""Simulated runs of the cube, read through the default chain and through the report's."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from msgspec.structs import replace

from hil_sim.scenario import build_scenario
from rtdaq.arrays import Floats
from rtdaq.instruments.alltem.axis import Reading
from rtdaq.instruments.alltem.profile import PROFILE, AlltemProfile
from rtdaq.instruments.alltem.settings import BackgroundSettings, FilterSettings
from rtdaq.instruments.stage import Readings
from rtdaq.simulation.offline import SimulatedRun

CHAINS = {"smooth": FilterSettings(), "report": FilterSettings(chain="report")}
NO_SQUARE_WAVES = {"leakage_v": 0, "soil_susceptibility": 0}


class Trial:
    """One simulated run, which can be read through any filters. No background is subtracted."""

    def __init__(self, duration_s: float, scenario: Mapping[str, Any], profile: AlltemProfile = PROFILE) -> None:
        self._profile = replace(profile, background=BackgroundSettings(bursts=0))
        world = build_scenario({"targets": [], "site": {"mains_hz": profile.mains_hz}, **scenario}, [profile.name])
        self._events = list(SimulatedRun([profile.acquisition()], world, duration_s).events())

    def values(self, filters: FilterSettings, field: str) -> Floats:
        stage = replace(self._profile, filters=filters).stage()
        outputs = (output for event in self._events for output in stage.measure(event))
        readings: list[Reading] = [output.values for output in outputs if isinstance(output, Readings)]
        return np.concatenate([getattr(reading, field) for reading in readings])


def over_target(time_constant_s: float) -> Trial:
    target = {"x_m": 0, "y_m": 0, "polarizability_m3": [1e-4] * 3, "time_constant_s": time_constant_s}
    return Trial(0.41, {"targets": [target], "alltem": NO_SQUARE_WAVES | {"noise": {"scale": 0}}})


def default_noise(duration_s: float, seed: int) -> Trial:
    """Without soil and leakage, which would swamp the report's chain and flatter ours."""
    return Trial(duration_s, {"seed": seed, "alltem": NO_SQUARE_WAVES})


def advantage_db(noise: Trial, target: Trial, field: str) -> float:
    """The signal-to-noise of a field of the default chain, over that of the report's picks."""
    ours, theirs = (
        rms(target.values(CHAINS[chain], name)) / rms(noise.values(CHAINS[chain], name))
        for chain, name in (("smooth", field), ("report", "picks"))
    )
    return decibels(ours / theirs)


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def decibels(ratio: float) -> float:
    return float(20 * np.log10(ratio))
