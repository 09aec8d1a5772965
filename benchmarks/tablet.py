"""A day on a site, in headless Chromium at tablet size, with the real daemon and the simulated cart.

It plans, drives, fills a gap, goes to a target, records two digs and passes again. Every step is a tap on the page.
"""

import argparse
import json
import logging
import math
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit
from playwright.sync_api import Page, expect

from benchmarks.outcome import conclude
from harness.browser import TABLET, chromium, unfit_controls
from harness.cart import RTDAQ, daemon
from harness.outcome import Outcome
from hil_sim.arrays import Floats
from hil_sim.site import Site, SiteSettings
from rtdaq.cli.qc import page_process

_SITE = Site(SiteSettings())
_ORIGIN = _SITE.origin[:2]
_OUTLINE = [(-0.4, 0), (3.3, 0), (3.3, 7.2), (-0.4, 8)]
_KEEP_OUT = [(2.3, 2.6), (3.6, 2.6), (3.6, 3.6), (2.3, 3.6)]
_ITEMS = [
    {"kind": "rod", "x_m": 0.6, "y_m": 5.6, "depth_m": 0.3, "diameter_m": 0.06, "length_m": 0.24, "azimuth_deg": 40},
    {"kind": "ball", "x_m": 2.4, "y_m": 6.0, "depth_m": 0.25, "diameter_m": 0.1},
]
_ASIDE_M = 0.1  # The simulated driver keeps this far east of the plan.
_NOTE = '=1+1 <img src="/x" onerror="document.title=1"> 60 mm, fuze missing'
_WAIT_S = 240


class _Day:
    def __init__(self, folder: Path, page: Page, shots: Path | None) -> None:
        self.folder, self.page, self.site = folder, page, folder / "north-field"
        self._shots, self._runs = shots, 0
        self.unfit: set[str] = set()
        self._looks = 0

    def rtdaq(self, *words: object) -> str:
        return subprocess.check_output([*RTDAQ, *map(str, words)], text=True)

    def planned(self) -> Floats:
        """The points of the plan in force, from the simulator's origin."""
        self.rtdaq("site", "plan", self.site, "-o", self.folder / "plan.csv", "--force")
        return np.asarray(np.loadtxt(self.folder / "plan.csv", delimiter=",", skiprows=1, usecols=(1, 2)) - _ORIGIN)

    @contextmanager
    def driving(self, points: Floats | None, **tables: Any) -> Iterator[None]:
        self._runs += 1
        route: dict[str, Any] = {"speed_m_per_s": 0}
        if points is not None:
            header = "easting_m,northing_m"
            np.savetxt(self.folder / "route.csv", points + _ORIGIN, "%.3f", ",", header=header, comments="")
            route = {"plan": "route.csv", "still_s": 6}
        start = tomlkit.datetime(f"2026-06-01T{7 + self._runs:02d}:00:00Z")
        scenario = self.folder / "scenario.toml"
        scenario.write_text(tomlkit.dumps({"start": start, "route": route, "targets": _ITEMS, **tables}))
        words = "--sim", "--scenario", scenario, "--site", self.site
        endpoint = lambda name: f"ipc://{self.folder}/{name}"  # noqa: E731
        with daemon(self.folder / f"run-{self._runs}", endpoint, *words, topics=["config"]) as live:
            expect(self.page.locator("#verdict")).to_have_text("GO")
            if self.page.is_visible("#acknowledge"):
                self.page.tap("#acknowledge")
            yield
            if live.stop():
                raise RuntimeError(live.output())
        expect(self.page.locator("#steer-main")).to_have_text("No position")

    def text(self, selector: str) -> str:
        return self.page.locator(selector).inner_text()

    def summary(self) -> str:
        return self.text("#map-summary").replace("\n", "; ")

    def sees(self, selector: str, pattern: str) -> re.Match[str]:
        match: re.Match[str] = self.until(lambda: re.search(pattern, self.text(selector)), f"{selector}: {pattern}")
        return match

    def until(self, found: Callable[[], Any], what: str) -> Any:
        deadline_s = time.monotonic() + _WAIT_S
        while not (result := found()):
            if time.monotonic() > deadline_s:
                self.look("stuck")
                raise TimeoutError(f"the page never showed {what}")
            self.page.wait_for_timeout(150)
        return result

    def look(self, name: str) -> None:
        self.page.wait_for_timeout(300)
        self.unfit.update(unfit_controls(self.page))
        self._looks += 1
        if self._shots:
            self.page.screenshot(path=self._shots / f"{self._looks:02d}-{name}.png")

    def choose(self, item: dict[str, Any]) -> str:
        """Taps the row of the target that is nearest to the item, and gives its id."""
        targets = map(json.loads, self.rtdaq("site", "targets", self.site, "--json").splitlines())
        place = _place(item) + _ORIGIN
        name = str(min(targets, key=lambda each: math.dist(place, (each["easting"], each["northing"])))["id"])
        self.page.tap("#tab-targets")
        if self.page.is_visible("#target-back"):
            self.page.tap("#target-back")
        self.page.tap(f'#dig-rows tr[data-key="{name}"]')
        self.sees("#target-text h2", f"^{name}$")
        return name

    def record(self, button: str, kind: str, depth: str = "", note: str = "") -> None:
        self.page.tap(button)
        self.page.tap(f'#dig-kinds input[value="{kind}"]')
        self.page.fill("#dig-depth", depth)
        self.page.fill("#dig-text", note)
        if note:
            self.look("dig-dialog")
        self.page.tap("#dig-ok")
        self.sees("#target-text", f"Dug: {kind}")


def _place(item: dict[str, Any]) -> Floats:
    return np.array([item["x_m"], item["y_m"]])


def _feature(name: str, corners: list[tuple[float, float]]) -> dict[str, Any]:
    ring = np.column_stack(_SITE.geographic(np.array([*corners, corners[0]]) + _ORIGIN)[::-1]).tolist()
    return {"type": "Feature", "properties": {"name": name}, "geometry": {"type": "Polygon", "coordinates": [ring]}}


def _plan(day: _Day) -> Iterator[Outcome]:
    features = [_feature("field", _OUTLINE), _feature("keep-out: well", _KEEP_OUT)]
    (day.folder / "field.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    day.rtdaq("site", "init", day.site, "--boundary", day.folder / "field.geojson")
    with day.driving(None):
        day.sees("#steer-main", "No plan")
        day.look("new-site")
        day.page.tap("#plan")
        day.page.fill("#plan-heading", "0")
        day.page.fill("#plan-spacing", "0,75")
        day.look("plan-dialog")
        day.page.tap("#plan-all")
        lines = day.sees("#steer-more", r"ine 1 of (\d+)")[1]
        day.look("planned")
        yield f"plan: {day.text('#toast')}", int(lines) == 8


def _drive(day: _Day) -> Iterator[Outcome]:
    lost = {"stretches": [{"start_s": 36, "duration_s": 5, "quality": "float"}]}
    with day.driving(day.planned() + np.array([_ASIDE_M, 0]), receiver=lost):
        for line, heading, side in ((1, "north", "◀"), (3, "north", "◀"), (4, "south", "▶")):
            day.sees("#steer-more", rf"^Planned line {line} of \d+, [12]\.\d m to go")
            said = day.text("#steer-main")
            day.look(f"line-{line}")
            held = side in said and abs(float(said.strip("◀▶ m")) - _ASIDE_M) <= 0.03
            yield f"drive: {_ASIDE_M} m east of line {line}, heading {heading}, the bar says {said}", held
        day.sees("#steer-main", "Plan driven")
        day.page.tap("#tab-gaps")
        day.page.wait_for_timeout(4000)
        day.look("gap")
        yield f"drive: after 5 s of RTK float, {day.summary()}", "No gaps" not in day.summary()
        day.page.tap("#plan")
        day.page.tap("#plan-fill")
        day.sees("#toast", "to fill the gaps")
        day.sees("#steer-more", "ine 1 of")
        day.look("fill-planned")


def _fill_and_dig(day: _Day) -> Iterator[Outcome]:
    points = day.planned()
    with day.driving(np.vstack([points[0] - (0, 1), points, (0.6, 1.0), _place(_ITEMS[0])])):
        day.sees("#steer-more", "No gaps are left")
        day.look("filled")
        status = json.loads(day.rtdaq("site", "status", day.site, "--json"))
        said = day.summary()
        yield (
            f"fill: the page says {said}, and `site status` {status['covered_share']:.4f}",
            said.startswith(("100", "99.9")),
        )
        name = day.choose(_ITEMS[0])
        day.page.tap("#target-go")
        day.sees("#steer-main", r"^[34]\.\d\d m at (35|00)")
        day.sees("#steer-more", r": 2\.\d m ahead, 0\.[01] m")
        day.look("going-back")
        day.sees("#steer-more", "under the sensor")
        day.page.wait_for_timeout(2000)
        day.look("there")
        said = day.text("#steer-main")
        yield f"go back: with the sensor over the item, the range to {name} is {said}", float(said.split()[0]) <= 0.1
        day.record("#goal-dig", "scrap")
        day.page.tap("#target-undo")
        day.page.tap("#dialog-ok")
        day.record("#goal-dig", "ordnance", "0,32", _NOTE)
        day.look("dug")
        as_text = _NOTE in day.text("#target-text") and not day.page.locator("img").count()
        yield "dig: recorded, undone and recorded again, and the note stays text", as_text
        day.page.tap("#goal-stop")
        day.choose(_ITEMS[1])
        day.record("#target-dig", "scrap", "0.1")


def _pass_again(day: _Day) -> Iterator[Outcome]:
    """Only the first item is really out of the ground."""
    with day.driving(
        np.array([(0.6, 2), (0.6, 8.5), (2.4, 8.5), (2.4, 4.2), (1.2, 4.2), (1.2, 1)]), items={"dug": [0]}
    ):
        for item, expected in zip(_ITEMS, ("is gone", "REMAINS"), strict=True):
            name = day.choose(item)
            said = day.sees("#target-text", "Dug: .* the anomaly (is gone|REMAINS)")[0]
            day.look("passed-again")
            yield f"pass again: {name}: {said}", expected in said
        day.page.tap("#target-back")
        day.look("dig-list")
        day.page.tap("#map-depth-switch")
        day.look("depth-dialog")
        day.page.tap("#depth-ok")
        said = day.sees("#map-summary", r"(?s).*deeper|No depths.*")[0].replace("\n", "; ")
        day.look("depth")
        yield f"the map of depths: {said}", "No depths" not in said
    day.page.wait_for_timeout(1500)
    shown = day.page.locator("#dig-rows td:first-child").all_inner_texts()
    day.rtdaq("export", day.site, "--format", "csv", "-o", day.folder / "out")
    exported = [row.split(",")[:2] for row in next((day.folder / "out").glob("*dig-list.csv")).read_text().splitlines()]
    order = [name for cells in exported for name in cells if name in shown]
    yield f"the page ranks {shown}, and the export {order}", order == shown and len(shown) > 1
    yield f"{len(shown)} targets for {len(_ITEMS)} items", len(shown) == len(_ITEMS)


def _walk(shots: Path | None) -> Iterator[Outcome]:
    logging.getLogger("rtdaq").setLevel(logging.ERROR)  # Each restart of the daemon is meant.
    expect.set_options(timeout=1e3 * _WAIT_S)
    errors: list[object] = []
    with (
        tempfile.TemporaryDirectory() as folder,
        page_process(f"ipc://{folder}/stream", f"ipc://{folder}/control", 0) as address,
        chromium() as browser,
        browser.new_page(viewport=TABLET, has_touch=True) as page,
    ):
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(address())
        day = _Day(Path(folder), page, shots)
        for step in (_plan, _drive, _fill_and_dig, _pass_again):
            yield from step(day)
    yield f"controls out of view or under 56 px: {sorted(day.unfit)}", not day.unfit
    yield f"errors in the page's scripts: {errors}", not errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shots", type=Path, metavar="DIR", help="keep a screenshot of each step here")
    options = parser.parse_args()
    conclude(_walk(options.shots))


if __name__ == "__main__":
    main()
