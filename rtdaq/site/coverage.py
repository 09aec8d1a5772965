"""The ground that has been covered, and the gaps in it."""

import math
from collections.abc import Iterable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import shapely
from shapely import MultiPolygon, Polygon

from rtdaq.site.boundary import Boundary
from rtdaq.site.shapes import NOWHERE, area_of, joined, polygons
from rtdaq.site.swaths import Swaths

Tile = tuple[int, int]

TILE_M = 16.0
_WIDEST_GAP = 3.5  # In swaths, between the cores of two lines.
_SLIVER = 1 / 8  # Of a swath squared. Round footprints leave such notches where lines end.


class Gap(NamedTuple):
    shape: Polygon
    area_m2: float

    @property
    def place(self) -> tuple[float, float]:
        """A point that lies in it."""
        point = self.shape.representative_point()
        return point.x, point.y

    @property
    def box(self) -> tuple[float, float, float, float]:
        """West, south, east, north."""
        return self.shape.bounds


class Coverage:
    """A gap is ground inside the boundary, and outside its keep-outs, that nothing covered.

    With no boundary it is such ground between lines up to three swaths apart, so that neither the inside of a turn nor
    the rest of the field counts. The ground is held in square tiles, so that the cost of adding to it stays the same.
    """

    def __init__(self, boundary: Boundary | None = None, swaths: Iterable[Swaths] = ()) -> None:
        self.boundary = boundary
        self.swath_m = 0.0  # The widest.
        self._ground = dict(_tiled(boundary.ground)) if boundary else {}
        self._covered: dict[Tile, MultiPolygon] = {}
        self._near_lines: dict[Tile, MultiPolygon] = {}  # Within `_reach_m` of one. It has far fewer corners.
        self._uncovered: dict[Tile, MultiPolygon] = {}
        self._changed = dict.fromkeys(self._ground)
        self.add(*swaths)

    def add(self, *swaths: Swaths) -> None:
        self.swath_m = max([self.swath_m, *(each.swath_m for each in swaths)])
        changed = _add(self._covered, (each.covered for each in swaths))
        if self.boundary is None:
            _add(self._near_lines, (area_of(each.lines.buffer(self._reach_m, 4)) for each in swaths))
            # A new line can make a gap of ground as far away as the next line may be.
            reached = (area_of(each.lines.envelope.buffer(2 * self._reach_m, 1)) for each in swaths)
            changed |= {tile for shape in reached for tile, _ in _tiled(shape) if tile in self._near_lines}
        for tile in changed:
            self._uncovered.pop(tile, None)
            self._changed[tile] = None

    def within(self, boundary: Boundary | None) -> "Coverage":
        """The same covered ground, against a new boundary."""
        other = Coverage(boundary, [Swaths(self.swath_m, self.covered())])
        other._changed |= dict.fromkeys(self._ground)
        return other

    @property
    def smallest_gap_m2(self) -> float:
        return _SLIVER * self.swath_m**2

    @property
    def covered_share(self) -> float | None:
        """Of the ground inside the boundary, if there is one."""
        return min(self.covered_m2() / self.boundary.ground.area, 1.0) if self.boundary else None

    @property
    def is_covered(self) -> bool:
        """Whether there is a boundary, and no gap in it."""
        return self.boundary is not None and not self.gaps()

    def covered_m2(self) -> float:
        """Inside the boundary, if there is one."""
        if self.boundary is None:
            return math.fsum(shape.area for shape in self._covered.values())
        return math.fsum(shape.area - self._uncovered_in(tile).area for tile, shape in self._ground.items())

    def covered(self) -> MultiPolygon:
        """Beyond the boundary too."""
        return joined(self._covered.values())

    def gaps(self) -> list[Gap]:
        """The largest first, and none smaller than `smallest_gap_m2`."""
        tiles = self._ground or self._near_lines
        parts = shapely.get_parts([NOWHERE, *map(self._uncovered_in, sorted(tiles))])
        edges = shapely.bounds(parts) / TILE_M
        is_cut = (np.abs(edges - edges.round()) < 1e-6).any(axis=1)  # Only these can go on in another tile.
        whole = [*parts[~is_cut], *polygons(shapely.disjoint_subset_union_all(parts[is_cut]))]
        gaps = map(Gap, whole, shapely.area(np.array(whole, object)).tolist())
        return sorted((gap for gap in gaps if gap.area_m2 >= self.smallest_gap_m2), key=lambda gap: -gap.area_m2)

    def changes(self, most_tiles: int) -> Iterator[tuple[Tile, MultiPolygon, MultiPolygon]]:
        """What is covered and what is not, in each tile that may have changed since it was last given here."""
        for _ in range(min(most_tiles, len(self._changed))):
            tile, _ = self._changed.popitem()
            yield tile, self._covered.get(tile, NOWHERE), self._uncovered_in(tile)

    def _uncovered_in(self, tile: Tile) -> MultiPolygon:
        if tile not in self._uncovered:
            ground = self._ground.get(tile, NOWHERE) if self.boundary else self._between_lines(tile)
            self._uncovered[tile] = area_of(ground.difference(self._covered.get(tile, NOWHERE)))
        return self._uncovered[tile]

    @property
    def _reach_m(self) -> float:
        return _WIDEST_GAP * self.swath_m / 2

    def _between_lines(self, tile: Tile) -> MultiPolygon:
        square, steps = _rectangle(*tile, tile[0] + 1, tile[1] + 1), math.ceil(self._reach_m / TILE_M + 0.1)
        around = product(range(-steps, steps + 1), repeat=2)
        near = joined(self._near_lines.get((tile[0] + east, tile[1] + north), NOWHERE) for east, north in around)
        return area_of(near.buffer(-self._reach_m, 4).intersection(square))


def _add(tiles: dict[Tile, MultiPolygon], shapes: Iterable[MultiPolygon]) -> set[Tile]:
    """Returns the tiles that were added to."""
    pieces: dict[Tile, list[MultiPolygon]] = {}
    for shape in shapes:
        for tile, piece in _tiled(shape):
            pieces.setdefault(tile, []).append(piece)
    for tile, new in pieces.items():
        tiles[tile] = joined([tiles.get(tile, NOWHERE), *new])
    return set(pieces)


def _tiled(shape: MultiPolygon) -> Iterator[tuple[Tile, MultiPolygon]]:
    """By halving, so that no tile's cut goes through all of a large shape."""
    if shape.is_empty:
        return
    west, south, east, north = (edge / TILE_M for edge in shape.bounds)
    # A cut's rounding must not leave a piece reaching into the next tile, or it would be cut for ever.
    first = math.floor(west + 1e-8), math.floor(south + 1e-8)
    end = max(math.ceil(east - 1e-8), first[0] + 1), max(math.ceil(north - 1e-8), first[1] + 1)
    columns, rows = end[0] - first[0], end[1] - first[1]
    if columns == rows == 1:
        yield first, shape
        return
    if columns >= rows:
        halves = (*first, first[0] + columns // 2, end[1]), (first[0] + columns // 2, first[1], *end)
    else:
        halves = (*first, end[0], first[1] + rows // 2), (first[0], first[1] + rows // 2, *end)
    for half in halves:
        yield from _tiled(area_of(shape.intersection(_rectangle(*half))))


def _rectangle(west: int, south: int, east: int, north: int) -> Polygon:
    return shapely.box(west * TILE_M, south * TILE_M, east * TILE_M, north * TILE_M)
