"""The lag of positions behind readings, from the stagger of anomalies between neighbouring lines.

Each anomaly that two opposite passes share scores every lag by how alike it then looks on both. The scores are
logarithms, so a strong anomaly counts for no more than a clear faint one. The best lag is then found again for
many resamplings of the anomalies, a bootstrap. So anomalies that disagree leave a wide range, and not a false lag.
"""

import math
from collections import deque
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from rtdaq.arrays import Floats
from rtdaq.tracking.survey.passes import Pair

LAGS_S = np.arange(-150, 151) / 100

_CONTRAST = 6.0  # Of an anomaly's peak over the pass's median size.
_BACKGROUND_S = 4.0  # Of travel to either side, for the median that is taken off.
_LEAST_REACH_M = 1.0  # Of an anomaly's window to either side.
_UNLIKE = 0.05  # No two lines are more alike than this, since they cross an item at different places.
_RESAMPLINGS, _TAIL, _TAIL_SIGMAS = 600, 0.005, 2.6
_FAINTEST = 0.1  # A line that shows less than this share of an anomaly says little of where that is.
_FEWEST_ANOMALIES, _MOST_ANOMALIES, _MOST_ON_A_PASS = 4, 600, 20


class Lag(NamedTuple):
    """A fix shows where the sensor was `lag_s` before its stated time, as with `gps.lag_s`."""

    lag_s: float
    least_s: float  # The ends of the range that the anomalies leave possible.
    most_s: float
    least_size_s: float  # In either direction. Evenly spaced items can leave the sign open.

    @property
    def significant(self) -> bool:
        """Whether correcting for it does more good than harm, wherever in its range the truth lies."""
        return self.least_s > self.lag_s / 2 > 0 or self.most_s < self.lag_s / 2 < 0

    @property
    def proven_s(self) -> float:
        """What to correct for."""
        return self.lag_s if self.significant else 0.0

    @property
    def uncertainty_s(self) -> float:
        """Of `proven_s`."""
        spread_s = max(self.most_s - self.lag_s, self.lag_s - self.least_s, 0.01) / _TAIL_SIGMAS
        return math.hypot(spread_s, self.lag_s - self.proven_s)


class Stagger:
    def __init__(self) -> None:
        self._scores: deque[Floats] = deque(maxlen=_MOST_ANOMALIES)

    def add(self, pair: Pair) -> None:
        """The mean of the pair's columns is the signal."""
        closing_m_s = pair.new.speed_m_s + pair.old.speed_m_s
        if pair.opposite and closing_m_s > 0:
            steps_a_second = closing_m_s / pair.step_m
            reach = round(_BACKGROUND_S * steps_a_second / 2)
            new, old = (_levelled(values.mean(axis=1), reach) for values in (pair.new_values, pair.old_values))
            for window in _anomalies(new, round(_LEAST_REACH_M / pair.step_m)):
                self._scores.append(_scores(new, old, window, LAGS_S * steps_a_second))

    def lag(self) -> Lag | None:
        """None while the anomalies do not bound it."""
        if (count := len(self._scores)) < _FEWEST_ANOMALIES:
            return None
        scores = np.array(self._scores, np.float32)
        others_s = LAGS_S[(_resamplings()[:, :count] @ scores).argmax(axis=1)]
        least_s, most_s = np.quantile(others_s, (_TAIL, 1 - _TAIL)).tolist()
        bounded = LAGS_S[0] < least_s and most_s < LAGS_S[-1]
        lag_s = float(LAGS_S[scores.sum(axis=0).argmax()])
        return Lag(lag_s, least_s, most_s, float(np.quantile(np.abs(others_s), _TAIL))) if bounded else None


@cache
def _resamplings() -> NDArray[np.float32]:
    """How often each anomaly is drawn. They are the same in every run, so that a replay is exact."""
    return np.random.default_rng(0).poisson(1, (_RESAMPLINGS, _MOST_ANOMALIES)).astype(np.float32)


def _levelled(values: Floats, reach: int) -> Floats:
    knots = np.arange(0, len(values), max(reach // 2, 1))
    medians = [np.median(values[max(knot - reach, 0) : knot + reach + 1]) for knot in knots.tolist()]
    return np.asarray(values - np.interp(np.arange(len(values)), knots, medians))


def _anomalies(values: Floats, least_reach: int) -> Iterator[slice]:
    """The strongest first, each with a window of some three times its width."""
    sizes = np.abs(values)
    floor = _CONTRAST * np.median(sizes)
    for _ in range(_MOST_ON_A_PASS):
        if sizes[peak := int(sizes.argmax())] <= floor:
            return
        low = np.flatnonzero(np.abs(values) < sizes[peak] / 2) - peak
        reach = max(least_reach, 3 * int(np.abs(low).min(initial=len(values))))
        yield slice(max(peak - reach, 0), peak + reach + 1)
        sizes[max(peak - 2 * reach, 0) : peak + 2 * reach + 1] = 0.0


def _scores(new: Floats, old: Floats, window: slice, shifts: Floats) -> Floats:
    """A lag puts an anomaly too early on each pass, so on the old one it lies further along the new one's way."""
    own, reach = new[window], int(np.ceil(shifts[-1]))
    others = sliding_window_view(np.pad(old, reach)[window.start : window.start + len(own) + 2 * reach], len(own))
    alike = others @ own / np.sqrt((np.einsum("ij,ij->i", others, others) + _FAINTEST**2 * own @ own) * (own @ own))
    return np.asarray(-np.log(1 + _UNLIKE - np.interp(shifts, np.arange(-reach, reach + 1), alike).clip(0)))
