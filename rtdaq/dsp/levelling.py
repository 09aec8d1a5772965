"""Learning, as the cart goes, what the heads disagree by over empty ground.

What calibration leaves is an offset plus a linear function of the field in the body frame, so it follows heading and
rocking. A buried source differs in that it changes along the track: about 3/d of its size a metre, from d metres away.
So each stretch of track is evidence about the level in proportion to how smooth it is.
"""

import math

import numpy as np

from rtdaq.arrays import Floats

SHORTEST_STRETCH_M = 0.25  # Standing still, a gradient cannot be told from an offset.

_EARTH_NT = 50_000.0  # The field is counted in this unit, which makes slopes and offsets comparable.
_FLOOR_NT = 0.3
_SOURCE_RANGE_M = 3.0
_MEMORY_M = 30.0
_MEMORY_STRETCHES = 200
_LARGEST_MISMATCH = 0.03
_TURN_RAD = 0.025
# How large the errors may be, from well calibrated to not at all. The data choose; the larger ones must be earned.
_PRIOR_NT = np.array([0.25, 1.0, 5.0, 30.0, 300.0])
_PRIOR_PRECISION = np.eye(4) / _PRIOR_NT[:, None, None] ** 2
_PRIOR_COST = 9 * 4 * np.log(_PRIOR_NT) + np.array([0, 0, 5, 10, 15])


class Leveller:
    """Weighted least squares with a fading memory, for 12 readings of which 9 are independent."""

    def __init__(self) -> None:
        self.settled = False  # Whether the cart has moved, so that the offsets could be learnt.
        self.largest_nt = 0.0  # The largest correction, in the latest stretch's field.
        # How far the level may be off in that field, rms: if the heads are as good as they seem, and whatever they are.
        self.error_nt = self.worst_error_nt = math.inf
        self._origin = np.zeros(3)
        self._information = np.zeros((4, 4))
        self._evidence = np.zeros((4, 12))
        self._level = np.zeros((4, 12))
        self._started = False

    def level(self, field_nt: Floats) -> Floats:
        """What to subtract from the readings (n, 12) that were taken in these uniform fields (n, 3)."""
        level: Floats = (field_nt - self._origin) / _EARTH_NT @ self._level[1:]
        level += self._level[0]
        return level

    def learn(self, field_nt: Floats, readings_nt: Floats, travel_m: float, doubt_nt: float = 0.0) -> None:
        """Take in a stretch of readings, with the uniform field out, whose ends lie `travel_m` apart.

        `doubt_nt` is the likely error of any sources that were taken out. It can be smooth, and pass for a new level.
        """
        count = len(field_nt)
        mean_field, mean_reading = field_nt.sum(axis=0) / count, readings_nt.sum(axis=0) / count
        if not self._started:
            self._origin, self._started = mean_field, True
        swing, change = (field_nt - mean_field) / _EARTH_NT, readings_nt - mean_reading
        spread, together = swing.T @ swing / count, swing.T @ change / count
        roughness = self._roughness(swing, change - swing @ self._level[1:], spread)

        keep = math.exp(-travel_m / _MEMORY_M - 1 / _MEMORY_STRETCHES)
        information, evidence = np.zeros((4, 4)), np.zeros((4, 12))
        weight = 1 / (roughness + _FLOOR_NT**2)
        information[1:, 1:], evidence[1:] = weight * spread, weight * together
        terms = np.array([1.0, *(mean_field - self._origin) / _EARTH_NT])
        if travel_m >= SHORTEST_STRETCH_M:
            self.settled = True
            weight = 1 / (roughness * (_SOURCE_RANGE_M / min(travel_m, 1.0)) ** 2 + doubt_nt**2 + _FLOOR_NT**2)
            information += weight * terms[:, None] * terms
            evidence += weight * terms[:, None] * mean_reading
            # Smooth ground that is far from the level shows that the level has moved: let go of the past.
            surprise = weight * float(np.square(mean_reading - terms @ self._level).sum()) / 9
            keep /= max(1.0, surprise / 2) ** 2
        self._information = keep * self._information + information
        self._evidence = keep * self._evidence + evidence

        precision = self._information + _PRIOR_PRECISION
        levels = np.linalg.solve(precision, self._evidence)
        fit = np.einsum("kis,is->k", levels, self._evidence)
        best = np.argmax(fit - 9 * np.linalg.slogdet(precision)[1] - 2 * _PRIOR_COST)
        self._level = levels[best]
        self.error_nt, self.worst_error_nt = np.sqrt(np.linalg.solve(precision[[best, -1]], terms) @ terms).tolist()
        self.largest_nt = float(np.abs(self.level(mean_field[None])).max())

    @staticmethod
    def _roughness(swing: Floats, change: Floats, spread: Floats) -> float:
        """The variance of what rocking, and a plausible mismatch between the heads, could not explain."""
        whole = float(np.vdot(change, change)) / (9 * len(change))
        if spread.trace() > _TURN_RAD**2:
            return whole  # In a turn the field changes as smoothly as a source's does, and could mimic one.
        ridge = (whole + _FLOOR_NT**2) / (_LARGEST_MISMATCH * _EARTH_NT) ** 2
        rest = change - swing @ np.linalg.solve(spread + ridge * np.eye(3), swing.T @ change / len(change))
        return max(float(np.vdot(rest, rest)) / (9 * len(change)), 0.02 * whole)
