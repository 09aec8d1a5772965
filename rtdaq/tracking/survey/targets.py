"""The dig list: one entry for each item, however many lines passed it. Ids are never used again."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from rtdaq.arrays import Floats
from rtdaq.messages import Result, notice, unresolved
from rtdaq.tracking.survey.grid import ByPlace, apart_m
from rtdaq.tracking.survey.policy import Policy
from rtdaq.tracking.survey.sources import FittedSource

UNRESOLVED, UNFITTED = "unresolved", "unfitted"
GROUND = "ground"  # The reason for a pick that soil or rock explains, and a describer's flag for such a source.
_UNRESOLVED_PRIORITY = 0.9
_CELL_M = 2.0
_MOST_TARGETS = 50_000  # The oldest are then forgotten here, and stay on published lists.
_NAMED_PLACES = 100


@dataclass(eq=False, slots=True)
class Target:
    id: str
    position: Floats
    fields: dict[str, Any]
    flags: tuple[str, ...]

    @property
    def reach(self) -> int:
        """In widths: how far off its item may turn out to be. An unresolved one may be on the wrong side of a line."""
        return 2 if UNRESOLVED in self.flags else 1


class TargetList:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._targets: dict[str, Target] = {}
        self._places: ByPlace[Target] = ByPlace(_CELL_M)
        self._issued = 0

    def __len__(self) -> int:
        return len(self._targets)

    def near(self, position: Floats, radius_m: float) -> list[Target]:
        return self._places.near(position, radius_m)

    def replace(self, old: list[FittedSource], new: list[FittedSource], width_m: float) -> Iterator[Result]:
        """Each id goes to the nearest new source. Additions go out first, so a reader's list never lacks an item."""
        reasons = {source: self._reason_not_to_list(source, new, width_m) for source in new}
        listed = [source for source in new if not reasons[source]]
        left = [self._targets[each.target_id] for each in old if each.target_id in self._targets]
        unfitted = (each for source in listed for each in self.near(source.position, width_m) if UNFITTED in each.flags)
        left += dict.fromkeys(unfitted)
        pairs = [(apart_m(target.position, source.position), target, source) for target in left for source in listed]
        for distance_m, target, source in sorted(pairs, key=lambda pair: (UNFITTED in pair[1].flags, pair[0])):
            if target in left and source.target_id is None and distance_m < target.reach * width_m:
                source.target_id = target.id
                left.remove(target)
        for source in listed:
            yield self._put_source(source, width_m)
        for target in left:
            heirs = [each for each in self.near(target.position, target.reach * width_m) if each not in left]
            successor = min(new, key=lambda each: apart_m(each.position, target.position), default=None)
            reason = reasons[successor] if successor else None
            if heirs and reason in (None, "merged"):
                yield self.withdraw(target, "merged", heirs[0].id)
            else:
                yield self.withdraw(target, "faint" if reason == "faint" else GROUND)

    def put_unfitted(self, position: Floats, fields: dict[str, Any], flags: tuple[str, ...]) -> Result:
        """An anomaly that has no source is dug all the same."""
        unknown = dict.fromkeys(("depth", "misfit", "position_uncertainty_m", "depth_uncertainty_m"))
        flags = (UNRESOLVED, UNFITTED, "no_uncertainty", "no_depth", *flags)
        return self._put(self._new_id(position, flags), position, unknown | {"passes": 1} | fields, flags)

    def withdraw(self, target: Target, reason: str, merged_into: str | None = None) -> Result:
        self._places.discard(self._targets.pop(target.id))
        fields = target.fields | {"reason": reason, "merged_into": merged_into}
        return Result("target", fields, self._policy.name, flags=(*target.flags, "withdrawn"))

    def warnings(self) -> list[Result]:
        """Of the targets that are still unresolved."""
        places = [each.position[:2].tolist() for each in self._targets.values() if UNRESOLVED in each.flags]
        name, text = self._policy.name, unresolved(self._policy.name, len(places))
        return [notice(UNRESOLVED, text, level="warning", device=name, places=places[:_NAMED_PLACES])] if places else []

    def _is_placed(self, source: FittedSource, width_m: float) -> bool:
        policy = self._policy
        fits = source.misfit < policy.worst_misfit or "poor_fit" not in source.flags
        near = source.closest_m < policy.reach_widths * width_m
        return fits and near and source.error_m < policy.placed_widths * width_m

    def _reason_not_to_list(self, source: FittedSource, group: list[FittedSource], width_m: float) -> str | None:
        policy = self._policy
        if GROUND in source.flags:
            return GROUND
        twins = (each for each in group if apart_m(each.position, source.position) < policy.apart_m)
        if any(each.peak > source.peak and GROUND not in each.flags for each in twins):
            return "merged"
        under = self._is_placed(source, width_m) and source.closest_m < policy.reach_widths * width_m / 2
        least = policy.listed_if_placed if under else policy.listed
        return "faint" if source.peak < least * policy.threshold else None

    def _put_source(self, source: FittedSource, width_m: float) -> Result:
        placed = self._is_placed(source, width_m)
        blend_m = 0.0 if placed else self._policy.placed_widths * width_m
        fields = {
            "depth": None if "no_depth" in source.flags else -float(source.position[2]),
            "misfit": source.misfit,
            "position_uncertainty_m": math.hypot(source.error_m, source.shared_error_m, blend_m),
            "depth_uncertainty_m": math.hypot(abs(source.covariance[2, 2]) ** 0.5, source.ground_error_m, blend_m),
            "passes": source.passes,
        }
        flags = source.flags if placed else (*source.flags, UNRESOLVED)
        source.target_id = source.target_id or self._new_id(source.position, flags)
        return self._put(source.target_id, source.position, fields | source.fields, flags)

    def _new_id(self, position: Floats, flags: tuple[str, ...]) -> str:
        """For a target at this position. Only a site has earlier ids that it could take."""
        self._issued += 1
        return f"{self._policy.name}-{self._issued}"

    def _put(self, target_id: str, position: Floats, fields: dict[str, Any], flags: tuple[str, ...]) -> Result:
        fields = {"id": target_id, "easting": float(position[0]), "northing": float(position[1]), **fields}
        if UNRESOLVED in flags:
            fields["priority"] = _UNRESOLVED_PRIORITY
        if target_id in self._targets:
            self._places.discard(self._targets.pop(target_id))
        elif len(self._targets) >= _MOST_TARGETS:
            self._places.discard(self._targets.pop(next(iter(self._targets))))
        self._targets[target_id] = target = Target(target_id, position, fields, flags)
        self._places.put(target, position)
        return Result("target", dict(fields), self._policy.name, flags=flags)
