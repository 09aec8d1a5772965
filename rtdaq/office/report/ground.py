"""The surveyed ground as a raster: the gridded signal, and how near the readings came."""

import numpy as np
from scipy import ndimage

from rtdaq.arrays import Floats, Mask

_MOST_CELLS = 1000  # Along a side.
_CELLS_PER_SWATH = 16


class Ground:
    """Rasters have north in their first row."""

    def __init__(self, least: Floats, most: Floats, swath_m: float) -> None:
        self.swath_m = swath_m
        self.cell_m = max(swath_m / _CELLS_PER_SWATH, float((most - least).max()) / _MOST_CELLS)
        self.west, self.north = float(least[0]), float(most[1])
        columns, rows = np.ceil((most - least) / self.cell_m).astype(int).tolist()
        self.east, self.south = self.west + columns * self.cell_m, self.north - rows * self.cell_m
        self._sums, self._counts = np.zeros((2, rows, columns))

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        return self.west, self.south, self.east, self.north

    def add(self, points: Floats) -> None:
        """Rows of easting, northing and signal, all known."""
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
