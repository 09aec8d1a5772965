"""The verification strip: known items that are driven over at the start and the end of each day."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtdaq.errors import InputError
from rtdaq.instruments.profile import profile_names
from rtdaq.site.known_items import HALO_M, Item, columns_of, on_site, places_of, read_items, unit_of
from rtdaq.site.site import Site

MOST_ITEMS = 50
LONGEST_M = 200.0


class StripItem(NamedTuple):
    item: Item
    responses: dict[str, float]  # What it should read, by instrument; or under "" for any.


def strip_items(site: Site) -> list[StripItem]:
    rows = site.db.execute("SELECT * FROM strip_items ORDER BY number")
    return [
        StripItem(Item(row["name"], row["easting"], row["northing"], row["depth_m"]), json.loads(row["responses"]))
        for row in rows
    ]


def set_strip(site: Site, items: Sequence[StripItem]) -> None:
    """In place of the one before."""
    with site.writing():
        site.db.execute("DELETE FROM strip_items")
        rows = [(*each.item[:4], json.dumps(each.responses)) for each in items]
        site.db.executemany("INSERT INTO strip_items VALUES (NULL, ?, ?, ?, ?, ?)", rows)


def read_strip(path: Path, site: Site) -> list[StripItem]:
    """A list of known items, which may also have the columns `response` or `response_INSTRUMENT`."""
    listed = read_items(path)
    if len(listed) > MOST_ITEMS:
        raise InputError(f"{path} has {len(listed):,} items, and a verification strip may have {MOST_ITEMS}")
    if site.fact("epsg") is None and unit_of(path) != "m":
        raise InputError(
            f"the site has no grid yet, so the unit of {path} is unknown. Add a run first, "
            "or call the columns easting_m and northing_m"
        )
    items = on_site(listed, unit_of(path), site)
    places = places_of(items)
    if (length_m := math.hypot(*np.ptp(places, axis=0))) > LONGEST_M:
        raise InputError(f"{path}: the items are {length_m:,.0f} m apart, and a strip may be {LONGEST_M:g} m long")
    apart_m = np.linalg.norm(places[:, None] - places, axis=2) + np.diag(np.full(len(places), np.inf))
    if apart_m.min() < 2 * HALO_M:
        first, second = (items[index].name[:40] for index in np.unravel_index(apart_m.argmin(), apart_m.shape))
        raise InputError(f"{path}: {first!r} and {second!r} are under {2 * HALO_M:g} m apart, too near to tell apart")
    if site.boundary:
        site.boundary.check_near(f"the items of {path}", places)
    return [StripItem(*pair) for pair in zip(items, _responses(path, len(items)), strict=True)]


def _responses(path: Path, count: int) -> list[dict[str, float]]:
    found: list[dict[str, float]] = [{} for _ in range(count)]
    if path.suffix.casefold() == ".json":
        return found
    columns = {"response": "", **{f"response_{name}": name for name in profile_names()}}
    table = columns_of(path, tuple(columns))
    for column, device in columns.items():
        for row, value in enumerate(table.numbers(column).tolist()[:count] if column in table else ()):
            if value <= 0:
                raise InputError(f"{table.where(row)}: '{column}' must be above 0, or be left empty")
            if not math.isnan(value):
                found[row][device] = value
    return found
