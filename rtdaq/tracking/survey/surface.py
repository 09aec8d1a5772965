"""The shape of the ground, from the heights and the tilts of every line so far.

Neighbouring lines have different errors of height, so the slope across them is less well known than the slope along
them. How rough the ground is comes from the survey too, so those errors put no slopes on flat ground.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rtdaq.arrays import Floats, Integers, Records
from rtdaq.tracking.inversion.covariance import Covariance, Scales, Term
from rtdaq.tracking.survey.waves import Waves

_RINGS = 4
_RELIEF_M = np.array([0.3, 0.05, 0.02, 0.01])  # Of each ring, before the survey has shown it.
_HEIGHT_SHARE = 1.3  # A receiver's error in height over its horizontal one. A pass shares it,
_WANDER_SHARE, _OWN_SHARE = 0.5, 0.3  # but for what changes along it, and what is new at each fix.
_BUMPS_M = 1.6  # Wheels bridge the ground. What they leave unknown of its height goes with that of its slope.
_ROCKING_RAD = 0.01
_waves = lru_cache(8)(Waves)


@dataclass(frozen=True, slots=True)
class Surface:
    waves: Waves
    amplitudes: Floats  # Complex, as pairs.
    level_m: float
    slope_error: float  # Of either of its parts, at the origin.
    height_error_m: float

    def at(self, places: Floats) -> tuple[Floats, Floats]:
        """Heights, and slopes east and north."""
        each = self.amplitudes.view(complex)[:, None].conj() * self.waves.phases(places)
        return self.level_m + each.real.sum(axis=0), -each.imag.T @ self.waves.rad_per_m


def progress(soundings: Records, passes: Integers) -> Floats:
    """How far through its pass each sounding is, from 0 to 1."""
    samples = soundings["sample"]
    first, last = samples[passes.searchsorted(passes)], samples[passes.searchsorted(passes, "right") - 1]
    return np.asarray((samples - first) / np.maximum(last - first, 1))


class Ground:
    def __init__(self) -> None:
        self._scales = Scales(
            {"relief": (1e-5, 1e3), "wander": (0.1, 100.0), "height": (0.1, 1e4), "rocking": (0.01, 1e3)}
        )

    def surface(
        self, soundings: Records, passes: Integers, origin: Floats, diameter_m: float, *, tilts: bool, learn: bool
    ) -> Surface:
        """About the `origin`. With `tilts`, the soundings' pitch and roll are the ground's where they were measured."""
        rotations, waves = soundings["rotation"], _waves(_RINGS, diameter_m)
        feet = soundings["position"] - origin + (rotations @ soundings["foot_m"][:, :, None])[..., 0]
        rises = rotations[:, 2, :2] * tilts
        values = np.column_stack([feet[:, 2], np.where(rises == 0, np.nan, rises)])[:, : 3 if rises.any() else 1]
        known = np.isfinite(values)
        if not known.any():
            return Surface(waves, np.zeros(2 * len(waves.rings)), 0.0, 0.0, 0.0)
        level_m = float(feet[known[:, 0], 2].mean()) if known[:, 0].any() else 0.0
        values[:, 0] -= level_m
        # What a wave adds to the height, and to the rise of the body's x and y axes.
        slopes = 1j * (waves.rad_per_m @ rotations[:, :2, :2]).transpose(1, 0, 2)
        answers = np.concatenate([np.ones((*slopes.shape[:2], 1)), slopes], axis=2)[..., : values.shape[1]]
        relief = waves.terms("relief", answers * (_RELIEF_M[waves.rings, None] * waves.phases(feet))[..., None])
        channels, errors_m = np.eye(3)[:, None, : values.shape[1]], _HEIGHT_SHARE * soundings["uncertainty_m"][:, None]
        of_pass = (passes == np.arange(passes[-1] + 1)[:, None])[..., None]
        wander = np.concatenate(
            [of_pass[..., 0] * np.cos(n * math.pi * progress(soundings, passes)) / n for n in (1, 2, 3)]
        )
        level = Term("level", np.broadcast_to(channels[:1], (1, *values.shape)))
        others = [
            level,
            Term("pass", of_pass * errors_m * channels[0]),
            Term("wander", _WANDER_SHARE * wander[..., None] * errors_m * channels[0]),
            Term("height", _OWN_SHARE * errors_m * channels[:1], own=True),
            Term("rocking", np.broadcast_to(_ROCKING_RAD * channels[1:], (2, *values.shape)), own=True),
        ]
        covariance = Covariance(np.where(known, 1e-3, np.inf), [*relief, *others], self._scales)
        whitened = covariance.whiten(np.where(known, values, 0.0))
        pulls = covariance.pulls(whitened)[0]
        sizes_m = np.repeat(_RELIEF_M[waves.rings], 2)
        amplitudes = sizes_m * np.concatenate([covariance.amounts(term, pulls) for term in relief])
        level_m += float(covariance.amounts(level, pulls)[0])
        # The slope at the origin is a sum of the sine waves, and the readings take away a part of its variance.
        roots = np.concatenate([np.full(len(term.effects) // 2, self._scales[term.name] ** 0.5) for term in relief])
        shares = (roots * sizes_m[::2] * waves.phases(np.zeros((1, 2)))[:, 0].real) * waves.rad_per_m.T
        shown = covariance.whiten(np.tensordot(shares * roots, np.concatenate([t.effects[1::2] for t in relief]), 1))
        slope_error = max(float(np.square(shares).sum() - np.square(shown).sum()) / 2, 0.0) ** 0.5
        rocking_rad = _ROCKING_RAD * self._scales["rocking"] ** 0.5 * bool(rises.any())
        if learn:
            covariance.learn(whitened[0])
        return Surface(waves, amplitudes, level_m, slope_error, _BUMPS_M * math.hypot(slope_error, 0.75 * rocking_rad))
