"""From an induction instrument's shots to `target` messages, while the cart moves.

Anomalies are picked in what the known items leave, so a small item shows on the flank of a large one. Each spot that
needs it is explained afresh from every pass so far, which lets a later line undo an earlier guess.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.messages import Result
from rtdaq.tracking import verdict
from rtdaq.tracking.classify.library import Library
from rtdaq.tracking.examiner import INFLUENCE_M, Examiner, Visit
from rtdaq.tracking.items import GROUP_M, SEPARABLE_M, Item, Trigger, doubt_of, modelled
from rtdaq.tracking.known import Known, KnownItems
from rtdaq.tracking.models.gates import Gates
from rtdaq.tracking.models.induction import Coils, Shots
from rtdaq.tracking.picker import Anomaly, AnomalyPicker
from rtdaq.tracking.survey.grid import apart_m
from rtdaq.tracking.survey.targets import TargetList
from rtdaq.tracking.window import Shot, ShotStore

_FAINT_LEVELS = 15  # Of the trigger.
_PASSED_M = 0.7
_FAINT_PASSED_M = (0.4, 0.85)  # The first serves those that are not yet targets, and may be under the line.
_ASIDE_M = 1.5
_STOPPED_S = 0.8
_CENTRED_M = 0.5
_CLEAN_MISFIT = 0.05
_MOST_FOLLOW_UPS = 2  # Every visit that a visit calls for counts as one, so the work always ends.
_MOST_HELD = 8
_MOST_WAITING = 64


class InductionSurvey:
    """Each shot takes the fitting one step further, so the time between two shots' messages is bounded."""

    def __init__(
        self,
        name: str,
        coils: Coils,
        gates: Gates,
        library: Library,
        height_m: float,
        trigger: Trigger,
        *,
        has_static: bool = False,
        zero_of: Callable[[int], Floats | None] = lambda _: None,
    ) -> None:
        """A shot's columns are the value that is picked and fitted, each gate, and then any static part."""
        self.store = ShotStore(coils, 1 + len(gates.times_s) + has_static, height_m, zero_of)
        self._name, self._coils, self._gates, self._library = name, coils, gates, library
        self._height_m, self._trigger = height_m, trigger
        self._picker = AnomalyPicker(trigger.level, reach_m=_PASSED_M)
        self._targets = TargetList(name, SEPARABLE_M / 2, name)
        self._known = KnownItems()
        self._examiner = Examiner(coils, self.store, self._known, trigger, height_m, has_static=has_static)
        self._held: list[Anomaly] = []
        self._waiting: deque[Visit] = deque()
        self._steps: Iterator[Result | None] = iter(())  # Of the visit in hand; None ends a step.
        self._excesses: deque[float] = deque(maxlen=coils.drives + 1)
        self._noise, self._sample, self._moved_s = 0.0, 0, -math.inf

    def __len__(self) -> int:
        return len(self._targets)

    @property
    def threshold(self) -> float:
        """The trigger's level, unless the noise calls for more."""
        return max(self._trigger.level, self._trigger.noise_margin * self._noise)

    @property
    def _faint_peak(self) -> float:
        return _FAINT_LEVELS * self.threshold

    def add(self, shot: Shot, levelled: Floats | None) -> Iterator[Result]:
        """`levelled` is the first column less its zero, or None while there is no zero to pick anomalies against.

        A shot with no position or heading is picked from, but cannot be fitted.
        """
        self._sample = shot.sample
        self._noise += 0.02 * (min(shot.noise, 2 * self._noise) - self._noise) if self._noise else shot.noise
        here, placed = shot.pose[:3], bool(np.isfinite(shot.pose).all())
        kept = placed and self.store.add(shot)
        if kept:
            self._moved_s = shot.time_s
        nearby = self._known.near(here, INFLUENCE_M)
        if kept:
            self._track(here, nearby)
        if levelled is not None and (kept or not placed):
            excess = self._excess(shot, levelled, nearby if placed else [])
            for anomaly in self._picker.feed(np.array([shot.sample]), np.array([excess]), here[None]):
                yield from self._note(anomaly)
        if self._held and (len(self._held) > _MOST_HELD or apart_m(here, self._held[0].position) > _PASSED_M):
            self._release()
        if placed and shot.time_s - self._moved_s > _STOPPED_S:
            self._moved_s = math.inf
            yield from self._wind_up()
        yield from self._work(1 + max(0, len(self._waiting) - _MOST_WAITING))

    def interrupt(self) -> Iterator[Result]:
        """The readings break off here: make the best of what is open."""
        yield from self._wind_up()
        yield from self._work(math.inf)

    def look_again(self, places: list[Floats]) -> None:
        """The zero of the shots along these places has changed."""
        for place in places:
            self._revisit_near(place, GROUP_M + _PASSED_M, 0)
        self._waiting.extend(Visit(place) for place in places)

    def finish(self) -> Iterator[Result]:
        yield from self.interrupt()
        loose = [
            each.item.position
            for each in self._known
            if each.target_id is None and each.item.peak >= self._trigger.level
        ]
        yield from self._targets.unresolved([place for place in loose if not self._targets.near(place, _CENTRED_M)])

    def _excess(self, shot: Shot, levelled: Floats, nearby: list[Known]) -> float:
        """What the known items leave, scaled to the trigger's level. Two shots of the last cycle must show it."""
        doubt = 0.0
        if nearby:
            pose = shot.pose.copy()
            pose[2] = self._height_m
            shots = Shots(np.array([shot.drive]), pose[None])
            each, shares = modelled(self._coils, shots, np.zeros(3), [known.item for known in nearby])
            levelled, doubt = levelled - each[:, 0, 0].sum(axis=0), float(doubt_of(each, shares)[0])
        size = max((abs(value) for value in levelled.tolist() if value == value), default=0.0)
        self._excesses.append((size - doubt) * self._trigger.level / self.threshold)
        return sorted(self._excesses)[-2] if len(self._excesses) > 1 else 0.0

    def _note(self, anomaly: Anomaly) -> Iterator[Result]:
        if "no_position" in anomaly.flags:
            yield self._targets.unplaced(round(anomaly.peak_sample), anomaly.peak)
        elif anomaly.peak >= _FAINT_LEVELS * self._trigger.level:
            self._look_at(anomaly)
        else:
            self._held.append(anomaly)  # Noise breaks a faint one into several, and one look from past it serves all.

    def _release(self) -> None:
        if self._held:
            self._look_at(max(self._held, key=lambda anomaly: anomaly.peak))
        self._held.clear()

    def _look_at(self, anomaly: Anomaly) -> None:
        # It may be no more than the error of an item that was fitted from further off.
        self._revisit_near(anomaly.position, INFLUENCE_M / 2, 0, fresh=1)
        self._waiting.append(Visit(anomaly.position, peak=anomaly.peak))

    def _track(self, here: Floats, nearby: list[Known]) -> None:
        """Fit an item again once the coils are past it, and when they leave its window."""
        for known in dict.fromkeys([*self._known.passing, *nearby]):
            distance_m = math.dist(here[:2].tolist(), known.item.position[:2].tolist())
            if distance_m <= self._examiner.radius_m(known.item):
                self._known.passing[known] = None
                known.fresh += 1
                known.nearest_m = min(known.nearest_m, distance_m)
                if self._is_due(known, distance_m):
                    known.looks += 1
                    self._revisit(known, 0)
            elif known in self._known.passing:
                del self._known.passing[known]
                reach_m = _CENTRED_M if known.looks else known.item.closest_m + 0.8
                if known.fresh > 2 * self._coils.drives and known.nearest_m < reach_m:
                    self._revisit(known, 0)
                known.nearest_m, known.looks = math.inf, 0

    def _is_due(self, known: Known, distance_m: float) -> bool:
        item, passed_m = known.item, math.sqrt(distance_m**2 - known.nearest_m**2)
        if known.fresh <= 3:
            return False
        if item.peak >= self._faint_peak:
            is_news = known.nearest_m < min(verdict.REACH_M, item.closest_m + 0.1)
            return is_news and not known.looks and passed_m > _PASSED_M
        # A faint item may lie well off its fit, and a guess at something aside may hide one under this line.
        is_news = known.nearest_m < max(_CENTRED_M, item.closest_m + 0.1)
        is_urgent = known.target_id is None and known.nearest_m <= _ASIDE_M
        stops_m = _FAINT_PASSED_M if is_urgent else _FAINT_PASSED_M[1:]
        return is_news and known.looks < len(stops_m) and passed_m > stops_m[known.looks]

    def _wind_up(self) -> Iterator[Result]:
        self._excesses.clear()
        for known in self._known.passing:
            if known.fresh:
                self._revisit(known, 0)
        for anomaly in self._picker.flush():
            yield from self._note(anomaly)
        self._release()

    def _revisit(self, known: Known, follow_ups: int) -> None:
        if all(visit.known is not known for visit in self._waiting):
            self._waiting.append(Visit(known.item.position, known, follow_ups))

    def _revisit_near(self, place: Floats, radius_m: float, follow_ups: int, fresh: int = 0) -> None:
        for known in self._known.near(place, radius_m):
            if known.fresh >= fresh:
                self._revisit(known, follow_ups)

    def _work(self, steps: float) -> Iterator[Result]:
        while steps > 0:
            for result in self._steps:
                if result is None:
                    steps -= 1
                    break
                yield result
            else:
                if not self._waiting:
                    return
                self._steps = self._visit(self._waiting.popleft())

    def _visit(self, visit: Visit) -> Iterator[Result | None]:
        if visit.known is not None and visit.known not in self._known:
            return
        finding = yield from self._examiner.examine(visit, self._faint_peak)
        if finding is None:
            return
        yield from self._replace(finding.replaced, finding.items, visit)
        # A fainter anomaly that the readings allow a fit to is likely the edge of something far off.
        if not finding.items and (not finding.fitted or visit.peak > 4 * self._trigger.threshold):
            yield from self._give_up(visit)
        yield None

    def _give_up(self, visit: Visit) -> Iterator[Result]:
        explained = self._known.near(visit.place, INFLUENCE_M / 2) or self._targets.near(visit.place, GROUP_M)
        if visit.peak >= self._trigger.threshold and not explained:
            yield from self._targets.report(verdict.unfitted(visit.place, visit.peak), self._sample)

    def _replace(self, group: list[Known], items: list[Item], visit: Visit) -> Iterator[Result]:
        pairs = sorted(
            (apart_m(old.item.position, item.position), a, b)
            for a, old in enumerate(group)
            for b, item in enumerate(items)
        )
        heirs: dict[Item, Known] = {}
        for _, a, b in pairs:
            if items[b] not in heirs and group[a] not in heirs.values():
                heirs[items[b]] = group[a]
        for each in group:
            self._known.forget(each)
        dropped = [old.target_id for old in group if old not in heirs.values()]
        changed = [old.item for old in group if old not in heirs.values()]
        last = visit.follow_ups >= _MOST_FOLLOW_UPS
        fitted: list[Known] = []
        for item in items:
            old = heirs.get(item)
            moved_m = math.inf if old is None else apart_m(old.item.position, item.position)
            # It may be only the error of a stronger item that was subtracted. A fit of both together will tell.
            beside = [each.item for each in self._known.near(item.position, GROUP_M) if each not in fitted]
            suspect = moved_m > SEPARABLE_M and any(other.peak > item.peak for other in beside)
            if suspect and last:
                dropped.append(old.target_id if old else None)
                continue
            known = Known(item, first_seen=visit.place) if old is None else replace(old, item=item, fresh=0)
            self._known.remember(known)
            fitted.append(known)
            if moved_m > 0.1 + item.misfit / 2:
                changed.append(item)
            off_centre = apart_m(item.position, visit.place) > _CENTRED_M  # The window has missed a part of it.
            if suspect or (off_centre and not last):
                self._revisit(known, visit.follow_ups + 1)
                if suspect or (known.target_id is None and item.peak >= self._faint_peak):
                    continue
            # A faint one's place wanders from fit to fit, and it should keep its id.
            if verdict.is_target(
                item, self._trigger, kept=known.target_id is not None and item.peak < self._faint_peak
            ):
                yield from self._publish(known)
                if not last:
                    self._look_back(known, visit.follow_ups + 1)
            else:
                dropped.append(known.target_id)
                known.target_id = None
        # Additions go out before withdrawals, so that a reader's list never lacks an item.
        for target_id in dropped:
            if target_id in self._targets and all(each.target_id != target_id for each in fitted):
                yield self._targets.withdraw(str(target_id), self._sample)
        # A fit that a stronger item has drawn away says nothing of the spot that it left.
        for old in group if items and not last else ():
            if all(apart_m(old.item.position, item.position) > GROUP_M for item in items):
                self._waiting.append(Visit(old.item.position, follow_ups=visit.follow_ups + 1))
        for item in changed if not last else ():
            for known in self._known.near(item.position, INFLUENCE_M * 0.75):
                if known not in fitted and self._disturbs(item, known.item):
                    self._revisit(known, visit.follow_ups + 1)

    def _publish(self, known: Known) -> Iterator[Result]:
        if known.item.misfit < _CLEAN_MISFIT:
            self._examiner.polarity = 1 if known.item.elements[0, :3].sum() > 0 else -1
        estimate = verdict.estimate(known.item, self._gates, self._library)
        earlier = known.target_id
        for target in self._targets.near(known.item.position, GROUP_M):
            if earlier is None and "unfitted" in target.estimate.flags:
                earlier = target.id
        messages = self._targets.report(estimate, self._sample, earlier)
        known.target_id = messages[0].fields["id"]
        yield from messages

    def _look_back(self, known: Known, follow_ups: int) -> None:
        """While it was only a guess from the side, it may have hidden a faint item where it was first seen."""
        if known.first_seen is not None and known.item.closest_m < _CENTRED_M:
            if apart_m(known.first_seen, known.item.position) > GROUP_M:
                self._waiting.append(Visit(known.first_seen, follow_ups=follow_ups))
            known.first_seen = None

    def _disturbs(self, item: Item, other: Item) -> bool:
        """Whether an item shows in another's window, roughly: a signal falls with the sixth power of the range."""
        height_m = self._height_m - item.position[2]
        edge_m = max(apart_m(item.position, other.position) - self._examiner.radius_m(other) / 2, item.closest_m)
        fall = (math.hypot(item.closest_m, height_m) / math.hypot(edge_m, height_m)) ** 6
        return bool(item.peak * fall > 0.02 * other.peak)
