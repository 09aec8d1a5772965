"""Real receivers' bytes through a pseudo-terminal and the real serial driver."""

import datetime
import json

import numpy as np
import pyproj
import pytest

from harness.clock_scenarios import Scenario
from harness.terminal import Terminal
from rtdaq.events import SerialBytes, Tick
from rtdaq.timing.log_lines import arrival_ns, log_events
from tests.drivers.terminals import Listener
from tests.timing.runs import errors_s, navigate

FIXES = {
    "NBP1406_PCOD.head.txt": 349,
    "NmeaSampleData.head.txt": 259,
    "TrimbleR2SampleData.txt": 34,
    "firefly-II.log": 23,
    "gga10_avr10_bx982_square.txt": 696,
    "gga10_bx982_bad_baud.txt": 0,
    "gp-320fw-2019-04-07-coldboot.log": 2,
    "hemi.log": 21,
    "mtk-3301.log": 4,
    "nmea-rtk.log": 122,
    "ros_navsat_rtk.log": 120,
    "skytraq-PX1172RH_DS.log": 9,
    "trimble_nmea.log": 4,
    "ublox-zed-f9t-ubx_nmea_l5.log": 9,
}


@pytest.fixture(scope="module")
def logs(shared_data):
    return shared_data / "nmea"


@pytest.fixture(scope="module")
def played(logs, tmp_path_factory):
    """The driver's events for each log."""
    events = {}
    with Terminal(tmp_path_factory.mktemp("logs") / "port") as terminal, Listener(terminal.path) as listener:
        listener.wait_until_open()
        for name in FIXES:
            data = (logs / name).read_bytes()
            terminal.write(data)
            listener.wait(lambda data=data: listener.data == data)
            events[name] = listener.events.copy()
            listener.events.clear()
    return events


def iso_ns(text):
    return round(datetime.datetime.fromisoformat(text).timestamp() * 1000) * 10**6


def test_every_log_gives_one_fix_for_each_epoch_that_has_one(logs, played):
    assert {path.name for path in logs.iterdir() if path.suffix != ".chk"} >= set(FIXES)
    assert {name: len(navigate(events).topic("gps.fix")) for name, events in played.items()} == FIXES


@pytest.mark.parametrize("name", [name for name in FIXES if name.endswith(".log") and name[:3] not in ("ros", "tri")])
def test_fixes_agree_with_gpsd(logs, played, name):
    lines = (logs / f"{name}.chk").read_bytes().splitlines()
    reports = [json.loads(line) for line in lines if line.startswith(b'{"class":"TPV"') and b'"lat"' in line]
    fixes = navigate(played[name]).topic("gps.fix")
    if name == "mtk-3301.log":
        # gpsd passes on one position that the receiver itself marks void.
        reports = [report for report in reports if (report["lat"], report["lon"]) != (52.21631655, 6.8849651)]
    agreed = set()
    for report in reports:
        place = pytest.approx((report["lat"], report["lon"]), abs=1e-9)
        same = [fix for fix in fixes if (fix.fields["latitude"], fix.fields["longitude"]) == place]
        if "time" in report:
            same = [fix for fix in same if fix.time_ns == iso_ns(report["time"])]
        if "altHAE" in report:
            same = [fix for fix in same if fix.fields["height"] == pytest.approx(report["altHAE"], abs=1e-3)]
        assert same, report
        agreed |= {fix.fields["time_of_day"] for fix in same}
    # gpsd drops a fix whose count of satellites is 0, and the first epoch of a stream that starts in binary.
    others = [fix for fix in fixes[name.startswith("ublox") :] if fix.fields["time_of_day"] not in agreed]
    assert all(fix.fields["satellites"] == 0 for fix in others)
    assert agreed


def test_ggk_agrees_with_the_gga_beside_it(played):
    lines = b"".join(event.data for event in played["TrimbleR2SampleData.txt"]).splitlines(keepends=True)
    ggk, gga = (
        navigate([SerialBytes(0, "gps", line) for line in lines if line.startswith(starts)]).topic("gps.fix")
        for starts in ((b"$PTNL,GGK",), (b"$GNGGA", b"$GNRMC"))
    )
    assert len(ggk) == 34
    for one, other in zip(ggk, gga, strict=True):
        assert one.time_ns == other.time_ns
        assert [one.fields[key] for key in ("latitude", "longitude", "quality")] == [
            other.fields[key] for key in ("latitude", "longitude", "quality")
        ]
        assert one.fields["height"] == pytest.approx(other.fields["height"], abs=0.0011)


def test_a_log_crosses_midnight_in_even_steps(played):
    times_ns = [fix.time_ns for fix in navigate(played["NmeaSampleData.head.txt"]).topic("gps.fix")]
    assert set(np.diff(times_ns)) == {2 * 10**9}
    assert iso_ns("2005-09-26T00:00:00Z") in times_ns


def test_the_wrong_baud_rate_is_reported_as_such(played):
    events = played["gga10_bx982_bad_baud.txt"]
    run = navigate([Tick(events[0].host_ns, None), *events, Tick(events[-1].host_ns + 4 * 10**9, None)])
    assert "baud rate" in run.events("wrong_baud")[0]["text"]


def test_a_second_antennas_heading_is_turned_to_grid_north(played):
    events = played["gga10_avr10_bx982_square.txt"]
    lines = b"".join(event.data for event in events).splitlines()
    yaws = np.array([float(line.split(b",")[3]) for line in lines if b"AVR" in line])
    fixes = [fix.fields for fix in navigate(events).topic("gps.fix")]
    factors = pyproj.Proj(32614).get_factors(fixes[0]["longitude"], fixes[0]["latitude"])
    turns = (yaws - [fix["heading_deg"] for fix in fixes]) % 360
    assert turns == pytest.approx(factors.meridian_convergence, abs=0.001)


def test_the_ships_late_sentences_name_the_right_second_and_day(played):
    lines = b"".join(event.data for event in played["NBP1406_PCOD.head.txt"]).splitlines(keepends=True)
    start = datetime.datetime(2014, 8, 1, tzinfo=datetime.UTC)
    world = Scenario(duration_s=340, block_s=0.5, start=start, sentences=lambda *_: b"", ppm=-20)
    events = world.events()
    shift_ns = events[0].host_ns - iso_ns("2014-08-01T00:00:00Z")
    events += [SerialBytes(arrival_ns(line) + shift_ns, "gps", line) for line in lines]
    run = navigate(sorted(events, key=lambda event: event.host_ns), every=1000)
    readings = run.between(4000, 338_000)
    assert np.abs(errors_s(world, readings)).max() < 5e-6
    assert all(np.isfinite(reading.position).all() and reading.flags == ("no_rtk",) for reading in readings)

    arrivals_ns = np.array([arrival_ns(line) for line in lines if b"GGA" in line])
    late_s = (arrivals_ns - [fix.time_ns for fix in navigate(log_events(lines)).topic("gps.fix")]) * 1e-9
    assert 0.9 < late_s.min() < late_s.max() < 1.05


@pytest.mark.parametrize("speed", [0.9, 1, 2.5, 20])
def test_a_log_looped_out_of_step_with_the_pulses_still_gives_flagged_readings(logs, speed):
    lines = [line for line in (logs / "nmea-rtk.log").read_bytes().splitlines(keepends=True) if line[:1] == b"$"]
    events = Scenario(duration_s=30, sentences=lambda *_: b"").events()
    first_ns = events[0].host_ns + 370_000_000
    events += [
        SerialBytes(first_ns + round(number // 2 * 1e8 / speed), "gps", lines[number % len(lines)])
        for number in range(round(600 * speed))
    ]
    run = navigate(sorted(events, key=lambda event: event.host_ns))
    readings = run.between(1000, 28000)
    assert run.never_runs_backwards()
    assert all(reading.time_ns and reading.flags for reading in readings)
    assert np.mean([np.isfinite(reading.position).all() for reading in readings]) > 0.8
    assert len(run.events("clock_step")) < 150
