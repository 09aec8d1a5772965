"""What the map shows of the ground: its coverage, and what the site holds. This work is slow, and has a thread."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import shapely
from shapely import MultiPolygon, Polygon

from rtdaq.errors import RtdaqError
from rtdaq.qc.page import views
from rtdaq.qc.page.depth import depth_choices
from rtdaq.qc.page.layer import Frame
from rtdaq.site.boundary import Boundary
from rtdaq.site.coverage import TILE_M, Coverage, Gap, Tile
from rtdaq.site.known_items import HALO_M
from rtdaq.site.plan import long_axis_deg
from rtdaq.site.plan_store import new_plan, plan_number, stored_plan
from rtdaq.site.shapes import polygons
from rtdaq.site.site import Site
from rtdaq.site.steering import Steering
from rtdaq.site.strip import strip_items
from rtdaq.site.swaths import Swaths

SITE = ""  # In place of an instrument's name: on a site, all instruments cover the ground together.

_TILES_PER_UPDATE = 200
_COUNTING_SHARE = 0.1  # Of the time, at most, goes to counting the gaps.
_MOST_GAPS = 50
_TOLERANCE_M = 0.01


@dataclass
class Update:
    """What has changed."""

    tiles: dict[str, Frame] = field(default_factory=dict)  # By instrument, or `SITE`.
    gaps: dict[str, Frame] = field(default_factory=dict)
    site: Frame | None = None
    targets: list[Frame] = field(default_factory=list)
    steering: Steering | None = None
    replanned: bool = False


class Ground:
    """For one thread at a time."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._coverages: dict[str, Coverage] = {SITE: Coverage()} if folder else {}
        self._uncounted: set[str] = set()
        self._count_at_s = -math.inf
        self._revision: int | None = None
        self._last_swaths = self._plan = 0
        self._about: Frame | None = None

    def update(self, swaths: Sequence[tuple[str, Swaths]]) -> Update:
        """Takes what each instrument has covered since the last call."""
        update = Update()
        if self.folder:
            self._from_site(self.folder, update)
        for device, new in swaths:
            if not (new.covered.is_empty and new.lines.is_empty):
                self._coverages.setdefault(SITE if self.folder else device, Coverage()).add(new)
        for name, coverage in self._coverages.items():
            if changes := list(coverage.changes(_TILES_PER_UPDATE)):
                update.tiles[name] = dict(_packed(*change, coverage.smallest_gap_m2) for change in changes)
                self._uncounted.add(name)
        if (started_s := time.monotonic()) >= self._count_at_s:
            update.gaps = {name: _summary(self._coverages[name]) for name in self._uncounted}
            self._uncounted.clear()
            self._count_at_s = started_s + (time.monotonic() - started_s) / _COUNTING_SHARE
        return update

    def plan(
        self, heading_deg: float | None, spacing_m: float | None, fill: bool, start: tuple[float, float] | None
    ) -> str:
        """Gaps are as the page shows them, which may be a few seconds ahead of the site."""
        if self.folder is None:
            raise RtdaqError("a plan needs a site: start the daemon with --site")
        with Site(self.folder) as site:
            coverage = self._coverages[SITE] if fill else None
            return f"Planned {new_plan(site, heading_deg, spacing_m, None, fill=coverage, start=start)}"

    def _from_site(self, folder: Path, update: Update) -> None:
        try:
            with Site(folder) as site, site.reading():
                if site.revision != self._revision:
                    self._read(site, update)
                    self._revision = site.revision
        except RtdaqError as error:
            self._revision = None
            about = {"trouble": f"The site cannot be read: {error}"}
            self._about, update.site = about, about if about != self._about else None

    def _read(self, site: Site, update: Update) -> None:
        boundary, coverage = site.boundary, self._coverages[SITE]
        moved = boundary != coverage.boundary
        if moved:
            coverage = self._coverages[SITE] = coverage.within(boundary)
        if stored := list(site.swaths(after=self._last_swaths)):
            coverage.add(*(each.swaths for each in stored))
            self._last_swaths = stored[-1].number
        strip = [(each.item.easting, each.item.northing, HALO_M) for each in strip_items(site)]
        if moved or self._revision is None or strip != (self._about or {}).get("strip"):
            outline = _outline(boundary) if boundary else {}
            self._about = update.site = {"depth": depth_choices(site), "strip": strip, **outline}
        update.targets = list(map(views.target, site.targets(since=self._revision or 0)))
        if moved or plan_number(site) != self._plan:
            self._plan, plan = plan_number(site), stored_plan(site)
            update.steering, update.replanned = Steering(plan, coverage.gaps()) if plan else None, True


def _outline(boundary: Boundary) -> Frame:
    shapes = {"outline": boundary.outline, "keep_outs": boundary.keep_outs}
    rings = {name: [ring.round(3) for ring in _rings(polygons(shape))] for name, shape in shapes.items()}
    return {**rings, "bounds": boundary.outline.bounds, "heading_deg": round(long_axis_deg(boundary.outline), 1) % 180}


def _summary(coverage: Coverage) -> Frame:
    gaps: list[Gap] = coverage.gaps()
    return {
        "covered_share": coverage.covered_share,
        "count": len(gaps),
        "area_m2": math.fsum(gap.area_m2 for gap in gaps),
        "largest": [{"area_m2": gap.area_m2, "place": gap.place} for gap in gaps[:_MOST_GAPS]],
    }


def _packed(tile: Tile, covered: MultiPolygon, uncovered: MultiPolygon, smallest_m2: float) -> tuple[str, Frame]:
    """Rings of points from the tile's corner, each ended by a NaN. A sliver at its edge may be part of a gap."""
    corner = np.array(tile) * TILE_M
    inside = shapely.box(*(corner + _TOLERANCE_M), *(corner + TILE_M - _TOLERANCE_M))
    gaps = [part for part in polygons(uncovered) if part.area >= smallest_m2 or not inside.contains(part)]
    packed: Frame = {"corner": corner}
    for name, parts in (("covered", polygons(covered.simplify(_TOLERANCE_M))), ("gaps", gaps)):
        packed[name] = b"".join(views.packed(np.append(ring - corner, (np.nan, np.nan))) for ring in _rings(parts))
    return f"{tile[0]} {tile[1]}", packed


def _rings(parts: Sequence[Polygon]) -> list[np.ndarray]:
    return [shapely.get_coordinates(ring) for part in parts for ring in (part.exterior, *part.interiors)]
