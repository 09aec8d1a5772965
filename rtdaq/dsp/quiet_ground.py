"""Finding ground with no metal in it: a stretch of track along which an induction instrument's readings stay level."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from rtdaq.arrays import Floats

T = TypeVar("T")

QUIET_M = 2.0  # No item that matters reads the same over this distance.
LEVEL_SHARE = 0.7  # Of the threshold: readings that differ by no more are the same.

_MOST_READINGS = 64
_FEWEST_READINGS = 3


@dataclass(frozen=True, slots=True)
class Level(Generic[T]):
    """What a quiet stretch read. Sizes are of the first column's worst channel."""

    values: Floats  # Drive × column × channel; NaN where a channel never had a value.
    spread: float  # How far a reading strayed from its drive's first.
    soil: float  # The most that soil can have added to a reading.
    readings: list[list[T]]  # By drive.


class QuietGround(Generic[T]):
    """Level means within `LEVEL_SHARE` of the threshold. Viscous soil is patchy, so over it a reading may change by as
    much as the soil adds.
    """

    def __init__(self, drives: int) -> None:
        self._stretch: list[deque[tuple[Floats, float, T]]] = [deque(maxlen=_MOST_READINGS) for _ in range(drives)]
        self._last = [[math.inf, math.inf] for _ in range(drives)]
        self._start: list[float] | None = None
        self._spread = 0.0

    def interrupt(self) -> None:
        self._start, self._spread = None, 0.0
        for readings in self._stretch:
            readings.clear()

    def add(
        self, drive: int, values: Floats, place: list[float], threshold: float, soil: float, reading: T
    ) -> Level[T] | None:
        """`values` is column × channel, with nothing subtracted. Returns the level of the stretch that they end."""
        if not math.dist(place, self._last[drive]) > QUIET_M / _MOST_READINGS:
            return None
        self._last[drive] = place
        if readings := self._stretch[drive]:
            first, first_soil, _ = readings[0]
            change = size(values[0] - first[0])
            self._spread = max(self._spread, change)
            if change > max(LEVEL_SHARE * threshold, min(soil, first_soil)):
                self.interrupt()
        self._start = self._start or place
        readings.append((values, soil, reading))
        if math.dist(place, self._start) < QUIET_M or min(map(len, self._stretch)) < _FEWEST_READINGS:
            return None
        drives = [np.array([each[0] for each in readings]) for readings in self._stretch]
        level = Level(
            np.array([_mean(each) for each in drives]),
            self._spread,
            max(each[1] for readings in self._stretch for each in readings),
            [[each[2] for each in readings] for readings in self._stretch],
        )
        self.interrupt()
        return level


def size(values: Floats) -> float:
    """The largest, whatever its sign, of those that are known."""
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=0.0))


def most_soil(values: Floats, soil_decay: Floats) -> float:
    """The most that viscous soil can have added to the first column of these values (column × channel).

    Its decay has one form everywhere, `soil_decay`. So the column that holds least of that form sets the bound, and
    the quick decay of a cart's own metal does not pass for soil.
    """
    sizes = np.fmax.reduce(np.abs(values[: len(soil_decay)]), axis=1, initial=0.0)
    return float((sizes / soil_decay).min() * soil_decay[0])


def _mean(rows: Floats) -> Floats:
    counts = np.isfinite(rows).sum(axis=0)
    return np.where(counts > 0, np.nansum(rows, axis=0) / np.maximum(counts, 1), np.nan)
