"""From any instrument's placed soundings to its dig list, while the cart moves.

Each stretch of new track is searched for one more source in what the known ones leave. An anomaly, and a source that a
new line has passed, is explained afresh from every line so far, which lets a later line undo an earlier guess.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from rtdaq.arrays import Floats, Records
from rtdaq.messages import Result, notice
from rtdaq.tracking.models.forward import Model
from rtdaq.tracking.survey.errors import Errors
from rtdaq.tracking.survey.grid import ByPlace, apart_m
from rtdaq.tracking.survey.policy import Policy
from rtdaq.tracking.survey.selection import Fit
from rtdaq.tracking.survey.sources import FittedSource
from rtdaq.tracking.survey.store import SoundingStore, blank_soundings
from rtdaq.tracking.survey.targets import UNRESOLVED, TargetList
from rtdaq.tracking.survey.unplaced import Unplaced
from rtdaq.tracking.survey.window import Windows

GROUND = "ground"  # The reason for a pick that soil or rock explains, and a describer's flag for such a source.
_MOST_SOURCES = 50_000
_INFLUENCE_WIDTHS, _FELT = 8, 0.02  # A neighbour counts within so many widths, if it adds this share of the threshold.
_FIRST_SEARCHES = 10
_NOISE_MARGIN = 8
_LEAST_NOISE = 0.03  # Of the threshold. Data with no noise at all still has errors of model.


class Describer(Protocol):
    def unfitted(self, peak: float) -> tuple[dict[str, Any], tuple[str, ...]]:
        """The instrument's fields and flags for an anomaly that has no source."""

    def describe(self, source: FittedSource, fit: Fit, index: int) -> Iterable[Result]:
        """Add them to one of a fit's sources. Returns any warnings."""


@dataclass(slots=True)
class _Stretch:
    places: list[list[float]]  # Easting, northing, and the sensors' height.
    last: int  # The number of the latest sounding that joined it.


@dataclass(frozen=True, slots=True)
class _Visit:
    place: Floats
    width_m: float
    source: FittedSource | None = None  # Without one, the visit is to a stretch of track.
    follow_ups: int = 0


class Engine:
    """Each sounding takes the fitting one step further, so the time between two soundings' messages is bounded."""

    def __init__(self, model: Model, policy: Policy, describer: Describer) -> None:
        self._model, self._policy, self.describer = model, policy, describer
        self._store = SoundingStore(self.blank(policy.capacity))
        self._windows, self._errors = Windows(model, policy, self._store), Errors(model, policy)
        self._sources: ByPlace[FittedSource] = ByPlace(2.0)
        self._targets, self._unplaced = TargetList(policy.name), Unplaced(model, policy.rate_hz)
        self._last = [[math.inf, math.inf]] * model.drives
        self._stretches: list[_Stretch] = []
        self._passing: dict[FittedSource, float] = {}  # With how near the sensors have come on this pass.
        self._waiting: deque[_Visit] = deque()
        self._first: list[_Visit] = []
        self._kept = self._searches = self._sample = 0
        self._moved, self._warned, self._noise = math.inf, False, 0.0

    def __len__(self) -> int:
        return len(self._targets)

    @property
    def threshold(self) -> float:
        """The one in force: the user's, unless the noise calls for more."""
        return self._policy.threshold * max(1.0, _NOISE_MARGIN * self._noise / self._errors.unit)

    def blank(self, count: int) -> Records:
        """Soundings to fill in."""
        return blank_soundings(count, self._policy.columns, self._model.channels)

    def sources_near(self, place: Floats, radius_m: float) -> list[FittedSource]:
        return self._sources.near(place, radius_m)

    def add(self, soundings: Records) -> Iterator[Result]:
        """In order of time."""
        return self._stamped(self._add(soundings))

    def interrupt(self) -> Iterator[Result]:
        """The readings break off here: make the best of what is open."""
        return self._stamped(self._wind_up())

    def finish(self) -> Iterator[Result]:
        yield from self.interrupt()
        self._repeat_first()
        yield from self.interrupt()
        yield from self._targets.warnings()

    def _stamped(self, results: Iterator[Result]) -> Iterator[Result]:
        for result in results:
            result.sample = self._sample if result.sample is None else result.sample
            yield result

    def _add(self, soundings: Records) -> Iterator[Result]:
        policy, noise = self._policy, float(soundings["noise"][-1])
        self._noise += 0.02 * (min(noise, 2 * self._noise) - self._noise) if self._noise else noise
        soundings["noise"] = np.fmax(soundings["noise"], _LEAST_NOISE * self._errors.unit)
        placed = np.isfinite(
            soundings["position"][:, :2].sum(axis=1) + soundings["rotation"][:, 0, 0] + soundings["uncertainty_m"]
        )
        if not placed.all():
            self._sample = round(soundings["sample"][-1])
            yield from self._list_unplaced(self._unplaced.add(soundings[~placed], self.threshold))
        if placed[-1]:
            yield from self._list_unplaced(self._unplaced.end(self.threshold))
            self._warned = False
        columns = soundings["sample"], soundings["drive"], soundings["position"][:, :2], -soundings["foot_m"][:, 2]
        for row, (sample, drive, place, height_m) in enumerate(zip(*(each.tolist() for each in columns), strict=True)):
            self._sample = max(self._sample, round(sample))
            width_m = self._windows.width_m(height_m)
            if placed[row] and math.dist(place, self._last[drive]) >= policy.spacing_widths * width_m:
                self._last[drive], self._moved = place, sample
                self._store.add(soundings[row : row + 1])
                self._follow([*place, height_m], width_m)
                yield from self._work(1 + len(self._waiting) // 4)
            elif placed[row] and sample - self._moved > policy.halt_s * policy.rate_hz:
                yield from self._wind_up()

    def _follow(self, place: list[float], width_m: float) -> None:
        """Note a new sounding, and call for a visit to what the sensors have left behind."""
        self._kept += 1
        length_m = self._policy.stretch_widths * width_m
        stretch = next((each for each in self._stretches if math.dist(each.places[0][:2], place[:2]) < length_m), None)
        if stretch is None:
            self._stretches.append(stretch := _Stretch([], 0))
            for source in self._sources.near(np.array(place), 2.5 * width_m):
                self._passing.setdefault(source, math.inf)
        stretch.places.append(place)
        stretch.last = self._kept
        self._close([each for each in self._stretches if self._kept - each.last > self._model.drives])
        if self._kept % self._model.drives == 0:
            for source, nearest_m in list(self._passing.items()):
                spot = source.position[:2].tolist()
                distance_m = min(math.dist(spot, each) for each in self._last)
                self._passing[source] = nearest_m = min(nearest_m, distance_m)
                if distance_m**2 - nearest_m**2 > (self._policy.passed_widths * source.width_m) ** 2:
                    self._revisit_if_grown(source, self._policy.growth)

    def _close(self, stretches: list[_Stretch]) -> None:
        for stretch in stretches:
            self._stretches.remove(stretch)
            places = np.array(stretch.places)
            self._waiting.append(_Visit(places.mean(axis=0), self._windows.width_m(places[:, 2].min())))

    def _revisit_if_grown(self, source: FittedSource, growth: float) -> None:
        nearer = self._passing.pop(source) < source.closest_m - 0.1 * source.width_m
        if nearer or self._count(source) > (1 + growth) * source.soundings:
            self._revisit(source, 0)

    def _count(self, source: FittedSource) -> int:
        return len(self._store.around(source.position, source.width_m)[0])

    def _revisit(self, source: FittedSource, follow_ups: int) -> None:
        if follow_ups <= self._policy.follow_ups and all(visit.source is not source for visit in self._waiting):
            self._waiting.append(_Visit(source.position, source.width_m, source, follow_ups))

    def _repeat_first(self) -> None:
        """Those searches knew little of the ground, so they took it to be rough."""
        visits, self._first = self._first, []
        self._waiting.extend(visits)
        for source in (each for visit in visits for each in self._sources.near(visit.place, visit.width_m)):
            self._revisit(source, 0)

    def _wind_up(self) -> Iterator[Result]:
        self._moved = math.inf
        yield from self._list_unplaced(self._unplaced.end(self.threshold))
        for source in list(self._passing):
            self._revisit_if_grown(source, 0.0)
        self._close(self._stretches.copy())
        yield from self._work(math.inf)

    def _work(self, visits: float) -> Iterator[Result]:
        while visits > 0 and self._waiting:
            visit, visits = self._waiting.popleft(), visits - 1
            if visit.source is None:
                yield from self._search(visit)
            elif visit.source in self._sources and self._has_soundings(visit.source):
                yield from self._explain(visit, self._windows.width_m(visit.source.height_m))

    def _has_soundings(self, source: FittedSource) -> bool:
        """A source whose best soundings have left the store stays as it is: the rest would only make it worse."""
        return bool(len(self._store.around(source.position, source.closest_m + 0.1 * source.width_m)[0]))

    def _fit(
        self, discs: list[tuple[Floats, float]], width_m: float, free: list[FittedSource], *, learn: bool
    ) -> Fit | None:
        if (window := self._windows.around(discs, width_m, learn=learn)) is None:
            return None
        least, reach_m = (
            _FELT * self._policy.threshold,
            max(apart_m(place, window.origin) + radius_m for place, radius_m in discs),
        )
        near = self._sources.near(window.origin, _INFLUENCE_WIDTHS * window.width_m)
        around = [each for each in near if each not in free and self._signal(each, window.origin, reach_m) > least]
        return Fit(self._model, self._policy, self._errors, window, around)

    def _search(self, visit: _Visit) -> Iterator[Result]:
        policy, self._searches = self._policy, self._searches + 1
        if self._searches <= _FIRST_SEARCHES // 2:
            self._first.append(visit)
        elif self._searches == _FIRST_SEARCHES:
            self._repeat_first()
        if (fit := self._fit([(visit.place, visit.width_m)], visit.width_m, [], learn=True)) is None:
            return
        window, none = fit.window, np.zeros((0, 3))
        own = window.distances_m(np.zeros(3)) <= 0.6 * policy.stretch_widths * window.width_m
        sizes = self._model.sizes(fit.values[0]) * own
        # Quiet ground needs no search, but now and then it must show how quiet it is.
        if (
            sizes.max() < policy.faintest * policy.threshold / 2
            and self._searches % 4
            and self._searches > _FIRST_SEARCHES
        ):
            return
        fit.settle(none, np.zeros((0, self._model.amounts)))
        if richer := fit.richer():
            position = window.on_map(richer.places)[0]
            closest_m = float(window.distances_m(richer.places[0]).min())
            radius_m = math.hypot(self._windows.width_m(visit.place[2], -position[2]), closest_m)
            known = len(self._sources)
            yield from self._explain(
                _Visit(position, radius_m), visit.width_m, (visit.place, position, richer.amounts[0])
            )
            # That anomaly need not have been the only one, nor the pick.
            if visit.follow_ups < (policy.follow_ups if len(self._sources) > known else 1):
                self._waiting.append(replace(visit, follow_ups=visit.follow_ups + 1))
                return
        else:
            fit.learn()
        yield from self._account(fit, sizes)

    def _account(self, fit: Fit, sizes: Floats) -> Iterator[Result]:
        """Each pick belongs to a target, or has a recorded reason not to. `sizes` are what the known sources leave."""
        policy, window, (left, squares) = self._policy, fit.window, fit.residuals()
        unexplained = self._model.sizes(left) * (sizes > 0) * (squares > policy.outlier)
        if np.count_nonzero(unexplained * ~fit.spikes >= self.threshold) > 1:
            pick = window.soundings.positions[unexplained.argmax()] + window.origin
            if not self._targets.near(pick, policy.reach_widths * window.width_m):
                yield self._list_unfitted(pick, float(unexplained.max()))
            return
        for target in self._targets.near(window.origin, window.width_m / 2):
            if (
                "unfitted" in target.flags
                and window.distances_m(target.position - window.origin).min() < policy.apart_m
            ):
                yield self._targets.withdraw(target.fields["id"], GROUND)
        peak, pick = float(sizes.max()), window.soundings.positions[sizes.argmax()] + window.origin
        if peak >= policy.threshold and not self._targets.near(pick, window.width_m / 2):
            fields = {"easting": float(pick[0]), "northing": float(pick[1]), "peak": peak / policy.threshold}
            yield Result(
                "dismissed", fields | {"reason": "noise" if fit.spikes[sizes.argmax()] else GROUND}, policy.name
            )

    def _explain(
        self, visit: _Visit, width_m: float, hint: tuple[Floats, Floats, Floats] | None = None
    ) -> Iterator[Result]:
        policy = self._policy
        # One that lies beside the track was fitted to the nearest of it, and may be another's mirror image.
        reach_m, near = (
            policy.group_widths * width_m,
            self._sources.near(visit.place, (1 + policy.group_widths) * width_m),
        )
        near = [
            each
            for each in near
            if apart_m(each.position, visit.place)
            < reach_m + max(each.closest_m, visit.source.closest_m if visit.source else 0)
        ]
        free = [each for each in near if self._has_soundings(each)][: policy.most_sources - 1]
        discs = [(visit.place, visit.width_m), *((each.position, each.width_m) for each in free)]
        if (fit := self._fit(discs + ([(hint[0], width_m)] if hint else []), width_m, free, learn=False)) is None:
            return
        starts = fit.window.local(np.reshape([each.position for each in free], (-1, 3)))
        fit.settle(starts, np.reshape([each.amounts[0] for each in free], (-1, self._model.amounts)))
        fit.choose(fit.window.local(hint[1][None])[0] if hint else None)
        fit.learn()
        found, widening = fit.sources(), fit.window.width_m / width_m
        for index, source in enumerate(found):
            usual_m = widening * self._windows.width_m(source.height_m, -source.position[2])
            source.width_m = math.hypot(usual_m, source.closest_m)
            source.soundings = self._count(source)
            yield from self.describer.describe(source, fit, index)
        yield from self._replace(free, found, fit.window.width_m)
        for source in found:
            # The window has missed a part of one that lies off its middle, and neighbours were fitted without it.
            moved_m = min(apart_m(source.position, place) for place, _ in discs)
            if moved_m > 0.3 * fit.window.width_m and source.closest_m < policy.reach_widths * width_m:
                self._revisit(source, visit.follow_ups + 1)
        for source, others in [*((each, free) for each in found), *((each, found) for each in free)]:
            if all(math.dist(source.position, each.position) > policy.apart_m for each in others):
                for other in self._sources.near(source.position, 3 * fit.window.width_m):
                    if (
                        other not in found
                        and self._signal(source, other.position, other.width_m / 2) > policy.disturbing * other.peak
                    ):
                        self._revisit(other, visit.follow_ups + 1)

    def _signal(self, source: FittedSource, place: Floats, radius_m: float) -> float:
        """Roughly the most that a source adds within this radius of a place."""
        range_m = source.height_m - float(source.position[2])
        edge_m = max(apart_m(source.position, place) - radius_m, source.closest_m)
        return float(
            source.peak * (math.hypot(source.closest_m, range_m) / math.hypot(edge_m, range_m)) ** self._model.falloff
        )

    def _replace(self, old: list[FittedSource], new: list[FittedSource], width_m: float) -> Iterator[Result]:
        """Each id goes to the nearest new source. Additions go out first, so a reader's list never lacks an item."""
        left = [each for each in old if each.target_id in self._targets]
        pairs = [(apart_m(a.position, b.position), a, b) for a in left for b in new]
        for distance_m, before, after in sorted(pairs, key=lambda pair: pair[0]):
            if before in left and after.target_id is None and distance_m < width_m:
                after.target_id = before.target_id
                left.remove(before)
        for source in old:
            self._sources.discard(source)
            self._passing.pop(source, None)
        gone = [(each, "") for each in left]
        for source in (new := sorted(new, key=lambda each: -each.peak)):
            self._sources.put(source, source.position)
            self._passing[source] = math.inf
            twins = [each for each in new if apart_m(each.position, source.position) < self._policy.apart_m]
            if source is not twins[0]:
                gone += [(source, "")] if source.target_id else []
            elif reason := self._reason_not_to_list(source, width_m):
                gone += [(source, reason)] if source.target_id else []
            else:
                yield from self._publish(source, width_m)
        for source, reason in gone:
            target_id, source.target_id = str(source.target_id), None
            heirs = [each.target_id for each in self._sources.near(source.position, width_m) if each.target_id]
            heir = heirs[0] if heirs and not reason else None
            yield self._targets.withdraw(target_id, reason or ("merged" if heir else GROUND), heir)
        if len(self._sources) > _MOST_SOURCES:
            self._sources.discard(next(iter(self._sources)))

    def _is_placed(self, source: FittedSource, width_m: float) -> bool:
        policy = self._policy
        fits = source.misfit < policy.worst_misfit or "poor_fit" not in source.flags
        return (
            fits
            and source.closest_m < policy.reach_widths * width_m
            and source.error_m < policy.placed_widths * width_m
        )

    def _reason_not_to_list(self, source: FittedSource, width_m: float) -> str | None:
        if GROUND in source.flags:
            return GROUND
        policy, share = self._policy, source.peak / self._policy.threshold
        if self._is_placed(source, width_m) and source.closest_m < policy.reach_widths * width_m / 2:
            return "faint" if share < policy.listed_if_placed else None
        # One that is smaller than the errors around it, and has no place, is no anomaly that anybody could see.
        return "faint" if share < policy.listed or (source.misfit > 1 and "poor_fit" not in source.flags) else None

    def _publish(self, source: FittedSource, width_m: float) -> Iterator[Result]:
        unfitted = [
            each.fields["id"] for each in self._targets.near(source.position, width_m) if "unfitted" in each.flags
        ]
        placed, has_depth = self._is_placed(source, width_m), "no_depth" not in source.flags
        blend_m = 0.0 if placed else self._policy.placed_widths * width_m
        fields = {
            "depth": -float(source.position[2]) if has_depth else None,
            "misfit": source.misfit,
            "position_uncertainty_m": math.hypot(source.error_m, source.shared_error_m, blend_m),
            "depth_uncertainty_m": math.hypot(abs(source.covariance[2, 2]) ** 0.5, source.ground_error_m, blend_m),
            "passes": source.passes,
        }
        flags = source.flags if placed else (*source.flags, UNRESOLVED)
        target_id = source.target_id or (unfitted.pop(0) if unfitted else None)
        yield (result := self._targets.put(target_id, source.position, fields | source.fields, flags))
        source.target_id = result.fields["id"]
        for other in unfitted:
            yield self._targets.withdraw(other, "merged", source.target_id)

    def _list_unfitted(self, position: Floats, peak: float) -> Result:
        fields, flags = self.describer.unfitted(peak)
        unknown = dict.fromkeys(("depth", "misfit", "position_uncertainty_m", "depth_uncertainty_m"))
        flags = (UNRESOLVED, "unfitted", "no_uncertainty", "no_depth", *flags)
        return self._targets.put(None, position, unknown | {"passes": 1} | fields, flags)

    def _list_unplaced(self, anomalies: Iterable[tuple[np.void, float]]) -> Iterator[Result]:
        for sounding, peak in anomalies:
            position, name = np.array(sounding["position"]), self._policy.name
            if math.isfinite(position[:2].sum()):
                if not self._targets.near(position, 1.5 * self._windows.width_m(-sounding["foot_m"][2])):
                    yield self._list_unfitted(position, peak)
            elif not self._warned:
                self._warned, sample = True, round(sounding["sample"])
                text = f"{name}: an anomaly was passed with no position, so it is not on the dig list: survey it again"
                yield notice("unplaced", text, level="warning", device=name, sample=sample, peak=peak)
