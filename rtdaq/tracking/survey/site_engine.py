"""The survey engine on ground that a site already knows.

It is told the targets near the cart and the soundings that other runs took there, and fits them along with its own.
Where a target has been dug, it leaves out the soundings from before, and says whether the later ones show an anomaly.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rtdaq.arrays import Floats, Records
from rtdaq.messages import Result
from rtdaq.tracking.models.forward import Model
from rtdaq.tracking.survey.engine import Describer, Engine
from rtdaq.tracking.survey.grid import ByPlace, apart_m
from rtdaq.tracking.survey.policy import Policy
from rtdaq.tracking.survey.schedule import FIRST_STRETCHES, Schedule, Visit
from rtdaq.tracking.survey.selection import learn, richer
from rtdaq.tracking.survey.site_store import Excavation, SiteStore
from rtdaq.tracking.survey.site_targets import GONE, REMAINS, WITHDRAWN, Change, Hole, SiteTargets, is_same, vagueness
from rtdaq.tracking.survey.site_window import SiteWindows
from rtdaq.tracking.survey.sources import FittedSource
from rtdaq.tracking.survey.targets import GROUND, UNFITTED, UNRESOLVED, Target
from rtdaq.tracking.survey.window import Disc

RECALL_WIDTHS = 4.0  # A pass has sources fitted up to some two widths away, to soundings as far again.
_USUAL_HEIGHT_M = 0.5  # For a target of which no sounding is at hand.
_LEARNING_WINDOWS = 2 * FIRST_STRETCHES
# Soundings from before a dig are left out as far as the item added this share of the threshold, within these widths.
_FADED, _EXCAVATION_WIDTHS = 0.25, (1.0, 3.0)
# The share of the old signal that tells `gone` from `remains`, and by how many standard errors it must be cleared.
_LEFT, _SIGMAS = 0.4, 2.0
_OVER_WIDTHS = 0.5  # A pass checks a hole if it comes this near, even with the error of its position.


@dataclass(frozen=True)
class Recalled:
    """One of the site's targets."""

    target: Target
    source: FittedSource | None  # None also if it was fitted with a forward model that is not this engine's.
    hole: Hole | None = None
    # For each of its digs: the place, the source that was there, and `Excavation.after`.
    digs: Sequence[tuple[Floats, FittedSource | None, Mapping[int, float]]] = ()
    is_ours: bool = True  # Of another instrument's target, only the digs count.
    is_stale: bool = False  # Any new fit is to be preferred.


class SiteEngine(Engine):
    def __init__(self, model: Model, policy: Policy, describer: Describer, ids: Iterator[str]) -> None:
        super().__init__(model, policy, describer)
        self.store = self._store = SiteStore(self._store._ring)
        self._windows = self._site_windows = SiteWindows(model, policy, self.store)
        self._schedule = Schedule(policy, model.drives, self._store, self.sources)
        self.targets = self._targets = SiteTargets(policy, ids)
        self.height_m = _USUAL_HEIGHT_M  # Of the sensors, lately.
        self._recalled: set[str] = set()
        self._excavations: dict[str, list[Excavation]] = {}
        self._holes: ByPlace[Hole] = ByPlace(2.0)
        self._passed: dict[Hole, None] = {}  # Those that the sensors have been over since they were last checked.
        self._anomalies: dict[str, str | None] = {}
        self._learned = 0

    @property
    def width_m(self) -> float:
        return self._windows.width_m(self.height_m)

    @property
    def sample(self) -> int:
        """Of the latest sounding."""
        return self._sample

    def take(self) -> tuple[list[Records], dict[str, Change]]:
        """The soundings that were kept and the targets that changed, since the last time."""
        taken = self.store.fresh, self.targets.changed
        self.store.fresh, self.targets.changed = [], {}
        return taken

    def unsearched(self) -> list[list[float]]:
        """The eastings and northings of the places that still wait for a fit."""
        places = [*self._schedule.outstanding(), *(hole.target.position for hole in self._passed)]
        return [place[:2].tolist() for place in places]

    def adopt(self, target: Target, source: FittedSource | None) -> None:
        """A target that was fitted to one run alone."""
        self.targets.recall(target, fitted=True)
        self.targets.changed[target.id] = Change(source, None)
        self._put(source, target.id)

    def recall(self, known: Iterable[Recalled]) -> Iterator[Result]:
        """Those that this engine has found for itself in the meantime keep the site's id."""
        newcomers, known = [], list(known)
        for each in known:
            self._note_digs(each)
        for each in (each for each in known if each.is_ours):
            target, was_listed = each.target, self.targets.get(each.target.id)
            if was_listed:
                self._discard(was_listed)
            elif target.id not in self._recalled:
                newcomers.append(each)
            self._recalled.add(target.id)
            if old := self.targets.holes.get(target.id):
                self._holes.discard(old)
                self._passed.pop(old, None)
            listed = WITHDRAWN not in target.flags
            fitted = listed and (each.source is not None or (UNFITTED in target.flags and not each.hole))
            self.targets.recall(target, fitted=fitted, hole=each.hole)
            self._put(each.source if fitted else None, target.id)
            if each.hole:
                self._holes.put(each.hole, each.hole.target.position)
                self._anomalies[target.id] = target.fields.get("anomaly")
            if listed or was_listed:
                yield self.targets.result(target, target.fields.get("anomaly"))
        yield from self._pair(newcomers)

    def review(self, place: Floats, load: Callable[[Floats], Iterable[Result]]) -> Iterator[Result]:
        """Search a place, with no cart. `load` sees to it that the site's soundings around a place are held."""
        self._schedule.waiting.append(Visit(place, self.height_m))
        self._passed |= dict.fromkeys(self._holes.near(place, self.width_m))
        return self.work_off(load)

    def refit(self, source: FittedSource, load: Callable[[Floats], Iterable[Result]]) -> Iterator[Result]:
        self._schedule.revisit(source)
        return self.work_off(load)

    def work_off(self, load: Callable[[Floats], Iterable[Result]]) -> Iterator[Result]:
        while self._schedule.waiting or self._passed:
            if self._schedule.waiting:
                yield from load(self._schedule.waiting[0].place)
                yield from self._visit(1)
            else:
                yield from load((hole := next(iter(self._passed))).target.position)
                yield from self._check(hole)

    def uphold(self, target: Target, source: FittedSource) -> Iterator[Result]:
        """List it again as it was, if a fit has since put it down to the ground and nothing has taken its place.

        This is for one that two runs each placed by themselves, having learned the ground from all their track.
        """
        near = self.targets.near(target.position, self.width_m)
        replaced = any(is_same(target, each.position, (), self.width_m) for each in near)
        if not (replaced or self.targets.get(target.id) or UNRESOLVED in target.flags):
            self.adopt(target, source)
            yield self.targets.result(target, None)

    def put_off(self) -> list[FittedSource]:
        """The sources that wait for a fit, for the caller to take in an order of its own."""
        visits = list(self._schedule.waiting)
        self._schedule.waiting.clear()
        return [visit.source for visit in visits if visit.source]

    def source_of(self, target: Target) -> FittedSource | None:
        return next((each for each in self.sources.near(target.position, 1e-3) if each.target_id == target.id), None)

    def finish(self) -> Iterator[Result]:
        for source in list(self.sources):
            # A run's last few lines may add too small a share to the earlier runs' to have called for a fit.
            joint = source.target_id in self._recalled and self._has_soundings(source)
            if joint and self.store.count(source.position, source.width_m) > source.soundings:
                self._schedule.revisit(source)
        return super().finish()

    def _add(self, soundings: Records) -> Iterator[Result]:
        if math.isfinite(height_m := -float(soundings["foot_m"][-1, 2])):
            self.height_m = height_m
            self.targets.width_m = self.width_m
        return super()._add(soundings)

    def _work(self, visits: float) -> Iterator[Result]:
        yield from self._visit(visits)
        if not len(self._holes):
            return
        width_m, sensors = self.width_m, [np.array(each) for each in self._schedule.sensors]
        over = {hole: None for place in sensors for hole in self._holes.near(place, width_m)}
        if moving := self._schedule.is_following:
            self._passed |= over
        for hole in [each for each in self._passed if not (moving and each in over)]:
            if not self._schedule.waiting:
                yield from self._check(hole)

    def _visit(self, visits: float) -> Iterator[Result]:
        if self._schedule.waiting and self._learned < _LEARNING_WINDOWS:
            self._learn_ground(self._schedule.waiting[0].place)
        return super()._work(visits)

    def _learn_ground(self, place: Floats) -> None:
        """The first fits take the ground to be rough, and would withdraw the faint targets that the site knows."""
        width_m = self.width_m
        soundings = self.store.recalled_places(place, 2 * width_m)
        rows = np.linspace(0, len(soundings) - 1, min(_LEARNING_WINDOWS, len(soundings))).astype(int)
        for centre in soundings["position"][rows]:
            self._learned += 1
            if fit := self._fit([Disc(centre, self.policy.search_widths * width_m)], width_m, []):
                fit.settle(np.zeros((0, 3)), np.zeros((0, self.model.amounts)))
                if not richer(fit):
                    learn(fit)

    def _explain(self, visit: Visit, discs: list[Disc], closest_m: float) -> Iterator[Result]:
        self._site_windows.are_final = True
        try:
            yield from super()._explain(visit, discs, closest_m)
        finally:
            self._site_windows.are_final = False

    def _has_soundings(self, source: FittedSource) -> bool:
        """One of the site's is fitted again only along with the site's soundings."""
        held = source.target_id not in self._recalled or self.store.holds(source.position, source.width_m)
        return held and super()._has_soundings(source)

    def _put(self, source: FittedSource | None, target_id: str) -> None:
        if source:
            source.target_id = target_id
            self.sources.put(source, source.position)

    def _discard(self, target: Target) -> None:
        if source := self.source_of(target):
            self.sources.discard(source)

    def _pair(self, newcomers: list[Recalled]) -> Iterator[Result]:
        pairs, width_m = [], self.width_m
        for known in newcomers:
            for own in self.targets.near(known.target.position, width_m):
                if own.id not in self._recalled and is_same(known.target, own.position, own.flags, width_m):
                    pairs.append(
                        (WITHDRAWN in known.target.flags, apart_m(own.position, known.target.position), known, own)
                    )
        paired: set[str] = set()
        for _, _, known, own in sorted(pairs, key=lambda pair: pair[:2]):
            if paired.isdisjoint(ids := (known.target.id, own.id)):
                paired.update(ids)
                yield from self._join(known, own)

    def _join(self, known: Recalled, own: Target) -> Iterator[Result]:
        """The better of the two fits is the start for a fit to the soundings of both."""
        listed, source = self.targets.get(known.target.id), self.source_of(own)
        if listed and not known.is_stale and vagueness(listed) <= vagueness(own):
            self._discard(own)
            yield self.targets.withdraw(own, "merged", listed.id)
            source = known.source
        else:
            if listed:
                self._discard(listed)
            yield from self.targets.rename(own, known.target.id, source)
        if known.hole:
            self._passed[known.hole] = None
        elif source:
            self._schedule.revisit(source)

    def _note_digs(self, known: Recalled) -> None:
        for old in self._excavations.pop(known.target.id, ()):
            self.store.excavations.discard(old)
        for position, source, after in known.digs:
            least_m, most_m = (self.width_m * each for each in _EXCAVATION_WIDTHS)
            radius_m = (least_m + most_m) / 2
            if source:
                range_m = source.height_m - float(source.position[2])
                fading = (source.peak / (_FADED * self.policy.threshold)) ** (1 / self.model.falloff)
                slant_m = math.hypot(source.closest_m, range_m) * fading
                radius_m = min(max(math.sqrt(max(slant_m**2 - range_m**2, 0.0)), least_m, source.width_m), most_m)
            self._excavations.setdefault(known.target.id, []).append(dug := Excavation(position, radius_m, after))
            self.store.excavations.put(dug, position)

    def _check(self, hole: Hole) -> Iterator[Result]:
        """Say what the soundings since a dig show, if they came near enough to tell."""
        target_id, position = hole.target.id, hole.target.position
        del self._passed[hole]
        if (listed := self.targets.get(target_id)) and self.store.holds(position, 0.0):
            source = self.source_of(listed)
            if source and self._has_soundings(source):
                self._schedule.revisit(source)
            elif source or not self.store.count(listed.position, _OVER_WIDTHS * self.width_m):
                self._discard(listed)  # It was fitted to soundings from before the dig.
                self.targets.withdraw(listed, GROUND)
                before = self._anomalies[target_id]
                yield self.targets.conclude(hole, None if before == REMAINS else before)
        if self.store.count(position, self.width_m):
            self._schedule.waiting.append(Visit(position, self.height_m))
        yield from self._visit(math.inf)
        if not self.targets.get(target_id) and (anomaly := self._judge(hole)):
            self._anomalies[target_id] = anomaly
            yield self.targets.conclude(hole, anomaly)

    def _judge(self, hole: Hole) -> str | None:
        """No new source was found in the hole. The old one is also looked for by its own shape, which shows more."""
        position, source, width_m = hole.target.position, hole.source, self.width_m
        slots, offsets = self.store.around(position, _OVER_WIDTHS * width_m)
        furthest_m = np.hypot(*offsets.T) + _SIGMAS * self.store.take(slots)["uncertainty_m"]
        surely_over = (furthest_m <= _OVER_WIDTHS * width_m).any()
        if not surely_over or self.targets.near(position, self.policy.apart_m):
            return None
        if (fit := self._fit([Disc(position, source.width_m if source else width_m)], width_m, [])) is None:
            return None
        fit.settle(np.zeros((0, 3)), np.zeros((0, self.model.amounts)))
        if source is None:
            return GONE if fit.picks().max() < self.policy.listed * self.threshold else None
        couplings = self.model.couplings(fit.window.soundings, fit.window.local(source.position[None]))
        signal = fit.inversion.covariance.whiten(np.tensordot(source.amounts[:1], couplings, 2))[0]
        error = 1 / math.sqrt(float(signal @ signal) + 1e-300)
        left = float(signal @ fit.solution.residuals) * error**2
        if left + _SIGMAS * error < _LEFT:
            return GONE
        return REMAINS if left - _SIGMAS * error > _LEFT else None
