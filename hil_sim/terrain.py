"""The shape of the ground. Heights count from its mean."""

from typing import Annotated

import numpy as np
from msgspec import Meta

from hil_sim.arrays import Floats
from hil_sim.physics.noise import generator
from hil_sim.physics.waves import Wavelengths, Waves
from rtdaq.files.schema import Section

_RANGING_STEPS = 6


class TerrainSettings(Section, frozen=True):
    """Gentle relief, and bumps on it. The default is flat."""

    relief_m: Annotated[float, Meta(ge=0, le=100, description="Height of the relief, rms.")] = 0.0
    relief_wavelengths_m: Annotated[Wavelengths, Meta(description="Its shortest and longest waves.")] = (6.0, 20.0)
    bumps_m: Annotated[float, Meta(ge=0, le=0.1, description="Height of the bumps, rms.")] = 0.0
    bump_wavelengths_m: Annotated[Wavelengths, Meta(description="Their shortest and longest waves.")] = (0.6, 3.0)

    def __post_init__(self) -> None:
        if self.relief_m > 0.1 * min(self.relief_wavelengths_m):
            raise ValueError("relief_m must be at most a tenth of the shortest of relief_wavelengths_m")


class Terrain:
    def __init__(self, settings: TerrainSettings, seed: int) -> None:
        relief = Waves.random(generator(seed, "relief"), settings.relief_wavelengths_m, settings.relief_m)
        self.waves = relief + Waves.random(generator(seed, "bumps"), settings.bump_wavelengths_m, settings.bumps_m)

    def height_m(self, points: Floats) -> Floats:
        """Of the ground at the easting and northing of each point."""
        return self.waves(points)

    def range_m(self, points: Floats, directions: Floats) -> Floats:
        """From each point to the ground, along unit vectors that point steeply down."""
        ranges_m = np.zeros(len(points))
        for _ in range(_RANGING_STEPS):
            ranges_m = (self.height_m(points + ranges_m[:, None] * directions) - points[:, 2]) / directions[:, 2]
        return ranges_m
