"""How deep we looked: the depth to which an item would have been detected. It never says that ground is safe."""

import hashlib
import math
import secrets
from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from rtdaq.arrays import Floats, Integers
from rtdaq.office.batch import Outcome, Progress, run_all, silent
from rtdaq.site.coverage import Coverage
from rtdaq.site.depth_item import amounts_of
from rtdaq.site.engines import engine_of
from rtdaq.site.shapes import within
from rtdaq.site.site import Bounds, Site, SiteRun
from rtdaq.tracking.classify.library import Entry
from rtdaq.tracking.survey.detection import detection_depths

CELL_M = 0.25
CACHE = "cache"  # A folder in the site's, which may be deleted at any time.
CAUTION = "An item may lie deeper than this, or be smaller. No ground is safe for being on this map."

_CACHE_VERSION = 1
_MOST_CELLS = 2000  # Along a side of a raster.


@dataclass(frozen=True)
class Raster:
    """North is in the first row, and NaN is ground that was not looked at."""

    west: float
    north: float
    cell_m: float
    depths_m: Floats

    @property
    def bounds(self) -> Bounds:
        rows, columns = self.depths_m.shape
        return self.west, self.north - rows * self.cell_m, self.west + columns * self.cell_m, self.north


@dataclass(frozen=True)
class DepthMap:
    """Of the item's centre below the ground, in its worst orientation. 0 means that it could be missed at any depth."""

    item: str
    places: Floats  # (n, 2): the middles of the cells that lie on covered ground, inside any boundary.
    depths_m: Floats
    unmapped_m2: float = 0.0  # Covered only by runs that were left out, or that kept no raw data.

    def at(self, places: Floats) -> Floats:
        """NaN where nothing looked."""
        known = dict(zip(map(tuple, _cells(self.places).tolist()), self.depths_m.tolist(), strict=True))
        return np.array([known.get(tuple(cell), math.nan) for cell in _cells(places).tolist()])

    def shallower_m2(self, depth_m: float) -> float:
        """Of the covered ground: how much is not known to have been looked at this deep."""
        return int((self.depths_m < depth_m).sum()) * CELL_M**2 + self.unmapped_m2

    def summary(self) -> dict[str, Any]:
        shares = {"least_m": 0.0, "reached_on_95_percent_m": 0.05, "median_m": 0.5, "most_m": 1.0}
        looked = len(self.depths_m)
        depths = {key: _floored(np.quantile(self.depths_m, at)) if looked else None for key, at in shares.items()}
        return {"item": self.item, "area_m2": looked * CELL_M**2, "unmapped_m2": self.unmapped_m2, **depths}

    def raster(self) -> Raster | None:
        """A large site's has larger cells, each with the least depth that it holds."""
        if not len(cells := _cells(self.places)):
            return None
        side = math.ceil((np.ptp(cells, axis=0).max() + 1) / _MOST_CELLS)
        east, north = (cells // side).T
        depths_m = np.full((np.ptp(north) + 1, np.ptp(east) + 1), np.nan)
        np.fmin.at(depths_m, (north.max() - north, east - east.min()), self.depths_m)
        cell_m = side * CELL_M
        return Raster(float(east.min() * cell_m), float((north.max() + 1) * cell_m), cell_m, depths_m)


def depth_map(
    site: Site,
    item: Entry,
    *,
    instrument: str | None = None,
    left_out: Container[int] = (),
    jobs: int = 1,
    cluster: str | None = None,
    progress: Progress = silent,
) -> DepthMap:
    """Each place has the greatest depth that any one run reached there. `left_out` are runs' numbers."""
    with site.reading():
        boundary, swaths = site.boundary, list(site.swaths())
        held = site.db.execute("SELECT DISTINCT run, device FROM soundings").fetchall()
    used = {(run, device) for run, device in held if run not in left_out and instrument in (None, device)}
    coverage = Coverage(boundary, (each.swaths for each in swaths if (each.run, each.device) in used))
    unmapped_m2 = 0.0
    if any((each.run, each.device) not in used for each in swaths):
        unmapped_m2 = Coverage(boundary, (each.swaths for each in swaths)).covered_m2() - coverage.covered_m2()
    names = [site.folder / str(run) for run in sorted({run for run, _ in used})]
    parts: list[tuple[Integers, Floats]] = [(np.zeros((0, 2), np.int64), np.zeros(0))]
    for outcome in run_all(_RunDepths(item, instrument), names, jobs, cluster, progress) if names else ():
        if outcome.error:
            raise outcome.error
        parts += outcome.details.values()  # type: ignore[arg-type]
    cells, which = np.unique(np.concatenate([cells for cells, _ in parts]), axis=0, return_inverse=True)
    deepest_m, places = np.zeros(len(cells)), (cells + 0.5) * CELL_M
    np.maximum.at(deepest_m, which.ravel(), np.concatenate([depths_m for _, depths_m in parts]))
    # Readings that are unsound or poorly placed cover nothing, however deep they may have seen.
    looked = within(coverage.covered(), places)
    if coverage.boundary:
        looked &= coverage.boundary.contains(places)
    return DepthMap(item.name, places[looked], deepest_m[looked], max(unmapped_m2, 0.0))


@dataclass(frozen=True)
class _RunDepths:
    """A job for `batch.run_all`. It needs no recording, so a run goes by the site's folder and its number there."""

    item: Entry
    instrument: str | None

    def __call__(self, name: Path, progress: Progress = silent) -> Outcome:
        with Site(name.parent) as site, site.reading():
            run = site.run(int(name.name))
            assert run
            devices = (each for each in site.devices(run.number) if self.instrument in (None, each))
            return Outcome(name, details={device: self._kept(site, run, device, progress) for device in devices})

    def _kept(self, site: Site, run: SiteRun, device: str, progress: Progress) -> tuple[Integers, Floats]:
        """A season takes as long to work out as to replay, so each run's cells are kept until the run changes."""
        key = hashlib.sha256(repr((run.name, device, self.item)).encode()).hexdigest()[:24]
        path = site.folder / CACHE / f"depth-{key}.npz"
        query = "SELECT total(count), max(number) FROM soundings WHERE run = ? AND device = ?"
        held = tuple(site.db.execute(query, (run.number, device)).fetchone())
        stamp = repr((_CACHE_VERSION, version("rtdaq"), site.fact("uid"), held))
        with suppress(OSError, ValueError, KeyError, EOFError, BadZipFile), path.open("rb") as file:
            if (kept := np.load(file))["stamp"] == stamp:
                return kept["cells"], kept["depths_m"]
        if (soundings := site.soundings(run.number, device)) is None:
            return np.zeros((0, 2), np.int64), np.zeros(0)
        engine, doing = engine_of(site, run.number, device), f"run {run.number}: how deep {device} looked"
        amounts = amounts_of(self.item, run.config.instruments[device], engine.model, soundings)
        cells, depths_m = detection_depths(engine, soundings, amounts, CELL_M, lambda share: progress(doing, share))
        draft = path.with_name(f".{secrets.token_hex(4)}.npz")
        with suppress(OSError):  # A site on a full or read-only disk still has its map.
            path.parent.mkdir(exist_ok=True)
            try:
                np.savez_compressed(draft, stamp=stamp, cells=cells, depths_m=depths_m)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
        return cells, depths_m


def _cells(places: Floats) -> Integers:
    return np.floor(places / CELL_M).astype(np.int64)


def _floored(depth_m: float) -> float:
    """To the centimetre, and never deeper."""
    return math.floor(100 * depth_m) / 100
