"""Magnetic soil: its susceptibility varies from place to place, and lags behind a changing field."""

from typing import Annotated

import numpy as np
from msgspec import Meta

from hil_sim.arrays import Floats
from hil_sim.physics.footprint import Footprint
from hil_sim.physics.metal import viscous_response
from hil_sim.physics.noise import generator
from hil_sim.physics.waves import Wavelengths, Waves
from hil_sim.terrain import Terrain
from rtdaq.files.schema import Section

Viscosity = Annotated[
    float, Meta(ge=0, le=0.15, description="The share by which the susceptibility falls for each decade of frequency.")
]


class SoilSettings(Section, frozen=True):
    """The same at every depth. The default is none."""

    susceptibility: Annotated[float, Meta(ge=0, le=0.1, description="Its mean at 1 kHz, in SI units.")] = 0.0
    viscosity: Viscosity = 0.03
    variation: Annotated[
        float, Meta(ge=0, le=1, description="Relative change of the susceptibility from place to place, rms.")
    ] = 0.3
    viscosity_variation: Annotated[float, Meta(ge=0, le=1, description="The same of the viscosity.")] = 0.2
    wavelengths_m: Annotated[Wavelengths, Meta(description="The shortest and longest waves in both.")] = (0.6, 20.0)


class Soil:
    RESPONSES = (viscous_response(1.0, 0.0), viscous_response(0.0, 1.0))  # Of the two parts of `flux`.

    def __init__(self, settings: SoilSettings, terrain: Terrain, seed: int) -> None:
        self._settings, self._terrain = settings, terrain
        self._patches = Waves.random(generator(seed, "soil"), settings.wavelengths_m, settings.variation)
        self._viscous = Waves.random(generator(seed, "viscosity"), settings.wavelengths_m, settings.viscosity_variation)
        # From above, a thin layer of height h looks like a half-space with a share k·h of its susceptibility.
        shape = terrain.waves
        self._contrast = self._patches + Waves(shape.rad_per_m, shape.amplitudes * shape.wavenumbers)

    def __bool__(self) -> bool:
        return self._settings.susceptibility > 0

    def properties(self, points: Floats) -> tuple[Floats, Floats]:
        """The susceptibility at 1 kHz under each point, and how much it falls for each decade."""
        return self._scaled(self._patches(points), self._viscous(points))

    def flux(self, footprint: Footprint, position: Floats, rotation: Floats) -> Floats:
        """Time × channel × part, for coils in these poses: the flux at 1 kHz, and its fall for each decade."""
        steps_m, upward = footprint.steps_m, rotation[:, 2, :, None, None]
        centres = position - footprint.height_m * rotation[:, :, 2]
        ground_m, patches, viscous = (
            waves.on_grids(centres, rotation, steps_m) for waves in (self._terrain.waves, self._patches, self._viscous)
        )
        plane_m = centres[:, 2, None, None] + upward[:, 0] * steps_m[:, None] + upward[:, 1] * steps_m
        susceptibility, fall = self._scaled(patches, viscous)
        # The ground's own poles weaken the field in it. With this share, a uniform half-space is exact.
        inside = 2 / (2 + susceptibility)
        parts = np.array([inside * susceptibility, inside**2 * fall])
        return footprint.flux(parts, (ground_m - plane_m) * upward[:, 2]).transpose(1, 2, 0)

    def static_field_nt(self, earth_nt: Floats, points: Floats) -> Floats:
        """What the patches and the terrain add to the Earth's field. Uniform, level soil adds nothing."""
        heights_m = points[..., 2] - self._terrain.height_m(points)
        return self._contrast.magnetic_field_nt(self._settings.susceptibility * earth_nt, points, heights_m)

    def _scaled(self, patches: Floats, viscous: Floats) -> tuple[Floats, Floats]:
        susceptibility = self._settings.susceptibility * np.maximum(1 + patches, 0)
        return susceptibility, susceptibility * self._settings.viscosity * np.maximum(1 + viscous, 0)
