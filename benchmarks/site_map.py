"""The page's map of a made-up site of 10 hectares, 200 runs and 20,000 targets, in headless Chromium at tablet size."""

import argparse
import itertools
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import psutil
import shapely
from playwright.sync_api import Page, expect

from benchmarks.outcome import conclude
from harness.browser import TABLET, chromium
from harness.outcome import Outcome
from hil_sim.scenario import build_scenario
from rtdaq.cli.qc import page_process
from rtdaq.config import load_config
from rtdaq.messages import Message
from rtdaq.pipeline import Pipeline
from rtdaq.publish.publisher import Publisher, publishing
from rtdaq.publish.settings import PublishSettings
from rtdaq.simulation.offline import SimulatedRun
from rtdaq.site import writing
from rtdaq.site.boundary import Boundary
from rtdaq.site.harvest import Version
from rtdaq.site.plan_store import new_plan
from rtdaq.site.shapes import area_of, joined
from rtdaq.site.site import Site
from rtdaq.site.swaths import Tracks

_WEST, _SOUTH, _WIDTH_M, _LENGTH_M = 752_400.0, 3_643_300.0, 400, 250
_COLUMNS, _ROWS, _TARGETS = 20, 10, 20_000  # A run for each block.
_SPACING_M, _WANDER_M = 0.8, 0.11
_READING_HZ = 7.5
_SMOOTH_MS, _LONGEST_MS = 50, 250  # Between frames: 95% of them, and all.
_FRAMES = """() => {
    window.frames_ms = [];
    let last = performance.now();
    const note = () => (frames_ms.push(-last + (last = performance.now())), requestAnimationFrame(note));
    requestAnimationFrame(note);
}"""


def _block(west: float, south: float, rng: np.random.Generator) -> Tracks:
    """The driver wanders, so that neighbouring lines leave thin gaps here and there."""
    tracks, along_m = Tracks(1.0), np.arange(0, _LENGTH_M / _ROWS + 0.1, 0.25)
    for line, across_m in enumerate(np.arange(_SPACING_M / 2, _WIDTH_M / _COLUMNS, _SPACING_M)):
        waves = np.sin(np.outer(along_m, rng.uniform(0.2, 1.5, 4)) + rng.uniform(0, 7, 4)).sum(axis=1)
        eastings = west + across_m + _WANDER_M * waves / np.sqrt(2) + rng.normal(0, 0.008, len(along_m))
        for place in list(zip(eastings.tolist(), (south + along_m).tolist(), strict=True))[:: -1 if line % 2 else 1]:
            tracks.add([(*place, 0.0)], sound=True, on_line=True)
    return tracks


def _make_site(folder: Path, target: Message) -> list[Message]:
    """A strip along its eastern side is still to be driven."""
    rng, targets = np.random.default_rng(1), []
    ponds = joined(
        shapely.Point(_WEST + east, _SOUTH + north).buffer(8) for east, north in rng.uniform(20, 230, (6, 2))
    )
    outline = area_of(shapely.box(_WEST, _SOUTH, _WEST + _WIDTH_M + 10, _SOUTH + _LENGTH_M))
    with Site.create(folder, boundary=Boundary(outline, ponds, 32611)) as site:
        for column, row in itertools.product(range(_COLUMNS), range(_ROWS)):
            sizes_m = np.array([_WIDTH_M / _COLUMNS, _LENGTH_M / _ROWS])
            corner = (_WEST, _SOUTH) + sizes_m * (column, row)
            swaths = _block(corner[0], corner[1], rng).take()
            with site.writing():
                run = writing.new_run(site, f"{column}-{row}", {})
                query = "INSERT INTO swaths (run, device, swath_m, body) VALUES (?, 'alltem', 1, ?)"
                site.db.execute(query, (run, swaths.to_wkb()))
                for number in range(_TARGETS // (_COLUMNS * _ROWS)):
                    easting, northing = (corner + sizes_m * rng.random(2)).tolist()
                    own = {"id": f"T{run}-{number}", "easting": easting, "northing": northing, "priority": rng.random()}
                    targets.append(target | own | {"flags": ["unresolved"] * (number % 20 == 0)})
                    writing.write_version(site, run, Version(targets[-1], None, None))
        new_plan(site, 0, _SPACING_M, None)
    return targets


def _play(publisher: Publisher, last: dict[str, Message], targets: list[Message], stop: threading.Event) -> None:
    """A cart that drives north at 1 m/s, and refits a target each second."""
    for step in itertools.count(1):
        reading, second = last["em.picks"], step / _READING_HZ
        place = {
            "easting": _WEST + _WIDTH_M + 1.3,
            "northing": _SOUTH + 20 + second,
            "sample": round(1e5 * (30 + second)),
        }
        publisher.poll()
        publisher.send(reading | place | {"seq": step})
        if step % 7 == 0:
            publisher.send(last["health"] | {"seq": step // 7})
            publisher.send(targets[step] | {"seq": step // 7, "priority": 1.0})
        if stop.wait(1 / _READING_HZ):
            return


def _drag(page: Page) -> None:
    box = page.locator("#map").bounding_box()
    assert box
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    for way in (1, -1, 1, -1):
        page.mouse.move(x, y)
        page.mouse.down()
        page.mouse.move(x + 100 * way, y + 60 * way, steps=40)
        page.mouse.up()
        page.wait_for_timeout(500)


def _zoom(page: Page) -> None:
    for button in ("#map-in",) * 6 + ("#map-out",) * 6:
        page.tap(button)
        page.wait_for_timeout(400)


def _smoothness(page: Page, name: str, act: Callable[[Page], object]) -> Outcome:
    page.evaluate("frames_ms.length = 0")
    act(page)
    median_ms, usual_ms, longest_ms = np.percentile(page.evaluate("frames_ms"), (50, 95, 100))
    text = f"{name}: frames {median_ms:.0f} ms apart, {usual_ms:.0f} ms at p95 and {longest_ms:.0f} ms at worst"
    return text, usual_ms <= _SMOOTH_MS and longest_ms <= _LONGEST_MS


def _measure(folder: Path, shots: Path | None) -> Iterator[Outcome]:
    config = load_config(None, ["alltem"], ["gps.latency_s=0,0.5"])
    pipeline, run = (
        Pipeline(config, "benchmark"),
        SimulatedRun([config.instruments["alltem"].acquisition()], build_scenario({}, ["alltem"]), 18),
    )
    last = {message["topic"]: message for event in run.events() for message in pipeline.process(event)}
    last["health"] |= {"site": {"path": str(folder / "site")}}
    targets, stop = _make_site(folder / "site", last["target"]), threading.Event()
    started_s = time.monotonic()
    with Site(folder / "site") as site:
        gaps = (coverage := site.coverage()).gaps()
    seconds = time.monotonic() - started_s
    yield f"{coverage.covered_share:.1%} covered, with {len(gaps):,} gaps: worked out in {seconds:.1f} s", seconds < 30
    expect.set_options(timeout=120_000)
    with (
        publishing(PublishSettings(f"ipc://{folder}/stream")) as publisher,
        page_process(f"ipc://{folder}/stream", f"ipc://{folder}/control", 0) as address,
    ):
        (server,) = psutil.Process().children()
        player = threading.Thread(target=_play, args=(publisher, last, targets, stop))
        with chromium() as browser, browser.new_page(viewport=TABLET, has_touch=True) as page:
            page.goto(address())
            player.start()
            try:
                for name in ("the server's first load", "a reload"):
                    started_s = time.monotonic()
                    page.reload()
                    expect(page.locator("#tab-targets")).to_contain_text(str(_TARGETS))
                    expect(page.locator("#map-summary")).to_contain_text(f"{len(gaps):,} gaps")
                    yield f"{name}: {time.monotonic() - started_s:.1f} s", time.monotonic() - started_s < 30
                    page.wait_for_timeout(3000)
                page.evaluate(_FRAMES)
                page.tap("#tab-targets")
                busy_s, started_s = sum(server.cpu_times()[:2]), time.monotonic()
                for name, act in (
                    ("whole site", lambda page: page.wait_for_timeout(8000)),
                    ("dragging", _drag),
                    ("zooming", _zoom),
                ):
                    yield _smoothness(page, name, act)
                    if shots:
                        page.screenshot(path=shots / f"{name}.png")
                page.tap("#map-follow")
                yield _smoothness(page, "following the cart", lambda page: page.wait_for_timeout(8000))
                if shots:
                    page.screenshot(path=shots / "following.png")
                share = (sum(server.cpu_times()[:2]) - busy_s) / (time.monotonic() - started_s)
                yield f"the server: {share:.0%} of a core, {server.memory_info().rss / 1e6:.0f} MB", share < 0.5
            finally:
                stop.set()
                player.join()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shots", type=Path, metavar="DIR", help="keep screenshots here")
    with tempfile.TemporaryDirectory() as folder:
        conclude(_measure(Path(folder), parser.parse_args().shots), "The site is made up.")


if __name__ == "__main__":
    main()
