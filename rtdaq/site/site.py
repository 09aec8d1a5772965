"""A site's folder, opened. All places are in metres on the site's grid."""

import json
import math
import os
import secrets
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import shapely

from rtdaq.arrays import Records
from rtdaq.config import Config, config_from_tables
from rtdaq.errors import InputError
from rtdaq.files.schema import Place
from rtdaq.messages import Message
from rtdaq.publish import wire
from rtdaq.record import folders
from rtdaq.site import database
from rtdaq.site.boundary import Boundary
from rtdaq.site.coverage import Coverage
from rtdaq.site.packing import unpack_records
from rtdaq.site.setups import Setup
from rtdaq.site.swaths import Swaths
from rtdaq.tracking.survey.site_store import TILE_M
from rtdaq.tracking.survey.site_targets import DUG

Bounds = tuple[float, float, float, float]  # West, south, east and north.

LOCAL = 0  # In place of an EPSG code, for a grid that has none.

_LOCK_TRIES = 5
_EVERYWHERE = (-1e12, -1e12, 1e12, 1e12)
_TARGETS = """
SELECT t.id, t.listed, t.revision, t.x, t.y, t.version, h.run, h.device, h.dig AS version_dig, h.message, h.source,
    d.number AS dig, d.kind, d.depth_m, d.note, coalesce(d.earliest_ns, d.entered_ns) AS dug_ns
FROM targets t JOIN history h ON h.number = t.version
LEFT JOIN digs d ON d.number = (SELECT max(number) FROM digs WHERE target = t.id AND undone_ns IS NULL)
"""


@dataclass(frozen=True)
class SiteRun:
    number: int
    name: str  # The `run` of its messages.
    folder: Path | None  # Of its recording.
    # `live`: a daemon is adding it, or was until it was killed. `cut`: it was, and its recording may hold more.
    state: Literal["live", "cut", "whole"]
    series: int | None  # Of the ids that it gave out, if it was started with the site.
    epsg: int | None  # The grid that it was recorded on.
    start_ns: int | None  # The UTC of its sample 0.
    seconds: float
    bytes: int  # Of its recording, when that was read.
    bounds: Bounds | None
    revision: int
    config_json: str

    @property
    def end_ns(self) -> int | None:
        return None if self.start_ns is None else self.start_ns + round(self.seconds * 1e9)

    @cached_property
    def config(self) -> Config:
        return config_from_tables(json.loads(self.config_json), Place(f"the config of run {self.name}"))


class StoredSwaths(NamedTuple):
    number: int  # It rises with each that the site takes in.
    run: int
    device: str
    swaths: Swaths


def is_site(folder: Path) -> bool:
    return (folder.expanduser() / database.FILE).is_file()


class Site:
    """For one thread at a time. Any number of programs may have a site open, and readers never wait for a writer."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.expanduser().absolute()
        self.db = database.connect(self.folder)

    @classmethod
    def create(cls, folder: Path, epsg: int | None = None, boundary: Boundary | None = None) -> Self:
        """With no `epsg`, the site takes the grid of its boundary, or else of its first run."""
        if is_site(folder):
            raise InputError(f"{folder} is a site already")
        boundary = boundary and boundary.on_grid(epsg)
        grid = {"epsg": boundary.epsg if boundary else epsg, "boundary": boundary and boundary.to_wkb()}
        database.create(folder.expanduser(), {"uid": secrets.token_hex(8), "revision": 0, "series": 0, **grid})
        return cls(folder)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self.close()
        if isinstance(error, sqlite3.DatabaseError):
            raise database.explain(self.folder, error) from None

    def close(self) -> None:
        self.db.close()

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Whatever is read within sees the site as it was at one moment."""
        with self._transaction("BEGIN"):
            yield

    @contextmanager
    def writing(self) -> Iterator[int]:
        """All of what is written within is kept, or none. Gives the `revision` that the site will then have."""
        with self._transaction("BEGIN IMMEDIATE"):
            self.set_fact("revision", revision := self.revision + 1)
            yield revision

    def lock(self, refusal: str) -> int:
        """A descriptor that one daemon at a time can have, until it closes it or dies."""
        for _ in range(_LOCK_TRIES):  # `has_daemon` takes it too, for an instant.
            with suppress(InputError):
                return folders.lock(self.folder, refusal)
            time.sleep(0.05)
        raise InputError(refusal)

    def has_daemon(self) -> bool:
        try:
            os.close(folders.lock(self.folder, ""))
        except InputError:
            return True
        return False

    def fact(self, name: str) -> Any:
        """A number, text or bytes; None if it was never set."""
        row = self.db.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()
        return row and row[0]

    def set_fact(self, name: str, value: float | str | bytes | None) -> None:
        self.db.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", (name, value))

    @property
    def revision(self) -> int:
        """It rises with every change."""
        return int(self.fact("revision"))

    @property
    def epsg(self) -> int | None:
        """None on a local grid, and until the grid is known."""
        return self.fact("epsg") or None

    @property
    def boundary(self) -> Boundary | None:
        """With its keep-outs."""
        wkb = self.fact("boundary")
        return wkb and Boundary.from_wkb(wkb, self.epsg)

    def set_boundary(self, boundary: Boundary) -> None:
        """In place of the one before. One that lies far from a run is refused."""
        with self.writing():
            if self.fact("epsg") == LOCAL and boundary.epsg:
                raise InputError("the site's runs are on a local grid, so its boundary must be corners on that grid")
            boundary = boundary.on_grid(self.epsg)
            for run in self.runs():
                if run.bounds:
                    boundary.check_near(f"the run {run.folder or run.name}", shapely.box(*run.bounds).envelope)
            self.set_fact("boundary", boundary.to_wkb())
            if boundary.epsg:
                self.set_fact("epsg", boundary.epsg)

    def runs(self, *, since: int = -1) -> list[SiteRun]:
        """In the order in which they came to the site. With `since`, those that have grown after that revision."""
        return [_run(row) for row in self.db.execute("SELECT * FROM runs WHERE revision > ? ORDER BY number", (since,))]

    def run(self, key: int | str) -> SiteRun | None:
        """By its number or its name."""
        column = "name" if isinstance(key, str) else "number"
        row = self.db.execute(f"SELECT * FROM runs WHERE {column} = ?", (key,)).fetchone()
        return row and _run(row)

    def devices(self, run: int) -> list[str]:
        """The instruments of which the site can hold this run's soundings."""
        return [row[0] for row in self.db.execute("SELECT device FROM setups WHERE run = ? ORDER BY device", (run,))]

    def setup(self, run: int, device: str) -> Setup | None:
        row = self.db.execute("SELECT body FROM setups WHERE run = ? AND device = ?", (run, device)).fetchone()
        return row and Setup.unpack(row[0])

    def swaths(self, *, after: int = 0, run: int | None = None) -> Iterator[StoredSwaths]:
        """Those whose `number` is above `after`. A run's may be replaced by new ones that cover the same ground."""
        query = "SELECT * FROM swaths WHERE number > ? AND run = coalesce(?, run) ORDER BY number"
        for row in self.db.execute(query, (after, run)):
            yield StoredSwaths(row["number"], row["run"], row["device"], Swaths.from_wkb(row["swath_m"], row["body"]))

    def coverage(self) -> Coverage:
        with self.reading():
            return Coverage(self.boundary, (each.swaths for each in self.swaths()))

    def soundings(self, run: int, device: str, within: Bounds | None = None) -> Records | None:
        """As the survey engine kept them, in order of time, from the tiles that the bounds touch."""
        pieces = list(self.sounding_pieces(run, device, within))
        if not pieces:
            return None
        soundings = np.concatenate(pieces)
        return soundings[np.lexsort((soundings["drive"], soundings["sample"]))]

    def sounding_pieces(self, run: int, device: str, within: Bounds | None = None) -> Iterator[Records]:
        """The same in little memory: a part of one tile at a time."""
        query = "SELECT body FROM soundings WHERE run = ? AND device = ? AND x >= ? AND y >= ? AND x <= ? AND y <= ?"
        for (body,) in self.db.execute(query, (run, device, *tiles_of(within or _EVERYWHERE))):
            yield unpack_records(body)

    def targets(self, *, since: int | None = None) -> list[Message]:
        """The dig list, as `target` messages that also have `dig` and `anomaly`.

        With `since`, those that have changed after that revision, including the ones that were withdrawn.
        """
        rows = self.target_rows("t.listed") if since is None else self.target_rows("t.revision > ?", since)
        return [target_of(row) for row in rows]

    def target(self, target_id: str) -> Message | None:
        """A withdrawn one too."""
        return next(map(target_of, self.target_rows("t.id = ?", target_id)), None)

    def target_rows(self, condition: str, *values: object) -> sqlite3.Cursor:
        """Each target `t` with its present version `h` and its latest dig `d`."""
        return self.db.execute(f"{_TARGETS} WHERE {condition}", values)

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[None]:
        if self.db.in_transaction:
            yield
            return
        with database.explained(self.folder):
            self.db.execute(begin)
            try:
                yield
                self.db.commit()
            finally:
                self.db.rollback()


def target_of(row: sqlite3.Row) -> Message:
    """From one of `Site.target_rows`."""
    message: Message = {**wire.unpack(row["message"]), "dig": None}
    if row["dig"] is None:
        return message | {"anomaly": None}
    dig = {"kind": row["kind"], "depth": row["depth_m"], "note": row["note"], "time_ns": row["dug_ns"]}
    return message | {"dig": dig, "anomaly": message.get("anomaly"), "flags": [*message["flags"], DUG]}


def tiles_of(bounds: Bounds) -> tuple[int, int, int, int]:
    """The first and the last tile, each way."""
    west, south, east, north = (math.floor(edge / TILE_M) for edge in bounds)
    return west, south, east, north


def _run(row: sqlite3.Row) -> SiteRun:
    bounds = None if row["west"] is None else (row["west"], row["south"], row["east"], row["north"])
    plain = ("number", "name", "state", "series", "epsg", "start_ns", "seconds", "bytes", "revision")
    folder = row["folder"] and Path(os.fsdecode(row["folder"]))
    return SiteRun(**{name: row[name] for name in plain}, folder=folder, bounds=bounds, config_json=row["config"])
