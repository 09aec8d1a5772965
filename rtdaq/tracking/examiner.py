"""Explains one spot of an induction survey afresh, from every pass so far."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking.faint import FaintPatch
from rtdaq.tracking.items import GROUP_M, UNDER_M, Item, Trigger
from rtdaq.tracking.known import Known, KnownItems
from rtdaq.tracking.models.induction import Coils
from rtdaq.tracking.patch import Patch
from rtdaq.tracking.polarizability import MOST_ITEMS
from rtdaq.tracking.remainder import Remainder
from rtdaq.tracking.surroundings import SHORE_SEEN_M
from rtdaq.tracking.survey.grid import apart_m
from rtdaq.tracking.window import ShotStore, Window

INFLUENCE_M = 4.0

_FAINT_DEPTH_M = 1.3  # A faint item may be a deep one, so its window is as wide as one this deep needs.
_ASIDE_M = 1.1  # From the nearest shot.


@dataclass(frozen=True, slots=True)
class Visit:
    place: Floats
    known: Known | None = None  # Without one, the visit is to an anomaly.
    follow_ups: int = 0
    peak: float = 0.0


@dataclass(frozen=True, slots=True)
class Finding:
    replaced: list[Known]
    items: list[Item]
    fitted: bool = True  # False if there were too few usable readings.


class Examiner:
    def __init__(
        self, coils: Coils, store: ShotStore, known: KnownItems, trigger: Trigger, height_m: float, *, has_static: bool
    ) -> None:
        self.polarity = 0  # Of every item, once a good fit has shown how the coils are wired.
        self._coils, self._store, self._known, self._trigger = coils, store, known, trigger
        self._height_m, self._has_static = height_m, has_static

    def radius_m(self, item: Item | None) -> float:
        """Of its window. A deeper item's anomaly is wider."""
        if item is None:
            return self._width_m(0.3)
        return math.hypot(item.closest_m, self._width_m(min(max(-float(item.position[2]), 0.0), 1.5)))

    def examine(self, visit: Visit, faint_peak: float) -> Generator[None, None, Finding | None]:
        """None if there is no call for a fit. It yields between its longer steps."""
        radius_m = self.radius_m(visit.known.item if visit.known else None)
        window = self._store.around(visit.place, radius_m)
        # An item whose best shots have left the store stays as it is: the rest would only make it worse.
        group = [each for each in self._known.near(visit.place, GROUP_M) if window and _covers(window, each.item)]
        del group[MOST_ITEMS:]
        if visit.known is not None and visit.known not in group:
            return None
        if window is None or not (remainder := self._remainder(window, radius_m, group)).can_be_fitted():
            return Finding([], [], fitted=False)
        patch = Patch(remainder)
        if visit.known is None:
            unexplained = Patch(self._remainder(window, radius_m, [])) if group else patch
            if not unexplained.shows_something():
                return None
        distances_m = window.distances_m(np.zeros(3))
        peak = (remainder.sizes(remainder.values) - remainder.doubt)[distances_m < distances_m.min() + 0.7].max()
        is_faint = max([peak, *(each.item.peak for each in group)]) < faint_peak
        # What lies under the track was looked at when the guess at something beside it was made.
        is_guess = visit.known is not None and visit.follow_ups and distances_m.min() >= _ASIDE_M
        if is_faint and not is_guess:
            return (yield from self._examine_faint(window, radius_m, group, faint_peak))
        earlier = [each.item for each in group]
        return Finding(group, (yield from patch.explain(earlier)) if patch.shows_something() else [])

    def _examine_faint(
        self, window: Window, radius_m: float, group: list[Known], faint_peak: float
    ) -> Generator[None, None, Finding]:
        """First what lies near the track. Then a guess at what lies aside, so that it is not picked again and again."""
        distances_m, centre = window.distances_m(np.zeros(3)), window.origin
        # Its own window serves an item that lines have passed on both sides.
        settled = bool(group) and group[0].item.passes > 2 and distances_m.min() < UNDER_M
        if distances_m.min() >= UNDER_M:
            centre = centre + window.shots.positions[distances_m.argmin()]
        wide_m = radius_m if settled else self._width_m(_FAINT_DEPTH_M)
        wide = window if settled else self._store.around(centre, wide_m) or window
        more = [each for each in self._known.near(centre, GROUP_M) if each not in group and _covers(wide, each.item)]
        group = [*group, *(each for each in more if each.item.peak < faint_peak)][:MOST_ITEMS]
        aside = [each.item for each in group if each.item.closest_m >= _ASIDE_M]
        track = self._store.track(centre, wide_m + SHORE_SEEN_M + 1)
        faint = FaintPatch(self._remainder(wide, wide_m, group), track, self.polarity)
        items = yield from faint.explain([each.item for each in group if each.item not in aside])
        if not items or (aside and all(apart_m(item.position, window.origin) > GROUP_M for item in items)):
            remainder = self._remainder(window, radius_m, group, items)
            if (patch := Patch(remainder)).shows_something():
                yield
                guesses = yield from patch.explain(aside)
                # The faint fit saw no need for them, so under the track they must be more than an error of pose.
                items += [each for each in guesses if each.closest_m >= UNDER_M or not remainder.is_on_flank(each)]
        return Finding(group, items)

    def _remainder(self, window: Window, radius_m: float, group: list[Known], more: Sequence[Item] = ()) -> Remainder:
        nearby = self._known.near(window.origin, INFLUENCE_M + radius_m / 2)
        fixed = [*(each.item for each in nearby if each not in group), *more]
        return Remainder(self._coils, window, fixed, self._trigger, has_static=self._has_static)

    def _width_m(self, depth_m: float) -> float:
        return 0.6 + 0.7 * (self._height_m + depth_m)


def _covers(window: Window, item: Item) -> bool:
    return bool(window.distances_m(item.position - window.origin).min() < item.closest_m + 0.3)
