"""What the report and the exports take from a site, all as it was at one moment."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.errors import InputError
from rtdaq.messages import Message
from rtdaq.office.dig_list import Row, ranked_rows
from rtdaq.office.grid_unit import grid_name
from rtdaq.office.text import file_part, iso_time
from rtdaq.site.coverage import Coverage, Gap
from rtdaq.site.known_items import HALO_M, datum_of
from rtdaq.site.site import Site, SiteRun
from rtdaq.site.strip import StripItem, strip_items
from rtdaq.targets import is_done


@dataclass(frozen=True)
class SiteRecords:
    folder: Path
    epsg: int | None
    datum_epsg: int
    runs: list[SiteRun]
    targets: list[Message]
    rows: list[Row]  # The same, ranked.
    coverage: Coverage
    gaps: list[Gap]
    strip: list[StripItem]
    strip_targets: set[str]

    @classmethod
    def of(cls, site: Site) -> "SiteRecords":
        with site.reading():
            runs, targets, coverage, strip = site.runs(), site.targets(), site.coverage(), strip_items(site)
            epsg, datum_epsg = site.epsg, datum_of(site)
        rows = ranked_rows(targets, epsg, datum_epsg)
        places, ids = places_in(rows), set()
        for item, _ in strip:
            for row in compress(rows, np.hypot(*(places - item[1:3]).T) <= HALO_M):
                _remark(row, f"Item {item.name} of the verification strip: leave it in the ground")
                ids.add(row["id"])
        if boundary := coverage.boundary:
            for row, inside, kept_out in zip(rows, boundary.contains(places), boundary.kept_out(places), strict=True):
                if not inside and row["id"] not in ids:
                    _remark(row, "In a keep-out" if kept_out else "Outside the boundary")
        return cls(site.folder, epsg, datum_epsg, runs, targets, rows, coverage, coverage.gaps(), strip, ids)

    @property
    def name(self) -> str:
        """Fit for a file name."""
        return file_part(self.folder.resolve().name) or "site"

    @property
    def dates(self) -> list[str]:
        """The UTC dates on which runs began."""
        return sorted({iso_time(run.start_ns)[:10] for run in self.runs if run.start_ns is not None})

    @property
    def to_dig(self) -> list[Message]:
        return [each for each in self.targets if not is_done(each) and each["id"] not in self.strip_targets]

    def grid(self) -> str:
        return grid_name(self.epsg)

    def warnings(self) -> list[str]:
        said = {"live": "is still being added, or was killed", "cut": "was cut off"}
        return [
            f"run {run.number} {said[run.state]}; `rtdaq site add` takes in all that its recording holds"
            for run in self.runs
            if run.state != "whole"
        ]


def places_in(rows: list[Row]) -> Floats:
    return np.reshape([(row["easting_m"], row["northing_m"]) for row in rows], (-1, 2))


def recordings_of(folder: Path, warn: Callable[[str], None]) -> list[Path]:
    """The folders of all of a site's runs, which must be where they were when they were added."""
    with Site(folder) as site:
        runs, epsg = site.runs(), site.epsg
    if not runs:
        raise InputError(f"{folder} has no run yet; `rtdaq site add` takes one in")
    for run in runs:
        if run.folder is None or not run.folder.exists():
            where = f"is no longer in {run.folder}" if run.folder else "was never made"
            raise InputError(f"the recording of run {run.number} {where}; export the recordings that you have by name")
        if run.epsg and run.epsg != epsg:
            warn(f"{run.folder} is exported on its own grid, EPSG:{run.epsg}; --set pose.epsg={epsg} gives the site's")
    return [run.folder for run in runs if run.folder]


def _remark(row: Row, text: str) -> None:
    row["remark"] = f"{row['remark']}. {text}" if row["remark"] else text
