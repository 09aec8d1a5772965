"""Unresolved targets, withdrawals and dismissed picks, in the report and the exports."""

import json
import re

import numpy as np
import pytest

from rtdaq.office.report.page import Report
from rtdaq.site.known_items import Item
from tests.office.runs import EAST, NORTH, Dictated, checks, export, failed, only, table
from tests.unresolved import UNKNOWN

CHECK = "Unresolved anomalies"


def survey(*places):
    """Two lines with one fitted target, and an unresolved one at each place."""
    run = Dictated()
    run.line(1, 0)
    run.target("tmgs-1", 0, 1, priority=0.5, moment=np.array([0.0, 0.0, 1.0]))
    for number, place in enumerate(places, 2):
        run.target(f"tmgs-{number}", *place, ["unresolved"], **UNKNOWN)
    run.line(2, 0.5)
    return run


def ending(run, *places):
    run.event("unresolved", "at the end", "warning", places=[[EAST + x, NORTH + y] for x, y in places])
    return run


def words(html):
    return " ".join(re.sub("<[^>]*>", " ", html).split())


def test_one_on_covered_ground_fails_the_report_and_is_listed_and_mapped(tmp_path):
    run = survey((0.25, 3), (1.4, 3)).record(tmp_path)
    found = checks(run)
    assert failed(found) == {CHECK}
    assert found[CHECK]["found"] == "1 on covered ground, 1 beside it"
    report = Report(items=(Item("seed", EAST + 0.25, NORTH + 3, 0.2),))(run)
    assert report.summary.endswith("3 targets (2 unresolved) to dig")
    assert (report.details["passed"], report.details["unresolved"]) == (False, 2)
    assert report.html.count('class="diamond"') == 2
    assert "tmgs-2 752500.25 3643403.00 On covered ground" in words(report.html)
    assert "tmgs-3 752501.40 3643403.00 Beside the covered ground" in words(report.html)


def test_one_beside_the_covered_ground_passes_with_a_warning(tmp_path):
    report = Report()(survey((1.4, 3)).record(tmp_path))
    assert report.details["passed"]
    assert "1 unresolved target;" in "".join(report.warnings)


def test_one_that_is_fitted_later_is_an_ordinary_target(tmp_path):
    run = survey((0.25, 3))
    run.target("tmgs-2", 0.2, 3, priority=0.5)
    report = Report()(run.record(tmp_path))
    assert (report.details["passed"], report.details["targets"], report.warnings) == (True, 2, [])


def test_the_event_at_the_end_does_not_show_a_target_twice(tmp_path):
    report = Report()(ending(survey((0.25, 3)), (0.25, 3)).record(tmp_path))
    assert (report.details["unresolved"], len(report.warnings), report.html.count('class="diamond"')) == (1, 1, 1)


def test_an_older_recording_shows_the_places_of_its_event(tmp_path):
    report = Report()(ending(survey(), (0.25, 3)).record(tmp_path))
    assert (report.details["passed"], report.details["targets"], report.warnings) == (False, 1, ["at the end"])
    assert "Not on the dig list 752500.25 3643403.00 On covered ground" in words(report.html)


def test_a_recording_that_was_cut_off_still_has_them(tmp_path):
    run = survey((0.25, 3)).record(tmp_path / "runs")
    segment = only(run, "*.mcap")
    segment.write_bytes(segment.read_bytes()[:-100])
    assert failed(checks(run)) == {"Data gaps", CHECK}
    assert export(run, "csv", tmp_path / "out").details["unresolved"] == 1


@pytest.mark.parametrize("kind", ["csv", "geojson", "xyz"])
def test_an_export_warns_of_them_and_its_side_file_places_them(kind, tmp_path):
    outcome = export(survey((0.25, 3)).record(tmp_path / "runs"), kind, tmp_path)
    assert "1 unresolved target;" in "".join(outcome.warnings)
    side = json.loads(only(tmp_path, f"*.{kind}.json").read_text())
    assert side["unresolved_places"] == [{"id": "tmgs-2", "easting_m": EAST + 0.25, "northing_m": NORTH + 3}]


def test_the_files_themselves_mark_them(tmp_path):
    run = survey((0.25, 3)).record(tmp_path / "runs")
    for kind in ("csv", "geojson", "xyz"):
        export(run, kind, tmp_path)
    first, second = table(tmp_path, "*dig-list.csv")
    assert (first["id"], first["flags"], first["depth_m"], second["remark"]) == ("tmgs-2", "unresolved", "", "")
    assert first["remark"].startswith("Unresolved: no fit explains it")
    feature = json.loads(only(tmp_path, "*.geojson").read_text())["features"][0]["properties"]
    assert (feature["remark"], feature["depth_m"]) == (first["remark"], None)
    assert "/ Unresolved tmgs-2 at 752500.250 E 3643403.000 N\n" in only(tmp_path, "*tmgs.xyz").read_text()


def test_the_report_says_what_was_withdrawn_and_dismissed(tmp_path):
    run = survey((0.25, 3))
    run.target("tmgs-2", 0.25, 3, ["unresolved", "withdrawn"], **UNKNOWN, reason="merged", merged_into="tmgs-1")
    run.target("tmgs-3", 0, 4, ["withdrawn"], reason="ground", merged_into=None)
    run.target("tmgs-4", 0, 5, ["withdrawn"], reason="faint", merged_into=None)
    run.target("tmgs-5", 0, 6, ["withdrawn"], merged_into=None)
    for reason in ("ground", "noise", "ground"):
        run.say("dismissed", easting=EAST, northing=NORTH, peak=1.5, reason=reason)
    report = Report()(run.record(tmp_path))
    assert report.details["passed"]
    assert (
        "1 target withdrawn, merged into another target: tmgs-2 into tmgs-1. "
        "1 target withdrawn, explained by soil or rock: tmgs-3. "
        "1 target withdrawn, under the threshold in a better fit: tmgs-4. "
        "1 target withdrawn, with no recorded reason: tmgs-5. "
        "3 picks above the threshold needed no target: 2 explained by soil or rock, 1 explained by noise."
    ) in words(report.html)
