"""Square cells on the ground, for finding what lies near a place."""

import math
from collections.abc import Iterator, Mapping
from typing import Generic, TypeVar

from rtdaq.arrays import Floats

Cell = tuple[int, int]
T = TypeVar("T")


def cell_of(easting: float, northing: float, cell_m: float) -> Cell:
    return math.floor(easting / cell_m), math.floor(northing / cell_m)


def cells_around(cells: Mapping[Cell, T], position: Floats, radius_m: float, cell_m: float) -> list[T]:
    """The contents of the cells that a circle may touch; none, for an unknown position."""
    easting, northing = float(position[0]), float(position[1])
    if not math.isfinite(easting + northing):
        return []
    if 2 * radius_m / cell_m > math.sqrt(len(cells)) + 8:
        return list(cells.values())
    west, south = cell_of(easting - radius_m, northing - radius_m, cell_m)
    east, north = cell_of(easting + radius_m, northing + radius_m, cell_m)
    return [cells[x, y] for x in range(west, east + 1) for y in range(south, north + 1) if (x, y) in cells]


def apart_m(a: Floats, b: Floats) -> float:
    """Seen from above."""
    return math.hypot(a[0] - b[0], a[1] - b[1])


class ByPlace(Generic[T]):
    """Things on the ground, in the order in which they were last put there."""

    def __init__(self, cell_m: float) -> None:
        self._cell_m = cell_m
        self._homes: dict[T, tuple[float, float]] = {}
        self._cells: dict[Cell, list[T]] = {}

    def __len__(self) -> int:
        return len(self._homes)

    def __contains__(self, thing: object) -> bool:
        return thing in self._homes

    def __iter__(self) -> Iterator[T]:
        return iter(self._homes)

    def put(self, thing: T, position: Floats) -> None:
        self.discard(thing)
        home = self._homes[thing] = float(position[0]), float(position[1])
        self._cells.setdefault(cell_of(*home, self._cell_m), []).append(thing)

    def discard(self, thing: T) -> None:
        if (home := self._homes.pop(thing, None)) is not None:
            cell = cell_of(*home, self._cell_m)
            self._cells[cell].remove(thing)
            if not self._cells[cell]:
                del self._cells[cell]

    def near(self, position: Floats, radius_m: float) -> list[T]:
        """Within a horizontal radius, the nearest first."""
        place, cells = position[:2].tolist(), cells_around(self._cells, position, radius_m, self._cell_m)
        apart = {thing: math.dist(self._homes[thing], place) for cell in cells for thing in cell}
        return sorted((thing for thing in apart if apart[thing] <= radius_m), key=apart.__getitem__)
