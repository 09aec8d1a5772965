"""Keeps a survey's soundings by place, so that a fit can use every line that passed an anomaly."""

from array import array

import numpy as np

from rtdaq.arrays import Floats, Integers, Records
from rtdaq.tracking.survey.grid import Cell, cell_of, cells_around

_CELL_M = 2.0


def blank_soundings(count: int, columns: int, channels: int) -> Records:
    """What an instrument fills in for the engine. NaN is unknown."""
    fields = [
        ("sample", float),
        ("drive", np.int64),
        ("position", float, 3),
        ("rotation", float, (3, 3)),  # A pitch or a roll of exactly 0 is taken as not measured.
        ("sweep", float, 3),
        ("antenna_m", float, 3),  # From the position, in the body's frame.
        ("foot_m", float, 3),  # Likewise: the ground whose height the position gives.
        ("uncertainty_m", float),
        ("turn_rad", float),  # How far a turn may have put the heading off.
        ("noise", float),  # Of one channel in the first column.
        ("leaking", float, 3),  # Of each of these, about as much as itself may get into every channel.
        ("epoch", np.int64),  # It changes when the instrument's zero may have.
        ("clipped", bool),
        ("height_assumed", bool),
        ("values", float, (columns, channels)),  # With their background still in.
    ]
    return np.zeros(count, np.dtype(fields, align=True))


class SoundingStore:
    """A ring of the latest soundings."""

    def __init__(self, ring: Records) -> None:
        self._ring = ring
        ring["sample"] = ring["uncertainty_m"] = 0  # Touched now, so that memory does not grow as the day goes on.
        self._places = np.zeros((len(ring), 2))
        self._cells: dict[Cell, array[int]] = {}  # Serial numbers, rising.
        self._added = 0

    def add(self, soundings: Records) -> None:
        for sounding, place in zip(soundings, soundings["position"][:, :2].tolist(), strict=True):
            slot = self._added % len(self._ring)
            if self._added >= len(self._ring):
                oldest = cell_of(self._places[slot, 0], self._places[slot, 1], _CELL_M)
                del self._cells[oldest][0]
                if not self._cells[oldest]:
                    del self._cells[oldest]
            self._ring[slot], self._places[slot] = sounding, place
            self._cells.setdefault(cell_of(place[0], place[1], _CELL_M), array("q")).append(self._added)
            self._added += 1

    def around(self, place: Floats, radius_m: float) -> tuple[Integers, Floats]:
        """The slots of the soundings within a horizontal radius, oldest first, and their offsets from the place."""
        serials = array("q")
        for found in cells_around(self._cells, place, radius_m, _CELL_M):
            serials.extend(found)
        slots = np.sort(np.asarray(serials, np.int64)) % len(self._ring)
        offsets = self._places[slots] - place[:2]
        inside = np.hypot(*offsets.T) <= radius_m
        return slots[inside], offsets[inside]

    def take(self, slots: Integers) -> Records:
        return self._ring.take(slots)

    def count(self, place: Floats, radius_m: float) -> int:
        return len(self.around(place, radius_m)[0])
