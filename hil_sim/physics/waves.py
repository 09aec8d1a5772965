"""Random properties of the ground, as sums of plane waves."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta

from hil_sim.arrays import Floats, Phasors

_Wavelength = Annotated[float, Meta(ge=0.2, le=1e4)]
Wavelengths = tuple[_Wavelength, _Wavelength]

_TERMS = 32
_DEEPEST_RAD = 1.0  # A sensor in a hollow is below the mean surface, where the field must not grow without bound.
_GOLDEN_RAD = np.pi * (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Waves:
    """The real part of Σ a·exp(i k·x), where x is the easting and the northing."""

    rad_per_m: Floats  # 2 × term.
    amplitudes: Phasors

    @classmethod
    def random(cls, rng: np.random.Generator, wavelengths_m: tuple[float, float], rms: float) -> "Waves":
        """Each octave has the same power. Bearings step by the golden angle, so that no scale has a grain."""
        terms = _TERMS if rms else 0
        shares = (np.arange(terms) + rng.random(terms)) / _TERMS
        sizes = 2 * np.pi / (wavelengths_m[0] * (wavelengths_m[1] / wavelengths_m[0]) ** shares)
        bearings = rng.uniform(0, np.pi) + _GOLDEN_RAD * np.arange(terms)
        amplitudes = rms * (2 / _TERMS) ** 0.5 * np.exp(2j * np.pi * rng.random(terms))
        return cls(sizes * np.array([np.sin(bearings), np.cos(bearings)]), amplitudes)

    def __bool__(self) -> bool:
        return bool(len(self.amplitudes))

    def __add__(self, other: "Waves") -> "Waves":
        return Waves(np.hstack([self.rad_per_m, other.rad_per_m]), np.append(self.amplitudes, other.amplitudes))

    def __call__(self, points: Floats) -> Floats:
        angles = points[..., :2] @ self.rad_per_m + np.angle(self.amplitudes)
        values: Floats = np.cos(angles) @ np.abs(self.amplitudes)
        return values

    @property
    def wavenumbers(self) -> Floats:
        sizes: Floats = np.hypot(*self.rad_per_m)
        return sizes

    def on_grids(self, centres: Floats, rotation: Floats, steps_m: Floats) -> Floats:
        """Grid × right × forward, at `centres + u·right + v·forward` for all u and v in `steps_m`.

        A plane wave is a product of its parts along the two axes, so a whole grid is one matrix product.
        """
        middle = self.amplitudes * np.exp(1j * (centres[:, :2] @ self.rad_per_m))
        rates = rotation[:, :2, :2].transpose(2, 0, 1) @ self.rad_per_m
        angles = (rates[:, :, None] * steps_m[:, None]).astype(np.float32)
        right, forward = np.cos(angles) + 1j * np.sin(angles)
        right *= middle[:, None].astype(np.complex64)
        values: Floats = (right.conj().view(np.float32) @ forward.view(np.float32).transpose(0, 2, 1)).astype(float)
        return values

    def magnetic_field_nt(self, inducing_nt: Floats, points: Floats, heights_m: Floats) -> Floats:
        """Above a half-space whose susceptibility these waves are, at every depth.

        The poles on its surface and within it give B = χ n (n·B₀) exp(i k·x − kz) / 2, with n = (−i k̂, 1).
        """
        sizes = self.wavenumbers
        normals = np.vstack([-1j * self.rad_per_m / sizes, np.ones_like(sizes)])
        fields = (normals * self.amplitudes * (inducing_nt @ normals) / 2).T
        angles = points[..., :2] @ self.rad_per_m
        fading = np.exp(-np.maximum(heights_m[..., None] * sizes, -_DEEPEST_RAD))
        field: Floats = (fading * np.cos(angles)) @ fields.real - (fading * np.sin(angles)) @ fields.imag
        return field
