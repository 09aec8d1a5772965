"""The three maps of an instrument: its signal, its paths and its coverage."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from markupsafe import Markup

from rtdaq.arrays import Floats, Mask
from rtdaq.office.dig_list import Row
from rtdaq.office.report.drawing import path_data, png_address, ramp, svg, tag, ticks
from rtdaq.office.report.ground import Ground
from rtdaq.office.report.inspection import Inspection, runs_of
from rtdaq.office.report.known_items import HALO_M, Score
from rtdaq.office.survey import DataGap, Unresolved
from rtdaq.office.text import digits

_RISING = ((247, 250, 240), (205, 232, 190), (110, 195, 185), (45, 135, 190), (60, 60, 150), (120, 15, 100))
_DIVERGING = ((20, 60, 130), (100, 165, 210), (248, 248, 246), (240, 145, 105), (140, 10, 35))
_COVERED, _HOLE = (200, 222, 208), (200, 30, 30)
_SHADES = 255
_LEFT, _BOTTOM, _TOP, _RIGHT = 62, 26, 6, 6
_NARROW, _WIDE, _TALLEST = 370, 1130, 600
_MOST_LABELS = 120


class Maps:
    """All on one frame, north up, with the same scale both ways."""

    def __init__(self, seen: Inspection, ground: Ground, unresolved: Sequence[Unresolved]) -> None:
        self._seen, self._ground, self._unresolved = seen, ground, unresolved
        size_m = np.array([ground.east - ground.west, ground.north - ground.south])
        self.side_by_side = bool(size_m[1] > 0.9 * size_m[0] and size_m[0] < 60 * seen.swath_m)
        self._width = _NARROW if self.side_by_side else _WIDE
        inner = self._width - _LEFT - _RIGHT
        self._scale = float(min(inner / size_m[0], _TALLEST / size_m[1]))
        self._box = np.array([inner, max(size_m[1] * self._scale, 120.0)])
        self._middle = np.array([ground.west + ground.east, ground.south + ground.north]) / 2

    def signal(self, targets: Sequence[Row], scores: Sequence[Score]) -> Markup:
        return self._gridded("Gridded signal", self._ground.signal(), self._seen.kind.unit, targets, scores)

    def gradient(self, ground: Ground, targets: Sequence[Row]) -> Markup:
        """Less its median, which is mostly the offset between the sensors."""
        values = ground.signal()
        level = 0.0 if np.isnan(values).all() else np.nanmedian(values)
        return self._gridded("Vertical gradient", values - level, "nT/m", targets, ())

    def _gridded(
        self, label: str, values: Floats, unit: str, targets: Sequence[Row], scores: Sequence[Score]
    ) -> Markup:
        shades = _Shades(values)
        image = self._image(np.where(np.isnan(values), 0, shades.index(np.nan_to_num(values))), shades.palette)
        marks = [*map(self._item, scores), *(self._target(row, len(targets) <= _MOST_LABELS) for row in targets)]
        return self._frame(
            label, [image, *map(self._diamond, self._unresolved), *marks], list(self._colour_bar(shades, unit))
        )

    def paths(self, gaps: Sequence[DataGap]) -> Markup:
        seen = self._seen
        parts = [self._track(seen.placed, "between"), self._track(seen.placed & seen.judged, "line")]
        parts += [self._track(seen.placed & seen.poor_fix, "poor"), *self._outages(gaps)]
        taken: list[Floats] = []
        for line in seen.lines if seen.has_lines else ():
            if line.ends is not None and line.length_m:
                start, end = self._pixels(line.ends)
                place = start - 10 * (end - start) / math.dist(start, end)
                if all(math.dist(place, other) > 7 * len(str(line.stretch.number)) + 3 for other in taken[-20:]):
                    taken.append(place)
                    parts.append(_label(line.stretch.number, place[0], place[1] + 4))
        return self._frame("Line paths", parts)

    def coverage(self) -> Markup:
        seen, ground = self._seen, self._ground
        cells = np.where(seen.hole_mask, 2, ground.painted(ground.coverage.covered()))
        parts = [self._image(cells, np.array([_COVERED, _HOLE])), self._track(seen.placed & seen.judged, "faint")]
        for pair in seen.spacing.too_wide if seen.spacing else ():
            parts.append(tag("path", d=path_data([self._pixels(pair.corners)]) + "Z", kind="skipped"))
        for number, hole in enumerate(seen.holes[:_MOST_LABELS], 1):
            x, y = self._pixels(np.reshape(hole.box, (2, 2))).mean(axis=0)
            parts.append(_label(f"G{number}", x, y + 4))
        return self._frame("Coverage", parts)

    def _pixels(self, places: Floats) -> Floats:
        """Within the frame."""
        return np.asarray((places - self._middle) * (self._scale, -self._scale) + self._box / 2)

    def _frame(self, label: str, parts: Sequence[Markup], legend: Sequence[Markup] = ()) -> Markup:
        width, height = self._box.tolist()
        least, most = self._middle - self._box / 2 / self._scale, self._middle + self._box / 2 / self._scale
        rules, numbers = [], []
        for easting in ticks(least[0], most[0], width / 75):
            x = float(self._pixels(np.array([easting, 0]))[0])
            rules.append(f"M{x:.1f},0v{height:.1f}")
            if x < width - 18:
                numbers.append(tag("text", f"{easting:.10g}", x=_LEFT + x, y=_TOP + height + 16, kind="tick middle"))
        for northing in ticks(least[1], most[1], height / 60):
            y = float(self._pixels(np.array([0, northing]))[1])
            rules.append(f"M0,{y:.1f}h{width:.1f}")
            numbers.append(tag("text", f"{northing:.10g}", x=_LEFT - 5, y=_TOP + y + 4, kind="tick end"))
        size = {"x": _LEFT, "y": _TOP, "width": width, "height": height}
        inside = tag("svg", tag("path", d="".join(rules), kind="rule"), *parts, **size)
        whole = [inside, tag("rect", kind="frame", **size), *numbers, *legend]
        return svg(self._width, _TOP + height + _BOTTOM + 34 * bool(legend), label, whole)

    def _image(self, indices: np.ndarray, palette: np.ndarray) -> Markup:
        ground = self._ground
        (x, y), (right, bottom) = self._pixels(np.array([(ground.west, ground.north), (ground.east, ground.south)]))
        address = png_address(indices, palette)
        return tag("image", href=address, x=x, y=y, width=right - x, height=bottom - y, preserveAspectRatio="none")

    def _track(self, chosen: Mask, kind: str) -> Markup:
        series = self._seen.series
        pieces = []
        for start, stop in runs_of(chosen):
            pauses = np.flatnonzero(np.diff(series.seconds[start:stop]) > 1.0) + 1
            pieces += np.split(self._pixels(series.places[start:stop]), pauses)
        return tag("path", d=path_data(pieces), kind=f"track {kind}")

    def _outages(self, gaps: Sequence[DataGap]) -> Iterator[Markup]:
        """A straight dash across each stretch with no readings, or none with a position."""
        seen = self._seen
        seconds, places = seen.series.seconds[seen.placed], seen.series.places[seen.placed]
        starts_s = [gap.start_s + gap.seconds / 2 for gap in gaps if gap.device == seen.device]
        starts_s += [seen.series.seconds[start] for start, _ in runs_of(seen.bad_fix & ~seen.placed)]
        for after in seconds.searchsorted(starts_s).tolist():
            yield tag("path", d=path_data([self._pixels(places[max(after - 1, 0) : after + 1])]), kind="track outage")

    def _target(self, row: Row, labelled: bool) -> Markup:
        x, y = self._pixels(np.array([row["easting_m"], row["northing_m"]])).tolist()
        arm = 4 if labelled else 2
        cross = f"M{x - arm:.1f},{y:.1f}h{2 * arm}M{x:.1f},{y - arm:.1f}v{2 * arm}"
        parts = [
            tag("title", f"{row['rank']}: {row['id']}"),
            *(tag("path", d=cross, kind=k) for k in ("glow", "target")),
        ]
        return tag("g", *parts, *[_label(row["rank"], x + 11, y - 4)] * labelled)

    def _diamond(self, anomaly: Unresolved) -> Markup:
        x, y = self._pixels(np.array(anomaly.place)).tolist()
        title = tag("title", f"Unresolved {anomaly.id or 'anomaly'}")
        return tag("path", title, d=f"M{x:.1f},{y - 9:.1f}l9,9l-9,9l-9,-9Z", kind="diamond")

    def _item(self, score: Score) -> Markup:
        x, y = self._pixels(np.array([score.item.easting, score.item.northing])).tolist()
        kind = "item" if score.target else "item missed"
        return tag("circle", tag("title", score.item.name), cx=x, cy=y, r=max(HALO_M * self._scale, 4.0), kind=kind)

    def _colour_bar(self, shades: "_Shades", unit: str) -> Iterator[Markup]:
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


class _Shades:
    """Linear in the noise and logarithmic above it, so that a faint item shows beside a large one."""

    def __init__(self, values: Floats) -> None:
        known = values[~np.isnan(values)] if not np.isnan(values).all() else np.zeros(1)
        self._signed = bool(known.min() < 0)
        peak = float(np.abs(known).max()) or 1.0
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


def _label(text: object, x: float, y: float) -> Markup:
    return tag("text", str(text), x=x, y=y, kind="label middle")
