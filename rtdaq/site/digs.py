"""What people found when they dug. A dug target stays on the list as it was, and nothing entered is ever erased."""

import math
import sqlite3
import time
from typing import Any, NamedTuple

import numpy as np

from rtdaq.commands import check_command, dig_depth_m
from rtdaq.errors import InputError
from rtdaq.messages import Message
from rtdaq.publish import wire
from rtdaq.site import writing
from rtdaq.site.harvest import Version
from rtdaq.site.recall import after_dig_s, tiles_around
from rtdaq.site.reviewing import review
from rtdaq.site.site import Site, target_of
from rtdaq.tracking.survey.site_targets import REMAINS, WITHDRAWN

_HOLE_M = 1.0


class Dig(NamedTuple):
    target: str
    kind: str
    depth_m: float | None = None
    note: str = ""
    between_ns: tuple[int, int] | None = None  # When it was dug, if that is stated: a day, or one instant twice.

    @classmethod
    def of(cls, arguments: dict[str, Any], between_ns: tuple[int, int] | None = None) -> "Dig":
        """From the arguments of the command `dig`, which are checked."""
        check_command("dig", arguments)
        kind, note = (arguments.get(key, "").encode(errors="replace").decode().strip() for key in ("kind", "note"))
        return cls(arguments["id"], kind, dig_depth_m(arguments.get("depth_m")), note, between_ns)


def record_dig(site: Site, dig: Dig, *, unless_known: bool = False) -> tuple[str, bool]:
    """Returns the id that it went to, and whether anything changed.

    A second result corrects the first, unless the anomaly was seen to remain or another time is stated: it is then a
    second dig. With `unless_known`, a result that the target already has changes nothing, so a file can be read twice.
    """
    with site.writing() as revision:
        row = find_target(site, dig.target)
        target, earlier = target_of(row), _digs(site, row["id"])
        between_ns = dig.between_ns or (None, None)
        said = dig.kind, dig.depth_m, dig.note
        if unless_known and any(
            (each["kind"], each["depth_m"], each["note"]) == said and dig.between_ns in (None, _between(each))
            for each in earlier
        ):
            return row["id"], False
        corrects = bool(earlier) and target["anomaly"] != REMAINS and dig.between_ns in (None, _between(earlier[-1]))
        if corrects:
            values = {key: earlier[-1][key] for key in (*_moment(site), "earliest_ns", "latest_ns", "version")}
        else:
            values = _moment(site) | {"earliest_ns": between_ns[0], "latest_ns": between_ns[1]}
            values["version"] = _version_before(site, row, values)
        values |= {"target": row["id"], "kind": dig.kind, "depth_m": dig.depth_m, "note": dig.note}
        values |= {"entered_ns": time.time_ns(), "replaced": row["version"], "revision": revision}
        query = f"INSERT INTO digs ({', '.join(values)}) VALUES ({', '.join('?' * len(values))})"
        number = site.db.execute(query, list(values.values())).lastrowid
        dug = site.db.execute("SELECT * FROM history WHERE number = ?", (values["version"],)).fetchone()
        message = _listed(wire.unpack(dug["message"])) | {"anomaly": target["anomaly"] if corrects else None}
        writing.write_version(site, dug["run"], Version(message, None, number))
        if dig.between_ns and not corrects:
            _check_hole(site, message, values)
    return row["id"], True


def undo_dig(site: Site, target_id: str) -> str:
    """The target becomes what it was before its last result was entered. Returns its id."""
    with site.writing():
        row = find_target(site, target_id)
        if row["dig"] is None:
            raise InputError(f"{row['id']} has no dig result to undo")
        site.db.execute("UPDATE digs SET undone_ns = ? WHERE number = ?", (time.time_ns(), row["dig"]))
        writing.set_version(
            site, site.db.execute("SELECT replaced FROM digs WHERE number = ?", (row["dig"],)).fetchone()[0]
        )
    return str(row["id"])


def find_target(site: Site, typed: str, *, follow: bool = True) -> sqlite3.Row:
    """A flag in the field may bear the id of a target that has since been merged into another. That one is meant."""
    target_id, seen = typed.encode(errors="replace").decode().strip().upper(), set[str]()
    while rows := list[sqlite3.Row](site.target_rows("t.id = ?", target_id)):
        seen.add(target_id)
        heir = target_of(rows[0]).get("merged_into") if follow else None
        if heir is None or heir in seen or site.target(heir) is None:
            return rows[0]
        target_id = heir
    raise InputError(f"the site has no target {typed[:40]!r}; `rtdaq site targets` lists their ids")


def history(site: Site, target_id: str) -> list[Message]:
    """Each version of a target and each dig result, in the order of their coming. `event` says which it is."""
    with site.reading():
        target_id, names = (
            find_target(site, target_id, follow=False)["id"],
            {run.number: run.name for run in site.runs()},
        )
        digs = {dig["number"]: dig for dig in site.db.execute("SELECT * FROM digs WHERE target = ?", (target_id,))}
        entries: list[Message] = []
        for row in site.db.execute("SELECT * FROM history WHERE target = ? ORDER BY number", (target_id,)):
            message = wire.unpack(row["message"])
            if dig := digs.pop(row["dig"], None):
                found = {
                    "kind": dig["kind"],
                    "depth": dig["depth_m"],
                    "note": dig["note"],
                    "undone_ns": dig["undone_ns"],
                }
                entries.append(
                    {"event": "dug", "id": target_id, "time_ns": dig["earliest_ns"] or dig["entered_ns"], **found}
                )
            if row["dig"] is None or message.get("anomaly"):
                event = "withdrawn" if WITHDRAWN in message["flags"] else message.get("anomaly") or "fitted"
                entries.append({"event": event, **message, "run": names[row["run"]]})
    return entries


def _digs(site: Site, target_id: str) -> list[sqlite3.Row]:
    query = "SELECT * FROM digs WHERE target = ? AND undone_ns IS NULL ORDER BY number"
    return site.db.execute(query, (target_id,)).fetchall()


def _between(dig: sqlite3.Row) -> tuple[int, int]:
    return dig["earliest_ns"], dig["latest_ns"]


def _moment(site: Site) -> dict[str, Any]:
    """How far the site's runs have got. It needs no clock, so it holds whatever the computer's says."""
    last_run, newest_ns = site.db.execute("SELECT coalesce(max(number), 0), max(start_ns) FROM runs").fetchone()
    live = site.db.execute("SELECT number, seconds FROM runs WHERE state = 'live' ORDER BY number DESC").fetchone()
    live_run, live_run_s = live if live and site.has_daemon() else (None, None)
    return {"last_run": last_run, "newest_ns": newest_ns, "live_run": live_run, "live_run_s": live_run_s}


def _version_before(site: Site, target: sqlite3.Row, dig: dict[str, Any]) -> int:
    """The last fit that no reading from after the dig went into. A result may be entered days after it was dug."""
    chosen, query = target["version"], "SELECT * FROM history WHERE target = ? AND dig IS ? ORDER BY number"
    for index, row in enumerate(site.db.execute(query, (target["id"], target["dig"])).fetchall()):
        run = site.run(row["run"])
        if index and run and after_dig_s(dig, run) < run.seconds:
            break
        if WITHDRAWN not in wire.unpack(row["message"])["flags"]:
            chosen = row["number"]
    return int(chosen)


def _check_hole(site: Site, target: Message, dig: dict[str, Any]) -> None:
    """With the runs from after the dig that the site has already."""
    place, device = np.array([target["easting"], target["northing"]]), target["device"]
    query = "SELECT DISTINCT run FROM soundings WHERE x = ? AND y = ? AND device = ?"
    numbers = {row[0] for tile in tiles_around(place, _HOLE_M) for row in site.db.execute(query, (*tile, device))}
    later = [run for run in map(site.run, numbers) if run and after_dig_s(dig, run) < math.inf]
    if later:
        review(site, max(later, key=lambda run: (run.start_ns or 0, run.number)), device, [place])


def _listed(message: Message) -> Message:
    """One that was withdrawn and dug all the same is on the list again."""
    fields = {key: value for key, value in message.items() if key not in ("reason", "merged_into")}
    return fields | {"flags": [flag for flag in message["flags"] if flag != WITHDRAWN]}
