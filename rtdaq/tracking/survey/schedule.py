"""When each piece of ground is due for a fit: once the sensors have left it behind."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking.survey.grid import ByPlace
from rtdaq.tracking.survey.policy import Policy
from rtdaq.tracking.survey.sources import FittedSource
from rtdaq.tracking.survey.store import SoundingStore

FIRST_STRETCHES = 5  # Their searches know little of the ground and take it to be rough, so they are made twice.
_WATCHED_WIDTHS = 2.5


@dataclass(frozen=True, slots=True)
class Visit:
    place: Floats
    height_m: float  # Of the sensors.
    source: FittedSource | None = None  # Without one, the visit is to a stretch of track.
    follow_ups: int = 0


@dataclass(slots=True)
class _Stretch:
    places: list[list[float]]  # Easting, northing, and the sensors' height.
    last: int = 0  # The number of the latest sounding that joined it.


class Schedule:
    def __init__(self, policy: Policy, drives: int, store: SoundingStore, sources: ByPlace[FittedSource]) -> None:
        self.waiting: deque[Visit] = deque()
        self.stretches = 0
        self.sensors = [[math.inf, math.inf]] * drives  # Where each drive's latest sounding was kept.
        self._policy, self._store, self._sources = policy, store, sources
        self._open: list[_Stretch] = []
        self._first: list[Visit] = []
        self._passing: dict[FittedSource, float] = {}  # With how near the sensors have come on this pass.
        self._kept = 0

    def follow(self, drive: int, place: list[float], height_m: float, width_m: float) -> None:
        """Note a new sounding."""
        self.sensors[drive], self._kept = place, self._kept + 1
        length_m = self._policy.stretch_widths * width_m
        stretch = next((each for each in self._open if math.dist(each.places[0][:2], place) < length_m), None)
        if stretch is None:
            self._open.append(stretch := _Stretch([]))
            self.watch(self._sources.near(np.array(place), _WATCHED_WIDTHS * width_m))
        stretch.places.append([*place, height_m])
        stretch.last = self._kept
        self._close([each for each in self._open if self._kept - each.last > len(self.sensors)])
        for source, nearest_m in list(self._passing.items()) if self._kept % len(self.sensors) == 0 else ():
            spot = source.position[:2].tolist()
            distance_m = min(math.dist(spot, each) for each in self.sensors)
            self._passing[source] = nearest_m = min(nearest_m, distance_m)
            if distance_m**2 - nearest_m**2 > (self._policy.passed_widths * source.width_m) ** 2:
                self._revisit_if_grown(source, self._policy.growth)

    def thin(self, width_m: float) -> None:
        """Visits that have waited see every line so far, so one serves for the stretches of all lines around it."""
        kept: ByPlace[int] = ByPlace(width_m)
        visits, self.waiting = self.waiting, deque()
        for number, visit in enumerate(visits):
            if visit.source or not kept.near(visit.place, self._policy.stretch_widths * width_m * 0.7):
                self.waiting.append(visit)
                if not visit.source:
                    kept.put(number, visit.place)

    @property
    def is_following(self) -> bool:
        """Whether the sensors have moved since the last `wind_up`."""
        return bool(self._open)

    def outstanding(self) -> list[Floats]:
        """The places that are due for a fit, or soon may be."""
        stretches = [np.mean(each.places, axis=0) for each in self._open]
        return [*stretches, *(visit.place for visit in self.waiting), *(source.position for source in self._passing)]

    def watch(self, sources: list[FittedSource]) -> None:
        self._passing = dict.fromkeys(sources, math.inf) | self._passing

    def revisit(self, source: FittedSource, follow_ups: int = 0) -> None:
        if follow_ups <= self._policy.follow_ups and all(visit.source is not source for visit in self.waiting):
            self.waiting.append(Visit(source.position, source.height_m, source, follow_ups))

    def wind_up(self) -> None:
        """Nothing more is worth waiting for."""
        for source in list(self._passing):
            self._revisit_if_grown(source, 0.0)
        self._close(self._open.copy())

    def repeat_first(self) -> None:
        visits, self._first = self._first, []
        self.waiting.extend(visits)
        for source in (each for visit in visits for each in self._sources.near(visit.place, 4 * visit.height_m + 1)):
            self.revisit(source)

    def _close(self, stretches: list[_Stretch]) -> None:
        for stretch in stretches:
            self._open.remove(stretch)
            places, self.stretches = np.array(stretch.places), self.stretches + 1
            self.waiting.append(visit := Visit(places.mean(axis=0), float(places[:, 2].min())))
            if self.stretches <= FIRST_STRETCHES:
                self._first.append(visit)
            elif self.stretches >= 2 * FIRST_STRETCHES and len(self.waiting) < FIRST_STRETCHES:
                self.repeat_first()

    def _revisit_if_grown(self, source: FittedSource, growth: float) -> None:
        nearer = self._passing.pop(source) < source.closest_m - 0.1 * source.width_m
        if source in self._sources and (
            nearer or self._store.count(source.position, source.width_m) > (1 + growth) * source.soundings
        ):
            self.revisit(source)
