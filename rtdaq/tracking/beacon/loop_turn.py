"""A flat loop's turn about its own axis. It shows only near by, it repeats, and it can pass for a move sideways.

For an oblong loop it can also pass for a change of moment and range. So a moment learnt under a wrong turn is wrong,
and would go on confirming that turn if the guesses shared it.
"""

import math
from dataclasses import replace

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking.beacon.coils import MOMENT, PARAMETERS, POSITION, TURN, CoilFit, CoilReadings

LOOP_TURN_RAD = 0.15  # How far a loop's turn may be from its cart's course.

_GUESSES, _GUESSES_ON_COURSE = 12, 4
_CRABBING_CHI2 = 12.0  # Against a cart that does not point the way that it goes.
_MEMORY = 0.99
_TURNING = np.arange(PARAMETERS) == TURN


class LoopTurn:
    """Guesses that share the pattern's period between them. Each keeps a score, and learns a moment of its own.

    A moment is its logarithm and the variance of that.
    """

    def __init__(self, corners: Floats, moment: tuple[float, float]) -> None:
        width_m, length_m = np.ptp(corners[0, :, :2], axis=0)
        self._period_rad = math.pi / (2 if width_m == length_m else 1)
        self.restart(moment)

    def restart(self, moment: tuple[float, float], course_rad: float | None = None) -> None:
        """From the turn that the cart's course implies, or from none."""
        guesses = _GUESSES if course_rad is None else _GUESSES_ON_COURSE
        step_rad = self._period_rad / guesses
        self._turns_rad = (course_rad or 0.0) + step_rad * np.arange(guesses)
        self._sigma_rad = step_rad / 12**0.5 if course_rad is None else LOOP_TURN_RAD
        self._scores = _CRABBING_CHI2 * (np.arange(guesses) > 0) * (course_rad is not None)
        self._moments = np.tile(moment, (guesses, 1))

    def fade(self, change: float) -> None:
        """The moment may have changed by this much, relatively."""
        self._moments[:, 1] += change**2

    def moment_variance(self, log_moment: float) -> float:
        """About this value, over all the guesses."""
        return float(self._weights() @ (np.square(self._moments[:, 0] - log_moment) + self._moments[:, 1]))

    def fit(self, readings: CoilReadings, start: Floats, sigmas: Floats, flicker: float) -> CoilFit:
        """The best guess's fit. The others widen its covariance as far as they are likely.

        `sigmas` are as for `CoilReadings.fit`, about `start`. A guess brings its own turn, and its moment unless free.
        """
        fits, start, sigmas = [], start.copy(), sigmas.copy()
        for turn_rad, (log_moment, variance) in zip(self._turns_rad.tolist(), self._moments.tolist(), strict=True):
            start[TURN], sigmas[TURN] = turn_rad, self._sigma_rad
            if sigmas[MOMENT] < math.inf:
                start[MOMENT], sigmas[MOMENT] = log_moment, math.sqrt(variance + flicker**2)
            fits.append(readings.fit(start, start, sigmas))
        scores = _MEMORY * self._scores + [1e9 if fit.covariance is None else fit.cost for fit in fits]
        best = fits[int(scores.argmin())]
        if best.covariance is None:
            return best
        self._scores = np.minimum(scores - scores.min(), 50.0)
        for moment, fit in zip(self._moments, fits, strict=True):
            if fit.covariance is not None and moment[1] and sigmas[MOMENT] < math.inf:
                share = moment[1] / (moment[1] + flicker**2)  # The rest of what the fit found is this pulse's alone.
                moment[0] += share * (fit.cart[MOMENT] - moment[0])
                moment[1] = (1 - share) * moment[1] + share**2 * fit.covariance[MOMENT, MOMENT]
        apart = np.array([fit.cart - best.cart for fit in fits]) * ~_TURNING
        spread = (apart.T * self._weights()) @ apart
        with_turn = best.covariance[POSITION, TURN]
        lasting = spread[POSITION, POSITION] + np.outer(with_turn, with_turn) / best.covariance[TURN, TURN]
        return replace(best, covariance=best.covariance + spread, lasting=lasting)

    def _weights(self) -> Floats:
        odds: Floats = np.exp(-self._scores / 2)
        return odds / float(odds.sum())
