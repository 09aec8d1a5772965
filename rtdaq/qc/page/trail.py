"""The path of one instrument, kept small enough to send to a page at any time of a long day."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rtdaq.readings import Point

# Rows of x, y, signal (NaN if unknown), and the sensor's number counted from 1: negative where its path starts anew.
Rows = NDArray[np.float32]

CAPACITY = 150_000


@dataclass(slots=True)
class _Pen:
    x: float
    y: float
    peak: float = math.nan


class Trail:
    """Keeps a point every `step_m`, with the largest signal since the one before, so no anomaly is thinned away.

    When it is full, what it holds is thinned further.
    """

    def __init__(self, step_m: float, capacity: int = CAPACITY) -> None:
        self._step_m = self._kept_step_m = step_m
        self._rows: Rows = np.empty((capacity, 4), np.float32)
        self._count = self._sent = 0
        self._pens: list[_Pen] = []

    def lift(self) -> None:
        """The path breaks here."""
        self._pens = []

    def add(self, points: Sequence[Point]) -> None:
        """One instant's point of each sensor."""
        if len(points) != len(self._pens):
            self._pens = [_Pen(x, y) for x, y, _ in points]
            for number, (x, y, signal) in enumerate(points, 1):
                self._keep(x, y, math.nan if signal is None else abs(signal), -number)
            return
        for number, (pen, (x, y, signal)) in enumerate(zip(self._pens, points, strict=True), 1):
            if signal is not None and not abs(signal) <= pen.peak:
                pen.peak = abs(signal)
            if math.hypot(x - pen.x, y - pen.y) >= self._step_m:
                self._keep(x, y, pen.peak, number)
                pen.x, pen.y, pen.peak = x, y, math.nan

    def rows(self) -> Rows:
        return self._rows[: self._count]

    def news(self) -> tuple[int, Rows]:
        """The index of the first row that has changed since the last call, and the rows from there on."""
        first, self._sent = self._sent, self._count
        return first, self._rows[first : self._count]

    def _keep(self, *row: float) -> None:
        if self._count == len(self._rows):
            self._make_room()
        self._rows[self._count] = row
        self._count += 1

    def _make_room(self) -> None:
        room = len(self._rows) * 2 // 3
        rows = _thinned(self._rows, self._kept_step_m)
        if len(rows) > room:
            self._kept_step_m *= 2
            # A path that is all breaks cannot be thinned, and loses its oldest part.
            rows = _thinned(rows, self._kept_step_m)[-room:]
        self._rows[: len(rows)] = rows
        self._count, self._sent = len(rows), 0


def _thinned(rows: Rows, step_m: float) -> Rows:
    """Keeps both ends of each unbroken stretch, and between them a point every `step_m`."""
    order = np.argsort(np.abs(rows[:, 3]), kind="stable")
    path = rows[order]
    starts = (path[:, 3] < 0) | (np.diff(np.abs(path[:, 3]), prepend=0) != 0)
    steps_m = np.hypot(*np.diff(path[:, :2], axis=0, prepend=path[:1, :2]).T)
    marks = np.cumsum(np.where(starts, 0, steps_m), dtype=float) // step_m
    kept = np.flatnonzero(starts | np.append(starts[1:], True) | (np.diff(marks, prepend=0) != 0))
    thin = path[kept]
    thin[:, 2] = np.fmax.reduceat(path[:, 2], np.append(0, kept[:-1] + 1))
    in_time: Rows = thin[np.argsort(order[kept])]
    return in_time
