"""Random fields over a window, as sums of waves. The strength of each ring of wavelengths is learned by itself."""

import math
from functools import cache

import numpy as np

from rtdaq.arrays import Floats, Integers, Phasors
from rtdaq.tracking.inversion.covariance import Term

# In waves across the window. Rings and directions are as far apart as the window can tell.
_RINGS = (0.15, 0.6, 1.4, 2.4, 3.4, 4.4, 5.4, 6.4, 7.4, 8.4)


class Waves:
    def __init__(self, rings: int, diameter_m: float) -> None:
        self.wavenumbers = math.tau / diameter_m * np.array(_RINGS[:rings])
        self.rings, self.angles, self._bounds = _directions(rings)
        self.rad_per_m = self.wavenumbers[self.rings, None] * np.column_stack(
            [np.cos(self.angles), np.sin(self.angles)]
        )

    def phases(self, places: Floats) -> Phasors:
        """Wave × place. Each ring's waves add up to a variance of 1."""
        shares = np.diff(self._bounds)[self.rings, None] ** -0.5
        angles = (self.rad_per_m @ places[:, :2].T).astype(np.float32)  # Its sines take a tenth of the time.
        return np.asarray(shares * (np.cos(angles) + 1j * np.sin(angles)))

    def terms(self, name: str, answers: Phasors) -> list[Term]:
        """From what each wave adds to the readings (wave × sounding × channel)."""
        effects = np.stack([answers.real, answers.imag], axis=1).reshape(-1, *answers.shape[1:])
        return [
            Term(f"{name} {ring}", part, patchy=True)
            for ring, part in enumerate(np.split(effects, 2 * self._bounds[1:-1]))
        ]


@cache
def _directions(rings: int) -> tuple[Integers, Floats, Integers]:
    counts = [max(round(math.pi * ring + 0.7), 2) for ring in _RINGS[:rings]]
    # Each ring is turned by a different part of a step, so that no line of survey lies along a wave of every ring.
    angles = [math.pi * (np.arange(count) + 0.618 * (ring + 1) % 1) / count for ring, count in enumerate(counts)]
    return np.repeat(np.arange(rings), counts), np.concatenate(angles), np.cumsum([0, *counts])
