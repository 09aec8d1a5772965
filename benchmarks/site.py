"""A site across days, kills, digs and ten hectares. Exits with 1 if any limit is missed.

python -m benchmarks.site [days] [rough] [kills] [killed_adding] [digs] [large_magnetometer] [large_alltem]
"""

import itertools
import math
import os
import random
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import tomlkit
from shapely.affinity import translate

from benchmarks.outcome import conclude_parts
from harness.cart import RATE_HZ, RTDAQ, daemon, simulated_cart
from harness.outcome import Outcome
from harness.rough_surveys import Plan
from harness.scoring import Truth, all_items, dig_list, items_at, score
from harness.simulated import simulated
from harness.site_runs import add, driven, nearest, places_of, walked
from rtdaq.arrays import Floats
from rtdaq.messages import Message
from rtdaq.office.batch import silent
from rtdaq.offline import replay
from rtdaq.publish import wire
from rtdaq.publish.control import request
from rtdaq.record.reader import Recording
from rtdaq.site import writing
from rtdaq.site.adding import add_runs
from rtdaq.site.boundary import Boundary
from rtdaq.site.extraction import Extract, extract
from rtdaq.site.harvest import Version, pieces_of
from rtdaq.site.packing import pack_source, unpack_records, unpack_source
from rtdaq.site.shapes import area_of
from rtdaq.site.site import Site
from rtdaq.site.swaths import Swaths
from rtdaq.tracking.survey.site_targets import site_id

Table = dict[str, Any]

_THREE_ITEMS = [
    {"kind": "rod", "x_m": 1.0, "y_m": 4.0, "depth_m": 0.3, "diameter_m": 0.06, "length_m": 0.24, "azimuth_deg": 40},
    {"kind": "rod", "x_m": 0.4, "y_m": 6.5, "depth_m": 0.5, "diameter_m": 0.081, "length_m": 0.4},
    {"kind": "ball", "x_m": 1.6, "y_m": 2.0, "depth_m": 0.2, "diameter_m": 0.08},
]
_KILLS = 10
_PATCH_M, _PATCH_ITEMS, _PATCHES, _RUN_PATCHES = 10.0, 20, (40, 25), 5
_OPEN_S, _MORE_MB, _ADDING_RATIO = 3.0, 100.0, 2.0


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="rtdaq-") as folder:
        yield Path(folder)


def on_day(day: int) -> Table:
    return {"start": datetime(2026, 6, day, 8, tzinfo=UTC)}


def rms_m(targets: list[Message], truth: Table) -> float:
    return math.sqrt(np.square(score(targets, truth).offsets_m).sum(axis=1).mean())


def moved_m(targets: list[Message], others: list[Message]) -> float:
    """The furthest that any of the targets is from the nearest of the others."""
    return float(np.linalg.norm((places_of(targets)[:, None] - places_of(others))[..., :2], axis=2).min(axis=1).max())


def both_ways(folder: Path, first: Path, second: Path) -> list[list[Message]]:
    """The list after each run alone, and after both in either order."""
    with Site.create(folder / "forwards") as forwards, Site.create(folder / "backwards") as backwards:
        return [add(forwards, first), add(backwards, second), add(forwards, second), add(backwards, first)]


def days() -> Iterator[Outcome]:
    """Three items, surveyed by the cube on two days."""
    tables = {"route": {"speed_m_per_s": 0.45, "line_length_m": 8, "lines": 5}, "targets": _THREE_ITEMS}
    with scratch() as folder:
        runs = [driven(folder / "runs", "alltem", tables | on_day(day) | {"seed": 6 + day}, 120) for day in (1, 2)]
        one, two, both, backwards = both_ways(folder, runs[0][0], runs[1][0])
    ids = [[nearest(targets, (each["easting"], each["northing"]))["id"] for each in one] for targets in (one, both)]
    yield (
        f"{len(one)} targets after one day, and {len(both)} after two, as {', '.join(ids[1])}",
        (len(one) == len(both) == 3 and ids[0] == ids[1]),
    )
    errors_mm = [1e3 * rms_m(targets, runs[0][1]) for targets in (one, two, both)]
    yield (
        "rms error {:.1f} mm and {:.1f} mm by each day, and {:.1f} mm by both".format(*errors_mm),
        (errors_mm[2] <= max(errors_mm[:2])),
    )
    apart_m = moved_m(both, backwards)
    yield f"in the other order the places differ by {1e3 * apart_m:.3f} mm", len(backwards) == 3 and apart_m < 1e-3


def rough() -> Iterator[Outcome]:
    """Rough ground, surveyed twice. The second day starts later, so its receiver errs otherwise, and 1 m in height."""
    tables, duration_s = Plan("alltem", 7302, tilt=False).scenario()
    with scratch() as folder:
        first, truth = driven(folder / "runs", "alltem", tables | on_day(1), duration_s)
        later = tables | on_day(2) | {"route": tables["route"] | {"still_s": 40.0}, "site": {"height_m": 121.0}}
        second, _ = driven(folder / "runs", "alltem", later, duration_s + 37)
        one, two, both, backwards = both_ways(folder, first, second)
    scores = [score(targets, truth) for targets in (one, two, both)]
    for name, each in zip(("first day", "second day", "both"), scores, strict=True):
        fragments = sum(match.target is not None for match in each.others)
        text = f"{name}: {each.counts()}; {fragments} small items; median error {100 * each.median_m:.1f} cm"
        yield text, len(each.found) >= max(len(other.found) for other in scores) or name != "both"
    kept = [
        a.stated("id") == b.stated("id")
        for a, b in zip(scores[0].expected, scores[2].expected, strict=True)
        if a.target
    ]
    yield f"{sum(kept)} of {len(kept)} large items kept their id", all(kept)
    apart_m = moved_m(both, backwards)
    yield (
        f"in the other order the places differ by {1e3 * apart_m:.3f} mm",
        len(both) == len(backwards) and apart_m < 1e-3,
    )


def replays_exactly(folder: Path) -> bool:
    """The targets that were recorded, which after a kill may be fewer than the events give."""
    recording = Recording(folder, lambda _: None)
    recorded = [wire.pack(message) for message in recording.messages("target")]
    again = [wire.pack(message) for message in replay(recording) if message["topic"] == "target"]
    return again[: len(recorded)] == recorded


def is_whole(folder: Path) -> bool:
    with Site(folder) as site:
        sound = [row[0] for row in site.db.execute("PRAGMA integrity_check")] == ["ok"]
        return sound and not site.db.execute("PRAGMA foreign_key_check").fetchall()


def kills(seed: int = 1) -> Iterator[Outcome]:
    """The cart drives on while its daemon is killed and started again."""
    chance = random.Random(seed)
    items = [
        _THREE_ITEMS[number % 3] | {"x_m": x_m + chance.uniform(-0.2, 0.2), "y_m": y_m + chance.uniform(-0.3, 0.3)}
        for number, (x_m, y_m) in enumerate(itertools.product((0.7, 2.3, 3.8), (4.0, 6.0, 8.0, 10.0)))
    ]
    route = {"still_s": 8, "speed_m_per_s": 0.9, "line_length_m": 12, "lines": 10, "turn_radius_m": 0.5}
    tables = {"seed": seed, "route": route, "targets": items}
    truth = all_items(simulated("alltem", tables, 1)[1].world)
    with scratch() as folder, simulated_cart(tables) as cart:
        Site.create(site := folder / "site").close()
        lives, whole, kept = [], True, True
        for life in range(_KILLS + 1):
            with cart.daemon(folder / f"life-{life}", f"--site={site}") as live:
                live.wait_for("em.picks")
                live.listen(chance.uniform(2, 20) if life < _KILLS else max(175 - cart.truth()["time_s"], 5))
                live.stop(signal.SIGKILL if life < _KILLS else signal.SIGTERM)
            lives.append([message for message in live.seen if message["topic"] == "target"])
            whole &= is_whole(site)
            with Site(site) as opened:
                end = max(message["sample"] for message in live.seen if message["topic"] == "em.picks")
                older = (each for each in lives[-1] if end - each["sample"] > 1.5 * RATE_HZ)
                kept &= all(opened.target(each["id"]) for each in older)
        yield f"the database was whole after each of {_KILLS} kills", whole
        yield "it had every target that was published 1.5 s or more before a kill", kept
        with Site(site) as opened:
            before = opened.targets()
            after = add(opened, *(next((folder / f"life-{life}").glob("run-*")) for life in range(_KILLS + 1)))
        for name, targets in (("at the end", before), ("with the recordings added", after)):
            found = score(targets, truth)
            yield (
                f"{name}: {found.counts()}, worst error {100 * found.worst_m:.1f} cm",
                (not found.missed and len(targets) == len(items)),
            )
        yield "adding the recordings changed no id", {each["id"] for each in before} == {each["id"] for each in after}
        yield from _ids_hold(lives, truth)
        exact = sum(replays_exactly(next((folder / f"life-{life}").glob("run-*"))) for life in range(_KILLS + 1))
        yield f"{exact} of {_KILLS + 1} recordings replay to the same targets without the site", exact == _KILLS + 1


def _ids_hold(lives: list[list[Message]], truth: Truth) -> Iterator[Outcome]:
    """A target that is unresolved may lie anywhere near its line, so only placed ones say which item an id means."""
    places, meanings, names = places_of(truth["targets"])[:, :2], dict[str, set[int]](), dict[int, set[str]]()
    for messages in lives:
        for target in (each for each in dig_list(messages) if "unresolved" not in each["flags"]):
            distances_m = np.hypot(*(places - (target["easting"], target["northing"])).T)
            if distances_m.min() < 0.5:
                meanings.setdefault(target["id"], set()).add(item := int(distances_m.argmin()))
                names.setdefault(item, set()).add(target["id"])
    reused, renamed = (sum(len(each) > 1 for each in table.values()) for table in (meanings, names))
    yield (
        f"of {len(meanings)} ids that stood at a kill, {reused} meant two items; {renamed} items had two",
        (reused == renamed == 0),
    )


def killed_adding(seed: int = 1) -> Iterator[Outcome]:
    """`site add` of four runs, two at a time, killed at random moments until it gets through. Then three at once."""
    chance, items = random.Random(seed), [(0.6, 1.5, 0.3), (1.3, 4.6, 0.4), (2.4, 3.0, 0.5)]
    with scratch() as folder:
        runs = [str(walked(folder / f"day-{day}", items, np.arange(0, 3.1, 0.5).tolist(), day)) for day in range(1, 5)]
        for name in ("killed", "crowded"):
            Site.create(folder / name).close()
        counts, whole = list[int](), True
        while len(counts) < 40:
            command = [*RTDAQ, "site", "add", "--jobs=2", str(folder / "killed"), *runs]
            with subprocess.Popen(command, stdout=subprocess.DEVNULL, start_new_session=True) as adding:
                with suppress(subprocess.TimeoutExpired):
                    if adding.wait(chance.uniform(0.5, 2.0 + len(counts) / 2)) == 0:
                        break
                os.killpg(adding.pid, signal.SIGKILL)
            with Site(folder / "killed") as site:
                counts.append(len(site.runs()))
                whole &= is_whole(site.folder) and len(site.targets()) == len(items) * bool(counts[-1])
        yield f"the site was whole after each of {len(counts)} kills, with {counts} runs", whole and bool(counts)
        commands = ([*RTDAQ, "site", "add", str(folder / "crowded"), *chance.sample(runs, len(runs))] for _ in range(3))
        exits = [each.wait() for each in [subprocess.Popen(each, stdout=subprocess.DEVNULL) for each in commands]]
        for name in ("killed", "crowded"):
            with Site(folder / name) as site:
                targets, added = site.targets(), len(site.runs())
            worst_m = score(targets, items_at(np.array(items) * (1, 1, -1))).worst_m
            held = (added, len(targets), exits) == (len(runs), len(items), [0] * 3) and worst_m < 0.05
            yield f"{name}: {added} runs and {len(targets)} targets, the worst {100 * worst_m:.1f} cm off", held


def digs() -> Iterator[Outcome]:
    """Two of three items are said to be dug, and only one of them is. The cube then passes again, live."""
    tables = {"route": {"still_s": 6, "speed_m_per_s": 0.9, "line_length_m": 8, "lines": 5}, "targets": _THREE_ITEMS}
    with scratch() as folder:
        first, truth = driven(folder / "runs", "alltem", tables, 65)
        with Site.create(folder / "site") as site:
            before = add(site, first)
        items = sorted(truth["targets"], key=lambda item: item["number"])
        ids = [nearest(before, (item["easting"], item["northing"]))["id"] for item in items]
        later = tables | {"seed": 2, "targets": _THREE_ITEMS[1:]}
        with simulated_cart(later) as cart, cart.daemon(folder / "live", f"--site={folder / 'site'}") as live:
            live.wait_for("health")
            for target_id in ids:
                request(live.control, "dig", {"id": target_id, "kind": "ordnance", "depth_m": 0.3})
            request(live.control, "dig.undo", {"id": ids[2]})
            live.listen(68 - cart.truth()["time_s"])
            live.stop()
        with Site(folder / "site") as site:
            for name, targets in (("published", dig_list(live.seen)), ("stored", site.targets())):
                said = {each["id"]: each["anomaly"] for each in targets}
                yield f"{name}: {said}", said == dict(zip(ids, ("gone", "remains", None), strict=True))
        yield (
            "the run replays to the same targets without the site",
            replays_exactly(next((folder / "live").glob("run-*"))),
        )


def large_magnetometer() -> Iterator[Outcome]:
    return _large("magnetometer")


def large_alltem() -> Iterator[Outcome]:
    return _large("alltem")


def _large(instrument: str) -> Iterator[Outcome]:
    """One simulated patch of ground, repeated over ten hectares. The further run lies wholly on surveyed ground."""
    chance = np.random.default_rng(5)
    spots = [chance.uniform(-0.4, 0.4, 2) + np.array([1 + 2.0 * x, 1.25 + 2.5 * y]) for x in range(5) for y in range(4)]
    items = [
        _THREE_ITEMS[number % 2] | {"x_m": x_m + _PATCH_M * east - 0.25, "y_m": y_m + _PATCH_M * north + 4}
        for number, (x_m, y_m) in enumerate(np.array(spots).tolist())
        for east, north in itertools.product((-1, 0, 1), repeat=2)
    ]
    route = {"still_s": 4, "speed_m_per_s": 1.0, "line_length_m": 16, "lines": 20, "turn_radius_m": 0.5}
    tables = {"route": route, "targets": items}
    with scratch() as folder:
        first, truth = driven(folder / "runs", instrument, tables | on_day(1), 385)
        found = extract(first, silent).details["extract"]
        assert isinstance(found, Extract)
        shutil.rmtree(first)
        placed = min((each for each in truth["targets"] + truth.get("nearby", [])), key=lambda each: each["number"])
        own = items[placed["number"]]
        corner = placed["easting"] - own["x_m"] - 0.25, placed["northing"] - own["y_m"] + 4
        with _repeated(folder / "large", found, corner) as site:
            counts = len(site.runs()), len(site.targets()), site.boundary.ground.area / 1e4 if site.boundary else 0
        megabytes = sum(path.stat().st_size for path in (folder / "large").iterdir()) / 1e6
        yield (
            "{} runs and {:,} targets on {:.0f} ha".format(*counts) + f", in {megabytes:,.0f} MB",
            counts[:2] == (200, 20_000),
        )

        second, _ = driven(folder / "runs", instrument, tables | on_day(2) | {"seed": 2}, 385)
        Site.create(folder / "empty").close()
        costs_s = [_adding_s(folder / name, second) for name in ("empty", "large")]
        text = "adding a run takes {:.1f} s of CPU in an empty site, and {:.1f} s in this one".format(*costs_s)
        yield f"{text}: {costs_s[1] / costs_s[0]:.2f} times", costs_s[1] <= _ADDING_RATIO * costs_s[0]

        (scenario := folder / "scenario.toml").write_text(tomlkit.dumps(tables | on_day(3) | {"seed": 3}))
        words = "--sim", f"--profile={instrument}", f"--scenario={scenario}"
        plain, on_site = _opened(folder, *words), _opened(folder, *words, f"--site={folder / 'large'}")
        later_s, more_mb = on_site[0] - plain[0], on_site[1] - plain[1]
        text = f"the daemon publishes the site's targets {on_site[0]:.1f} s after it is started"
        yield f"{text}, which is {later_s:.1f} s later than its first placed reading with no site", later_s <= _OPEN_S
        yield (
            f"over a minute of driving it peaks at {on_site[1]:.0f} MB, which is {more_mb:.0f} MB more",
            more_mb <= _MORE_MB,
        )


def _adding_s(folder: Path, run: Path) -> float:
    start_s = time.process_time()
    with Site(folder) as site:
        for outcome in add_runs(site, [run]):
            assert outcome.details["added"]
    return time.process_time() - start_s


def _opened(folder: Path, *words: str) -> tuple[float, float]:
    """Seconds until the first placed reading, or the first of the site's targets; and the peak of memory in MB."""
    start_s, wanted = time.monotonic(), "target" if "--site" in words[-1] else None
    with daemon(folder / f"live-{len(words)}", lambda name: f"ipc://{folder}/{name}", *words) as live:
        while not ((message := live.receive()) and message.get("easting") and wanted in (None, message["topic"])):
            assert time.monotonic() - start_s < 60, live.output()
        opened_s = time.monotonic() - start_s
        live.listen(60)
        peak_kb = Path(f"/proc/{live.process.pid}/status").read_text().partition("VmHWM:")[2].split()[0]
        assert live.stop() == 0, live.output()
    return opened_s, int(peak_kb) / 1e3


def _repeated(folder: Path, found: Extract, corner: tuple[float, float]) -> Site:
    """The patch whose south-west corner is given stays where it is, in the middle."""
    findings, square = found.findings, shapely.box(*corner, corner[0] + _PATCH_M, corner[1] + _PATCH_M)
    (device, swaths), first = findings.swaths[0], -_PATCH_M * (np.array(_PATCHES) // 2)
    soundings = np.concatenate([unpack_records(piece.body) for piece in findings.pieces])
    soundings = soundings[shapely.contains_xy(square, *soundings["position"][:, :2].T)]
    versions = [v for v in findings.versions.values() if square.contains(shapely.Point(places_of([v.message])[0, :2]))]
    covered = swaths.covered.intersection(square)
    outline = shapely.box(*(corner + first), *(corner + first + _PATCH_M * np.array(_PATCHES)))
    site = Site.create(folder, findings.epsg, Boundary(area_of(outline), epsg=findings.epsg))
    for column, row in itertools.product(range(_PATCHES[0]), range(0, _PATCHES[1], _RUN_PATCHES)):
        shifts = [first + _PATCH_M * np.array([column, row + step]) for step in range(_RUN_PATCHES)]
        copies = np.concatenate([soundings] * _RUN_PATCHES)
        copies["position"][:, :2] += np.repeat(shifts, len(soundings), axis=0)
        copies["sample"] += np.repeat(np.arange(_RUN_PATCHES), len(soundings)) * soundings["sample"].max()
        ground = area_of(shapely.union_all([translate(covered, *shift) for shift in shifts]))
        pieces, cover = pieces_of(device, copies), [(device, Swaths(swaths.swath_m, ground, ground))]
        with site.writing():
            series = writing.new_series(site)
            run = writing.new_run(site, f"copy-{series}", found.config)
            writing.write_findings(site, run, replace(findings, bounds=ground.bounds, pieces=pieces, swaths=cover))
            pairs = enumerate(itertools.product(versions, shifts), 1)
            writing.write_versions(site, run, (_shifted(each, shift, site_id(series, n)) for n, (each, shift) in pairs))
            writing.set_state(site, run, "whole")
    return site


def _shifted(version: Version, shift: Floats, target_id: str) -> Version:
    easting, northing = (places_of([version.message])[0, :2] + shift).tolist()
    source = unpack_source(version.source) if version.source else None
    if source:
        source.position[:2] = easting, northing
    message = version.message | {"id": target_id, "easting": easting, "northing": northing}
    return Version(message, pack_source(source) if source else None)


if __name__ == "__main__":
    conclude_parts(days, rough, kills, killed_adding, digs, large_magnetometer, large_alltem)
