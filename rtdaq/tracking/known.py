"""The items that an induction survey has fitted, kept by place."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from rtdaq.arrays import Floats
from rtdaq.tracking.items import Item
from rtdaq.tracking.survey.grid import ByPlace, apart_m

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
        self._all: ByPlace[Known] = ByPlace(_CELL_M)

    def __contains__(self, known: object) -> bool:
        return known in self._all

    def __iter__(self) -> Iterator[Known]:
        return iter(self._all)

    def near(self, place: Floats, radius_m: float) -> list[Known]:
        """The nearest first."""
        found = self._all.around(place, radius_m)
        ranked = sorted(((apart_m(known.item.position, place), known) for known in found), key=lambda pair: pair[0])
        return [known for distance_m, known in ranked if distance_m <= radius_m]

    def remember(self, known: Known) -> None:
        self._all.put(known, known.item.position)
        if known.nearest_m < math.inf:
            self.passing[known] = None
        if len(self._all) > _MOST_KNOWN:
            self.forget(next(iter(self._all)))

    def forget(self, known: Known) -> None:
        self._all.discard(known)
        self.passing.pop(known, None)
