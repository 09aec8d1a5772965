"""The three maps of an instrument in one run: its signal, its paths and its coverage."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from markupsafe import Markup

from rtdaq.arrays import Floats, Mask
from rtdaq.office.dig_list import Row
from rtdaq.office.report.drawing import path_data, tag
from rtdaq.office.report.frame import Frame, Shades, label
from rtdaq.office.report.ground import Ground
from rtdaq.office.report.inspection import Inspection, runs_of
from rtdaq.office.survey import DataGap, Unresolved
from rtdaq.site.known_items import Score


class Maps:
    def __init__(self, seen: Inspection, ground: Ground, unresolved: Sequence[Unresolved]) -> None:
        self._seen, self._ground, self._unresolved = seen, ground, unresolved
        self._frame = Frame(ground.bounds, seen.swath_m)
        self.side_by_side = self._frame.side_by_side

    def signal(self, targets: Sequence[Row], scores: Sequence[Score]) -> Markup:
        return self._gridded("Gridded signal", self._ground.signal(), self._seen.kind.unit, targets, scores)

    def gradient(self, ground: Ground, targets: Sequence[Row]) -> Markup:
        """Less its median, which is mostly the offset between the sensors."""
        values = ground.signal()
        level = 0.0 if np.isnan(values).all() else np.nanmedian(values)
        return self._gridded("Vertical gradient", values - level, "nT/m", targets, ())

    def _gridded(
        self, title: str, values: Floats, unit: str, targets: Sequence[Row], scores: Sequence[Score]
    ) -> Markup:
        marks = self._frame.marks(targets, self._unresolved, scores)
        return self._frame.gridded(title, values, self._ground.bounds, Shades(values), unit, marks)

    def paths(self, gaps: Sequence[DataGap]) -> Markup:
        seen = self._seen
        parts = [self._track(seen.placed, "between"), self._track(seen.placed & seen.judged, "line")]
        parts += [self._track(seen.placed & seen.poor_fix, "poor"), *self._outages(gaps)]
        taken: list[Floats] = []
        for line in seen.lines if seen.has_lines else ():
            if line.ends is not None and line.length_m:
                start, end = self._frame.pixels(line.ends)
                place = start - 10 * (end - start) / math.dist(start, end)
                if all(math.dist(place, other) > 7 * len(str(line.stretch.number)) + 3 for other in taken[-20:]):
                    taken.append(place)
                    parts.append(label(line.stretch.number, place[0], place[1] + 4))
        return self._frame.around("Line paths", parts)

    def coverage(self) -> Markup:
        seen, frame = self._seen, self._frame
        parts = [frame.area(seen.coverage.covered(), "covered"), self._track(seen.placed & seen.judged, "faint")]
        for pair in seen.spacing.too_wide if seen.spacing else ():
            parts.append(tag("path", d=path_data([frame.pixels(pair.corners)]) + "Z", kind="skipped"))
        return frame.around("Coverage", [*parts, *frame.gaps(seen.holes)])

    def _track(self, chosen: Mask, kind: str) -> Markup:
        series = self._seen.series
        pieces = []
        for start, stop in runs_of(chosen):
            pauses = np.flatnonzero(np.diff(series.seconds[start:stop]) > 1.0) + 1
            pieces += np.split(self._frame.pixels(series.places[start:stop]), pauses)
        return tag("path", d=path_data(pieces), kind=f"track {kind}")

    def _outages(self, gaps: Sequence[DataGap]) -> Iterator[Markup]:
        """A straight dash across each stretch with no readings, or none with a position."""
        seen = self._seen
        seconds, places = seen.series.seconds[seen.placed], seen.series.places[seen.placed]
        starts_s = [gap.start_s + gap.seconds / 2 for gap in gaps if gap.device == seen.device]
        starts_s += [seen.series.seconds[start] for start, _ in runs_of(seen.bad_fix & ~seen.placed)]
        for after in seconds.searchsorted(starts_s).tolist():
            yield tag(
                "path", d=path_data([self._frame.pixels(places[max(after - 1, 0) : after + 1])]), kind="track outage"
            )
