"""A lag of about a second, from the peaks of neighbouring lines.

It is rough, but it needs only two lines, and it works where anomalies lie too close for `Stagger` to single them out.
"""

import statistics
from collections import deque

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking.survey.passes import Pair
from rtdaq.tracking.survey.stagger import Lag

_SECOND_S = (0.6, 1.7)  # The lags that count as a second. A peak does not lie right over its item.
_LEAST_STAGGER_M = 0.6  # That a second must make, for the same reason.
_SMOOTHING_M = 0.2
_FALLEN = 0.6  # Of a peak's height.
_FAINTEST = 0.1  # Of the pair's highest peak.
_OVER_NOISE = 5.0
_LEAD = 4  # By which the votes for a second must pass twice all others.
_RIVAL = 0.6  # Of the votes for one sign: with more, the other is possible too.
_SCATTER_S = 0.02
_KEPT = 24
_ROUGH = 0.45  # Of the lag: how far it may be out.


class PeakVotes:
    """A peak votes for each lag that puts one of the line before beside it, or for none if one is there already."""

    def __init__(self) -> None:
        self._votes: deque[list[float]] = deque(maxlen=_KEPT)

    def add(self, pair: Pair, swath_m: float) -> None:
        """The pair's one column is a magnitude. Lines that are more than a swath apart show different items."""
        closing_m_s = pair.new.speed_m_s + pair.old.speed_m_s
        east, north = pair.old.places.mean(axis=0) - pair.new.places.mean(axis=0)
        apart_m = abs(east * pair.new.direction[1] - north * pair.new.direction[0])
        if not pair.opposite or closing_m_s < _LEAST_STAGGER_M or apart_m > 1.1 * swath_m:
            return
        highest = max(pair.new_values.max(), pair.old_values.max())
        new_m, old_m = (_peaks_m(values[:, 0], pair.step_m, highest) for values in (pair.new_values, pair.old_values))
        for peak_m in new_m:
            lags_s = [(other_m - peak_m) / closing_m_s for other_m in old_m]
            if possible_s := [lag_s for lag_s in lags_s if abs(lag_s) <= _SECOND_S[1]]:
                self._votes.append(possible_s if min(map(abs, possible_s)) >= _SECOND_S[0] else [])

    def lag(self) -> Lag | None:
        early_s, late_s = (
            [min(own, key=abs) for vote in self._votes if (own := [lag_s for lag_s in vote if sign * lag_s > 0])]
            for sign in (-1, 1)
        )
        most = max(len(early_s), len(late_s))
        if most < _LEAD:
            return None
        # A neighbouring item offers a lag of the other sign, but only even spacing makes that the same each time.
        lags_s, *rival = sorted((each for each in (late_s, early_s) if len(each) > _RIVAL * most), key=np.std)
        if rival and np.std(rival[0]) < 2 * np.std(lags_s) + _SCATTER_S:
            return None
        if len(lags_s) < _LEAD + 2 * (len(self._votes) - len(lags_s)):
            return None
        lag_s = statistics.median(lags_s)
        return Lag(lag_s, lag_s - _ROUGH * abs(lag_s), lag_s + _ROUGH * abs(lag_s), _SECOND_S[0])


def _peaks_m(values: Floats, step_m: float, highest: float) -> list[float]:
    """The middle of each that falls well away to both sides."""
    length = max(round(_SMOOTHING_M / step_m), 1)
    if len(values) < length + 2:
        return []
    smooth = np.convolve(values, np.full(length, 1 / length), "valid")
    least = max(_FAINTEST * highest, _OVER_NOISE * float(np.median(np.abs(np.diff(values, 2)))))
    inner, peaks_m = smooth[1:-1], []
    for top in 1 + np.flatnonzero((inner > least) & (inner > smooth[:-2]) & (inner >= smooth[2:])):
        low = np.flatnonzero(smooth < _FALLEN * smooth[top])
        if 0 < (after := int(low.searchsorted(top))) < len(low):
            first, last = low[after - 1 : after + 1].tolist()
            if first + smooth[first:last].argmax() == top:
                peaks_m.append(step_m * (first + last) / 2)
    return peaks_m
