"""A survey's straight passes, and what two that run side by side have in common."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking.survey.line_finder import Line, LineFinder

_SHORTEST_M = 3.0
_SPACING_M = 0.04  # Readings that are closer add nothing to a comparison of lines.
_MOST_READINGS = 20_000
_REMEMBERED_PASSES = 8
_PARALLEL = math.cos(math.radians(15))


@dataclass(frozen=True)
class Pass:
    seconds: Floats
    places: Floats  # Reading × (easting, northing).
    values: Floats  # Reading × column.

    @cached_property
    def direction(self) -> Floats:
        chord = self.places[-1] - self.places[0]
        return np.asarray(chord / math.hypot(*chord))

    @cached_property
    def speed_m_s(self) -> float:
        """A median, which a stop on the way leaves alone."""
        return float(np.median(np.diff(self.places @ self.direction) / np.diff(self.seconds)))

    def profile(self, axis: Floats, along_m: Floats) -> Floats:
        """The values at these distances along an axis; NaN beyond the pass."""
        own_m = self.places @ axis
        order = own_m.argsort()
        return np.column_stack(
            [np.interp(along_m, own_m[order], column[order], np.nan, np.nan) for column in self.values.T]
        )


@dataclass(frozen=True)
class Pair:
    """A pass, and the nearest earlier one that runs beside it."""

    new: Pass
    old: Pass
    step_m: float
    new_values: Floats  # At even steps over their common stretch, in the direction of the new pass.
    old_values: Floats

    @property
    def opposite(self) -> bool:
        return bool(self.new.direction @ self.old.direction < 0)


class PassPairs:
    """Cuts a stream of readings into passes, and pairs each with its neighbour."""

    def __init__(self) -> None:
        self._finder = LineFinder(_SHORTEST_M)
        self._rows: deque[list[float]] = deque(maxlen=_MOST_READINGS)
        self._passes: deque[Pass] = deque(maxlen=_REMEMBERED_PASSES)

    def add(self, row: list[float]) -> Pair | None:
        """Seconds, which must rise; easting; northing; and the values. A row with a NaN is passed over."""
        rows = self._rows
        if math.isnan(sum(row)) or (rows and math.dist(row[1:3], rows[-1][1:3]) < _SPACING_M):
            return None
        rows.append(row)
        return self._pair(self._finder.add(*row[:3]))

    def extend(self, rows: Floats) -> Iterator[Pair]:
        return filter(None, map(self.add, rows.tolist()))

    def interrupt(self) -> Pair | None:
        """The track breaks off here."""
        return self._pair(self._finder.finish())

    def _pair(self, line: Line | None) -> Pair | None:
        if line is None:
            return None
        taken = []
        while self._rows and self._rows[0][0] <= line.last.time_s:
            taken.append(self._rows.popleft())
        table = np.array([row for row in taken if row[0] >= line.first.time_s])
        if len(table) < 3 or (table[0, 1:3] == table[-1, 1:3]).all():
            return None
        new = Pass(table[:, 0], table[:, 1:3], table[:, 3:])
        beside = [(apart_m, index) for index, old in enumerate(self._passes) if (apart_m := _apart_m(new, old)) >= 0]
        pair = _paired(new, self._passes[min(beside)[1]]) if beside else None
        self._passes.append(new)
        return pair


def velocity(seconds: Floats, places: Floats, reach_s: float = 0.25) -> Floats:
    """Over at least `reach_s` to either side, since one step between readings is mostly the receiver's noise."""
    rows = np.arange(len(seconds))
    before = seconds.searchsorted(seconds - reach_s).clip(None, rows - 1).clip(0)
    after = seconds.searchsorted(seconds + reach_s).clip(rows + 1).clip(None, len(seconds) - 1)
    span_s = seconds[after] - seconds[before]
    return np.asarray((places[after] - places[before]) / np.where(span_s > 0, span_s, np.nan)[:, None])


def _common_m(new: Pass, old: Pass) -> tuple[float, float]:
    ends = np.sort(np.array([new.places[[0, -1]], old.places[[0, -1]]]) @ new.direction)
    return float(ends[:, 0].max()), float(ends[:, 1].min())


def _apart_m(new: Pass, old: Pass) -> float:
    """Negative for passes that do not run side by side."""
    start_m, end_m = _common_m(new, old)
    if abs(new.direction @ old.direction) < _PARALLEL or end_m - start_m < _SHORTEST_M / 2:
        return -1.0
    east, north = old.places.mean(axis=0) - new.places.mean(axis=0)
    return float(abs(east * new.direction[1] - north * new.direction[0]))


def _paired(new: Pass, old: Pass) -> Pair:
    start_m, end_m = _common_m(new, old)
    step_m = max(_SPACING_M, (end_m - start_m) / _MOST_READINGS)
    along_m = np.arange(start_m + step_m / 2, end_m - step_m / 2, step_m)
    return Pair(new, old, step_m, new.profile(new.direction, along_m), old.profile(new.direction, along_m))
