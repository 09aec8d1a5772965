"""A dig list whose ids outlast the run. An item that is found again gets the id that it had."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from rtdaq.arrays import Floats
from rtdaq.messages import Result
from rtdaq.tracking.survey.grid import ByPlace, apart_m
from rtdaq.tracking.survey.policy import Policy
from rtdaq.tracking.survey.sources import FittedSource
from rtdaq.tracking.survey.targets import UNRESOLVED, Target, TargetList

DUG, WITHDRAWN = "dug", "withdrawn"
GONE, REMAINS = "gone", "remains"
# How near two fits must be to pass for one item, in widths. An unresolved one may be on the wrong side of a line.
_SAME_WIDTHS, _WITHDRAWN_WIDTHS, _UNRESOLVED_WIDTHS = 0.5, 0.25, 1.0


def site_id(series: int, number: int) -> str:
    """A site hands out each series once, so no kill can lead to an id's being given twice."""
    return f"T{series}-{number}"


def series_of(target_id: str) -> float:
    """Series 0 is for ids that are not the site's yet, and so is the youngest."""
    return int(target_id[1:].partition("-")[0]) or math.inf


@dataclass(frozen=True, eq=False)
class Hole:
    number: int  # Of its latest dig.
    dig: dict[str, Any]  # What was found, as `target` messages give it.
    target: Target  # As it was when it was dug.
    source: FittedSource | None


class Change(NamedTuple):
    source: FittedSource | None
    dig: int | None  # The latest of the target's digs that was known.


def is_same(target: Target, position: Floats, flags: tuple[str, ...], width_m: float) -> bool:
    """Whether another fit, at this position and with these flags, is taken for the target's item."""
    widths = _UNRESOLVED_WIDTHS if UNRESOLVED in (*target.flags, *flags) else _SAME_WIDTHS
    return apart_m(target.position, position) < (_WITHDRAWN_WIDTHS if WITHDRAWN in target.flags else widths) * width_m


class SiteTargets(TargetList):
    """A *standing* target is one that no fit here may withdraw: it was dug, or its soundings are not to be had."""

    def __init__(self, policy: Policy, ids: Iterator[str]) -> None:
        super().__init__(policy)
        self.changed: dict[str, Change] = {}  # Until it is taken for the site.
        self.holes: dict[str, Hole] = {}
        self.width_m = 1.0  # The latest.
        self._ids = ids
        self._standing: dict[str, Target] = {}
        self._vacant: dict[str, Target] = {}  # Standing or withdrawn, and with no source.
        self._vacant_places: ByPlace[Target] = ByPlace(2.0)

    def get(self, target_id: str) -> Target | None:
        """One that the fits here account for."""
        return self._targets.get(target_id)

    def recall(self, target: Target, *, fitted: bool, hole: Hole | None = None) -> None:
        """Take the site's word for a target. With `fitted`, the engine has what it needs to fit it again."""
        self.forget(target.id)
        if hole:
            self.holes[target.id] = hole
        if hole or not (fitted or WITHDRAWN in target.flags):
            self._standing[target.id] = hole.target if hole else target
        if fitted:
            self._targets[target.id] = target
            self._places.put(target, target.position)
        else:
            self._vacate(self._standing.get(target.id, target))

    def forget(self, target_id: str) -> None:
        for table in (self.holes, self._standing, self.changed):
            table.pop(target_id, None)
        self._occupy(target_id)
        if target := self._targets.pop(target_id, None):
            self._places.discard(target)

    def rename(self, target: Target, target_id: str, source: FittedSource | None) -> Iterator[Result]:
        """A target turns out to be one that had an id already."""
        fields = {key: value for key, value in target.fields.items() if key not in ("id", "dig", "anomaly")}
        self._occupy(target_id)
        if source:
            source.target_id = target_id
        yield self._put(target_id, target.position, fields, target.flags, source)
        yield self.withdraw(target, "merged", target_id)

    def conclude(self, hole: Hole, anomaly: str | None) -> Result:
        """The target stays as it was when it was dug."""
        self.changed[hole.target.id] = Change(None, hole.number)
        return self.result(hole.target, anomaly)

    def replace(self, old: list[FittedSource], new: list[FittedSource], width_m: float) -> Iterator[Result]:
        self.width_m = width_m
        before = {each.target_id: self._targets.get(each.target_id or "") for each in old}
        for result in super().replace(old, new, width_m):
            target = self._targets.get(result.fields.get("merged_into") or result.fields["id"])
            source = next((each for each in new if target and each.target_id == target.id), None)
            merged = before.get(result.fields["id"]) if WITHDRAWN in result.flags else None
            if target and source and (better_id := self._better_id(target, merged)):
                yield from self.rename(target, better_id, source)
            else:
                yield result

    def _better_id(self, target: Target, merged: Target | None) -> str | None:
        if standing := self._standing.get(target.id):
            # What seemed from afar to be a standing target has turned out to lie beside it.
            return None if is_same(standing, target.position, target.flags, self.width_m) else next(self._ids)
        # Where two become one, the id that people have known for longer stays.
        older = merged and series_of(merged.id) < series_of(target.id)
        return merged.id if merged and older and is_same(merged, target.position, target.flags, self.width_m) else None

    def withdraw(self, target: Target, reason: str, merged_into: str | None = None) -> Result:
        result = super().withdraw(target, reason, merged_into)
        hole, standing = self.holes.get(target.id), self._standing.get(target.id)
        if hole or not standing or target.id in self.changed:
            self.changed[target.id] = Change(None, hole.number if hole else None)
        if standing or series_of(target.id) < math.inf or reason != "merged":
            self._vacate(standing or Target(target.id, target.position, {}, (WITHDRAWN,)))
        return self.result(standing, None) if standing else result

    def _put_source(self, source: FittedSource, width_m: float) -> Result:
        result = super()._put_source(source, width_m)
        if (change := self.changed.get(result.fields["id"])) and result.fields["easting"] == source.position[0]:
            self.changed[result.fields["id"]] = change._replace(source=source)
        return result

    def _put(
        self,
        target_id: str,
        position: Floats,
        fields: dict[str, Any],
        flags: tuple[str, ...],
        source: FittedSource | None = None,
    ) -> Result:
        super()._put(target_id, position, fields | {"dig": None, "anomaly": None}, flags)
        target, hole, standing = self._targets[target_id], self.holes.get(target_id), self._standing.get(target_id)
        if standing and not hole and target_id not in self.changed and vagueness(standing) < vagueness(target):
            return self.result(standing, None)
        self.changed[target_id] = Change(source, hole.number if hole else None)
        if hole and UNRESOLVED in flags:  # Until a line comes near, the fit from before the dig is the better guide.
            return self.conclude(hole, REMAINS)
        return self.result(target, REMAINS)

    def result(self, target: Target, anomaly: str | None) -> Result:
        hole = self.holes.get(target.id)
        fields = target.fields | {"dig": hole.dig if hole else None, "anomaly": anomaly if hole else None}
        return Result("target", fields, self._policy.name, flags=target.flags + (DUG,) * bool(hole))

    def _new_id(self, position: Floats, flags: tuple[str, ...]) -> str:
        near = self._vacant_places.near(position, _UNRESOLVED_WIDTHS * self.width_m)
        for target in sorted(near, key=lambda each: WITHDRAWN in each.flags):
            if is_same(target, position, flags, self.width_m):
                self._occupy(target.id)
                return target.id
        return next(self._ids)

    def _vacate(self, target: Target) -> None:
        self._vacant[target.id] = target
        self._vacant_places.put(target, target.position)

    def _occupy(self, target_id: str) -> None:
        if target := self._vacant.pop(target_id, None):
            self._vacant_places.discard(target)


def vagueness(target: Target) -> tuple[bool, float]:
    """By which the better of two fits of one item is chosen."""
    return UNRESOLVED in target.flags, target.fields["position_uncertainty_m"] or math.inf
