"""Which line of a plan the cart is on, how far off it, and which to drive next."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from shapely import LineString

from rtdaq.site.coverage import Gap
from rtdaq.site.plan import Plan

_ALIGNED = math.cos(math.radians(50))
_HELD = 0.9  # In spacings. A cart that strays from its line by less is steered back, and not on to the next.
_DRIVEN = 0.8  # The share of a line that the cart must have followed for it to be done.
_PARTS = 20  # Of a line, for that.
_LEFT_OVER = 0.1  # A survey line with no more than this share in gaps is left to a plan that fills them.
_NEAR_END_M = 0.3


class Steer(NamedTuple):
    line: int  # From 1.
    right_m: float  # How far the line lies to the right of the sensor, for one who faces the way it is being driven.
    to_go_m: float  # To its end.
    approach: tuple[float, float] | None  # The end to make for, while the cart is not yet on the line.


class Steering:
    def __init__(self, plan: Plan, gaps: Sequence[Gap]) -> None:
        """Lines that would add nothing to the coverage are done already, so a plan outlasts a restart."""
        self.plan = plan
        self._lines = np.array(plan.lines, object)
        self._tree = shapely.STRtree(self._lines)
        self._ends = np.array([[complex(*line.coords[end]) for end in (0, -1)] for line in plan.lines])
        self.done = ~self._in_gaps(gaps)
        self._passed = np.zeros((len(plan.lines), _PARTS), bool)
        self._held: tuple[int, float] | None = None  # The line that is being followed, and how far along it.

    def steer(self, place: tuple[float, float], heading_rad: float | None) -> Steer | None:
        """Takes the sensor's places in turn. None once every line is done, and the cart is on none."""
        point, spacing_m = shapely.Point(place), self.plan.pattern.spacing_m
        near = self._tree.query(point, "dwithin", _HELD * spacing_m).tolist()
        held, before_m = self._held or (-1, 0.0)
        choices = []
        for index in near:
            steer, along_m, aligned = _relative(index, self._lines[index], place, heading_rad)
            if aligned and (steer.to_go_m > 0 or not self.done[index]):
                choices.append(((index != held, self.done[index], abs(steer.right_m)), index, along_m, steer))
        self._held = None
        if choices:
            _, index, along_m, steer = min(choices)
            self._held = index, along_m
            self._pass(index, before_m if index == held else along_m, along_m)
            return steer
        if self.done.all():
            return None
        away_m = np.where(self.done[:, None], np.inf, np.abs(self._ends - complex(*place)))
        index, end = divmod(int(away_m.argmin()), 2)
        line = self._lines[index].reverse() if end else self._lines[index]
        steer = _relative(index, line, place, None)[0]
        return steer._replace(approach=line.coords[0] if away_m.min() > _NEAR_END_M else None)

    def _pass(self, index: int, from_m: float, to_m: float) -> None:
        length_m = self._lines[index].length
        if self._lines[index].is_closed and abs(to_m - from_m) > length_m / 2:
            return  # Past the point where a ring begins.
        first, last = sorted(min(int(_PARTS * at_m / length_m), _PARTS - 1) for at_m in (from_m, to_m))
        self._passed[index, first : last + 1] = True
        self.done[index] |= self._passed[index].mean() >= _DRIVEN

    def _in_gaps(self, gaps: Sequence[Gap]) -> np.ndarray:
        tree, spacing_m = shapely.STRtree([gap.shape for gap in gaps]), self.plan.pattern.spacing_m
        if self.plan.kind == "fill":
            return np.isin(np.arange(len(self._lines)), tree.query(self._lines, "dwithin", spacing_m / 2)[0])
        uncovered = shapely.MultiPolygon([gap.shape for gap in gaps])
        shapely.prepare(uncovered)
        shares = (np.arange(_PARTS) + 0.5) / _PARTS
        middles, further = (
            shapely.get_coordinates(shapely.line_interpolate_point(self._lines[:, None], at, normalized=True)) @ (1, 1j)
            for at in (shares, shares + 1e-3)
        )
        aside = 0.45j * spacing_m * np.exp(1j * np.angle(further - middles))
        sides = middles + np.outer((-1, 0, 1), aside)
        missed = shapely.contains_xy(uncovered, sides.real, sides.imag).any(axis=0)
        return np.asarray(missed.reshape(-1, _PARTS).mean(axis=1) > _LEFT_OVER)


def _relative(
    index: int, line: LineString, place: tuple[float, float], heading_rad: float | None
) -> tuple[Steer, float, bool]:
    """Also how far along the line the place is, and whether the cart faces along it, either way."""
    along_m = line.project(shapely.Point(place))
    behind, foot, ahead = (
        complex(*line.interpolate(max(along_m + step_m, 0)).coords[0]) for step_m in (-0.01, 0, 0.01)
    )
    forward = (ahead - behind) / abs(ahead - behind)
    facing = 1.0 if heading_rad is None else forward.real * math.sin(heading_rad) + forward.imag * math.cos(heading_rad)
    right_m = -((foot - complex(*place)) / forward).imag * math.copysign(1, facing)
    to_go_m = line.length - along_m if facing > 0 else along_m
    return Steer(index + 1, right_m, to_go_m, None), along_m, abs(facing) >= _ALIGNED
