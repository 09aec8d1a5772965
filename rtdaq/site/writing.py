"""Putting what a run found into the site's tables. The caller holds `Site.writing`."""

import json
from collections.abc import Iterable
from pathlib import Path

import shapely

from rtdaq.errors import InputError
from rtdaq.publish import wire
from rtdaq.site.harvest import Findings, Version
from rtdaq.site.shapes import joined
from rtdaq.site.site import LOCAL, Site
from rtdaq.site.swaths import Swaths
from rtdaq.tracking.survey.grid import cell_of
from rtdaq.tracking.survey.site_store import TILE_M
from rtdaq.tracking.survey.site_targets import DUG, WITHDRAWN


def new_series(site: Site) -> int:
    site.set_fact("series", series := int(site.fact("series")) + 1)
    return series


def new_run(site: Site, name: str, config: dict[str, object], series: int | None = None) -> int:
    query = "INSERT INTO runs (name, state, series, seconds, bytes, revision, config) VALUES (?, 'live', ?, 0, 0, ?, ?)"
    return site.db.execute(query, (name, series, site.revision, json.dumps(config))).lastrowid or 0


def set_state(site: Site, run: int, state: str, size_bytes: int = 0) -> None:
    site.db.execute("UPDATE runs SET state = ?, bytes = ? WHERE number = ?", (state, size_bytes, run))


def set_folder(site: Site, run: int, folder: Path) -> None:
    """A name that is not Unicode is kept as the bytes that it is."""
    text = str(folder.absolute())
    stored = text if text.isprintable() else bytes(folder.absolute())
    site.db.execute("UPDATE runs SET folder = ? WHERE number = ?", (stored, run))


def check_grid(site: Site, epsg: int | None) -> None:
    """Whether a run on this grid can be brought to the site's."""
    if site.fact("epsg") == LOCAL and epsg:
        raise InputError(f"the run is on EPSG:{epsg}, and the site on a local grid, so it cannot be placed there")
    if site.epsg and not epsg:
        raise InputError(
            f"the run is on a local grid, and the site on EPSG:{site.epsg}. If its x and y are on a known grid, "
            "import it again with --set pose.epsg=N"
        )


def check_near(site: Site, findings: Findings) -> None:
    if findings.bounds and (boundary := site.boundary):
        boundary.check_near("the run", shapely.box(*findings.bounds).envelope)


def write_findings(site: Site, run: int, findings: Findings) -> None:
    """All but the targets. They must be on the site's grid, which they set if the site has none yet."""
    db = site.db
    if findings.bounds and site.fact("epsg") is None:
        site.set_fact("epsg", findings.epsg or LOCAL)
    db.execute(
        "UPDATE runs SET epsg = ?, start_ns = ?, seconds = ?, west = ?, south = ?, east = ?, north = ?, revision = ? "
        "WHERE number = ?",
        (findings.epsg, findings.start_ns, findings.seconds, *(findings.bounds or [None] * 4), site.revision, run),
    )
    setups = [(run, device, setup.pack()) for device, setup in findings.setups.items()]
    db.executemany("INSERT OR REPLACE INTO setups VALUES (?, ?, ?)", setups)
    pieces = ((run, piece.device, *piece.tile, piece.size, piece.body) for piece in findings.pieces)
    db.executemany("INSERT INTO soundings (run, device, x, y, count, body) VALUES (?, ?, ?, ?, ?, ?)", pieces)
    _write_swaths(site, run, findings.swaths)


def erase_findings(site: Site, run: int) -> None:
    for table in ("soundings", "swaths"):
        site.db.execute(f"DELETE FROM {table} WHERE run = ?", (run,))


def join_swaths(site: Site, run: int, after: int = 0) -> int:
    """A live run adds a sliver at a time. Joins those whose number is above `after`, and returns the last number."""
    mine = [(each.device, each.swaths) for each in site.swaths(after=after, run=run)]
    site.db.execute("DELETE FROM swaths WHERE run = ? AND number > ?", (run, after))
    _write_swaths(site, run, joined_swaths(mine))
    return int(site.db.execute("SELECT coalesce(max(number), 0) FROM swaths").fetchone()[0])


def joined_swaths(swaths: list[tuple[str, Swaths]]) -> list[tuple[str, Swaths]]:
    """One for each instrument."""
    by_device: dict[str, list[Swaths]] = {}
    for device, each in swaths:
        by_device.setdefault(device, []).append(each)
    return [
        (device, Swaths(parts[0].swath_m, joined(each.covered for each in parts), joined(each.lines for each in parts)))
        for device, parts in by_device.items()
    ]


def write_versions(site: Site, run: int, versions: Iterable[Version]) -> list[str]:
    """A target keeps one version from each run between two digs. Returns the ids of those that were written."""
    written = []
    for version in versions:
        target_id = version.message["id"]
        now = site.target_rows("t.id = ?", target_id).fetchone()
        if (now and now["dig"]) != version.dig:
            continue  # It was dug, or the dig was undone, since this was worked out.
        same = now and (now["run"], now["version_dig"]) == (run, version.dig)
        write_version(site, run, version, now["version"] if same else None)
        written.append(target_id)
    return written


def write_version(site: Site, run: int, version: Version, replacing: int | None = None) -> int:
    """It becomes the target's present one."""
    message = {key: value for key, value in version.message.items() if key != "dig"}
    message["flags"] = [flag for flag in message["flags"] if flag != DUG]
    row = replacing, message["id"], run, message["device"], version.dig, site.revision, wire.pack(message)
    number = site.db.execute("INSERT OR REPLACE INTO history VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (*row, version.source))
    set_version(site, number.lastrowid or 0)
    return number.lastrowid or 0


def set_version(site: Site, number: int) -> None:
    message = wire.unpack(site.db.execute("SELECT message FROM history WHERE number = ?", (number,)).fetchone()[0])
    easting, northing, listed = message["easting"], message["northing"], WITHDRAWN not in message["flags"]
    row = message["id"], easting, northing, *cell_of(easting, northing, TILE_M), listed, site.revision, number
    site.db.execute("INSERT OR REPLACE INTO targets VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)


def _write_swaths(site: Site, run: int, swaths: list[tuple[str, Swaths]]) -> None:
    rows = ((run, device, each.swath_m, each.to_wkb()) for device, each in swaths)
    site.db.executemany("INSERT INTO swaths (run, device, swath_m, body) VALUES (?, ?, ?, ?)", rows)
