from itertools import pairwise

import numpy as np
import pyproj
import pytest

from harness.clock_scenarios import START, Scenario, clock_text, gga, parked, place_text, rmc, sentence
from rtdaq.events import SerialBytes, Tick
from rtdaq.timing.log_lines import arrival_ns
from rtdaq.timing.navigator import Navigator
from rtdaq.timing.settings import GpsSettings, PoseSettings
from tests.timing.runs import fixes, navigate


def ggk(time, date="050426"):
    return sentence(f"PTNL,GGK,{time},{date},{place_text(40, -105)},3,09,1.9,EHT100.000,M")


def llq(time):
    return sentence(f"GNLLQ,{time},051326,500000.000,M,4427757.219,M,3,15,0.011,88.0,M")


def times(count, per_second=10):
    return [f"1200{number / per_second:05.2f}" for number in range(count)]


def test_an_epoch_of_many_position_sentences_gives_one_fix_from_the_best():
    found = fixes(*(rmc(t, START) + llq(t) + gga(t) + gga(t) + ggk(t) for t in times(25)))
    assert [fix.fields["time_of_day"] for fix in found] == pytest.approx(43200 + np.arange(25) / 10)
    assert {(fix.fields["sentence"], fix.fields["height"]) for fix in found} == {("GGA", 100)}


def test_a_kind_that_trails_by_an_epoch_makes_no_second_fix():
    stamps = times(25)
    found = fixes(*(gga(now) + rmc(before, START) for before, now in pairwise(stamps)))
    assert [fix.fields["time_of_day"] for fix in found] == pytest.approx(43200 + np.arange(1, 25) / 10)
    assert found[-1].flags == ()


def test_rmc_stands_in_for_a_lost_gga_and_does_not_displace_the_next():
    found = fixes(*(rmc(t, START) + (b"" if t == "120002.00" else gga(t)) for t in times(6, 1)))
    assert [fix.fields["sentence"] for fix in found] == ["GGA", "GGA", "RMC", "GGA", "GGA", "GGA"]
    assert (found[2].fields["height"], found[2].flags) == (None, ("no_height",))


def test_a_fix_goes_out_with_the_last_sentence_that_it_needs():
    navigator = Navigator(GpsSettings(), PoseSettings(), {})
    for number, time in enumerate(times(60, 20)):
        lines = {"GGA": gga(time)}
        if number % 2 == 0:
            lines["AVR"] = sentence(f"PTNL,AVR,{time},+52.1,Yaw,-0.1,Tilt,,,1.5,3,1.4,16")
        if number % 20 == 0:
            lines["RMC"] = rmc(time, START)
        released = [
            kind
            for kind, line in lines.items()
            if any(r.topic == "gps.fix" for r in navigator.handle(SerialBytes(number * 50_000_000, "gps", line)))
        ]
        if number > 20:
            assert released == ["GGA" if number % 2 else "AVR"]


def test_a_fix_after_a_jump_bears_its_own_date():
    found = fixes(*map(ggk, times(3)), ggk("030000.00", "051910"), ggk("030000.10", "051910"))
    assert [fix.time_ns for fix in found[3:]] == [1274238000 * 10**9, 1274238000 * 10**9 + 10**8]
    assert "time_jump" in found[3].flags


def test_gst_gives_the_uncertainty_until_the_kind_of_solution_changes():
    gst = sentence("GNGST,120000.00,0.003,0.054,0.044,139.7,0.03,0.03,0.070")
    found = fixes(gga("120000.00") + gst + gga("120000.10") + gga("120000.20", quality=1))
    assert [fix.fields["sigma_m"] for fix in found] == [pytest.approx(0.03), pytest.approx(0.03), None]


def stating(place="4000.0000001,N,10500.0000001,W", heights="120,M,-20,M", age="1", time="120000.00"):
    return sentence(f"GNGGA,{time},{place},4,12,0.8,{heights},{age},1")


def test_few_digits_and_old_corrections_widen_the_uncertainty():
    coarse, stale, good = (fixes(data)[0] for data in (stating("4000.001,N,10500.001,W"), stating(age="90"), stating()))
    assert coarse.fields["sigma_m"] == pytest.approx(1.853 / 12**0.5, abs=0.001)
    assert (stale.fields["correction_age_s"], stale.fields["sigma_m"]) == (90, pytest.approx(0.09, abs=0.005))
    assert good.fields["sigma_m"] is None


def test_dropped_trailing_zeros_are_no_lack_of_digits():
    assert fixes(stating(), stating("4000.1,N,10500.2,W", time="120001.00"))[1].fields["sigma_m"] is None


def test_an_error_or_an_age_that_comes_apart_from_the_position_still_counts():
    def epoch(time):
        place = sentence(f"GNGNS,{time},4000.0000001,N,10500.0000001,W,RR,13,0.9,120,-20,,")
        return place + sentence(f"GPGNS,{time},,,,,,8,,,,33.0,23")

    first, *rest = map(epoch, times(9, 1))
    found = fixes(first, sentence("GNGST,120000.00,0.1,0.4,0.4,10,,,0.9"), *rest)
    assert {(round(fix.fields["stated_sigma_m"], 9), fix.fields["correction_age_s"]) for fix in found} == {(0.4, 33)}


@pytest.mark.parametrize(
    ("heights", "settings", "height", "flagged"),
    [
        ("120,M,,M", {}, 120, True),
        ("120,M,0.0,M", {}, 120, True),
        ("120,M,,M", {"geoid_m": -20}, 100, False),
        ("120,M,0.0,M", {"heights": "ellipsoid"}, 120, False),
        ("120,M,-20,M", {"geoid_m": -21}, 100, False),
        ("140,M,-20,M", {"heights": "geoid", "geoid_m": -20}, 100, False),
    ],
)
def test_a_height_that_may_be_above_the_geoid_is_mended_or_flagged(heights, settings, height, flagged):
    run = navigate([SerialBytes(0, "gps", stating(heights=heights))], gps=GpsSettings(**settings))
    (fix,) = run.topic("gps.fix")
    assert (fix.fields["height"], "no_geoid" in fix.flags, bool(run.events("no_geoid"))) == (height, flagged, flagged)


def test_a_receivers_own_grid_must_be_named_and_then_stays_as_it_is():
    events = [SerialBytes(0, "gps", sentence("PTNL,PJK,120000.00,050426,+632518.0,N,+1873586.0,E,3,9,1.5,GHT+9.0,M"))]
    assert "gps.grid_epsg" in navigate(events, pose=PoseSettings(epsg=2227)).events("unnamed_grid")[0]["text"]
    run = navigate(events, gps=GpsSettings(grid_epsg=2227))
    assert [run.topic("gps.fix")[0].fields[key] for key in ("easting", "northing", "epsg")] == [1873586, 632518, 2227]
    assert not run.events("datum")


def test_a_leica_grid_is_flagged_as_local_unless_it_is_named():
    local = fixes(llq("120000.00"))[0]
    assert [local.fields[key] for key in ("latitude", "height", "easting", "epsg")] == [None, None, 500000, None]
    assert "local_grid" in local.flags
    named = fixes(llq("120000.00"), gps=GpsSettings(grid_epsg=32613), pose=PoseSettings(epsg=32612))[0].fields
    assert (named["latitude"], named["longitude"]) == pytest.approx((40, -105), abs=1e-7)
    assert (named["easting"], named["northing"]) == pytest.approx(pyproj.Proj(32612)(-105, 40), abs=0.002)
    assert fixes(llq("120000.00"), pose=PoseSettings(epsg=32612))[0].fields["easting"] is None


@pytest.mark.parametrize(("noise", "code"), [(b"", "silent"), (bytes(range(128, 256)), "wrong_baud")])
def test_a_port_without_sentences_raises_an_alarm_that_names_the_cause(noise, code):
    run = navigate(Scenario(sentences=lambda utc, t: parked(utc, t) if t > 6 else noise).events())
    assert [event["code"] for event in run.events("alarm")] == [code]
    assert [event["code"] for event in run.events("cleared")] == [code]
    assert ("baud rate is not 115200" in run.events("alarm")[0]["text"]) == bool(noise)


def test_health_forgets_a_fix_that_is_stale():
    world = Scenario(sentences=lambda utc, t: gga(clock_text(utc), 40 + t * 1e-5))
    events = world.events()
    navigator = navigate(events).navigator
    gps = navigator.health()["gps"]
    assert (gps["quality"], gps["satellites"], gps["epsg"], gps["sentences"]) == ("fixed", 12, 32613, {"GGA": 13})
    assert gps["speed_m_s"] == pytest.approx(1.11, abs=0.01)
    navigator.handle(Tick(events[-1].host_ns + 10 * 10**9, None))
    gps = navigator.health()["gps"]
    assert (gps["quality"], gps["speed_m_s"], gps["age_s"]) == (None, None, pytest.approx(10, abs=1))


@pytest.mark.parametrize(
    "prefix",
    [
        "2014-08-01T00:00:00.124000Z ",
        "2014-08-01 00:00:00.124,",
        "[2014-08-01T02:00:00.124+02:00] gps ",
        "1406851200.124 ",
    ],
)
def test_arrival_times_are_read_in_the_usual_spellings(prefix):
    assert arrival_ns(prefix.encode() + gga("000000")) == 1406851200_124_000_000
