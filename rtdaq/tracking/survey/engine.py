"""From any instrument's placed soundings to its dig list, while the cart moves.

Each stretch of new track is searched for one more source in what the known ones leave. An anomaly, and a source that a
new line has passed, is explained afresh from every line so far, which lets a later line undo an earlier guess.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from rtdaq.arrays import Floats, Records
from rtdaq.messages import Result, notice
from rtdaq.tracking.models.forward import Model
from rtdaq.tracking.survey.errors import Errors
from rtdaq.tracking.survey.fit import Fit
from rtdaq.tracking.survey.grid import ByPlace, apart_m
from rtdaq.tracking.survey.policy import Policy
from rtdaq.tracking.survey.schedule import FIRST_STRETCHES, Schedule, Visit
from rtdaq.tracking.survey.selection import choose, learn, richer
from rtdaq.tracking.survey.sources import FittedSource
from rtdaq.tracking.survey.store import SoundingStore, blank_soundings
from rtdaq.tracking.survey.targets import GROUND, UNFITTED, TargetList
from rtdaq.tracking.survey.unplaced import Unplaced
from rtdaq.tracking.survey.window import Disc, Windows

_MOST_SOURCES = 50_000
_BATCH_VISITS = 1000


class Describer(Protocol):
    def unfitted(self, peak: float) -> tuple[dict[str, Any], tuple[str, ...]]:
        """The instrument's fields and flags for an anomaly that has no source."""

    def describe(self, source: FittedSource, fit: Fit, index: int) -> Iterable[Result]:
        """Add them to one of a fit's sources. Returns any warnings."""


class Engine:
    """Each sounding takes the fitting one visit further, so the time between two soundings' messages is bounded."""

    def __init__(self, model: Model, policy: Policy, describer: Describer) -> None:
        self.model, self.policy, self.describer = model, policy, describer
        self.patient = False  # Nobody waits for a file's targets, so they are fitted with the lines on both sides.
        self.sources: ByPlace[FittedSource] = ByPlace(2.0)
        self._store = SoundingStore(self.blank(policy.capacity))
        self._windows, self._errors = Windows(model, policy, self._store), Errors(model, policy)
        self._schedule = Schedule(policy, model.drives, self._store, self.sources)
        self._targets, self._unplaced = TargetList(policy), Unplaced(model, policy.rate_hz)
        self._sample, self._moved, self._warned, self._noise, self._quiet = 0, math.inf, False, 0.0, 0

    def __len__(self) -> int:
        return len(self._targets)

    @property
    def threshold(self) -> float:
        """The one in force: the user's, unless the noise calls for more."""
        return self.policy.threshold * max(1.0, self.policy.noise_margin * self._noise / self._errors.unit)

    def blank(self, count: int) -> Records:
        """Soundings to fill in."""
        return blank_soundings(count, self.policy.columns, self.model.channels)

    def add(self, soundings: Records) -> Iterator[Result]:
        """In order of time."""
        return self._stamped(self._add(soundings))

    def interrupt(self) -> Iterator[Result]:
        """The readings break off here: make the best of what is open."""
        return self._stamped(self._wind_up())

    def finish(self) -> Iterator[Result]:
        yield from self.interrupt()
        yield from self._stamped(self._work_batch())
        self._schedule.repeat_first()
        yield from self._stamped(self._work(math.inf))
        yield from self._targets.warnings()

    def _stamped(self, results: Iterator[Result]) -> Iterator[Result]:
        for result in results:
            result.sample = self._sample if result.sample is None else result.sample
            yield result

    def _add(self, soundings: Records) -> Iterator[Result]:
        policy, schedule = self.policy, self._schedule
        noise, places = float(soundings["noise"][-1]), soundings["position"][:, :2]
        self._noise += 0.02 * (min(noise, 2 * self._noise) - self._noise) if self._noise else noise
        soundings["noise"] = np.fmax(soundings["noise"], policy.least_noise * self._errors.unit)
        placed = np.isfinite(places.sum(axis=1) + soundings["rotation"][:, 0, 0] + soundings["uncertainty_m"]).tolist()
        columns = soundings["sample"], soundings["drive"], places, -soundings["foot_m"][:, 2]
        for row, (sample, drive, place, height_m) in enumerate(zip(*(each.tolist() for each in columns), strict=True)):
            self._sample, width_m = round(sample), self._windows.width_m(height_m)
            if not placed[row]:
                yield from self._list_unplaced(self._unplaced.add(soundings[row : row + 1], sample, self.threshold))
            elif math.dist(place, schedule.sensors[drive]) >= policy.spacing_widths * width_m:
                yield from self._list_unplaced(self._unplaced.end(self.threshold))
                self._moved, self._warned = sample, False
                self._store.add(soundings[row : row + 1])
                schedule.follow(drive, place, height_m, width_m)
                yield from self._work_if_due(1 + len(schedule.waiting) // 4)
                continue
            if sample - self._moved > policy.halt_s * policy.rate_hz:
                self._moved = math.inf
                schedule.wind_up()
                yield from self._work_if_due(math.inf)

    def _wind_up(self) -> Iterator[Result]:
        self._schedule.wind_up()
        yield from self._work_if_due(math.inf)
        yield from self._list_unplaced(self._unplaced.end(self.threshold))

    def _work_if_due(self, visits: float) -> Iterator[Result]:
        if not self.patient:
            yield from self._work(visits)
        elif len(self._schedule.waiting) >= _BATCH_VISITS:
            yield from self._work_batch()

    def _work_batch(self) -> Iterator[Result]:
        if waiting := self._schedule.waiting:
            self._schedule.thin(self._windows.width_m(min(visit.height_m for visit in waiting)))
        yield from self._work(math.inf)

    def _work(self, visits: float) -> Iterator[Result]:
        while visits > 0 and self._schedule.waiting:
            visit, visits = self._schedule.waiting.popleft(), visits - 1
            if visit.source is None:
                yield from self._search(visit)
            elif visit.source in self.sources and self._has_soundings(visit.source):
                yield from self._explain(visit, [Disc(visit.place, visit.source.width_m)], visit.source.closest_m)

    def _has_soundings(self, source: FittedSource) -> bool:
        """A source whose best soundings have left the store stays as it is: the rest would only make it worse."""
        return bool(self._store.count(source.position, source.closest_m + 0.1 * source.width_m))

    def _fit(self, discs: list[Disc], width_m: float, free: list[FittedSource]) -> Fit | None:
        if (window := self._windows.around(discs, width_m, learn=len(discs) == 1)) is None:
            return None
        reach_m = max(apart_m(place, window.origin) + radius_m for place, radius_m in discs)
        near = (
            each for each in self.sources.near(window.origin, self.policy.felt_widths * width_m) if each not in free
        )
        least = self.policy.felt * self.policy.threshold
        felt = [each for each in near if self._signal(each, window.origin, reach_m) > least]
        return Fit(self.model, self.policy, self._errors, window, felt)

    def _search(self, visit: Visit) -> Iterator[Result]:
        policy, width_m = self.policy, self._windows.width_m(visit.height_m)
        # A source that was fitted from afar says little of the track beside it, so it is looked for afresh.
        guesses = [
            each
            for each in self.sources.near(visit.place, 2 * width_m)
            if each.closest_m > apart_m(each.position, visit.place) + policy.reach_widths * width_m
        ]
        if (fit := self._fit([disc := Disc(visit.place, policy.search_widths * width_m)], width_m, guesses)) is None:
            yield from self._list_sparse(disc)
            return
        window = fit.window
        own = window.distances_m(np.zeros(3)) <= 0.6 * policy.stretch_widths * window.width_m
        # Quiet ground needs no search, but now and then it must show how quiet it is.
        self._quiet += (quiet := bool((fit.picks() * own).max() < policy.listed_if_placed * policy.threshold / 2))
        if quiet and self._quiet % policy.quiet_searches and self._quiet > 2 * FIRST_STRETCHES:
            return
        fit.settle(np.zeros((0, 3)), np.zeros((0, self.model.amounts)))
        if found := richer(fit):
            position, known = window.on_map(found.places)[0], len(self.sources)
            closest_m = float(window.distances_m(found.places[0]).min())
            radius_m = math.hypot(self._windows.width_m(visit.height_m, -position[2]), closest_m)
            yield from self._explain(
                replace(visit, place=position, follow_ups=0), [Disc(position, radius_m), disc], 0.0
            )
            # That anomaly need not have been the only one, nor the pick.
            if visit.follow_ups < (policy.follow_ups if len(self.sources) > known else 1):
                self._schedule.waiting.append(replace(visit, follow_ups=visit.follow_ups + 1))
                return
        else:
            learn(fit)
        yield from self._account(fit, fit.picks() * own)

    def _account(self, fit: Fit, sizes: Floats) -> Iterator[Result]:
        """Each pick belongs to a target, or has a recorded reason not to. `sizes` are those of the stretch's picks."""
        policy, window, (left, squares) = self.policy, fit.window, fit.residuals()
        unexplained = self.model.sizes(left) * (sizes > 0) * (squares > policy.outlier) * ~fit.spikes
        places = window.soundings.positions + window.origin
        if np.count_nonzero(unexplained >= self.threshold) > 1:
            if not self._targets.near(pick := places[unexplained.argmax()], policy.reach_widths * window.width_m):
                yield self._targets.put_unfitted(pick, *self.describer.unfitted(float(unexplained.max())))
            return
        for target in self._targets.near(window.origin, window.width_m / 2):
            if UNFITTED in target.flags and window.distances_m(target.position - window.origin).min() < policy.apart_m:
                yield self._targets.withdraw(target, GROUND)
        peak, pick = float(sizes.max()), places[row := int(sizes.argmax())]
        # It is measured from the window's mean, of which a broad anomaly may itself be half.
        if peak >= policy.threshold / 2 and not self._targets.near(pick, window.width_m / 2):
            fields = {"easting": float(pick[0]), "northing": float(pick[1]), "peak": peak / policy.threshold}
            yield Result("dismissed", fields | {"reason": "noise" if fit.spikes[row] else GROUND}, policy.name)

    def _explain(self, visit: Visit, discs: list[Disc], closest_m: float) -> Iterator[Result]:
        """Fit the sources around a place afresh. With no source to visit, the place is a new one's likely position."""
        policy, width_m = self.policy, self._windows.width_m(visit.height_m)
        # One that lies beside the track was fitted to the nearest of it, and may be another's mirror image.
        free = [
            each
            for each in self.sources.near(visit.place, (1 + policy.group_widths) * width_m)
            if apart_m(each.position, visit.place) < policy.group_widths * width_m + max(each.closest_m, closest_m)
            and self._has_soundings(each)
        ][: policy.most_sources - 1]
        if (fit := self._fit(discs := discs + [Disc(s.position, s.width_m) for s in free], width_m, free)) is None:
            return
        window, amounts = fit.window, np.reshape([each.amounts[0] for each in free], (-1, self.model.amounts))
        fit.settle(window.local(np.reshape([each.position for each in free], (-1, 3))), amounts)
        choose(fit, None if visit.source else window.local(visit.place[None])[0])
        learn(fit)
        for source in free:
            self.sources.discard(source)
        for index, source in enumerate(found := fit.sources()):
            usual_m = window.width_m / width_m * self._windows.width_m(source.height_m, -source.position[2])
            source.width_m = math.hypot(usual_m, source.closest_m)
            source.soundings = self._store.count(source.position, source.width_m)
            yield from self.describer.describe(source, fit, index)
            self.sources.put(source, source.position)
        while len(self.sources) > _MOST_SOURCES:
            self.sources.discard(next(iter(self.sources)))
        yield from self._targets.replace(free, found, window.width_m)
        self._schedule.watch(found)
        for source in self._unsettled(free, found, discs, window.width_m):
            self._schedule.revisit(source, visit.follow_ups + 1)

    def _unsettled(
        self, old: list[FittedSource], new: list[FittedSource], discs: list[Disc], width_m: float
    ) -> Iterator[FittedSource]:
        """Those that the window has missed a part of, and those beside a source that has come, gone or moved."""
        policy = self.policy
        for source in new:
            off_centre = all(apart_m(source.position, place) > 0.3 * width_m for place, _ in discs)
            if off_centre and source.closest_m < policy.reach_widths * width_m:
                yield source
        for source, others in [*((each, old) for each in new), *((each, new) for each in old)]:
            if all(math.dist(source.position, each.position) > policy.apart_m for each in others):
                for other in (each for each in self.sources.near(source.position, 3 * width_m) if each not in new):
                    if self._signal(source, other.position, other.width_m / 2) > policy.disturbing * other.peak:
                        yield other

    def _signal(self, source: FittedSource, place: Floats, radius_m: float) -> float:
        """Roughly the most that a source adds within this radius of a place."""
        range_m = source.height_m - float(source.position[2])
        edge_m = max(apart_m(source.position, place) - radius_m, source.closest_m)
        share = math.hypot(source.closest_m, range_m) / math.hypot(edge_m, range_m)
        return source.peak * share**self.model.falloff

    def _list_sparse(self, disc: Disc) -> Iterator[Result]:
        """Too few soundings for a fit may still show an anomaly."""
        soundings = self._store.take(self._store.around(disc.place, 3 * disc.radius_m)[0])
        for own in (soundings[soundings["drive"] == drive] for drive in np.unique(soundings["drive"])):
            values = own["values"][:, 0]
            sizes = self.model.sizes(np.nan_to_num(values - np.median(values, axis=0)))
            if sizes.max() >= self.threshold:
                yield from self._list_unplaced([(own[sizes.argmax()], float(sizes.max()))])

    def _list_unplaced(self, anomalies: Iterable[tuple[np.void, float]]) -> Iterator[Result]:
        for sounding, peak in anomalies:
            position, name = np.array(sounding["position"]), self.policy.name
            if math.isfinite(position[:2].sum()):
                if not self._targets.near(position, self._windows.width_m(-sounding["foot_m"][2])):
                    yield self._targets.put_unfitted(position, *self.describer.unfitted(peak))
            elif not self._warned:
                self._warned, sample = True, round(sounding["sample"])
                text = f"{name}: an anomaly was passed with no position, so it is not on the dig list: survey it again"
                yield notice("unplaced", text, level="warning", device=name, sample=sample, peak=peak)
