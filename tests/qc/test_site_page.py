"""The page on a site."""

import numpy as np
import pytest
import shapely
from playwright.sync_api import expect

from harness.browser import TABLET, unfit_controls
from rtdaq.errors import InputError
from rtdaq.qc.page.board import Board
from rtdaq.site import writing
from rtdaq.site.boundary import Boundary
from rtdaq.site.coverage import Coverage
from rtdaq.site.harvest import Version
from rtdaq.site.known_items import Item
from rtdaq.site.shapes import area_of
from rtdaq.site.site import Site
from rtdaq.site.strip import StripItem, set_strip
from rtdaq.site.swaths import swaths_of
from tests.qc.surveys import configured, obeying, on, playing, process, simulated

NOTE = '<img src="/x" onerror="document.title=1">'
expect.set_options(timeout=40_000)


@pytest.fixture(scope="module")
def one_line():
    """It runs north for 8 m."""
    config = configured("tmgs")
    return process(config, simulated(config, 4, route={"still_s": 0, "speed_m_per_s": 2}, targets=[]))


@pytest.fixture
def site(tmp_path, one_line):
    """The cart ends 0.3 m east of the middle of the first of four lines. One target is 3 m east of it and 4 m north."""
    last = on(one_line, "mag.tensor")[-1]
    east, north = last["easting"], last["northing"]
    outline = area_of(shapely.box(east - 0.8, north - 6, east + 3.2, north + 6))
    target = {"topic": "target", "run": "before", "device": "tmgs", "flags": [], "depth": 0.3, "misfit": 0.02}
    with Site.create(tmp_path / "site", boundary=Boundary(outline, epsg=32611)) as site:
        with site.writing():
            place = {"id": "T1-1", "easting": east + 3, "northing": north + 4}
            writing.write_version(site, writing.new_run(site, "before", {}), Version(target | place, None))
        yield site


def on_site(messages, site):
    return [each | {"site": {"path": str(site.folder)}} if each["topic"] == "health" else each for each in messages]


def board_of(messages):
    board = Board()
    for message in messages:
        board.take(message)
    board.show(board.survey()())
    return board


def test_the_page_counts_as_covered_what_the_site_does(site, one_line):
    whole = board_of(on_site(one_line, site)).whole()
    coverage = Coverage(site.boundary, swaths_of(one_line, configured("tmgs").qc).values())
    assert whole["gaps"][""]["covered_share"] == pytest.approx(coverage.covered_share, rel=1e-3)
    assert whole["gaps"][""]["covered_share"] == pytest.approx(6.4 / 48, rel=0.03)
    assert list(whole["targets"]) == ["T1-1"]


def test_a_new_boundary_reaches_the_page_and_what_was_covered_stays_so(site, one_line):
    board = board_of(on_site(one_line, site))
    east, north = board.guide.place
    site.set_boundary(Boundary(area_of(shapely.box(east - 0.4, north - 3, east + 0.4, north - 1)), epsg=32611))
    board.show(board.survey()())
    assert board.news()["site"]["bounds"][1] == pytest.approx(north - 3)
    with pytest.raises(InputError, match="no gap to fill"):
        board.ground.plan(0, 1, True, None)


def test_a_site_that_cannot_be_read_is_said_so_and_the_run_is_still_shown(site, one_line):
    site.folder /= "elsewhere"
    whole = board_of(on_site(one_line, site)).whole()
    assert "cannot be read" in whole["site"]["trouble"]
    assert whole["tiles"][""]


def test_planning_going_back_and_digging_on_a_tablet(browser, address, endpoint, site, one_line):
    last, errors = on(one_line, "mag.tensor")[-1], []
    set_strip(site, [StripItem(Item("pipe", last["easting"] + 3.1, last["northing"] + 4, 0.3), {})])
    with (
        browser.new_context(viewport=TABLET, has_touch=True) as context,
        playing(endpoint, on_site(one_line, site), repeated=[last]) as stream,
        obeying(endpoint, last["run"]) as told,
    ):
        page = context.new_page()
        page.on("pageerror", errors.append)
        page.goto(address)
        page.tap("#plan")
        page.fill("#plan-spacing", "1,0")
        page.tap("#plan-all")
        expect(page.locator("#steer-more")).to_have_text("Planned line 1 of 4, 6.0 m to go")
        expect(page.locator("#steer-main")).to_have_text("◀ 0.30 m")
        assert unfit_controls(page) == []

        page.tap("#tab-targets")
        page.tap("#dig-rows tr")
        expect(page.locator("#target-text")).to_contain_text("verification strip: leave it in the ground")
        page.tap("#target-go")
        expect(page.locator("#steer-main")).to_have_text("5.00 m at 037°")
        page.tap("#goal-dig")
        page.tap("#dig-kinds [value=scrap]")
        page.fill("#dig-depth", "0,4")
        page.fill("#dig-text", NOTE)
        assert unfit_controls(page) == []
        page.tap("#dig-ok")
        expect(page.locator("#toast")).to_contain_text("Dig recorded")
        assert told == [("dig", {"id": "T1-1", "kind": "scrap", "depth_m": 0.4, "note": NOTE})]

        dug = {"dig": {"kind": "scrap", "depth": 0.4, "note": NOTE}, "anomaly": "remains", "moment": np.ones(3)}
        stream.put({**last, **site.target("T1-1"), **dug, "run": last["run"], "seq": 0})
        expect(page.locator("#target-text")).to_contain_text(f"the anomaly REMAINS.Note: {NOTE}")
    assert errors == []
