"""Centred filters on a stream of rows, in which NaN is a missing value."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtdaq.arrays import Floats, Integers


class Window:
    """Holds rows back until `reach` more have come. The filters below take what it returns."""

    def __init__(self, reach: int, width: int) -> None:
        self._reach = reach
        self._rows = self._edge = np.full((reach, width), np.nan)

    def feed(self, rows: Floats) -> Floats:
        """The rows that are now due, with `reach` more on either side."""
        rows = np.concatenate((self._rows, rows))
        self._rows = rows[max(len(rows) - 2 * self._reach, 0) :]
        return rows

    def flush(self) -> Floats:
        """The same for all that are left. The next row begins a new stream."""
        rows, self._rows = np.concatenate((self._rows, self._edge)), self._edge
        return rows


def trimmed(rows: Floats, reach: int, wanted: int = 0) -> Floats:
    """With `wanted` rows on either side, where there were `reach`."""
    return rows[reach - wanted : len(rows) - reach + wanted]


def running_median(rows: Floats, length: int) -> Floats:
    """Of the values that are there, in each column of each run of `length` rows."""
    ordered = np.sort(sliding_window_view(np.ascontiguousarray(rows.T), length, axis=1), axis=2)
    counts = length - np.isnan(ordered).sum(axis=2, keepdims=True)
    middle = np.take_along_axis(ordered, np.concatenate(((counts - 1) // 2, counts // 2), axis=2), axis=2)
    medians: Floats = middle.mean(axis=2).T
    return medians


def low_pass_taps(edge_hz: float, rate_hz: float) -> Floats:
    """Zero phase; half gain at the edge, and under 3% from 1.3 times that. An edge of 0, or too high, passes all."""
    if not 0 < edge_hz < 0.4 * rate_hz:
        return np.ones(1)
    reach = round(1.5 * rate_hz / edge_hz)
    taps = np.sinc(2 * edge_hz / rate_hz * np.arange(-reach, reach + 1)) * np.kaiser(2 * reach + 1, 2.5)
    return np.asarray(taps / taps.sum())


def smoothed(rows: Floats, taps: Floats) -> Floats:
    """Holes are bridged by straight lines for their neighbours' sake, and stay holes."""
    columns, index = rows.T.copy(), np.arange(len(rows))
    for column, known in zip(columns, np.isfinite(columns), strict=True):
        if known.any():
            column[:] = np.interp(index, index[known], column[known])
    result: Floats = (sliding_window_view(columns, len(taps), axis=1) @ taps).T
    result[np.isnan(trimmed(rows, len(taps) // 2))] = np.nan
    return result


def means_of_runs(rows: Floats, starts: Integers) -> Floats:
    """Of the values that are there, from each start to the next."""
    if len(starts) == len(rows):
        return rows
    return _ratio(np.add.reduceat(np.nan_to_num(rows), starts), np.add.reduceat(1.0 * ~np.isnan(rows), starts))


def _ratio(sums: Floats, weights: Floats) -> Floats:
    return np.asarray(sums / np.where(weights > 0, weights, np.nan))
