import base64
import re
import zlib
from html.parser import HTMLParser

import numpy as np
import pytest

from hil_sim.route import Route
from rtdaq.errors import InputError
from rtdaq.office.grid_unit import GridUnit
from rtdaq.office.report.ground import Ground
from rtdaq.office.report.line_spacing import line_spacing
from rtdaq.office.report.page import Report, whole_page
from rtdaq.site.known_items import Item, in_metres, read_items, unit_of
from tests.office.runs import EAST, NORTH, ROD, Dictated, checks, failed, simulate
from tests.running import json_lines, rtdaq

ROUTE = {"still_s": 3, "speed_m_per_s": 1, "line_length_m": 7, "lines": 3}
HOSTILE = '<script>alert("x")</script><img src=//x>'


def survey(folder, **tables):
    return simulate(folder, "tmgs", 37, {"route": ROUTE, "targets": [ROD | {"x_m": 0.5, "y_m": 3.5}], **tables})


def grid(*xs, profile="tmgs", **fields):
    run = Dictated(profile)
    for number, x in enumerate(xs, 1):
        run.line(number, x, **fields)
    return run


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_good_survey_passes_and_finds_its_item(tmp_path):
    run, truth = survey(tmp_path)
    (item,) = truth["targets"]
    (tmp_path / "items.csv").write_text(f"name,easting,northing\nseed,{item['easting']},{item['northing']}\n")
    (result,) = json_lines("report", run, "-o", tmp_path / "r.html", "--items", tmp_path / "items.csv")
    assert [check["check"] for check in result["checks"] if check["state"] != "pass"] == ["Function tests"]
    assert result["passed"]
    page = Page((tmp_path / "r.html").read_text())
    assert "1 of 1 detected" in page.text
    assert "script" not in page.tags
    assert all(address.startswith(("data:", "#")) for address in page.addresses)
    assert "exists already" in rtdaq("report", run, "-o", tmp_path / "r.html", status=2).stderr


def test_a_skipped_line_and_a_stretch_without_rtk_both_fail(tmp_path, monkeypatch):
    motion = Route.motion

    def skipping(route, times_s):
        """In the second turn, the cart moves over by one more line."""
        planned = motion(route, times_s)
        over_m = 0.5 * np.clip((np.atleast_1d(times_s) - 26) / 2, 0, 1)
        return planned._replace(ground=planned.ground + np.outer(over_m, (1, 0, 0)))

    monkeypatch.setattr(Route, "motion", skipping)
    run, _ = survey(tmp_path, receiver={"stretches": [{"start_s": 34, "duration_s": 1, "quality": "float"}]})
    found = checks(run)
    assert {"Line spacing", "Fix quality"} <= failed(found)
    assert re.search(r"; (1\.0|0\.9)\d m between 2 and 3$", found["Line spacing"]["found"])
    assert re.search(r"RTK float; too poor for 1(\.\d+)? s, on line 3$", found["Fix quality"]["found"])
    assert "Fix quality" not in failed(checks(run, "qc.gps_quality=float"))


@pytest.mark.parametrize(
    ("xs", "failures"),
    [
        ((0, 0.5, 1, 1.5), set()),
        ((0, 0, 0.02, 0.6, 1.1), set()),
        ((0, 0.95, 1.9), set()),
        ((0, 0.5, 1.5), {"Line spacing"}),
        ((0, 0.8, 2.4, 3.2), {"Line spacing", "Coverage"}),
        ((0, 0.8, 9, 9.8), {"Line spacing"}),
    ],
)
def test_lines_that_are_too_far_apart_fail(xs, failures, tmp_path):
    assert failed(checks(grid(*xs).record(tmp_path))) == failures


def test_the_inside_of_a_turn_is_no_gap_even_where_a_marked_line_runs_on_into_it(tmp_path):
    run = Dictated()
    for number, side in ((1, -1), (2, 1)):
        label = {"line": number, "name": "", "marked": True, "first_sample": run.sample}
        for y in np.arange(0, 12, 0.1)[::-side].tolist():
            run.reading(side * (0.25 + np.clip(y - 10, 0, 1)), y)
        run.event("line", state="end", last_sample=run.sample - 1, **label)
    assert not failed(checks(run.record(tmp_path)))


def test_a_hole_is_given_with_its_area_and_place(tmp_path):
    outcome = Report()(grid(0, 2).record(tmp_path))
    area, west, _, east, _ = map(float, re.search(r"G1" + r'<td class="n">([\d.]+)' * 5, outcome.html).groups())
    assert area == pytest.approx(6, rel=0.2)
    assert (west - EAST, east - EAST) == pytest.approx((0.5, 1.5), abs=0.3)


@pytest.mark.parametrize("azimuth", [0.0, 0.7, 1.57, 3.0])
def test_a_skipped_line_is_found_on_any_bearing_and_in_any_order(azimuth):
    turn = np.array([[np.cos(azimuth), -np.sin(azimuth)], [np.sin(azimuth), np.cos(azimuth)]])
    lines = {n: [(x, 0), (x, 20)][:: (-1) ** n] for n, x in enumerate([1, 0, 2.5, 0.5, 2], 1)}
    headlands = {6: [(-3, -2), (5, -2)], 7: [(-3, 22), (5, 22)]}
    spacing = line_spacing({n: np.array(ends) @ turn + (EAST, NORTH) for n, ends in (lines | headlands).items()}, 1.0)
    (pair,) = spacing.too_wide
    assert ({pair.first, pair.second}, pair.apart_m) == ({1, 5}, pytest.approx(1))


def test_the_grid_puts_an_anomaly_in_its_place_and_leaves_the_unvisited_blank():
    ground = Ground(np.array([0.0, 0.0]), np.array([10.0, 5.0]), 1.0)
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(1, 5, 0.5), np.arange(0, 5, 0.1)))
    ground.add(np.column_stack([x, y, np.exp(-((x - 2) ** 2) - (y - 3.5) ** 2)]))
    signal = ground.signal()
    row, col = np.unravel_index(np.nanargmax(signal), signal.shape)
    assert (col * ground.cell_m, 5 - row * ground.cell_m) == pytest.approx((2, 3.5), abs=0.1)
    assert np.nanmax(signal) == pytest.approx(1, abs=0.1)
    assert np.isnan(signal[:, 90:]).all()


def test_the_cubes_spacing_is_between_readings_of_one_axis(cube):
    found = checks(cube[0])
    assert found["Reading spacing"]["found"].startswith(("Median 0.6", "Median 0.59"))
    assert "Reading spacing" in failed(found) - failed(checks(cube[0], "qc.spacing_m=0.65"))
    assert (found["Current"]["state"], found["Noise"]["state"]) == ("pass", "pass")
    assert "Noise" in failed(checks(cube[0], "qc.noise_v=1e-4"))


def test_low_current_and_clipping_fail_their_own_line(tmp_path):
    run = Dictated("emtg")
    for number, (amps, flags) in enumerate([(10.0, []), (7.0, []), (10.0, ["clipped"])], 1):
        run.line(number, number / 2, topic="em.tensor", current=amps, gated={}, flags=flags)
    found = checks(run.record(tmp_path))
    assert failed(found) == {"Current", "Readings", "Coverage"}  # As on the page, a clipped line covers nothing.
    assert found["Current"]["found"].endswith("on line 2")
    assert found["Readings"]["found"].endswith("61 clipped, on line 3")


def test_a_line_that_ends_in_readings_with_no_value_fails(tmp_path):
    run = grid(0)
    for message in run.messages[-12:-1]:
        message.update(gradient=None, magnitude=None)
    assert failed(checks(run.record(tmp_path))) == {"Reading spacing", "Coverage"}


@pytest.mark.parametrize(("readings", "failures"), [(5, set()), (60, {"Fix quality"})])
def test_a_long_time_with_no_position_fails_even_off_the_lines(readings, failures, tmp_path):
    run = Dictated()
    for _ in range(100):
        run.reading(None, None)  # The receiver is starting.
    run.line(1, 0)
    for _ in range(readings):
        run.reading(None, None)
    assert failed(checks(run.record(tmp_path))) == failures


@pytest.mark.parametrize(("reach_m", "failures"), [(1, set()), (6, {"Fix quality"})])
def test_a_poor_fix_fails_where_it_may_have_kept_a_line_from_being_found(reach_m, failures, tmp_path):
    run = grid(0, 0.5)
    for message in run.messages:
        message["marked"] = False
    for step, y in enumerate(np.linspace(0, reach_m, 60).tolist()):
        run.reading(1.0, y, flags=["no_rtk"] * (20 < step < 30))
    assert failed(checks(run.record(tmp_path))) == failures


@pytest.mark.parametrize(("paused", "failures"), [(True, set()), (False, {"Data gaps"})])
def test_only_a_pause_between_lines_is_a_harmless_gap(paused, failures, tmp_path):
    run = grid(0)
    run.reading(0, 6.1)
    if paused:
        run.event("command", command="record.stop", arguments={}, ok=True)
    run.lose(50)
    run.line(2, 0.5)
    assert failed(checks(run.record(tmp_path))) == failures


@pytest.mark.parametrize(
    ("kind", "fields", "fails"),
    [
        ("alarm", {"level": "alarm", "source": "recorder", "code": "disk_full"}, True),
        ("alarm", {"level": "warning", "source": "recorder", "code": "disk_filling"}, False),
        ("alarm", {"level": "alarm", "source": "tmgs", "code": "processing_failed"}, True),
        ("transmitter", {"on": False, "reason": "over_current"}, True),
        ("transmitter", {"on": False, "reason": "operator"}, False),
    ],
)
def test_a_fault_that_cost_results_fails_though_no_reading_follows_it(kind, fields, fails, tmp_path):
    run = grid(0, 0.5)
    run.event(kind, "what happened", **fields)
    found = checks(run.record(tmp_path))["Data gaps"]
    assert (found["state"], found["found"]) == (("fail", "what happened") if fails else ("pass", "None"))


@pytest.mark.parametrize("kind", ["unresolved", "unplaced", "earth_field", "heading_error"])
def test_an_anomaly_that_the_dig_list_lacks_is_warned_of(kind, tmp_path):
    run = grid(0)
    run.event(kind, "an anomaly", "warning")
    assert Report()(run.record(tmp_path)).warnings == ["an anomaly"]


def test_an_overflow_and_the_operators_work_reach_the_report(tmp_path):
    commands = {1: ("test", {}), 3: ("line.start", {"name": "north"}), 4: ("note", {"text": "fence post"})}
    tables = {"route": {"still_s": 3, "speed_m_per_s": 2}, "faults": [{"kind": "overflow", "at_s": 5}]}
    run, _ = simulate(tmp_path, "tmgs", 8, tables, ["qc.test_s=1"], commands)
    found = checks(run)
    assert {"Data gaps", "Reading spacing"} <= failed(found)
    assert found["Function tests"]["found"] == "1 without a reference"
    text = Page(Report()(run).html).text
    assert all(words in text for words in ("1 north", "fence post", "data gap", "overflow"))


@pytest.mark.parametrize(
    ("deviation", "offset_m", "settings", "state"),
    [
        (0.1, None, [], "pass"),
        (-0.3, 0.1, [], "fail"),
        (0.1, 0.3, [], "fail"),
        (0.1, 0.1, ["qc.test_tolerance=0.05"], "fail"),
        (None, None, [], "fail"),
    ],
)
def test_function_tests_are_held_to_the_limits(deviation, offset_m, settings, state, tmp_path):
    run = grid(0)
    run.event("test", state="failed", item="a", deviation=deviation, offset_m=offset_m, easting=EAST)
    assert checks(run.record(tmp_path), *settings)["Function tests"]["state"] == state


def test_known_items_are_scored_with_a_half_metre_halo(tmp_path):
    run = grid(0, 0.5, 9, 9.5)
    run.target("a", 0, 1)
    run.target("b", 0, 4, position_uncertainty_m=0.4)
    places = {"hit": (0.49, 1), "near": (0.51, 4), "skipped": (5, 3), "elsewhere": (90, 3)}
    items = tuple(Item(name, EAST + x, NORTH + y, None) for name, (x, y) in places.items())
    folder = run.record(tmp_path)
    found = checks(folder, items=items)
    assert found["Known items"]["found"] == (
        "1 of 4 detected, median offset 0.49 m; missed: near, skipped; never driven over: elsewhere"
    )
    assert checks(folder, items=items[:1])["Known items"]["state"] == "pass"
    assert checks(folder, items=items[::3])["Known items"]["state"] == "fail"
    assert found["Targets"]["found"] == "2 targets; too uncertain: 2"
    assert "same grid" in checks(folder, items=items[3:])["Known items"]["found"]


@pytest.mark.parametrize(("suffix", "metres"), [("", 1200 / 3937), ("_ft", 1200 / 3937), ("_m", 1)])
def test_items_on_a_grid_in_feet_are_in_its_unit_unless_their_header_says_metres(suffix, metres, tmp_path):
    (path := tmp_path / "items.csv").write_text(f"easting{suffix},northing{suffix}\n6500000,1800000\n")
    (item,) = in_metres(read_items(path), unit_of(path), GridUnit.of(2229))
    assert item[1:3] == pytest.approx((6_500_000 * metres, 1_800_000 * metres), abs=1e-3)


@pytest.mark.parametrize(("code", "check"), [("bad_background", "Background"), ("heading_mounting", "Heading")])
def test_an_alarm_that_puts_the_run_in_doubt_fails_it_unless_it_ended(code, check, tmp_path):
    run = grid(0)
    run.event("alarm", "it is wrong", source="alltem", code=code)
    assert checks(run.record(tmp_path / "standing"))[check]["state"] == "fail"
    run.event("cleared", source="alltem", code=code)
    assert check not in checks(run.record(tmp_path / "ended"))


def test_the_headline_says_what_passed_and_how_many_targets_there_are_to_dig(tmp_path):
    run = grid(0, 0.5)
    run.target("a", 0, 1)
    outcome = Report()(run.record(tmp_path))
    assert "Data quality: PASS</b>\n  <b>1 target to dig" in outcome.html
    assert outcome.summary.endswith("That is the data's quality; 1 target to dig")


def test_users_text_stays_text_in_the_page(tmp_path):
    run = grid(0, name=HOSTILE)
    run.event("command", HOSTILE, command="note", arguments={}, ok=True)
    run.target(HOSTILE, 0, 1, match={"name": HOSTILE})
    folder = run.record(tmp_path)
    folder = folder.rename(folder.with_name("<script>"))
    page = Page(whole_page([Report(items=(Item(HOSTILE, EAST, NORTH + 5, 0.2),))(folder)] * 2))
    assert not page.tags & {"script", "img"}
    assert page.text.count(HOSTILE) >= 12


def test_embedded_images_are_whole(tmp_path):
    images = [address for address in Page(Report()(grid(0, 2).record(tmp_path)).html).addresses if "png" in address]
    assert len(images) == 2
    for address in images:
        png = base64.b64decode(address.partition(",")[2])
        width, height = np.frombuffer(png[16:24], ">u4")
        assert len(zlib.decompressobj().decompress(png[png.index(b"IDAT") + 4 :])) == (width + 1) * height


@pytest.mark.parametrize("x", [0.0, None])
def test_a_run_that_stands_still_gets_a_report_that_claims_no_coverage(x, tmp_path):
    run = Dictated()
    run.reading(x, x)
    found = checks(run.record(tmp_path))
    assert (found["Coverage"]["state"], found["Line spacing"]["state"]) == ("unchecked", "unchecked")
    assert failed(found) == ({"Fix quality"} if x is None else set())


@pytest.mark.parametrize(
    "saved",
    [
        b"name,easting,northing,depth\nseed 1,752500.25,3643400.5,0.3\n",
        "Seeds\r\n\r\nID;Northing (m);Easting (m);Depth (m)\r\nseed 1;3643400,5;752500,25;0,3\r\n".encode("utf-16"),
        b"\xef\xbb\xbfrank,id,easting_m,northing_m,depth_m\n1,seed 1,752500.25,3643400.5,0.3\n",
    ],
)
def test_known_items_are_read_as_users_save_them(saved, tmp_path):
    (tmp_path / "items.csv").write_bytes(saved)
    assert read_items(tmp_path / "items.csv") == [Item("seed 1", 752500.25, 3643400.5, 0.3)]


def test_a_row_of_totals_is_no_item(tmp_path):
    (tmp_path / "items.csv").write_text("name,easting,northing\na,1,2\nsump,3,4\nTotal,4,6\n")
    assert [item.name for item in read_items(tmp_path / "items.csv")] == ["a", "sump"]


@pytest.mark.parametrize(
    ("name", "saved", "cause"),
    [
        ("a.csv", "easting,northing\n1,2\n3,\n", "line 3: column 'northing' needs a number"),
        ("a.csv", "easting,northing\n1,1e300\n", "line 2: that is no position"),
        ("a.csv", "lat,lon\n1,2\n", "needs the columns easting, northing"),
        ("a.json", "[]", "not a truth.json"),
        ("a.json", '{"version": 2}', "reads version 1 only"),
    ],
)
def test_a_bad_list_of_items_is_refused_with_its_cause(name, saved, cause, tmp_path):
    (tmp_path / name).write_text(saved)
    with pytest.raises(InputError, match=cause):
        read_items(tmp_path / name)
