"""A stretch of placed readings, each held back until those around it are known."""

from collections import deque
from typing import NamedTuple

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.dsp.running import running_median
from rtdaq.dsp.spikes import NEIGHBOURS

_KNOTS = 4  # Medians that are worked out within one reach. Straight lines join them.
_FEWEST_IN_REACH = 5
_MOST_IN_MEDIAN = 128
_QUIET_S = 1.5


class Rows(NamedTuple):
    """NaN is unknown."""

    seconds: Floats
    centre: Floats
    rotation: Floats
    position_uncertainty_m: Floats
    time_uncertainty_s: Floats
    diurnal_nt: Floats
    read_nt: Floats  # Reading × sensor.
    heights_m: Floats  # Likewise.

    def part(self, rows: slice) -> "Rows":
        return Rows(*(column[rows] for column in self))


class Stretch:
    """The readings may come at any rate, and unevenly, so everything here goes by their times."""

    def __init__(self, first: Rows, median_s: float) -> None:
        self.rows = first
        self.labels: deque[tuple[int | None, tuple[str, ...]]] = deque()  # Of the rows that are not yet due.
        self.interval_s = 0.0
        self._least_reach_s = median_s / 2
        self._done = 0
        self._given_s = first.seconds[0]  # The newest row's time when any was last due.

    @property
    def _reach_s(self) -> float:
        return max(self._least_reach_s, _FEWEST_IN_REACH * self.interval_s)

    @property
    def _margin_s(self) -> float:
        return self._reach_s * (1 + 1 / _KNOTS)

    def add(self, rows: Rows) -> None:
        seconds = self.rows.seconds
        start = int(seconds.searchsorted(seconds[min(self._done, len(seconds) - 1)] - self._margin_s))
        self.rows = Rows(*map(np.concatenate, zip(self.rows.part(slice(start, None)), rows, strict=True)))
        self._done -= start

    def take_due(self, *, everything: bool) -> slice:
        seconds = self.rows.seconds
        if len(seconds) > 1:
            self.interval_s = float(np.median(np.diff(seconds[-_MOST_IN_MEDIAN:])))
        end = len(seconds) if everything else int(seconds.searchsorted(seconds[-1] - self._margin_s))
        if end <= self._done < len(seconds) - NEIGHBOURS and seconds[-1] > self._given_s + _QUIET_S:
            # While the first median fills, a reading now and then shows that the sensors work.
            end = self._done + 1
        if end > self._done:
            self._given_s = seconds[-1]
        due, self._done = slice(self._done, max(end, self._done)), max(end, self._done)
        return due

    def background(self, values: Floats, due: slice) -> Floats:
        """The running median of each column of `values`, which has all the rows, at those that are due."""
        seconds, reach_s = self.rows.seconds, self._reach_s
        places = seconds[due] * (_KNOTS / reach_s)
        knots = np.unique([np.floor(places), np.floor(places) + 1])
        knots_s = knots * (reach_s / _KNOTS)
        medians = []
        for start, end in seconds.searchsorted(knots_s[:, None] + (-reach_s, reach_s)).tolist():
            window = values[start : end : (end - start) // _MOST_IN_MEDIAN + 1]
            medians.append(running_median(window, len(window))[0])
        return np.column_stack([np.interp(places, knots, column) for column in np.transpose(medians)])
