"""Lines to drive: over the whole site, or over its gaps. They stay clear of the keep-outs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import shapely
from shapely import LineString, MultiPolygon
from shapely.geometry.base import BaseGeometry
from shapely.ops import substring

from rtdaq.arrays import Floats
from rtdaq.errors import InputError
from rtdaq.site.boundary import Boundary
from rtdaq.site.coverage import Gap
from rtdaq.site.shapes import area_of, joined, polygons

MOST_LINES = 10_000
RUN_IN_M = 1.0  # Before and after a gap, so that the cart is straight when it gets there.

_LEAST_M = {"spacing": 0.05, "clearance": 0.02}
_MOST_M = 100.0
_SHORTEST_M = 0.05
_INSIDE_EDGE = 0.98


@dataclass(frozen=True)
class Pattern:
    heading_deg: float  # From the grid's north.
    spacing_m: float
    clearance_m: float  # Between the sensor's centre and any keep-out.

    def __post_init__(self) -> None:
        if not 0 <= self.heading_deg <= 360:
            raise InputError("the heading must be from 0 to 360 degrees")
        for name, metres in (("spacing", self.spacing_m), ("clearance", self.clearance_m)):
            if not (least_m := _LEAST_M[name]) <= metres <= _MOST_M:
                raise InputError(f"the {name} must be from {least_m:g} to {_MOST_M:g} m")

    def barred(self, keep_outs: MultiPolygon, share: float = 1.0) -> MultiPolygon:
        """Where the sensor's centre may not go. With a `share` just under 1, lines on its edge are clearly outside."""
        return area_of(keep_outs.buffer(share * self.clearance_m, quad_segs=8))


@dataclass(frozen=True)
class Plan:
    kind: Literal["survey", "fill"]
    pattern: Pattern
    lines: Sequence[LineString]  # In the order and the direction of driving. Those around a keep-out bend.

    @property
    def length_m(self) -> float:
        return math.fsum(line.length for line in self.lines)

    def __str__(self) -> str:
        count = f"{len(self.lines):,} line{'s' * (len(self.lines) != 1)}"
        how = f"at {self.pattern.heading_deg:.4g}°, {self.pattern.spacing_m:g} m apart"
        return f"{count} {how if self.kind == 'survey' else 'to fill the gaps'}, {self.length_m:,.0f} m in all"

    def clear_of(self, keep_outs: MultiPolygon) -> "Plan":
        """Cut where keep-outs have been added since it was made."""
        barred = self.pattern.barred(keep_outs, _INSIDE_EDGE)
        shapely.prepare(barred)
        cut = (
            line.difference(self.pattern.barred(keep_outs)) if barred.intersects(line) else line for line in self.lines
        )
        return Plan(self.kind, self.pattern, [line for parts in cut for line in _lines_of(parts)])

    def route(self, keep_outs: MultiPolygon) -> Iterator[tuple[int | None, Floats]]:
        """Each line's number and corners, and with None those of any detour on the way to it."""
        barred = self.pattern.barred(keep_outs, _INSIDE_EDGE)
        shapely.prepare(barred)
        for number, line in enumerate(self.lines, 1):
            if number > 1:
                yield None, _way_between(self.lines[number - 2].coords[-1], line.coords[0], barred)
            yield number, shapely.get_coordinates(line)


def survey_plan(boundary: Boundary, pattern: Pattern) -> Plan:
    barred = pattern.barred(boundary.keep_outs)
    lines = _in_order(_parallel(boundary.ground, pattern.heading_deg, pattern.spacing_m, 0.0, barred), None)
    lines += _in_order(_around(barred, boundary.ground, pattern.spacing_m), lines[-1].coords[-1] if lines else None)
    if not lines:
        raise InputError("no line fits between the keep-outs; try a smaller spacing or clearance")
    return Plan("survey", pattern, lines)


def fill_plan(
    gaps: Sequence[Gap], keep_outs: MultiPolygon, pattern: Pattern, start: Sequence[float] | None = None
) -> Plan:
    """A gap is driven on the heading, or along its own length if that takes fewer lines. The nearest comes first."""
    if not gaps:
        raise InputError("there is no gap to fill")
    _check_count(len(gaps))
    barred, spacing_m, lines = pattern.barred(keep_outs), pattern.spacing_m, list[LineString]()
    for gap in gaps:
        headings = pattern.heading_deg, long_axis_deg(gap.shape)
        fewest = min(headings, key=lambda heading: len(_offsets(gap.shape, _axes(heading), spacing_m)))
        lines += _parallel(gap.shape, fewest, spacing_m, RUN_IN_M, barred)
        _check_count(len(lines))
    lines += _around(barred, joined(gap.shape for gap in gaps), spacing_m)
    if not lines:
        raise InputError("no line reaches the gaps, since they lie too near to keep-outs; try a smaller clearance")
    return Plan("fill", pattern, _in_order(lines, start))


def _way_between(start: Sequence[float], end: Sequence[float], barred: MultiPolygon) -> Floats:
    """The corners of a way that is straight but for going around what is barred, without its two ends."""
    straight, corners, crossings = LineString([start, end]), list[tuple[float, ...]](), []
    for part in polygons(barred) if barred.intersects(straight) else ():
        met = shapely.get_coordinates(part.exterior.intersection(straight))
        if len(along_m := np.hypot(*(met - start).T)) > 1:
            crossings.append((along_m.min(), along_m.max(), LineString(part.exterior)))
    reached_m = 0.0
    for enters_m, leaves_m, edge in sorted(crossings, key=lambda crossing: crossing[0]):
        if leaves_m > reached_m:
            first, last = (edge.project(straight.interpolate(at_m)) for at_m in (enters_m, leaves_m))
            if abs(last - first) > edge.length / 2:
                first, last = (first + edge.length, last) if first < last else (first, last + edge.length)
            corners += substring(LineString([*edge.coords, *edge.coords[1:]]), first, last).coords
            reached_m = leaves_m
    return np.reshape(corners, (-1, 2))


def _check_count(lines: int) -> None:
    if lines > MOST_LINES:
        raise InputError(f"that would take {lines:,} lines or more, and a plan may have {MOST_LINES:,}")


def _axes(heading_deg: float) -> Floats:
    """Its rows point to the right of the heading, and along it."""
    sine, cosine = math.sin(math.radians(heading_deg)), math.cos(math.radians(heading_deg))
    return np.array([(cosine, -sine), (sine, cosine)])


def long_axis_deg(shape: BaseGeometry) -> float:
    """From 0 to 180: the heading of the longer sides of the smallest rectangle around it."""
    corners = shapely.get_coordinates(shape)
    sides = np.diff(shapely.get_coordinates(shapely.MultiPoint(corners - corners[0]).oriented_envelope), axis=0)
    return math.degrees(math.atan2(*sides[np.hypot(*sides.T).argmax()])) % 180


def _offsets(area: BaseGeometry, axes: Floats, spacing_m: float) -> Floats:
    """Across the heading, of as few lines as span the area. What they have to spare is shared between its sides."""
    across = shapely.get_coordinates(area) @ axes[0]
    count = max(1, math.ceil(np.ptp(across) / spacing_m - 0.01))
    _check_count(count)
    offsets: Floats = (across.min() + across.max()) / 2 + spacing_m * (np.arange(count) - (count - 1) / 2)
    return offsets


def _parallel(
    area: BaseGeometry, heading_deg: float, spacing_m: float, run_in_m: float, barred: MultiPolygon
) -> list[LineString]:
    """Each line is as long as the area is anywhere within half a spacing of it, so a slanting edge keeps no notches."""
    axes, lines = _axes(heading_deg), list[LineString]()
    turned = shapely.make_valid(shapely.transform(area, lambda places: places @ axes.T))
    _, first_m, _, last_m = turned.bounds
    for offset in _offsets(area, axes, spacing_m).tolist():
        strip = shapely.box(offset - 0.499 * spacing_m, first_m, offset + 0.499 * spacing_m, last_m)
        spans = sorted(part.bounds[1::2] for part in polygons(turned.intersection(strip)))
        for start_m, end_m in _merged(spans, run_in_m):
            line = LineString(np.array([(offset, start_m), (offset, end_m)]) @ axes)
            lines += _lines_of(line.difference(barred))
        _check_count(len(lines))
    return lines


def _merged(spans: Sequence[tuple[float, ...]], run_in_m: float) -> list[list[float]]:
    merged: list[list[float]] = []
    for start_m, end_m in spans:
        if merged and start_m - run_in_m <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], end_m + run_in_m)
        else:
            merged.append([start_m - run_in_m, end_m + run_in_m])
    return merged


def _around(barred: MultiPolygon, area: MultiPolygon, spacing_m: float) -> list[LineString]:
    """Straight lines stop short of a keep-out, and these cover what they leave beside it."""
    if barred.is_empty:
        return []
    return list(_lines_of(shapely.line_merge(barred.boundary.intersection(area.buffer(spacing_m / 2)))))


def _lines_of(shape: BaseGeometry) -> Iterator[LineString]:
    return (part for part in shapely.get_parts(shape) if isinstance(part, LineString) and part.length >= _SHORTEST_M)


def _in_order(lines: Sequence[LineString], start: Sequence[float] | None) -> list[LineString]:
    """On from each line's end to the nearest end of another, which is back and forth where lines lie side by side."""
    ends = np.array([complex(*line.coords[end]) for line in lines for end in (0, -1)])
    ordered: list[LineString] = []
    for _ in lines:
        index, backwards = divmod(0 if start is None else int(np.abs(ends - complex(*start)).argmin()), 2)
        ordered.append(lines[index].reverse() if backwards else lines[index])
        ends[2 * index : 2 * index + 2] = np.inf
        start = ordered[-1].coords[-1]
    return ordered
