"""The surveyed ground as a raster: the gridded signal, what was covered, and the holes in that."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rtdaq.arrays import Floats, Mask
from rtdaq.qc.coverage import Coverage

_MOST_CELLS = 1000  # Along a side.
_CELLS_PER_SWATH = 16
_SLIVER = 1 / 8  # Of a swath squared. Round footprints leave such notches where lines end.


class Hole(NamedTuple):
    box: tuple[float, float, float, float]  # West, south, east, north.
    area_m2: float


class Ground:
    """Rasters have north in their first row."""

    def __init__(self, least: Floats, most: Floats, swath_m: float) -> None:
        self.swath_m = swath_m
        self.cell_m = max(swath_m / _CELLS_PER_SWATH, float((most - least).max()) / _MOST_CELLS)
        self.west, self.north = float(least[0]), float(most[1])
        columns, rows = np.ceil((most - least) / self.cell_m).astype(int).tolist()
        self.east, self.south = self.west + columns * self.cell_m, self.north - rows * self.cell_m
        self.coverage = Coverage(swath_m)
        self._sums, self._counts = np.zeros((2, rows, columns))

    def add(self, points: Floats, *, on_line: bool) -> None:
        """Rows of easting, northing and signal, all known."""
        self.coverage.add(points[:, :2], on_line=on_line)
        self.grid(points)

    def grid(self, points: Floats) -> None:
        """The same, for the signal alone."""
        rows, columns, inside = self._cells(points)
        np.add.at(self._sums, (rows[inside], columns[inside]), points[inside, 2])
        np.add.at(self._counts, (rows[inside], columns[inside]), 1)

    def signal(self) -> Floats:
        """Smoothed over a fifth of the swath, and NaN where no reading is near. A long stop weighs no more."""
        seen = self._counts > 0
        means = self._sums / np.maximum(self._counts, 1)
        sigma = max(self.swath_m / 5 / self.cell_m, 0.5)
        total, weight = (ndimage.gaussian_filter(each, sigma, mode="constant") for each in (means, seen * 1.0))
        near = self._distance_m() <= max(0.55 * self.swath_m, self.cell_m / 2)
        return np.where(near, total / np.where(weight > 0, weight, 1), np.nan)

    def within(self, places: Floats, reach_m: float) -> Mask:
        """Whether a reading was taken this near to each place."""
        rows, columns, inside = self._cells(places)
        inside[inside] = self._distance_m()[rows[inside], columns[inside]] <= reach_m + self.cell_m
        return inside

    def holes(self) -> tuple[list[Hole], Mask]:
        """The largest first; and all of them as a raster."""
        gaps = self.coverage.gaps()
        labels, count = ndimage.label(self.painted(gaps), np.ones((3, 3)))
        rows, columns, inside = self._cells((gaps[:, :2] + gaps[:, 2:]) / 2)
        gaps, owners = gaps[inside], labels[rows[inside], columns[inside]]
        areas = np.bincount(owners, np.prod(gaps[:, 2:] - gaps[:, :2], axis=1), count + 1)
        counted = np.flatnonzero(areas >= _SLIVER * self.swath_m**2)
        holes = []
        for label in counted:
            own = gaps[owners == label]
            (west, south), (east, north) = own[:, :2].min(axis=0).tolist(), own[:, 2:].max(axis=0).tolist()
            holes.append(Hole((west, south, east, north), float(areas[label])))
        return sorted(holes, key=lambda hole: -hole.area_m2), np.isin(labels, counted)

    def painted(self, rectangles: Floats) -> Mask:
        """Every cell that a rectangle touches, so that none is too small to show."""
        mask = np.zeros(self._counts.shape, bool)
        scaled = (rectangles - (self.west, self.north, self.west, self.north)) / self.cell_m * (1, -1, 1, -1)
        for west, south, east, north in scaled.clip(0).tolist():
            mask[math.floor(north) : math.ceil(south), math.floor(west) : math.ceil(east)] = True
        return mask

    def _distance_m(self) -> Floats:
        if not self._counts.any():
            return np.full(self._counts.shape, np.inf)
        distance_m: Floats = ndimage.distance_transform_edt(self._counts == 0, self.cell_m)
        return distance_m

    def _cells(self, places: Floats) -> tuple[np.ndarray, np.ndarray, Mask]:
        rows = np.floor((self.north - places[:, 1]) / self.cell_m).astype(np.int64)
        columns = np.floor((places[:, 0] - self.west) / self.cell_m).astype(np.int64)
        height, width = self._counts.shape
        return rows, columns, (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
