"""The items that an induction survey has fitted, kept by place."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from rtdaq.arrays import Floats
from rtdaq.tracking.grid import Cell, cell_of, cells_around
from rtdaq.tracking.items import Item, apart_m

_CELL_M = 2.0
_MOST_KNOWN = 5000


@dataclass(eq=False, slots=True)
class Known:
    item: Item
    target_id: str | None = None
    fresh: int = 0  # Shots in its window since it was fitted.
    nearest_m: float = math.inf  # On the pass that is going by.
    looks: int = 0  # Fits that this pass has called for.
    first_seen: Floats | None = None  # The anomaly that it was fitted for, until a line has passed over it.


class KnownItems:
    """When there are too many, the one that was fitted longest ago is forgotten."""

    def __init__(self) -> None:
        self.passing: dict[Known, None] = {}  # Those whose window the coils are in.
        self._all: dict[Known, None] = {}
        self._cells: dict[Cell, list[Known]] = {}

    def __contains__(self, known: object) -> bool:
        return known in self._all

    def __iter__(self) -> Iterator[Known]:
        return iter(self._all)

    def near(self, place: Floats, radius_m: float) -> list[Known]:
        """The nearest first."""
        found = [known for cell in cells_around(self._cells, place, radius_m, _CELL_M) for known in cell]
        ranked = sorted(((apart_m(known.item.position, place), known) for known in found), key=lambda pair: pair[0])
        return [known for distance_m, known in ranked if distance_m <= radius_m]

    def remember(self, known: Known) -> None:
        self._all[known] = None
        self._cells.setdefault(_cell(known), []).append(known)
        if known.nearest_m < math.inf:
            self.passing[known] = None
        if len(self._all) > _MOST_KNOWN:
            self.forget(next(iter(self._all)))

    def forget(self, known: Known) -> None:
        del self._all[known]
        self.passing.pop(known, None)
        cell = _cell(known)
        self._cells[cell].remove(known)
        if not self._cells[cell]:
            del self._cells[cell]


def _cell(known: Known) -> Cell:
    return cell_of(known.item.position[0], known.item.position[1], _CELL_M)
