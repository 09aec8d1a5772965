"""One list from many runs: where they lie on the same ground, its sources are fitted to the soundings of all.

The work is that of the overlap alone. What is done depends on which runs there are, and not on which came last.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.events import Known
from rtdaq.messages import Result
from rtdaq.publish import wire
from rtdaq.site.engines import message_of, reviewing_engine
from rtdaq.site.harvest import Findings, Version
from rtdaq.site.link import inform, target_from
from rtdaq.site.packing import pack_source, unpack_source
from rtdaq.site.recall import Recall, after_dig_s, tiles_around
from rtdaq.site.setups import are_alike
from rtdaq.site.site import Site, SiteRun, target_of
from rtdaq.tracking.survey.grid import Cell, apart_m
from rtdaq.tracking.survey.site_engine import RECALL_WIDTHS
from rtdaq.tracking.survey.site_store import TILE_M
from rtdaq.tracking.survey.site_targets import REMAINS, WITHDRAWN, is_same
from rtdaq.tracking.survey.sources import FittedSource

USUAL_WIDTH_M = 1.3  # For comparing targets where there is no engine to say.


class Merge:
    """For one instrument of one run, on the ground of these tiles. It reads the site, and writes nothing."""

    def __init__(
        self, site: Site, run: SiteRun, device: str, tiles: Iterable[Cell], findings: Findings | None = None
    ) -> None:
        self._site, self._run, self._tiles = site, run, set(tiles)
        self._recall = recall = Recall(site, Known(0, "", 0, 0, device), (run, findings) if findings else None)
        self._runs_in = {tile: set(recall.runs_in(tile)) for tile in widened(self._tiles, 1)}
        own = recall.setups[run.number]
        others = {run.number}.union(*self._runs_in.values())
        alike = [each for each in others if are_alike(recall.setups[each].signature, own.signature)]
        # A run with a higher threshold must not take away what another was asked to find.
        chosen = min(alike, key=lambda each: (recall.setups[each].threshold, recall.order(each)))
        self._signature = recall.setups[chosen].signature
        self._engine = reviewing_engine(recall.runs[chosen], recall.setups[chosen])
        self._results: dict[str, Result] = {}
        self._own: dict[str, Version] = {}

    def add(self, own: Iterable[Version], *, refit_all: bool = False, stale_until: int = 0) -> list[Version]:
        """Takes the targets that the run found by itself, and returns all that have changed.

        The site's fits of revision `stale_until` or earlier give way to the run's.
        """
        engine, own_order = self._engine, self._recall.order(self._run.number)
        self._own = {version.message["id"]: version for version in own}
        for version in self._own.values():
            source = unpack_source(version.source) if version.source else None
            engine.adopt(target_from(version.message, source), source)
        adopted = list(engine.sources) if refit_all else []
        places = self._recall_targets(stale_until)
        found_twice = {source: engine.targets.get(source.target_id or "") for source in engine.put_off()}
        due = {*adopted, *found_twice}
        shared = {tile for tile, runs in self._runs_in.items() if runs - {self._run.number}}
        near = widened(shared, 1) & self._runs_in.keys()

        def is_shared(place: Floats, radius_m: float) -> bool:
            if not near.intersection(tiles_around(place, 0.0)):
                return False
            self._note(self._load(place))
            orders = engine.store.orders_near(place, radius_m)
            return own_order in orders and len(orders) > 1

        for source in sorted(engine.sources, key=lambda each: _route(each.position)):
            if source in engine.sources and (source in due or is_shared(source.position, source.width_m)):
                self._note(engine.refit(source, self._load))
        own_unfitted = (target_from(each.message, None).position for each in self._own.values() if not each.source)
        for place, is_dug in sorted([*places, *((each, False) for each in own_unfitted)], key=lambda p: _route(p[0])):
            if (is_dug and self._tiles.intersection(tiles_around(place, engine.width_m))) or is_shared(
                place, engine.width_m
            ):
                self._note(engine.review(place, self._load))
        self._note(engine.work_off(self._load))
        for source, target in found_twice.items():
            if target:
                self._note(engine.uphold(target, source))
        return self._versions()

    def review(self, places: Iterable[Floats]) -> list[Version]:
        """Search these places again, and fit the sources around them. Returns the targets that have changed."""
        engine, done = self._engine, set[FittedSource]()
        self._recall_targets(0)
        for place in sorted(places, key=_route):
            self._note(engine.review(place, self._load))
            for source in engine.sources.near(place, 1.5 * engine.width_m):
                if source in engine.sources and source not in done:
                    self._note(engine.refit(source, self._load))
                    done.update(engine.sources.near(source.position, engine.policy.apart_m))
        return self._versions()

    def _recall_targets(self, stale_until: int) -> list[tuple[Floats, bool]]:
        """Returns the places of those that are dug or have no source, each with whether it is dug."""
        places = []
        tiles = sorted(widened(self._tiles, math.ceil(RECALL_WIDTHS * self._engine.width_m / TILE_M)))
        query = "SELECT id FROM targets WHERE revision <= ?"
        stale = frozenset(row[0] for row in self._site.db.execute(query, (stale_until,)))
        for known in self._recall.targets_in(tiles, math.inf):
            self._note(inform(self._engine, self._signature, known, stale))
            for each in (each for each in known.targets if each.digs or not each.source):
                if WITHDRAWN not in (message := wire.unpack(each.message))["flags"]:
                    places.append((target_from(message, None).position, bool(each.digs)))
        return places

    def _load(self, place: Floats) -> Iterator[Result]:
        for known in self._recall.around([place], RECALL_WIDTHS * self._engine.width_m):
            yield from inform(self._engine, self._signature, known)

    def _note(self, results: Iterable[Result]) -> None:
        self._results |= {result.fields["id"]: result for result in results if result.topic == "target"}

    def _versions(self) -> list[Version]:
        versions = []
        for target_id, (source, dig) in self._engine.take()[1].items():
            if result := self._results.get(target_id):
                message = message_of(result, self._run, self._engine.policy.rate_hz)
                versions.append(Version(message, pack_source(source) if source else None, dig))
            else:
                versions.append(self._own[target_id])
        return versions


def by_place_alone(site: Site, run: SiteRun, own: Iterable[Version]) -> list[Version]:
    """For a run that kept no raw data, and so has targets and no soundings. A fit that the site has stays."""
    versions, paired = [], set()
    for version in own:
        found = target_from(version.message, None)
        tiles = tiles_around(found.position, USUAL_WIDTH_M)
        rows = [row for x, y in tiles for row in site.target_rows("t.x = ? AND t.y = ?", x, y)]
        known = [(row, target_from(target_of(row), None)) for row in rows if row["device"] == version.message["device"]]
        near = [
            (not row["listed"], apart_m(target.position, found.position), row["id"], row)
            for row, target in known
            if is_same(target, found.position, found.flags, USUAL_WIDTH_M) and row["id"] not in paired
        ]
        if not near:
            versions.append(version)
            continue
        *_, row = min(near)
        paired.add(row["id"])
        dig = site.db.execute("SELECT * FROM digs WHERE number = ?", (row["dig"],)).fetchone()
        if dig and after_dig_s(dig, run) < 0:
            versions.append(Version(version.message | {"id": row["id"], "anomaly": REMAINS}, None, row["dig"]))
        elif not dig and (not row["listed"] or (row["run"] == run.number and not row["source"])):
            versions.append(Version(version.message | {"id": row["id"]}, None))
    return versions


def widened(tiles: Iterable[Cell], count: int) -> set[Cell]:
    steps = range(-count, count + 1)
    return {(x + east, y + north) for x, y in tiles for east in steps for north in steps}


def _route(place: Floats) -> tuple[float, ...]:
    """Along bands a few tiles wide, so that each tile is read about once."""
    return float(np.floor(place[0] / (3 * TILE_M))), float(place[1]), float(place[0])
