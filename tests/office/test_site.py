import json
import shutil

import numpy as np
import pytest
import shapely

from rtdaq.errors import InputError
from rtdaq.office.report import site_page
from rtdaq.office.report.page import whole_page
from rtdaq.office.report.run_remarks import Remarks, remarks_of
from rtdaq.office.report.site_page import SiteReport
from rtdaq.office.site_export import SiteExport
from rtdaq.office.site_records import recordings_of
from rtdaq.site import depth
from rtdaq.site.depth_item import find_item
from rtdaq.site.digs import Dig, record_dig
from rtdaq.site.site import Site
from rtdaq.targets import dig_order
from tests.office.runs import Dictated, column, only, table
from tests.office.test_report import HOSTILE, Page
from tests.running import json_lines
from tests.site.walked import EAST, NORTH, boundary, listed, site_of, walk
from tests.tracking.survey.made_up import Dipole

ITEMS = [Dipole(0.8, 1.5, 0.2), Dipole(1.2, 4.5, 0.2, (0.01, 0.03, -0.05))]
EDGES = (0, 0.5, 2, 5.5)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    home = tmp_path_factory.mktemp("site")
    run = walk(home, ("2026-06-01T15:00", [0, 0.4, 0.8, 1.2, 1.6, 2], ITEMS))
    with Site(site_of(home / "site", [run], EDGES)) as site:
        depth.depth_map(site, find_item(site, "37mm"))  # Once, for all the reports.
    return home / "site"


@pytest.fixture
def site(made, tmp_path):
    with Site(shutil.copytree(made, tmp_path / "field")) as site:
        yield site


def failed(outcome):
    return {check["check"] for check in outcome.details["checks"] if check["state"] == "fail"}


def test_a_covered_site_passes_in_one_line_of_json(made, tmp_path):
    (line,) = json_lines("report", made, "-o", tmp_path / "site.html", "--item", "81mm")
    assert (line["passed"], line["targets"], line["gaps"]) == (True, 2, [])
    assert line["covered_share"] == pytest.approx(1)
    assert 0.2 < line["depth"]["median_m"] < 0.9
    assert "No ground is safe" in (tmp_path / "site.html").read_text(encoding="utf-8")


def test_ground_that_was_left_out_fails_and_is_listed_with_its_area(site, tmp_path):
    site.set_boundary(boundary(0, 0.5, 4.25, 5.5))
    outcome = SiteReport()(site.folder)
    assert failed(outcome) == {"Coverage"}
    assert [gap["area_m2"] for gap in outcome.details["gaps"]] == pytest.approx([10], rel=0.02)
    assert outcome.details["depth"]["area_m2"] == pytest.approx(11.25, rel=0.05)
    assert "G1" in Page(outcome.html).text
    SiteExport("csv", tmp_path / "out")(site.folder)
    assert column(table(tmp_path / "out", "*_gaps.csv"), "area_m2") == pytest.approx([10], rel=0.02)


def test_a_site_with_no_boundary_or_no_run_is_not_covered(site, tmp_path):
    with site.writing():
        site.set_fact("boundary", None)
    Site.create(tmp_path / "empty").close()
    Site.create(tmp_path / "unworked", boundary=boundary(*EDGES)).close()
    for folder in (site.folder, tmp_path / "empty", tmp_path / "unworked"):
        assert failed(SiteReport()(folder)) == {"Coverage"}
        assert SiteExport("csv", tmp_path / "out")(folder).files


def test_a_depth_that_was_not_reached_fails(made):
    assert failed(SiteReport(needed_m=0.5)(made)) == {"Depth of detection"}


def test_a_dig_goes_last_in_every_list_and_its_words_stay_text(site, tmp_path):
    first, second = (each["id"] for each in sorted(site.targets(), key=dig_order))
    record_dig(site, Dig(first, "=1+1", 0.25, f"@{HOSTILE} Größe"))
    page = Page(whole_page([SiteReport(item=None)(site.folder)]))
    assert page.tags.isdisjoint({"script", "img"})
    assert f"@{HOSTILE} Größe" in page.text
    for kind in ("csv", "geojson"):
        SiteExport(kind, tmp_path)(site.folder)
    rows, features = table(tmp_path, "*_dig-list.csv"), json.loads(only(tmp_path, "*.geojson").read_text())["features"]
    assert [row["id"] for row in rows] == [each["properties"]["id"] for each in features] == [second, first]
    assert [rows[1][f"dig_{key}"] for key in ("kind", "depth_m", "note")] == ["'=1+1", "0.25", f"'@{HOSTILE} Größe"]
    assert features[1]["properties"]["dig_kind"] == "=1+1"
    assert features[1]["geometry"]["coordinates"] == pytest.approx([-114.3, 32.9], abs=0.001)


def test_a_target_whose_anomaly_remains_keeps_its_rank():
    target = {"priority": 0.9, "easting": 0, "northing": 0, "dig": {"kind": "scrap"}}
    lower = {"priority": 0.2, "easting": 0, "northing": 0}
    assert dig_order(target | {"anomaly": "remains"}) < dig_order(lower) < dig_order(target | {"anomaly": "gone"})


def test_seeds_are_scored_and_leave_no_trace_in_the_site(site, tmp_path):
    seeds = listed(tmp_path / "seeds.csv", ("S-found", 0.8, 1.5), ("S-missed", 0.2, 3), ("S-beyond", 9, 3))
    before = site.revision, sorted(site.folder.rglob("*"))
    outcome = SiteReport(seeds=seeds)(site.folder)
    assert failed(outcome) == {"Blind seeds"}
    assert [each["result"] for each in outcome.details["seeds"]] == ["found", "missed", "not covered"]
    assert (site.revision, sorted(site.folder.rglob("*"))) == before
    with pytest.raises(InputError, match="keep it out of the site's folder"):
        SiteReport(seeds=shutil.copy(seeds, site.folder / "seeds.csv"))(site.folder)


def test_ground_that_rests_on_a_run_in_doubt_fails_and_has_no_depth(made, monkeypatch):
    monkeypatch.setattr(site_page, "remarks_of", lambda *_: {1: Remarks("", [], ["the background is bad"])})
    outcome = SiteReport()(made)
    assert failed(outcome) == {"Runs"}
    assert (outcome.details["depth"]["area_m2"], outcome.details["depth"]["unmapped_m2"]) == (0, pytest.approx(10))


def test_a_runs_notes_and_standing_alarms_are_read_from_its_recording(tmp_path):
    run = Dictated()
    run.line(1, 0)
    run.event("command", HOSTILE, command="note")
    run.event("alarm", "the background is bad", "alarm", source="tmgs", code="bad_background")
    with Site(site_of(tmp_path / "site", [recording := run.record(tmp_path)])) as site:
        (remarks,) = remarks_of(site.runs(), (), 1, None, lambda *_: None).values()
        assert ([text for _, text in remarks.notes], remarks.doubts) == ([HOSTILE], ["the background is bad"])
        assert HOSTILE in Page(SiteReport()(site.folder).html).text
        assert recordings_of(site.folder, print) == [recording]
        shutil.rmtree(recording)
        assert remarks_of(site.runs(), (), 1, None, lambda *_: None) == {}
        with pytest.raises(InputError, match="the recording of run 1 is no longer in"):
            recordings_of(site.folder, print)


def test_the_map_of_depths_is_kept_until_it_is_damaged_and_its_raster_is_north_up(site, monkeypatch):
    item, calls, work = find_item(site, "37 MM projectile"), [], depth.detection_depths
    monkeypatch.setattr(depth, "detection_depths", lambda *given: calls.append(1) or work(*given))
    kept = depth.depth_map(site, item)
    for path in site.folder.glob("cache/*"):
        path.write_bytes(b"PK")
    assert np.array_equal(depth.depth_map(site, item).depths_m, kept.depths_m)
    assert calls == [1]
    raster = kept.raster()
    assert shapely.box(*raster.bounds).equals(site.boundary.outline)
    assert raster.depths_m[1, 2] == kept.at(np.array([(EAST + 0.6, NORTH + 5.1)]))[0]
    with pytest.raises(InputError, match="did you mean '81 mm mortar round'"):
        find_item(site, "82 mm mortar round")
