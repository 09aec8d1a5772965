"""From stretches of readings to `target` messages."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.dsp.levelling import SHORTEST_STRETCH_M, Leveller
from rtdaq.dsp.tensor import Gradiometer
from rtdaq.instruments.tmgs.evidence import MOST_ALLOWANCE, Evidence
from rtdaq.instruments.tmgs.first_level import FirstLevel
from rtdaq.instruments.tmgs.settings import TargetSettings
from rtdaq.instruments.tmgs.sources import WINDOW_M, Item, Sources, dipoles_of
from rtdaq.instruments.tmgs.stretch import Stretch
from rtdaq.messages import Result
from rtdaq.tracking.cluster import without_neighbours
from rtdaq.tracking.inversion.quality import POOR_MISFIT
from rtdaq.tracking.picker import AnomalyPicker
from rtdaq.tracking.survey.targets import Estimate, TargetList

# A source is a target if the array came this near and its misfit is at most this. Further off, a loose fit is more
# likely a blend of items that no line has reached yet. Under the array, even a poor fit is worth a look.
_EVIDENCE = ((0.6, 0.5), (1.0, 0.25), (1.5, 0.1), (2.5, 0.04))
_LOOSE = 0.25
_RELEASE = 0.8  # A fitted peak is uncertain, and an item at the threshold must not be lost to that.
_FEWEST_UNPLACED = 50  # Readings. The track to either side of a shorter spell shows what lies under it.
_HIDING = 0.5  # An item near the threshold can be lost where the allowance for a neighbour is this share of it.


class DigList:
    """Anomalies are picked in what the known sources leave, so a small item shows on the flank of a large one."""

    def __init__(
        self, name: str, array: Gradiometer, height_m: float, settings: TargetSettings, leveller: Leveller | None
    ) -> None:
        self._leveller, self._array, self._height_m = leveller, array, height_m
        self._settings = settings
        self.first_level = FirstLevel(name, leveller, array, settings.threshold_nt_per_m) if leveller else None
        self._targets = TargetList(name, settings.merge_m, name)
        self._told_unplaced = False
        self._sample = 0
        self._threshold_nt_per_m = settings.threshold_nt_per_m
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._evidence = Evidence(self._array, self._height_m)
        self._sources = Sources(self._evidence, self._settings)
        self._picker = AnomalyPicker(self._threshold_nt_per_m, reach_m=WINDOW_M)
        self._ids: dict[Item, str] = {}
        self._passing: dict[Item, None] = {}
        self._loud: deque[Floats] = deque(maxlen=8)  # The worst place of each stretch since the last anomaly.
        self._doubts: list[Floats] = []
        self._picked: deque[Floats] = deque(maxlen=1000)  # Anomalies that no source could be found for.
        self._neighbours = np.empty((0, 6))

    def __len__(self) -> int:
        return len(self._targets)

    def extend(self, stretch: Stretch) -> Iterator[Result]:
        yield from self._unplaced(stretch)
        leveller, travel_m = self._leveller, stretch.travel_m
        selection = self._evidence.select(stretch)
        moving = selection is not None and len(selection.samples) >= 4 and travel_m >= SHORTEST_STRETCH_M
        self._sources.stale.count_stretch()
        # One fit a stretch keeps the stream even. A cart that has stopped brings nothing worth waiting for.
        if stale := self._sources.stale.take(patient=selection is not None):
            yield from self._publish_all(self._sources.improve(*stale))
        if leveller and not moving:
            leveller.learn(stretch.field_nt, stretch.readings_nt, 0.0)
        if selection is None or (leveller and not (moving or leveller.settled)):
            return
        yield from self._take_in(selection, travel_m if moving else 0.0)
        if leveller and self.first_level:
            yield from self.first_level.add(selection, leveller.level(selection.field_nt))
            if stretches := self.first_level.wrongly_levelled():
                yield from self._fit_again(stretches)

    def _fit_again(self, selections: list[Stretch]) -> Iterator[Result]:
        """From the start. A target that is found again keeps its id, and the others are withdrawn."""
        earlier, sample = list(self._ids.values()), self._sample
        self._start_afresh()
        for selection in selections:
            for result in self._take_in(selection, 0.0):
                result.sample = sample
                yield result
        self._sample = sample
        for target_id in earlier:
            if target_id in self._targets and target_id not in self._ids.values():
                yield self._targets.withdraw(target_id, sample)

    def _take_in(self, selection: Stretch, travel_m: float) -> Iterator[Result]:
        """The level is learnt from it too, unless `travel_m` is 0."""
        leveller, patch, readings_nt = self._leveller, self._evidence.patch(selection), selection.readings_nt
        self._sample, here = round(selection.samples[-1]), patch.centres[-1]
        nearby = self._sources.near(here, 2 * WINDOW_M)
        modelled = patch.modelled(item.source for item in nearby)
        if leveller:
            if travel_m:
                # With the known sources out, even crowded ground is smooth enough to level on.
                known_nt = patch.array.split(modelled.reshape(-1, 12))[1]
                # Even a fit that counts as good may be wrong by this share.
                doubt_nt = POOR_MISFIT * math.sqrt(float(np.vdot(known_nt, known_nt)) / (9 * len(known_nt)))
                leveller.learn(selection.field_nt, readings_nt - known_nt, travel_m, doubt_nt)
            readings_nt = readings_nt - leveller.level(selection.field_nt)
        self._evidence.add(selection, readings_nt)
        excess = patch.excess(readings_nt.ravel(), modelled)
        anomalies = self._picker.feed(selection.samples, excess, patch.centres)
        if nearby:
            places = np.array([item.source.position[:2] for item in nearby])
            distances = np.linalg.norm(patch.centres[:, None, :2] - places, axis=2).min(axis=0).tolist()
            for item, distance_m in zip(nearby, distances, strict=True):
                # Only a line that brings a good part of a window of new readings is worth another fit.
                if distance_m < max(0.8 * WINDOW_M, item.closest_m - 0.2) and distance_m < 2 * WINDOW_M:
                    item.closest_m = min(item.closest_m, distance_m)
                    self._passing[item] = None
        passed = [item for item in self._passing if math.dist(here[:2], item.source.position[:2]) > 0.9 * item.window_m]
        if excess.max() >= self._threshold_nt_per_m:
            self._loud.append(patch.centres[excess.argmax()])
        if anomalies:
            # The model is about to change under the picker. Whatever else was loud is looked at again once passed.
            self._picker.flush()
            self._doubts += self._loud
            self._loud.clear()
        behind = [place for place in self._doubts if math.dist(here[:2], place[:2]) > 0.9 * WINDOW_M]
        self._doubts = [place for place in self._doubts if not any(place is each for each in behind)][-32:]
        yield from self._update(passed, [*(anomaly.position for anomaly in anomalies), *behind])
        self._neighbours = dipoles_of(
            self._sources.near(here, 2 * WINDOW_M) if passed or anomalies or behind else nearby
        )

    def without_neighbours(self, readings_nt: Floats, position: Floats, rotation: Floats) -> Floats:
        """One instant's readings, less the known sources other than whatever is strongest there."""
        if not (len(self._neighbours) and math.isfinite(position[0] + rotation[0, 0])):
            return readings_nt
        sensors = rotation @ self._array.positions_m.T + ((position[0],), (position[1],), (self._height_m,))
        return without_neighbours(readings_nt, sensors, rotation @ self._array.axes.T, self._neighbours)

    def close(self) -> Iterator[Result]:
        """The readings break off here: make the best of what is open."""
        places = [*(anomaly.position for anomaly in self._picker.flush()), *self._doubts, *self._loud]
        self._doubts.clear()
        self._loud.clear()
        yield from self._update(list(self._passing), places)
        changed: list[Item] = []
        while stale := self._sources.stale.take(patient=False):
            changed += self._sources.improve(*stale)
        yield from self._publish_all(changed)

    def unresolved(self) -> Iterator[Result]:
        """A warning of the sources that no line came near enough to place, and of anomalies that none explains."""
        doubtful = [item for item in self._sources.all() if self._is_strong(item) and not self._is_target(item)]
        places = [item.source.position for item in doubtful]
        for place in self._picked:
            if all(math.dist(place[:2], each[:2]) > 2 * WINDOW_M for each in places) and self._is_open(place):
                places.append(place)
        yield from self._targets.unresolved(places)

    def _unplaced(self, stretch: Stretch) -> Iterator[Result]:
        """One warning for each spell with no position in which an anomaly is passed."""
        rows = np.isnan(stretch.position[:, 0] + stretch.rotation[:, 0, 0]).nonzero()[0]
        if len(rows) < _FEWEST_UNPLACED:
            self._told_unplaced = False
        elif not self._told_unplaced:
            lost = stretch.take(rows)
            readings_nt = lost.readings_nt - (self._leveller.level(lost.field_nt) if self._leveller else 0)
            if self._leveller and not self._leveller.settled:
                readings_nt = readings_nt - readings_nt[0]  # The offsets are not known yet, so only a change counts.
            magnitudes = self._array.tensors(readings_nt)[1][:, 2]
            if (peak := float(magnitudes.max())) >= self._threshold_nt_per_m:
                self._told_unplaced = True
                yield self._targets.unplaced(round(lost.samples[magnitudes.argmax()]), peak)

    def _update(self, passed: list[Item], places: list[Floats]) -> Iterator[Result]:
        changed: list[Item] = []
        for item in passed:
            del self._passing[item]
            item.passes += 1
            if item.alive:
                changed += self._sources.improve(item)
        for place in places:
            changed += self._sources.explain(place)
        yield from self._publish_all(changed)
        self._picked += filter(self._is_open, places)

    def _publish_all(self, changed: list[Item]) -> Iterator[Result]:
        # Additions go out before withdrawals, so that a reader's list never lacks an item.
        for item in sorted(dict.fromkeys(changed), key=lambda item: not self._is_target(item)):
            yield from self._publish(item)

    def _is_open(self, place: Floats) -> bool:
        return not self._targets.near(place, WINDOW_M) and self._sources.leave_an_anomaly(place)

    def _publish(self, item: Item) -> Iterator[Result]:
        known = self._ids.pop(item, None)
        if not self._is_target(item):
            if known is not None:
                yield self._targets.withdraw(known, self._sample)
            return
        results = self._targets.report(_estimate(item, self._hiding_m(item)), self._sample, known)
        touched = [result.fields["id"] for result in results]
        if touched != [known]:
            self._ids = {other: each for other, each in self._ids.items() if each not in touched}
        self._ids[item] = touched[0]
        yield from results

    def _hiding_m(self, item: Item) -> float:
        """The horizontal radius within which this item can hide one that is just above the threshold."""
        reach_m = item.reach_m(_HIDING * self._threshold_nt_per_m / MOST_ALLOWANCE)
        return math.sqrt(max(reach_m**2 - (self._height_m - item.source.position[2]) ** 2, 0.0))

    def _is_target(self, item: Item) -> bool:
        # What errors of position leave between strong items can pass for a faint one, but fits loosely.
        if item.misfit > _LOOSE and item.peak_nt_per_m * (1 - item.misfit) < _RELEASE * self._threshold_nt_per_m:
            return False
        return self._is_strong(item) and any(item.closest_m <= m and item.misfit <= limit for m, limit in _EVIDENCE)

    def _is_strong(self, item: Item) -> bool:
        return item.alive and item.peak_nt_per_m >= _RELEASE * self._threshold_nt_per_m


def _estimate(item: Item, hiding_m: float) -> Estimate:
    source = item.source
    fields = {
        "moment": source.moment,
        "length_m": source.length_m,
        "peak_nt_per_m": item.peak_nt_per_m,
        "closest_m": item.closest_m,
        "passes": item.passes,
        "hiding_m": hiding_m,
    }
    depth_m = -float(source.position[2])
    flags = ("poor_fit",) * (item.misfit > POOR_MISFIT) + ("may_hide_others",) * (hiding_m > 0)
    return Estimate(source.position, depth_m, item.covariance, item.misfit, fields, flags, item.pose_uncertainty_m)
