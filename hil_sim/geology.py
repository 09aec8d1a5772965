"""Magnetic bedrock, which the Earth's field magnetizes unevenly."""

from typing import Annotated

import numpy as np
from msgspec import Meta

from hil_sim.arrays import Floats
from hil_sim.physics.noise import generator
from hil_sim.physics.waves import Wavelengths, Waves
from rtdaq.files.schema import Section


class GeologySettings(Section, frozen=True):
    """The default is none."""

    field_nt: Annotated[float, Meta(ge=0, le=1e4, description="Its total-field anomaly on the ground, rms.")] = 0.0
    wavelengths_m: Annotated[Wavelengths, Meta(description="Its shortest and longest waves.")] = (5.0, 60.0)


class Geology:
    def __init__(self, settings: GeologySettings, earth_nt: Floats, seed: int) -> None:
        self._waves = Waves.random(generator(seed, "geology"), settings.wavelengths_m, settings.field_nt)
        along = earth_nt / max(float(np.linalg.norm(earth_nt)), 1e-9)
        if self._waves:
            # Along the Earth's direction f, a wave's field is |n·f|² / 2 of its amplitude.
            shares = (along[2] ** 2 + (along[:2] @ self._waves.rad_per_m / self._waves.wavenumbers) ** 2) / 2
            along = along / max(float(np.sqrt(np.square(shares).mean())), 1e-9)
        self._inducing = along

    def __bool__(self) -> bool:
        return bool(self._waves)

    def field_nt(self, points: Floats) -> Floats:
        return self._waves.magnetic_field_nt(self._inducing, points, points[..., 2])
