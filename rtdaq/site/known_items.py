"""A list of items that are known to be there, and how many of them the targets found."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rtdaq.arrays import Floats
from rtdaq.errors import InputError
from rtdaq.files.table import LIMIT_BYTES, Table, read_table
from rtdaq.files.text import read_text
from rtdaq.office.grid_unit import GridUnit
from rtdaq.qc.settings import QcSettings
from rtdaq.site.site import Site
from rtdaq.timing.projection import Projection, check_grid

Row = dict[str, Any]  # A target, with `easting_m` and `northing_m`.

HALO_M = 0.5

_UNITS = ("", "_m", " (m)", " [m]")
_FEET = ("_ft", " (ft)", " [ft]")
_FOOT_M = 0.3048
_NAMES = ("name", "id", "item")
_COORDINATE_LIMIT_M = 1e9


class Item(NamedTuple):
    name: str
    easting: float
    northing: float
    depth_m: float | None
    epsg: int | None = None  # The simulator's own grid, which need not be the run's.


class Score(NamedTuple):
    item: Item
    target: Row | None  # The nearest, if it is within the halo.
    offset_m: float | None  # To the nearest target, however far.

    @property
    def depth_error_m(self) -> float | None:
        found_m = self.target["depth_m"] if self.target else None
        return None if found_m is None or self.item.depth_m is None else float(found_m - self.item.depth_m)


def read_items(path: Path) -> list[Item]:
    """From a table with `easting` and `northing`, or from the simulator's truth.json."""
    if path.suffix.casefold() == ".json":
        return _from_truth(path)
    table, unit = columns_of(path, (*_NAMES, *("depth" + each for each in _UNITS))), _unit(path)
    eastings, northings = (table.numbers(name + unit, allow_empty=False) for name in ("easting", "northing"))
    if (wild := np.maximum(np.abs(eastings), np.abs(northings)) > _COORDINATE_LIMIT_M).any():
        raise InputError(f"{table.where(int(wild.argmax()))}: that is no position in metres")
    depths = next((table.numbers("depth" + each) for each in _UNITS if "depth" + each in table), eastings * math.nan)
    names = next((table.texts(name) for name in _NAMES if name in table), [""] * len(table))
    rows = enumerate(zip(names, eastings.tolist(), northings.tolist(), depths.tolist(), strict=True), 1)
    items = [Item(name or str(number), e, n, None if math.isnan(d) else d) for number, (name, e, n, d) in rows]
    # A spreadsheet may end in a row of totals.
    totals = len(items) > 2 and np.allclose(places_of(items[:-1]).sum(axis=0), items[-1][1:3], rtol=1e-6, atol=0)
    return items[:-1] if totals and items[-1].name.casefold().startswith(("total", "sum")) else items


def unit_of(path: Path) -> str:
    """Of the list's eastings and northings: "m", "ft", or "" for the grid's own."""
    return "m" if path.suffix.casefold() == ".json" else _unit(path).strip(" _()[]")


def in_metres(items: Sequence[Item], unit: str, grid: GridUnit) -> list[Item]:
    factor = {"m": 1.0, "ft": grid.metres if "foot" in grid.name else _FOOT_M}.get(unit, grid.metres)
    return [item._replace(easting=factor * item.easting, northing=factor * item.northing) for item in items]


def on_grid(items: Sequence[Item], epsg: int | None, datum_epsg: int) -> list[Item]:
    """Those that name another grid go the way that the simulated receiver's fixes went."""
    if not items or not epsg or not (own := items[0].epsg) or own == epsg:
        return list(items)
    check_grid("the items' epsg", own)
    source, target, moved = Projection(own), Projection(epsg, datum_epsg), []
    for item in items:
        place = source.geographic(item.easting, item.northing)
        easting, northing = (target.grid(*place) if place else None) or item[1:3]
        moved.append(item._replace(easting=easting, northing=northing, epsg=epsg))
    return moved


def on_site(items: Sequence[Item], unit: str, site: Site) -> list[Item]:
    return on_grid(in_metres(items, unit, GridUnit.of(site.epsg)), site.epsg, datum_of(site))


def datum_of(site: Site) -> int:
    """That of the receiver on the latest run that was recorded on the site's own grid; 0 if none was set."""
    return next((run.config.gps.datum_epsg for run in reversed(site.runs()) if run.epsg == site.epsg), 0)


def within_limits(deviation: float, offset_m: float | None, qc: QcSettings) -> bool:
    """For a known item's response, as a share of its reference, and for its place if it has one."""
    return abs(deviation) <= qc.test_tolerance and (offset_m is None or offset_m <= qc.test_offset_m)


def score(items: Sequence[Item], targets: Sequence[Row]) -> list[Score]:
    """As at the standard test sites, any target within the halo detects an item."""
    if not targets or not items:
        return [Score(item, None, None) for item in items]
    offsets_m, nearest = KDTree([(row["easting_m"], row["northing_m"]) for row in targets]).query(places_of(items))
    found = zip(items, offsets_m.tolist(), nearest.tolist(), strict=True)
    return [Score(item, targets[index] if offset_m <= HALO_M else None, offset_m) for item, offset_m, index in found]


def unmatched(items: Sequence[Item], targets: Sequence[Row]) -> int:
    """The number of targets in no item's halo."""
    if not targets or not items:
        return len(targets)
    offsets_m, _ = KDTree(places_of(items)).query([(row["easting_m"], row["northing_m"]) for row in targets])
    return int((offsets_m > HALO_M).sum())


def places_of(items: Sequence[Item]) -> Floats:
    return np.array([(item.easting, item.northing) for item in items], float).reshape(-1, 2)


def columns_of(path: Path, names: Sequence[str]) -> Table:
    """Further columns of a list, where it has them."""
    return read_table(path, [name + _unit(path) for name in ("easting", "northing")], names)


def _unit(path: Path) -> str:
    """Whichever way of writing it the header has."""
    text = "".join(read_text(path, LIMIT_BYTES)[:100_000].casefold().split()).replace("_", "")
    return next((unit for unit in (*_UNITS[1:], *_FEET) if "northing" + unit.lstrip(" _") in text), "")


def _from_truth(path: Path) -> list[Item]:
    try:
        truth = json.loads(read_text(path, LIMIT_BYTES))
        if truth["version"] != 1:
            raise InputError(f"{path} has version {truth['version']!r:.20}, and this rtdaq reads version 1 only")
        items = [
            Item(
                f"{each['kind']} {each['number']}",
                float(each["easting"]),
                float(each["northing"]),
                float(each["depth"]),
                int(truth.get("epsg") or 0) or None,
            )
            for each in truth["targets"]
        ]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"{path} is not a truth.json from `rtdaq simulate`; give other lists as CSV") from None
    if not (np.abs(places_of(items)) <= _COORDINATE_LIMIT_M).all():
        raise InputError(f"{path} has an item with no position in metres")
    return items
