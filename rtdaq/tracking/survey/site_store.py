"""A run's own soundings, with those that other runs took of the ground near the cart."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rtdaq.arrays import Floats, Integers, Records
from rtdaq.tracking.survey.grid import ByPlace, Cell, cell_of, cells_around
from rtdaq.tracking.survey.store import SoundingStore

TILE_M = 4.0
# Another run's samples and epochs are moved below zero in steps of these, so that no two runs share a pass or a zero.
RUN_SAMPLES, RUN_EPOCHS = 2.0**38, 2**24
_TILE_SLOTS = 2**24
_WIDEST_HOLE_M = 25.0


@dataclass(frozen=True, eq=False)
class Excavation:
    """Within the radius, the soundings from before it show an item that is no longer there."""

    position: Floats
    radius_m: float
    after: Mapping[
        int, float
    ]  # By a run's order: its first sample after the dig. A run that is not named is all after.


def as_earlier(soundings: Records, order: int) -> Records:
    """The order of the run that is under way is 0, and those of the others count up from 1."""
    soundings["sample"] -= order * RUN_SAMPLES
    soundings["epoch"] -= order * RUN_EPOCHS
    return soundings


def orders_of(samples: Floats) -> Integers:
    return np.asarray(-np.floor(samples / RUN_SAMPLES + 0.25), np.int64)


@dataclass(frozen=True)
class _Tile:
    first_slot: int
    soundings: Records
    places: Floats
    samples: Floats


class SiteStore(SoundingStore):
    def __init__(self, ring: Records) -> None:
        super().__init__(ring)
        self.excavations: ByPlace[Excavation] = ByPlace(_WIDEST_HOLE_M)
        self.fresh: list[Records] = []  # The run's own soundings, until they are taken for the site.
        self._tiles: dict[Cell, _Tile] = {}
        self._by_number: dict[int, _Tile] = {}
        self._held: set[Cell] = set()
        self._numbered = 0

    def add(self, soundings: Records) -> None:
        super().add(soundings)
        self.fresh.append(soundings.copy())

    def hold(self, cell: Cell, pieces: list[Records]) -> None:
        """All that the other runs have in a tile, from `as_earlier`."""
        self.forget(cell)
        self._held.add(cell)
        if pieces:
            soundings, self._numbered = np.zeros(sum(map(len, pieces)), self._ring.dtype), self._numbered + 1
            for name in set(soundings.dtype.names or ()).intersection(*(each.dtype.names or () for each in pieces)):
                soundings[name] = np.concatenate([each[name] for each in pieces])
            places, samples = soundings["position"][:, :2].copy(), soundings["sample"].copy()
            tile = _Tile(self._numbered * _TILE_SLOTS, soundings, places, samples)
            self._tiles[cell] = self._by_number[self._numbered] = tile

    def forget(self, cell: Cell) -> None:
        self._held.discard(cell)
        if tile := self._tiles.pop(cell, None):
            del self._by_number[tile.first_slot // _TILE_SLOTS]

    def holds(self, place: Floats, radius_m: float) -> bool:
        """Whether the site has said what it has of the ground this far east, west, north and south."""
        corners = (place[:2] + radius_m * np.array(way) for way in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)))
        return all(cell_of(corner[0], corner[1], TILE_M) in self._held for corner in corners)

    def recalled_places(self, place: Floats, radius_m: float) -> Records:
        """The other runs' soundings within a radius."""
        slots = self.around(place, radius_m)[0]
        return self.take(slots[slots >= _TILE_SLOTS])

    def orders_near(self, place: Floats, radius_m: float) -> set[int]:
        return set(orders_of(self.take(self.around(place, radius_m)[0])["sample"]).tolist())

    def around(self, place: Floats, radius_m: float) -> tuple[Integers, Floats]:
        slots, offsets = super().around(place, radius_m)
        tiles, dug = cells_around(self._tiles, place, radius_m, TILE_M), self._dug_near(place, radius_m)
        if not tiles and not dug:
            return slots, offsets
        parts = []
        for tile in tiles:
            apart = tile.places - place[:2]
            rows = np.flatnonzero(np.hypot(*apart.T) <= radius_m)
            parts.append((tile.first_slot + rows, apart[rows], tile.samples[rows], tile.soundings["drive"][rows]))
        parts.append((slots, offsets, self._ring["sample"][slots], self._ring["drive"][slots]))
        slots, offsets, samples, drives = (np.concatenate(each) for each in zip(*parts, strict=True))
        valid, orders = np.ones(len(slots), bool), orders_of(samples)
        for hole in dug:
            near = np.hypot(*(offsets + (place[:2] - hole.position[:2])).T) <= hole.radius_m
            for order in hole.after.keys() & set(orders[near].tolist()):
                valid &= ~(near & (orders == order) & (samples + order * RUN_SAMPLES < hole.after[order]))
        rows = np.flatnonzero(valid)[np.lexsort((drives[valid], samples[valid]))]
        return slots[rows], offsets[rows]

    def take(self, slots: Integers) -> Records:
        numbers, rows = np.divmod(slots, _TILE_SLOTS)
        if not numbers.any():
            return super().take(slots)
        soundings = np.zeros(len(slots), self._ring.dtype)
        for number in np.unique(numbers).tolist():
            held = self._by_number[number].soundings if number else self._ring
            soundings[numbers == number] = held.take(rows[numbers == number])
        return soundings

    def _dug_near(self, place: Floats, radius_m: float) -> list[Excavation]:
        near = self.excavations.near(place, radius_m + _WIDEST_HOLE_M) if len(self.excavations) else []
        return [each for each in near if np.hypot(*(each.position[:2] - place[:2])) <= radius_m + each.radius_m]
