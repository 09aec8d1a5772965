"""Placing readings between a receiver's fixes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtdaq.arrays import Floats, Integers, Mask
from rtdaq.record.imports.surveys.sequence import usual_step

_PIECE = 100_000
_OUTAGE_INTERVALS = 3.5  # Two fixes in a row may be lost.
_OUTAGE_S = 2.1
_BEYOND_INTERVALS = 1.2
# GGA's codes from the poorest to the best.
_BY_MERIT = np.array([0, 8, 7, 6, 1, 3, 2, 9, 5, 4], np.uint8)
_MERIT = np.argsort(_BY_MERIT)


class Track:
    """The times of fixes, which never fall. A reading in an outage has no place, unless it is beside a fix."""

    def __init__(self, seconds: Floats) -> None:
        self._seconds = seconds
        interval = usual_step(seconds)
        self._beyond = _BEYOND_INTERVALS * interval
        self._joined = np.concatenate(
            [[False], np.diff(seconds) <= max(_OUTAGE_INTERVALS * interval, _OUTAGE_S), [False]]
        )

    def values_at(self, seconds: Floats, values: NDArray[Any]) -> Floats:
        """Interpolate what each fix has."""
        first, second, share = self._between(seconds)
        found: Floats = values[first] + share * (values[second] - values[first])
        return found

    def quality_at(self, seconds: Floats, codes: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """The poorer of the two fixes' codes, or 0 with no place."""
        first, second, share = self._between(seconds)
        first, second = np.where(share >= 1, second, first), np.where(share <= 0, first, second)
        poorer = _BY_MERIT[np.minimum(_MERIT[codes[first]], _MERIT[codes[second]])]
        return np.where(np.isnan(share), 0, poorer).astype(np.uint8)

    def _between(self, seconds: Floats) -> tuple[Integers, Integers, Floats]:
        """Two fixes for each time, and how far it is from the first to the second."""
        times, joined = self._seconds, self._joined  # joined[i]: there is no outage between fix i - 1 and fix i.
        after = np.searchsorted(times, seconds, "right")
        early, late = (after - 1).clip(0), after.clip(max=len(times) - 1)
        nearest = np.where(np.abs(seconds - times[early]) <= np.abs(times[late] - seconds), early, late)
        inside = joined[after]
        first = np.where(inside, early, nearest - joined[nearest])
        second = np.where(inside, late, nearest + joined[nearest + 1])
        span = times[second] - times[first]
        share = (seconds - times[first]) / np.where(span > 0, span, np.inf)
        return first, second, np.where(inside | (np.abs(seconds - times[nearest]) <= self._beyond), share, np.nan)


def fill(seconds: Floats, values: NDArray[Any]) -> None:
    """Give values to the rows between those that have one, in place."""
    known = ~np.isnan(values)
    if known.any() and not known.all():
        track, given = Track(seconds[known]), values[known]
        for rows in _pieces(~known):
            values[rows] = track.values_at(seconds[rows], given)


def fill_quality(seconds: Floats, values: NDArray[Any]) -> NDArray[np.uint8] | None:
    """GGA's code for every row, from those that have one. None if the column holds other codes."""
    known = ~np.isnan(values)
    given = values[known]
    if not (given.any() and np.isin(given, _BY_MERIT).all()):
        return None
    track, codes, quality = Track(seconds[known]), given.astype(np.uint8), np.zeros(len(values), np.uint8)
    quality[known] = codes
    for rows in _pieces(~known):
        quality[rows] = track.quality_at(seconds[rows], codes)
    return quality


def _pieces(chosen: Mask) -> Iterator[Integers]:
    for start in range(0, len(chosen), _PIECE):
        yield start + np.flatnonzero(chosen[start : start + _PIECE])
