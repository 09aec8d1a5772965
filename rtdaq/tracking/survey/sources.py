"""What the survey engine knows of one source."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from rtdaq.arrays import Floats


@dataclass(eq=False)
class FittedSource:
    position: Floats  # Easting, northing, and height above the ground.
    amounts: Floats  # Column × amount.
    covariance: Floats  # Of the position, and then the first column's amounts.
    noise_covariance: Floats  # What noise alone gives the amounts of one column.
    shared_error_m: float  # Along each horizontal axis. All soundings share it, so no fit can see it.
    ground_error_m: float  # Of the surface above it.
    peak: float
    misfit: float
    closest_m: float  # The nearest sounding, seen from above.
    passes: int
    readings: int
    height_m: float  # Of the lowest sensors above the ground.
    flags: tuple[str, ...]
    fields: dict[str, Any] = field(default_factory=dict)  # What the instrument says of it.
    width_m: float = 0.0  # The radius of the ground that it is fitted to.
    soundings: int = 0  # How many lay within that radius.
    target_id: str | None = None

    @cached_property
    def root(self) -> Floats:
        """Independent errors, a row each, that add up to the covariance. One of place is linear only so far."""
        scales = np.sqrt(self.covariance.diagonal())
        squares, ways = np.linalg.eigh(self.covariance / np.outer(scales, scales))
        rows = (ways * np.sqrt(np.maximum(squares, 0))).T * scales
        return np.asarray(rows / np.maximum(np.linalg.norm(rows[:, :3], axis=1) / (0.2 * self.width_m), 1)[:, None])

    @property
    def error_m(self) -> float:
        """Of the fit, along the worst horizontal direction."""
        (xx, xy), (_, yy) = self.covariance[:2, :2].tolist()
        return math.sqrt(abs((xx + yy) / 2 + math.hypot((xx - yy) / 2, xy)))
