"""The site's SQLite file, as docs/site-format.md specifies it."""

import os
import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from rtdaq.errors import InputError, RtdaqError
from rtdaq.record.folders import sync_folder

FILE = "site.sqlite"
VERSION = 1
APPLICATION_ID = int.from_bytes(b"rtdq")
WAIT_S = 60.0  # For another writer.

SCHEMA = """
CREATE TABLE facts (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE runs (
    number INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL UNIQUE, folder TEXT, state TEXT NOT NULL,
    series INTEGER, epsg INTEGER, start_ns INTEGER, seconds REAL NOT NULL, bytes INTEGER NOT NULL,
    west REAL, south REAL, east REAL, north REAL, revision INTEGER NOT NULL, config TEXT NOT NULL
);
CREATE TABLE setups (
    run INTEGER NOT NULL REFERENCES runs, device TEXT NOT NULL, body BLOB NOT NULL, PRIMARY KEY (run, device)
);
CREATE TABLE swaths (
    number INTEGER PRIMARY KEY AUTOINCREMENT, run INTEGER NOT NULL REFERENCES runs, device TEXT NOT NULL,
    swath_m REAL NOT NULL, body BLOB NOT NULL
);
CREATE INDEX swaths_by_run ON swaths (run);
CREATE TABLE soundings (
    number INTEGER PRIMARY KEY AUTOINCREMENT, run INTEGER NOT NULL REFERENCES runs, device TEXT NOT NULL,
    x INTEGER NOT NULL, y INTEGER NOT NULL, count INTEGER NOT NULL, body BLOB NOT NULL
);
CREATE INDEX soundings_by_tile ON soundings (x, y, device, run, count);
CREATE INDEX soundings_by_run ON soundings (run);
CREATE TABLE targets (
    id TEXT PRIMARY KEY, easting REAL NOT NULL, northing REAL NOT NULL, x INTEGER NOT NULL, y INTEGER NOT NULL,
    listed INTEGER NOT NULL, revision INTEGER NOT NULL, version INTEGER NOT NULL REFERENCES history
);
CREATE INDEX targets_by_tile ON targets (x, y);
CREATE INDEX targets_by_revision ON targets (revision);
CREATE TABLE history (
    number INTEGER PRIMARY KEY AUTOINCREMENT, target TEXT NOT NULL, run INTEGER NOT NULL REFERENCES runs,
    device TEXT NOT NULL, dig INTEGER REFERENCES digs, revision INTEGER NOT NULL, message BLOB NOT NULL, source BLOB
);
CREATE INDEX history_by_target ON history (target);
CREATE TABLE digs (
    number INTEGER PRIMARY KEY AUTOINCREMENT, target TEXT NOT NULL REFERENCES targets, kind TEXT NOT NULL,
    depth_m REAL, note TEXT NOT NULL, entered_ns INTEGER NOT NULL, undone_ns INTEGER,
    earliest_ns INTEGER, latest_ns INTEGER, last_run INTEGER NOT NULL, newest_ns INTEGER,
    live_run INTEGER REFERENCES runs, live_run_s REAL,
    version INTEGER NOT NULL REFERENCES history, replaced INTEGER NOT NULL REFERENCES history,
    revision INTEGER NOT NULL
);
CREATE INDEX digs_by_target ON digs (target);
CREATE TABLE strip_items (
    number INTEGER PRIMARY KEY, name TEXT NOT NULL, easting REAL NOT NULL, northing REAL NOT NULL, depth_m REAL,
    responses TEXT NOT NULL
);
CREATE TABLE plans (
    id INTEGER PRIMARY KEY, kind TEXT NOT NULL, heading_deg REAL NOT NULL, spacing_m REAL NOT NULL,
    clearance_m REAL NOT NULL, lines BLOB NOT NULL
);
"""


def create(folder: Path, facts: dict[str, object]) -> None:
    """The file gets its name only once it is whole, so a kill leaves no half-made site."""
    draft = folder / f".{FILE}.{secrets.token_hex(4)}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        draft.touch(exist_ok=False)
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot make a site in {folder}: {reason}") from None
    try:
        with explained(folder), closing(sqlite3.connect(draft)) as db:
            marks = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION};"
            db.executescript(f"BEGIN; {marks} {SCHEMA}")
            db.executemany("INSERT INTO facts VALUES (?, ?)", facts.items())
            db.commit()
            db.execute("PRAGMA journal_mode = WAL")
        if (folder / FILE).exists():
            raise InputError(f"{folder} is a site already")
        draft.rename(folder / FILE)
        sync_folder(folder)
    finally:
        draft.unlink(missing_ok=True)


def connect(folder: Path) -> sqlite3.Connection:
    path = folder / FILE
    if not path.is_file():
        raise InputError(f"{folder} is not a site: it has no {FILE}. `rtdaq site init {folder}` makes one")
    # Where nobody can write, SQLite cannot make the files by which it shares the database, and needs none.
    frozen = not os.access(folder, os.W_OK) and not path.with_name(f"{FILE}-wal").exists()
    uri = f"{path.absolute().as_uri()}?{'immutable=1' if frozen else 'mode=rw'}"
    with explained(folder):
        db = sqlite3.connect(uri, WAIT_S, isolation_level=None, check_same_thread=False, uri=True)
        try:
            application, version = (db.execute(f"PRAGMA {n}").fetchone()[0] for n in ("application_id", "user_version"))
            if application != APPLICATION_ID:
                raise InputError(f"{path} is not the database of an rtdaq site")
            if version > VERSION:
                raise InputError(
                    f"{folder} is in site format {version}; this rtdaq reads formats up to {VERSION}, so upgrade it"
                )
            db.execute("PRAGMA synchronous = FULL")
        except BaseException:
            db.close()
            raise
    db.row_factory = sqlite3.Row
    return db


@contextmanager
def explained(folder: Path) -> Iterator[None]:
    """SQLite's errors, in words for the user."""
    try:
        yield
    except sqlite3.DatabaseError as error:
        raise explain(folder, error) from None


def explain(folder: Path, error: sqlite3.DatabaseError) -> RtdaqError:
    name = getattr(error, "sqlite_errorname", "")
    if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
        return InputError(
            f"{folder / FILE} is damaged ({error}). Restore a copy, or make a new site and add the recordings to it"
        )
    if name.startswith(("SQLITE_READONLY", "SQLITE_CANTOPEN")):
        return InputError(f"cannot use the site {folder}: {error}")
    if name.startswith("SQLITE_BUSY"):
        return RtdaqError(f"another program is writing to the site {folder}; try again when it has finished")
    return RtdaqError(f"the database of the site {folder} failed: {error}")
