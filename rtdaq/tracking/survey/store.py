"""Keeps a survey's readings by place, so that a fit can use every line that passed an anomaly."""

import math
from array import array

import numpy as np

from rtdaq.arrays import Floats, Integers
from rtdaq.tracking.survey.grid import Cell, cell_of, cells_around


class ReadingStore:
    """A ring of the latest `capacity` readings, each a row of `width` numbers that the instrument chooses.

    A reading within `spacing_m` of the last one kept is passed over, so a cart that stands still neither flushes the
    history nor outweighs it. So is one with no position.
    """

    def __init__(self, width: int, spacing_m: float = 0.02, capacity: int = 200_000, cell_m: float = 1.0) -> None:
        self._spacing_m = spacing_m
        self._cell_m = cell_m
        # Sample, position, row. Filled now, so that a day's survey needs no more memory than its first minute.
        self._ring = np.full((capacity, 4 + width), np.nan)
        self._cells: dict[Cell, array[int]] = {}  # Serial numbers, rising.
        self._added = 0
        self._last = [math.inf, math.inf]

    def __len__(self) -> int:
        return min(self._added, len(self._ring))

    def add(self, samples: Floats, positions: Floats, rows: Floats) -> None:
        for record, place in zip(np.column_stack([samples, positions, rows]), positions[:, :2].tolist(), strict=True):
            if not math.isfinite(place[0] + place[1]) or math.dist(place, self._last) < self._spacing_m:
                continue
            slot = self._ring[self._added % len(self._ring)]
            if self._added >= len(self._ring):
                oldest = cell_of(slot[1], slot[2], self._cell_m)
                del self._cells[oldest][0]
                if not self._cells[oldest]:
                    del self._cells[oldest]
            slot[:] = record
            self._cells.setdefault(cell_of(place[0], place[1], self._cell_m), array("q")).append(self._added)
            self._added += 1
            self._last = place

    def around(self, position: Floats, radius_m: float, until_sample: float = math.inf) -> tuple[Floats, Floats]:
        """Positions and rows within a horizontal radius, oldest first.

        With an anomaly's `last_sample` as `until_sample`, the answer does not depend on what else was in the batch.
        """
        records = self._ring[self._slots(position, radius_m)]
        distances = np.hypot(records[:, 1] - position[0], records[:, 2] - position[1])
        records = records[(distances <= radius_m) & (records[:, 0] <= until_sample)]
        return records[:, 1:4], records[:, 4:]

    def places(self, position: Floats, radius_m: float) -> Floats:
        """Eastings and northings alone, of the readings within the radius and some just beyond it."""
        return self._ring[self._slots(position, radius_m), 1:3]

    def _slots(self, position: Floats, radius_m: float) -> Integers:
        serials = array("q")
        for found in cells_around(self._cells, position, radius_m, self._cell_m):
            serials.extend(found)
        return np.sort(np.asarray(serials, np.int64)) % len(self._ring)
