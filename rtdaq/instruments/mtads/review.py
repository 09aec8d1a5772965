"""Whether each total-field sensor is alive, and its noise."""

import math
from typing import Any

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.dsp.running import running_median
from rtdaq.messages import known

_REVIEW_S = 2.0
_FEWEST_READINGS = 20
_NOISE_READINGS = 100  # Fewer could all lie on one anomaly, which at a walker's spacing looks like noise.


class SensorReview:
    def __init__(self, sensors: int) -> None:
        self.state: dict[str, Any] = {"dead": [], "noise_nt": None}
        self._names = [f"sensor {number + 1}" for number in range(sensors)]
        self._recent: list[Floats] = []
        self._reviewed = np.empty((0, sensors))

    def add(self, fields_nt: Floats, rate_hz: float) -> int:
        """Returns the number of readings that have now been reviewed, or 0 while more are needed."""
        self._recent.append(fields_nt)
        if (count := sum(map(len, self._recent))) < max(_REVIEW_S * rate_hz, _FEWEST_READINGS):
            return 0
        recent, self._recent = np.concatenate(self._recent), []
        self._reviewed = np.concatenate((self._reviewed, recent))[-max(count, _NOISE_READINGS) :]
        # The fourth difference, the usual measure in airborne work, is blind to items and nearly so to the rotor.
        roughness = running_median(np.abs(np.diff(self._reviewed, 4, axis=0)), len(self._reviewed) - 4)[0]
        missing = np.isnan(recent).mean(axis=0)
        self.state = {
            "dead": [name for name, share in zip(self._names, missing, strict=True) if share > 0.5],
            "noise_nt": dict(zip(self._names, known(roughness / (0.6745 * math.sqrt(70))), strict=True)),
        }
        return count
