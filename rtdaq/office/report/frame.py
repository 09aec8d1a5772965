"""A map's frame, and what any map draws in it."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import shapely
from markupsafe import Markup
from shapely.geometry.base import BaseGeometry

from rtdaq.arrays import Floats
from rtdaq.office.dig_list import Row
from rtdaq.office.report.drawing import path_data, png_address, ramp, svg, tag, ticks
from rtdaq.office.survey import Unresolved
from rtdaq.office.text import digits
from rtdaq.site.coverage import Gap
from rtdaq.site.known_items import HALO_M, Score
from rtdaq.site.shapes import polygons

Bounds = tuple[float, float, float, float]  # West, south, east, north.

_RISING = ((247, 250, 240), (205, 232, 190), (110, 195, 185), (45, 135, 190), (60, 60, 150), (120, 15, 100))
_DIVERGING = ((20, 60, 130), (100, 165, 210), (248, 248, 246), (240, 145, 105), (140, 10, 35))
_SHADES = 255
_LEFT, _BOTTOM, _TOP, _RIGHT = 62, 26, 6, 6
_NARROW, _WIDE, _TALLEST = 370, 1130, 600
_MOST_LABELS = 120


class Shades:
    """Linear in the noise and logarithmic above it, so that a faint item shows beside a large one."""

    def __init__(self, values: Floats) -> None:
        known = values[~np.isnan(values)] if not np.isnan(values).all() else np.zeros(1)
        self._signed = bool(known.min() < 0)
        self._peak = peak = float(np.abs(known).max()) or 1.0
        self._knee = max(2 * float(np.quantile(np.abs(known), 0.25)), peak / 1000)
        self._top = max(peak, 10 * self._knee)  # Empty ground stays pale.
        self.palette = ramp(_DIVERGING if self._signed else _RISING, np.linspace(0, 1, _SHADES))

    def share(self, values: Floats) -> Floats:
        share = np.arcsinh(values / self._knee) / math.asinh(self._top / self._knee)
        return np.asarray((share + 1) / 2 if self._signed else share)

    def index(self, values: Floats) -> np.ndarray:
        return np.asarray(1 + np.round(self.share(values).clip(0, 1) * (_SHADES - 1)))

    def marks(self) -> list[float]:
        powers = range(math.floor(math.log10(self._knee)), math.ceil(math.log10(self._top)) + 1)
        sizes = [size for power in powers for size in (10.0**power, 3 * 10.0**power) if self._knee <= size <= self._top]
        if self._signed:
            sizes = [size for size in sizes if f"{size:e}"[0] == "1" and size > 1.5 * self._knee]
        return [*(-size for size in reversed(sizes) if self._signed), 0.0, *sizes]


class EvenShades(Shades):
    """From 0 to the largest value, in even steps."""

    def share(self, values: Floats) -> Floats:
        return values / self._peak

    def marks(self) -> list[float]:
        return list(ticks(0, self._peak, 6).tolist())


class Frame:
    """North up, with the same scale both ways."""

    def __init__(self, bounds: Bounds, swath_m: float) -> None:
        corners = np.reshape(bounds, (2, 2))
        size_m, self._middle = corners[1] - corners[0], corners.mean(axis=0)
        self.side_by_side = bool(size_m[1] > 0.9 * size_m[0] and size_m[0] < 60 * swath_m)
        self._width = _NARROW if self.side_by_side else _WIDE
        inner = self._width - _LEFT - _RIGHT
        self._scale = float(min(inner / size_m[0], _TALLEST / size_m[1]))
        self._box = np.array([inner, max(size_m[1] * self._scale, 120.0)])

    def pixels(self, places: Floats) -> Floats:
        """Within the frame."""
        return np.asarray((places - self._middle) * (self._scale, -self._scale) + self._box / 2)

    def gridded(
        self, title: str, values: Floats, bounds: Bounds, shades: Shades, unit: str, marks: Sequence[Markup]
    ) -> Markup:
        """The `values` have north in their first row, and NaN where they are unknown."""
        (x, bottom), (right, y) = self.pixels(np.reshape(bounds, (2, 2)))
        address = png_address(np.where(np.isnan(values), 0, shades.index(np.nan_to_num(values))), shades.palette)
        image = tag("image", href=address, x=x, y=y, width=right - x, height=bottom - y, preserveAspectRatio="none")
        return self.around(title, [image, *marks], list(self._colour_bar(shades, unit)))

    def around(self, title: str, parts: Sequence[Markup], legend: Sequence[Markup] = ()) -> Markup:
        width, height = self._box.tolist()
        least, most = self._middle - self._box / 2 / self._scale, self._middle + self._box / 2 / self._scale
        rules, numbers = [], []
        for easting in ticks(least[0], most[0], width / 75):
            x = float(self.pixels(np.array([easting, 0]))[0])
            rules.append(f"M{x:.1f},0v{height:.1f}")
            if x < width - 18:
                numbers.append(tag("text", f"{easting:.10g}", x=_LEFT + x, y=_TOP + height + 16, kind="tick middle"))
        for northing in ticks(least[1], most[1], height / 60):
            y = float(self.pixels(np.array([0, northing]))[1])
            rules.append(f"M0,{y:.1f}h{width:.1f}")
            numbers.append(tag("text", f"{northing:.10g}", x=_LEFT - 5, y=_TOP + y + 4, kind="tick end"))
        size = {"x": _LEFT, "y": _TOP, "width": width, "height": height}
        inside = tag("svg", tag("path", d="".join(rules), kind="rule"), *parts, **size)
        whole = [inside, tag("rect", kind="frame", **size), *numbers, *legend]
        return svg(self._width, _TOP + height + _BOTTOM + 34 * bool(legend), title, whole)

    def area(self, shape: BaseGeometry, kind: str) -> Markup:
        rings = shapely.get_rings(polygons(shape.simplify(0.2 / self._scale)) or [shapely.Polygon()])
        return tag("path", d=path_data(self.pixels(shapely.get_coordinates(ring)) for ring in rings), kind=kind)

    def gaps(self, gaps: Sequence[Gap]) -> list[Markup]:
        """Numbered as in their table."""
        places = self.pixels(np.reshape([gap.place for gap in gaps[:_MOST_LABELS]], (-1, 2))).tolist()
        names = (label(f"G{number}", x, y + 4) for number, (x, y) in enumerate(places, 1))
        return [self.area(shapely.MultiPolygon([gap.shape for gap in gaps]), "hole"), *names]

    def marks(self, targets: Sequence[Row], unresolved: Sequence[Unresolved], scores: Sequence[Score]) -> list[Markup]:
        crosses = (self._target(row, len(targets) <= _MOST_LABELS) for row in targets)
        return [*map(self._diamond, unresolved), *map(self._item, scores), *crosses]

    def _target(self, row: Row, labelled: bool) -> Markup:
        x, y = self.pixels(np.array([row["easting_m"], row["northing_m"]])).tolist()
        arm, kind = 4 if labelled else 2, "target dug" if row.get("dig_kind") else "target"
        cross = f"M{x - arm:.1f},{y:.1f}h{2 * arm}M{x:.1f},{y - arm:.1f}v{2 * arm}"
        parts = [
            tag("title", f"{row['rank']}: {row['id']}"),
            *(tag("path", d=cross, kind=k) for k in (*["glow"] * labelled, kind)),  # In a crowd, glows hide.
        ]
        return tag("g", *parts, *[label(row["rank"], x + 11, y - 4)] * labelled)

    def _diamond(self, anomaly: Unresolved) -> Markup:
        x, y = self.pixels(np.array(anomaly.place)).tolist()
        title = tag("title", f"Unresolved {anomaly.id or 'anomaly'}")
        return tag("path", title, d=f"M{x:.1f},{y - 9:.1f}l9,9l-9,9l-9,-9Z", kind="diamond")

    def _item(self, score: Score) -> Markup:
        x, y = self.pixels(np.array([score.item.easting, score.item.northing])).tolist()
        kind = "item" if score.target else "item missed"
        return tag("circle", tag("title", score.item.name), cx=x, cy=y, r=max(HALO_M * self._scale, 4.0), kind=kind)

    def _colour_bar(self, shades: Shades, unit: str) -> Iterator[Markup]:
        y, width = _TOP + float(self._box[1]) + _BOTTOM + 4, _NARROW - _LEFT - _RIGHT - 12
        address = png_address(np.arange(1, _SHADES + 1)[None], shades.palette)
        yield tag("image", href=address, x=_LEFT, y=y, width=width, height=10, preserveAspectRatio="none")
        yield tag("text", unit, x=_LEFT - 5, y=y + 9, kind="tick end")
        reached = -math.inf
        for value in shades.marks():
            x = _LEFT + width * float(shades.share(np.array(value)))
            if x > reached + 34:
                reached = x
                yield tag("path", d=f"M{x:.1f},{y + 10:.1f}v3", kind="frame")
                yield tag("text", digits(value), x=x, y=y + 25, kind="tick middle")


def label(text: object, x: float, y: float) -> Markup:
    return tag("text", str(text), x=x, y=y, kind="label middle")
