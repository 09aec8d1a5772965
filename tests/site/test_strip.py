import numpy as np
import pytest

from rtdaq.errors import InputError
from rtdaq.office.report import site_verdicts
from rtdaq.office.report.site_page import SiteReport
from rtdaq.office.site_records import SiteRecords
from rtdaq.qc.settings import QcSettings
from rtdaq.site.site import Site
from rtdaq.site.strip import read_strip, set_strip, strip_items
from rtdaq.site.strip_days import Day, Drive, Reading, give_roles, strip_days
from tests.site.walked import EPSG, boundary, listed, site_of, walk
from tests.tracking.survey.made_up import Dipole

ITEM = Dipole(-20, 3, 0.2)
STRIP, FIELD = [-20.4, -20, -19.6], [0, 0.5]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """In Arizona, where 01:00 UTC is the evening before."""
    home, weak = tmp_path_factory.mktemp("strip"), Dipole(-20, 3, 0.2, tuple(0.7 * np.array(ITEM.moment)))
    beside = [x + 0.15 for x in STRIP]
    runs = [
        walk(home / "a", ("2026-06-01T15:00", STRIP, [ITEM]), ("2026-06-01T15:05", FIELD, [])),
        walk(home / "b", ("2026-06-02T01:00", beside, [ITEM])),
        walk(home / "c", ("2026-06-02T15:00", FIELD, []), ("2026-06-02T15:05", STRIP, [weak])),
    ]
    with Site(site_of(home / "site", runs[::-1], (0, 0, 1, 6))) as site:
        set_strip(site, read_strip(listed(home / "strip.csv", ("pipe", -20, 3)), site))
    return home / "site"


def test_drives_are_recognised_in_and_among_runs_and_scored_against_the_first(folder):
    with Site(folder) as site:
        first, second = strip_days(site)
    assert (first.date, first.faults, [drive.role for drive in first.drives]) == ("2026-06-01", [], ["start", "end"])
    (morning,), (evening,) = (drive.readings for drive in first.drives)
    assert (morning.deviation, morning.unit) == (None, "nT")
    assert morning.offset_m < 0.05
    assert abs(evening.deviation) < 0.03  # Though it was steered 15 cm aside.
    assert second.faults == ["not driven at the start", "pipe read -30% at the end"]


def test_a_stated_response_a_wrong_place_and_changed_limits_count(folder, tmp_path):
    path = listed(tmp_path / "s.csv", ("pipe", -20, 3.35, 1000), header="name,easting,northing,response_magnetometer")
    with Site(folder) as site, site.reading():
        before = strip_items(site)
        set_strip(site, read_strip(path, site))
        strict, lenient = (strip_days(site, each)[0] for each in ((), ["qc.test_offset_m=0.5"]))
        set_strip(site, before)
    assert strict.faults[0].startswith("pipe was found 0.3")
    assert lenient.faults[0].startswith("pipe read -")
    assert lenient.drives[0].readings[0].reference == 1000


def test_the_strips_item_stays_on_the_list_and_is_not_to_be_dug(folder):
    with Site(folder) as site:
        records = SiteRecords.of(site)
    assert [row["remark"] for row in records.rows] == ["Item pipe of the verification strip: leave it in the ground"]
    assert records.to_dig == []


@pytest.mark.parametrize(
    ("drives", "faults"),
    [
        ({-2: "fail", -1: "pass", 101: "pass"}, []),
        ({-1: "pass", 101: "fail", 102: "pass"}, ["pipe was missed at the end"]),
        ({-1: "pass", 50: "fail", 101: "pass"}, ["pipe was missed during the day"]),
        ({-2: "pass", -1: "pass"}, ["not driven at the end"]),
        ({50: "pass"}, ["not driven at the start", "not driven at the end"]),
    ],
)
def test_only_a_fault_before_the_survey_can_be_mended(drives, faults):
    day = Day("2026-06-01", "alltem", survey_ns=[np.arange(100.0)])
    for at, state in drives.items():
        day.drives.append(Drive(1, at, at, QcSettings(), [Reading("pipe", state, None, None, None, "", None, None)]))
    give_roles(day)
    assert day.faults == faults


@pytest.mark.parametrize(
    ("items", "said"),
    [
        ([("a", 0, 0, 1), ("b", 0, 0.6, 1)], "'a' and 'b' are under 1 m apart"),
        ([("a", 0, 0, 1), ("b", 0, 900, 1)], "900 m apart"),
        ([("a", 9000, 0, 1)], "too far for one site"),
        ([("a", 0, 0, -1)], "line 2: 'response' must be above 0"),
        ([(n, 0, 2 * n, 1) for n in range(51)], "may have 50"),
    ],
)
def test_a_strip_that_cannot_be_right_is_refused(tmp_path, items, said):
    path = listed(tmp_path / "s.csv", *items, header="name,easting,northing,response")
    with Site.create(tmp_path / "site", EPSG, boundary(0, 0, 9, 9)) as site, pytest.raises(InputError, match=said):
        read_strip(path, site)


def test_a_failed_day_fails_the_report_while_it_is_the_latest_or_ground_rests_on_it(folder):
    outcome = SiteReport(item=None)(folder)
    (check,) = (each for each in outcome.details["checks"] if each["check"] == "Verification strip")
    assert check["found"] == "1 of 2 days passed; failed: 2026-06-02; other runs cover that ground"
    assert check["state"] == "fail"
    assert "Not driven at the start; pipe read -30% at the end." in outcome.html
    days = [Day("2026-06-01", "alltem", survey_ns=[np.ones(1)]), Day("2026-06-02", "alltem")]
    assert [site_verdicts.strip(None, days, area_m2).state for area_m2 in (5.0, 0.0)] == ["fail", "pass"]
