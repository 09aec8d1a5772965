"""What a site knows around a place, as the events that tell an engine. Only the tiles near it are read."""

import math
import sqlite3
from collections.abc import Iterable, Iterator
from typing import Any

from msgspec import structs

from rtdaq.arrays import Floats
from rtdaq.events import Known, KnownDig, KnownRun, KnownTarget
from rtdaq.publish import wire
from rtdaq.site.harvest import Findings, Piece
from rtdaq.site.setups import Setup
from rtdaq.site.site import Site, SiteRun, target_of
from rtdaq.tracking.survey.grid import Cell, cell_of
from rtdaq.tracking.survey.site_store import TILE_M

TILE_SOUNDINGS = 2500  # Five surveys by the cube. Of ground that was driven more often, the newest runs are used.
_HELD_SOUNDINGS, _HELD_TILES = 20_000, 400  # Beyond either, the tiles that were needed longest ago are forgotten.
_DIG_REACH_M = 30.0
_TARGETS_AT_ONCE = 500


class Recall:
    """For one instrument. The soundings of run `header.run` are left out, since its engine has them."""

    def __init__(self, site: Site, header: Known, adding: tuple[SiteRun, Findings] | None = None) -> None:
        """A run that is `adding` counts as if it were in the site already, in place of what the site has of it."""
        self._site, self._header, self._device = site, header, header.instrument
        self.runs: dict[int, SiteRun] = {}
        self.setups: dict[int, Setup] = {}
        self._orders: dict[int, int] = {}
        self._held: dict[Cell, int] = {}  # With the number of soundings.
        self._sent: dict[str, int] = {}  # The revision of each target that the engine knows.
        self._adding, self._added = adding, dict[Cell, list[Piece]]()
        for piece in adding[1].pieces if adding else ():
            if piece.device == self._device:
                self._added.setdefault(piece.tile, []).append(piece)
        self._revision = -1
        self._read_runs()

    def around(self, places: Iterable[Floats], radius_m: float) -> Iterator[Known]:
        """What the engine has not been told yet."""
        wanted = sorted({tile for place in places for tile in tiles_around(place, radius_m)})
        new = [tile for tile in wanted if tile not in self._held]
        for tile in wanted:
            self._held[tile] = self._held.pop(tile, 0)
        for tile in new:
            pieces = self._pieces(tile)
            self._held[tile], forgotten = sum(size for _, size, _ in pieces), []
            while len(self._held) > len(wanted) and (
                sum(self._held.values()) > _HELD_SOUNDINGS or len(self._held) > _HELD_TILES
            ):
                del self._held[oldest := next(iter(self._held))]
                forgotten.append(oldest)
            soundings = [(run, body) for run, _, body in pieces]
            yield self._event({run for run, _ in soundings}, tile=tile, soundings=soundings, forgotten=forgotten)
        yield from self.targets_in(new)

    def targets_in(self, tiles: Iterable[Cell], at_once: float = _TARGETS_AT_ONCE) -> Iterator[Known]:
        rows = (row for tile in tiles for row in self._site.target_rows("t.x = ? AND t.y = ? ORDER BY t.id", *tile))
        return self._targets(list(rows), at_once)

    def news(self, also: Iterable[str] = ()) -> Iterator[Known]:
        """What others have changed near the cart since the last time, and these targets wherever they are."""
        since = self._revision
        for run in self._read_runs():
            for tile in [(x, y) for x, y in self._held if _touches(run, TILE_M * x, TILE_M * y, TILE_M)]:
                del self._held[tile]
            for (target_id,) in self._site.db.execute("SELECT target FROM digs WHERE undone_ns IS NULL"):
                if target_id in self._sent:
                    self._sent[target_id] = -1  # Its digs must now say on which side of them this run lies.
        rows = self._site.target_rows("t.revision > ?", since).fetchall()
        near = {row["id"]: row for row in rows if row["id"] in self._sent or (row["x"], row["y"]) in self._held}
        near |= {row["id"]: row for target_id in also for row in self._site.target_rows("t.id = ?", target_id)}
        return self._targets(list(near.values()), _TARGETS_AT_ONCE)

    def wrote(self, ids: Iterable[str], revision: int) -> None:
        """The engine need not be told what it has found itself."""
        self._sent |= dict.fromkeys(ids, revision)

    def runs_in(self, tile: Cell) -> dict[int, int]:
        """The number of soundings that each has there."""
        query = "SELECT run, sum(count) FROM soundings WHERE x = ? AND y = ? AND device = ? GROUP BY run"
        sizes = dict(map(tuple, self._site.db.execute(query, (*tile, self._device))))
        if self._adding:
            sizes[self._adding[0].number] = sum(piece.size for piece in self._added.get(tile, ()))
        return {run: size for run, size in sizes.items() if size and run != self._header.run and run in self._orders}

    def order(self, run: int) -> int:
        return self._orders[run]

    def _read_runs(self) -> list[SiteRun]:
        """Returns the other runs that have changed."""
        changed, self._revision = self._site.runs(since=self._revision), self._site.revision
        query = "SELECT body FROM setups WHERE run = ? AND device = ?"
        for run in changed:
            self.runs[run.number] = run
            if row := self._site.db.execute(query, (run.number, self._device)).fetchone():
                self.setups[run.number] = Setup.unpack(row[0])
        if self._adding:
            run, findings = self._adding
            self.runs[run.number], self.setups[run.number] = run, findings.setups[self._device]
        # By time and not by number, so that the order in which runs were added changes no fit.
        for number in sorted(self.setups.keys() - self._orders.keys(), key=self._age, reverse=True):
            self._orders[number] = len(self._orders) + 1
        return [run for run in changed if run.number != self._header.run]

    def _age(self, run: int) -> tuple[int, str]:
        return self.runs[run].start_ns or 0, self.runs[run].name

    def _pieces(self, tile: Cell) -> list[tuple[int, int, bytes]]:
        """Each with its run and its size."""
        pieces: list[tuple[int, int, bytes]] = []
        query = "SELECT run, count, body FROM soundings WHERE x = ? AND y = ? AND device = ? AND run = ?"
        for run in sorted(self.runs_in(tile), key=self._age, reverse=True):
            if self._adding and run == self._adding[0].number:
                own = [(run, piece.size, piece.body) for piece in self._added[tile]]
            else:
                own = list(map(tuple, self._site.db.execute(query, (*tile, self._device, run))))
            for piece in reversed(own):
                if sum(size for _, size, _ in pieces) >= TILE_SOUNDINGS:
                    return pieces
                pieces.append(piece)
        return pieces

    def _targets(self, rows: list[sqlite3.Row], at_once: float) -> Iterator[Known]:
        rows = [row for row in rows if self._sent.get(row["id"]) != row["revision"]]
        # Another instrument's target matters only where it has been dug, or was.
        rows = [row for row in rows if row["device"] == self._device or row["dig"] or row["id"] in self._sent]
        self._sent |= {row["id"]: row["revision"] for row in rows}
        while rows:
            count = int(min(at_once, len(rows)))
            targets, rows = [self._target(row) for row in rows[:count]], rows[count:]
            runs = {run for each in targets for dig in each.digs for run in (dig.run, *dig.after_s)}
            yield self._event(runs | {each.run for each in targets}, targets=targets)

    def _target(self, row: sqlite3.Row) -> KnownTarget:
        message, digs = target_of(row), []
        query = (
            "SELECT d.*, h.run, h.message, h.source FROM digs d JOIN history h ON h.number = d.version "
            "WHERE d.target = ? AND d.undone_ns IS NULL ORDER BY d.number"
        )
        for dig in self._site.db.execute(query, (row["id"],)) if row["dig"] else ():
            near = (
                run
                for run in self.runs.values()
                if _touches(run, message["easting"], message["northing"], _DIG_REACH_M)
            )
            after_s = {run.number: seconds for run in near if (seconds := after_dig_s(dig, run)) > -math.inf}
            digs.append(KnownDig(dig["number"], dig["run"], dig["message"], dig["source"], after_s))
        return KnownTarget(row["run"], wire.pack(message), row["source"], digs)

    def _event(self, runs: set[int], **parts: Any) -> Known:
        known = {
            run: KnownRun(self._orders[run], self.setups[run].armed.rate_hz, self.setups[run].signature)
            for run in sorted(runs & self.setups.keys())
        }
        return structs.replace(self._header, runs=known, **parts)


def after_dig_s(dig: sqlite3.Row | dict[str, Any], run: SiteRun) -> float:
    """From which of its seconds a run's readings come after a dig; infinite, either way, if all or none do.

    A stated time decides as far as it can. Otherwise the dig came after the runs that the site had when it was entered.
    """
    if dig["earliest_ns"] is not None and run.start_ns is not None and run.end_ns is not None:
        if run.end_ns <= dig["earliest_ns"]:
            return math.inf
        if run.start_ns >= dig["latest_ns"]:
            return -math.inf
        if dig["earliest_ns"] == dig["latest_ns"]:
            return float(dig["earliest_ns"] - run.start_ns) / 1e9
    if run.number == dig["live_run"]:
        return float(dig["live_run_s"])
    if run.number <= dig["last_run"]:
        return math.inf
    # One that was only added later, and is older than a run that the site had, was forgotten at the time.
    older = run.series is None and None not in (run.end_ns, dig["newest_ns"]) and run.end_ns < dig["newest_ns"]
    return math.inf if older else -math.inf


def tiles_around(place: Floats, radius_m: float) -> list[Cell]:
    """Those that a circle touches."""
    easting, northing = place[:2].tolist()
    west, south = cell_of(easting - radius_m, northing - radius_m, TILE_M)
    east, north = cell_of(easting + radius_m, northing + radius_m, TILE_M)
    return [
        (x, y)
        for x in range(west, east + 1)
        for y in range(south, north + 1)
        if math.hypot(*(max(abs(TILE_M * (n + 0.5) - at) - TILE_M / 2, 0) for n, at in ((x, easting), (y, northing))))
        <= radius_m
    ]


def _touches(run: SiteRun, easting: float, northing: float, reach_m: float) -> bool:
    if run.bounds is None:
        return False
    west, south, east, north = run.bounds
    return west - reach_m <= easting <= east + reach_m and south - reach_m <= northing <= north + reach_m
