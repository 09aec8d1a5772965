"""The maps of a site: its coverage and targets, and how deep it was looked at."""

from collections.abc import Sequence

import shapely
from markupsafe import Markup
from shapely.geometry.base import BaseGeometry

from rtdaq.office.report.frame import EvenShades, Frame
from rtdaq.office.site_records import SiteRecords, places_in
from rtdaq.office.survey import Unresolved
from rtdaq.site.depth import Raster
from rtdaq.site.known_items import Score

_MARGIN = 0.04  # Of the longer side.


class SiteMaps:
    def __init__(self, records: SiteRecords, unresolved: Sequence[Unresolved], shown: BaseGeometry) -> None:
        self._records, self._unresolved = records, unresolved
        west, south, east, north = shown.bounds
        margin_m = max(_MARGIN * max(east - west, north - south), 0.5)
        self._frame = Frame((west - margin_m, south - margin_m, east + margin_m, north + margin_m), 1.0)
        self.side_by_side = self._frame.side_by_side

    @classmethod
    def of(cls, records: SiteRecords, unresolved: Sequence[Unresolved]) -> "SiteMaps | None":
        """Around the boundary and the targets, so that the way to the site does not shrink them to a dot."""
        boundary = records.coverage.boundary
        rows = [row for row in records.rows if row["id"] not in records.strip_targets]
        ground = boundary.outline if boundary else records.coverage.covered()
        shown = shapely.GeometryCollection([ground, shapely.MultiPoint(places_in(rows))])
        return None if shown.is_empty else cls(records, unresolved, shown)

    def coverage(self) -> Markup:
        frame, records = self._frame, self._records
        covered = frame.area(records.coverage.covered(), "covered")
        return frame.around("Coverage", [covered, *self._boundary(), *frame.gaps(records.gaps)])

    def targets(self, scores: Sequence[Score]) -> Markup:
        marks = self._frame.marks(self._records.rows, self._unresolved, scores)
        return self._frame.around("Targets", [*self._boundary(), *marks])

    def depth(self, raster: Raster) -> Markup:
        marks, shades = [*self._boundary(), *self._frame.gaps(self._records.gaps)], EvenShades(raster.depths_m)
        return self._frame.gridded("Depth of detection", raster.depths_m, raster.bounds, shades, "m", marks)

    def _boundary(self) -> list[Markup]:
        boundary, frame = self._records.coverage.boundary, self._frame
        return (
            [frame.area(boundary.keep_outs, "keep-out"), frame.area(boundary.outline, "boundary")] if boundary else []
        )
