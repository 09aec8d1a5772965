"""The dig list: one entry for each item, however many lines passed it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.messages import Result, notice, unresolved
from rtdaq.tracking.survey.grid import ByPlace, apart_m

_CELL_M = 2.0
_LISTED_UNRESOLVED = 100
_DOUBTS = frozenset({"poor_fit", "ambiguous", "at_limit", "not_converged", "singular"})


@dataclass(frozen=True, slots=True)
class Estimate:
    """What an instrument makes of an item, from all the readings that it has so far."""

    position: Floats  # Easting, northing, up.
    depth_m: float | None
    covariance: Floats | None  # Of the position, from the fit alone.
    misfit: float | None
    fields: dict[str, Any] = field(default_factory=dict)  # The instrument's own, such as `moment`.
    flags: tuple[str, ...] = ()
    pose_uncertainty_m: float = 0.0  # Of the cart, along each axis. Readings share it, so no fit can see it.

    def uncertainty_m(self) -> tuple[float, float] | None:
        """Standard deviations along the worst horizontal direction, and in depth."""
        if self.covariance is None:
            return None
        (xx, xy, _), (_, yy, _), (_, _, zz) = self.covariance.tolist()
        widest = (xx + yy) / 2 + math.hypot((xx - yy) / 2, xy)
        if not math.isfinite(widest + zz + self.pose_uncertainty_m):
            return None
        return math.sqrt(abs(widest) + self.pose_uncertainty_m**2), math.sqrt(abs(zz))


@dataclass(eq=False, slots=True)
class Target:
    id: str
    number: int
    estimate: Estimate
    passes: int = 1


class TargetList:
    """Gives ids of the form `NAME-7`, so each instrument of a daemon passes its own name.

    An estimate is of a known target if it is within `merge_m` of it horizontally, or up to twice that where their
    uncertainties allow. Past `capacity`, the oldest targets are forgotten here; they stay on the published list.
    """

    def __init__(self, name: str, merge_m: float = 0.25, device: str | None = None, capacity: int = 50_000) -> None:
        self._name = name
        self._merge_m = merge_m
        self._device = device
        self._capacity = capacity
        self._targets: dict[str, Target] = {}
        self._places: ByPlace[Target] = ByPlace(_CELL_M)
        self._issued = 0

    def __len__(self) -> int:
        return len(self._targets)

    def __contains__(self, target_id: object) -> bool:
        return target_id in self._targets

    def near(self, position: Floats, radius_m: float) -> list[Target]:
        """Within a horizontal radius, the nearest first."""
        found = self._places.around(position, radius_m)
        ranked = sorted((apart_m(target.estimate.position, position), target.number, target) for target in found)
        return [target for distance, _, target in ranked if distance <= radius_m]

    def report(self, estimate: Estimate, sample: int | None = None, refit_of: str | None = None) -> list[Result]:
        """The `target` messages that follow from an estimate.

        It replaces what was known, since it has seen more lines, unless it is clearly worse. Where it replaces several
        targets, the oldest keeps its id and the others are withdrawn. A worse estimate never withdraws anything.
        An instrument that knows which target it has refitted names it in `refit_of`: that one is replaced regardless.
        """
        if not np.isfinite(estimate.position[:2]).all():
            raise ValueError("a target needs an easting and a northing")
        same = [each for each in self.near(estimate.position, 2 * self._merge_m) if self._same(each.estimate, estimate)]
        if refitted := self._targets.get(refit_of or ""):
            others = [each for each in same if each is not refitted and not _clearly_worse(estimate, each.estimate)]
            same = [refitted, *others]
        if not same:
            self._issued += 1
            target = Target(f"{self._name}-{self._issued}", self._issued, estimate)
            self._insert(target)
            if len(self._targets) > self._capacity:
                self._remove(next(iter(self._targets.values())))
            return [self._message(target, sample)]
        if not refitted and any(_clearly_worse(estimate, each.estimate) for each in same):
            same[0].passes += 1
            return [self._message(same[0], sample)]
        target, *doubles = sorted(same, key=lambda each: each.number)
        self._remove(target)
        target.estimate, target.passes = estimate, 1 + sum(each.passes for each in same)
        self._insert(target)
        # The survivor goes out first, so that a reader's list never lacks the item.
        return [self._message(target, sample), *(self.withdraw(each.id, sample, target.id) for each in doubles)]

    def withdraw(self, target_id: str, sample: int | None = None, merged_into: str | None = None) -> Result:
        target = self._targets[target_id]
        self._remove(target)
        result = self._message(target, sample)
        result.fields["merged_into"] = merged_into
        result.flags += ("withdrawn",)
        return result

    def unresolved(self, positions: list[Floats]) -> list[Result]:
        """A warning of what showed here, and could not be put on the list."""
        text = unresolved(self._name, len(positions))
        places = [position[:2].tolist() for position in positions[:_LISTED_UNRESOLVED]]
        return [notice("unresolved", text, level="warning", device=self._device, places=places)] if places else []

    def unplaced(self, sample: int, peak: float) -> Result:
        """A warning of an anomaly that has no position."""
        text = f"{self._name}: an anomaly was passed with no position, so it is not on the dig list: survey it again"
        return notice("unplaced", text, level="warning", device=self._device, sample=sample, peak=peak)

    def _same(self, known: Estimate, new: Estimate) -> bool:
        spread = math.hypot(_spread_m(known), _spread_m(new))
        return apart_m(known.position, new.position) <= max(self._merge_m, 3 * spread)

    def _insert(self, target: Target) -> None:
        self._targets[target.id] = target
        self._places.put(target, target.estimate.position)

    def _remove(self, target: Target) -> None:
        del self._targets[target.id]
        self._places.discard(target)

    def _message(self, target: Target, sample: int | None) -> Result:
        estimate = target.estimate
        uncertainty = estimate.uncertainty_m()
        depth = estimate.depth_m if estimate.depth_m is not None and math.isfinite(estimate.depth_m) else None
        flags = estimate.flags
        if uncertainty is None:
            flags += ("no_uncertainty",)
        if depth is None:
            flags += ("no_depth",)
        fields = {
            "id": target.id,
            "easting": float(estimate.position[0]),
            "northing": float(estimate.position[1]),
            "depth": None if depth is None else float(depth),
            "misfit": estimate.misfit,
            "position_uncertainty_m": uncertainty and uncertainty[0],
            "depth_uncertainty_m": uncertainty and uncertainty[1],
            "passes": target.passes,
            **estimate.fields,
        }
        return Result("target", fields, self._device, sample, flags=flags)


def _spread_m(estimate: Estimate) -> float:
    uncertainty = estimate.uncertainty_m()
    return math.inf if uncertainty is None else math.hypot(*uncertainty)


def _clearly_worse(new: Estimate, known: Estimate) -> bool:
    new_doubtful, known_doubtful = (not _DOUBTS.isdisjoint(each.flags) for each in (new, known))
    if new_doubtful != known_doubtful:
        return new_doubtful
    # Below a centimetre a smaller covariance says less than another line does: errors of position then dominate.
    return _spread_m(new) > 3 * max(_spread_m(known), 0.01)
