"""The locator as a user meets it: its settings, an import, a calibration and a live run."""

import json

import numpy as np
import pytest

from harness.locator_runs import simulate, standing
from rtdaq import open_recording
from rtdaq.cli.calibrate_station import calibrate_station
from rtdaq.config import config_from_tables, load_config
from rtdaq.errors import InputError
from rtdaq.events import Beacon
from rtdaq.files.schema import Place
from rtdaq.instruments.locator.stations import StationCalibration, sensor_names
from rtdaq.offline import record_events
from rtdaq.record.imports.importer import Request, import_file
from rtdaq.record.reader import Recording
from rtdaq.tracking.models.fields import Source
from tests.running import rtdaq

STOPS = [(0, 4), (3.5, 3), (4, -1), (0.5, -3), (-3, -1)]
CROOKED = {
    "stations": [{"position_m": [0.3, 0.2, 0.02], "heading_deg": 50, "pitch_deg": 2, "roll_deg": -1}],
    "misalignment_deg": 0.5,
    "gain_error": 0.004,
}


@pytest.fixture(scope="module")
def stops(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stops")
    run = simulate(33, {"locator": CROOKED | {"stops_m": STOPS}})
    return record_events(run.config, run.events, folder)


def write_stops(path, rows):
    path.write_text("x,y,z\n" + "".join(f"{x},{y},0.39\n" for x, y in rows))
    return path


def test_a_few_surveyed_stops_calibrate_a_crooked_station_for_other_places(stops, tmp_path, capsys):
    calibrate_station(
        stops, write_stops(tmp_path / "stops.csv", STOPS), tmp_path / "a.toml", survey=0.002, as_json=True
    )
    calibration = json.loads(capsys.readouterr().out)["calibration"]
    assert calibration["position_m"] == pytest.approx((0.3, 0.2, 0.02), abs=0.02)
    assert calibration["heading_deg"] == pytest.approx(50, abs=0.3)
    scenario = standing((-2.5, 3.5, 0.39), **CROOKED)
    before = simulate(1.5, scenario, stations=[{"position_m": [0.3, 0.2, 0.02], "heading_deg": 50}])
    after = simulate(1.5, scenario, stations=[{"calibration": str(tmp_path / "a.toml")}])
    before_m, after_m = (np.linalg.norm(run.errors()[0][-1]) for run in (before, after))
    assert after_m < min(0.04, before_m / 3)


def test_rows_that_do_not_match_the_stops_are_refused(stops, tmp_path):
    with pytest.raises(InputError, match=r"has 4 positions, and the cart stood 5 times .* \(1 to \d s, "):
        calibrate_station(stops, write_stops(tmp_path / "stops.csv", STOPS[:4]))
    with pytest.raises(InputError, match="no station fits these stops"):
        calibrate_station(stops, write_stops(tmp_path / "stops.csv", STOPS[::-1]))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("version = 1", "version = 2", "format 1 at most"),
        ("rtdaq-station", "rtdaq-spin", "not a station's calibration"),
    ],
)
def test_a_newer_or_foreign_calibration_is_refused_by_name(tmp_path, old, new, words):
    (tmp_path / "a.toml").write_text(StationCalibration((1, 2, 0), 30).text([]).replace(old, new))
    with pytest.raises(InputError, match=f"a.toml.*{words}"):
        config_from_tables({"locator": {"stations": [{"calibration": "a.toml"}]}}, Place("", tmp_path))


@pytest.mark.parametrize(
    ("assignment", "words"),
    [("daq.inputs.h2x=", "h2x must be wired"), ("stations=[{}, {}]", "same place"), ("daq.rate_hz=200", "from 900")],
)
def test_settings_that_cannot_work_are_refused(assignment, words):
    with pytest.raises(InputError, match=words):
        load_config(None, ["locator"], [f"locator.{assignment}"])


def test_other_softwares_file_of_head_channels_alone_gives_beacons(tmp_path):
    config = load_config(None, ["locator"])
    profile, place = config.instruments["locator"], np.array((2.0, -5.0, 0.4))
    field_nt = Source(place, np.array((0, 0, 420.0)), side_m=1).readings(
        *profile.calibrations()[0].sensors(profile.heads)
    )
    time_s = np.arange(3000) / 1000
    since_s = (time_s - 0.05) % (1 / 3) % 0.1
    on = (since_s < 0.033) & ((time_s - 0.05) % (1 / 3) < 0.3)
    current = on * (1 - np.exp(-since_s / 4.3e-3)) * (-1.0) ** np.cumsum(np.diff(on, prepend=False) & on)
    nt = np.outer(field_nt, current) + 40_000 + np.random.default_rng(0).normal(0, 0.2, (12, 3000))
    np.savez(tmp_path / "a.npz", **dict(zip(sensor_names(0), nt / 7000, strict=True)))
    imported = import_file(Request(tmp_path / "a.npz", tmp_path / "out", 1_780_000_000 * 10**9), config, print)
    beacons = list(open_recording(imported.folder, "beacon"))
    assert len(beacons) == 27
    assert beacons[-1]["position"] == pytest.approx(place, abs=0.02)
    assert beacons[-1]["time_ns"] is not None


def test_a_live_station_with_no_receiver_publishes_beacons_and_a_daemon_records_those_that_it_hears(tmp_path, endpoint):
    sockets = "--pub", endpoint(), "--control", endpoint("control"), "--set", f"pose.beacon.endpoint={endpoint()}"
    rtdaq("run", "--profile", "locator", "--sim", "--duration", 3, "--record", tmp_path, "--set", "gps.port=", *sockets)
    last = list(open_recording(tmp_path, "beacon"))[-1]
    assert last["time_ns"] is None
    assert last["position"][[0, 2]] == pytest.approx((4, 0.39), abs=0.05)
    assert any(isinstance(event, Beacon) for event in Recording(tmp_path, pytest.fail).events())
