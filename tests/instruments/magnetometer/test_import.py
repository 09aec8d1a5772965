"""Survey files of our own, with known answers."""

import numpy as np
import pytest
from pyproj import Proj

from harness.block1 import EARTH
from harness.magnetometer_runs import imported, on, places_of, recorded
from harness.scoring import dig_list, items_at, score
from rtdaq.errors import InputError
from rtdaq.offline import replay
from rtdaq.publish import wire
from rtdaq.record.imports.start import parse_start
from rtdaq.record.reader import Recording
from rtdaq.record.verify import verify
from rtdaq.tracking.models.magnetic import earth_direction
from tests.instruments.magnetometer.walks import DIPOLES, START, Lines, write_table
from tests.record.imports.surveys import files
from tests.running import rtdaq

LINES = Lines.walked()
KNOWN = ("magnetometer.height_m=0.3", "pose.file_error_m=0.02", *EARTH)


def error_m(messages, origin=(0, 0)):
    """Of the worst dipole. Each must have one target, and nothing else any."""
    targets, truth = dig_list(messages), DIPOLES + np.array([*origin, 0])
    assert len(targets) == len(truth)
    return score(targets, items_at(truth)).worst_m


def column(messages, key):
    return np.array([reading[key] for reading in on(messages, "mag.total")], float)


def correction(messages, name):
    (event,) = on(messages, "event", kind="correction", name=name)
    return event


def again(folder, *settings):
    return list(replay(Recording(folder), settings))


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    """A vertical pair with a lag, a heading error, a drift, two spikes and a dropout; and its base station."""
    folder = tmp_path_factory.mktemp("faulty")
    clean = np.column_stack([LINES.field_nt(height_m, 0.25) for height_m in (0.3, 1.0)])
    fields = clean + np.outer(LINES.north, (6, -2)) + 0.1 * LINES.seconds[:, None]
    fields[[140, 900], [0, 1]] += (700, -3000)
    fields[400, 0] = 0
    seconds = np.arange(-60, 300, 7)
    base = write_table(folder / "base", time=START + 1000 * seconds, field=49_000 + 0.1 * seconds)
    survey = LINES.write(folder / "survey", field1=fields[:, 0], field2=fields[:, 1])
    return imported(survey, *KNOWN, "magnetometer.height_m=0.3,1", base=base), fields, clean


@pytest.mark.parametrize("times", ["steady", "irregular", "absent"])
def test_a_table_gives_its_dipoles_and_keeps_its_places(times, tmp_path):
    kept = np.random.default_rng(1).random(len(LINES.seconds)) > (0.3 if times == "irregular" else 0)
    lines, warnings = Lines(LINES.seconds[kept], LINES.places[kept], LINES.north[kept]), []
    path = lines.write(tmp_path / "t", field=lines.field_nt(), time=None if times == "absent" else lines.times())
    messages = recorded(imported(path, *KNOWN, warnings=warnings))
    assert error_m(messages) < 0.01
    readings = on(messages, "mag.total")
    assert places_of(readings).tolist() == lines.places.tolist()
    assert [reading["positions"][0, :2].tolist() for reading in readings] == lines.places.tolist()
    expected_ns = START.astype("M8[ns]").astype(int) + np.round(1e3 * lines.seconds).astype(int) * 10**6
    assert [each["time_ns"] for each in readings] == (
        [None] * len(readings) if times == "absent" else list(expected_ns)
    )
    assert len(on(messages, "event", kind="line", state="end")) == 10
    assert warnings == []


def test_the_corrections_leave_the_clean_field_and_say_how_large_they_were(faulty):
    folder, fields, clean = faulty
    messages = recorded(folder)
    assert error_m(messages) < 0.02
    assert np.array_equal(column(messages, "field"), np.where(fields, fields, np.nan), equal_nan=True)
    left = column(messages, "corrected") - clean
    assert np.argwhere(np.isnan(left)).tolist() == [[140, 0], [400, 0], [900, 1]]
    assert np.nanstd(left) < 0.4
    sizes = {name: correction(messages, name)["size"] for name in ("dropouts", "spikes", "diurnal", "lag", "heading")}
    assert sizes == pytest.approx({"dropouts": 1, "spikes": 2, "diurnal": 16.1, "lag": 0.25, "heading": 12}, rel=0.06)
    gradient = (clean[:, 0] - clean[:, 1]) / 0.7
    assert np.nanmax(np.abs(column(messages, "vertical_gradient") - gradient)) < 1


@pytest.mark.parametrize("name", ["spikes", "diurnal", "lag", "heading", "gradient"])
def test_each_correction_can_be_switched_off(faulty, name):
    folder, fields, _ = faulty
    no_targets = "magnetometer.targets.threshold_nt=10000"  # Fitting them to uncorrected readings takes long.
    usual, messages = recorded(folder), again(folder, f"magnetometer.corrections.{name}=false", no_targets)
    applied = {event["name"] for event in on(messages, "event", kind="correction") if event["applied"]}
    assert applied == {"dropouts", "spikes", "diurnal", "lag", "heading", "gradient"} - {name}
    restored = (column(messages, "corrected") - column(usual, "corrected"))[:, 0]
    if name == "spikes":
        assert column(messages, "corrected")[140, 0] == pytest.approx(fields[140, 0], abs=20)
    elif name == "diurnal":
        assert np.nanmax(np.abs(restored - 0.1 * (LINES.seconds - LINES.seconds.mean()))) < 0.1
    elif name == "heading":
        assert np.nanmax(np.abs(restored - 6 * LINES.north)) < 0.4
    elif name == "lag":
        assert column(messages, "positions")[:, 0, :2].tolist() == LINES.places.tolist()
    else:
        assert "vertical_gradient" not in on(messages, "mag.total")[0]


def test_an_import_replays_exactly_and_verifies(faulty):
    assert [wire.pack(each) for each in again(faulty[0])] == [wire.pack(each) for each in recorded(faulty[0])]
    verdict = verify(Recording(faulty[0]))
    assert (verdict.ok, verdict.gaps) == (True, [])


def test_a_peak_that_shows_in_one_reading_of_a_sparse_survey_is_no_spike(tmp_path):
    sparse = Lines(LINES.seconds[::8], LINES.places[::8], LINES.north[::8])
    messages = recorded(imported(sparse.write(tmp_path / "t", field=sparse.field_nt(0.1)), "magnetometer.height_m=0.1"))
    assert np.ptp(column(messages, "field")) > 300
    assert correction(messages, "spikes")["size"] == 0


@pytest.mark.parametrize(("dated", "start"), [(True, None), (False, "T12:00Z")])
def test_a_console_whose_clock_is_decades_wrong_gives_every_reading_its_field_time_and_place(dated, start, tmp_path):
    lines, taken_s = files.g858_with_gps(dated=dated, drift=1e-4, duration_s=60)
    (tmp_path / "t").write_text("\n".join(lines))
    start_ns = start and parse_start(f"{files.START:%Y-%m-%d}{start}")
    readings = recorded(imported(tmp_path / "t", start_ns=start_ns), "mag.total")
    assert column(readings, "field")[:, 0] == pytest.approx(files.field_at(taken_s), abs=1e-6)
    assert column(readings, "time_ns") / 1e9 - files.unix_s(files.START) == pytest.approx(taken_s, abs=0.02)
    assert places_of(readings) == pytest.approx(np.column_stack(Proj("EPSG:32618")(*files.walk(taken_s))), abs=0.03)


def test_what_a_file_does_not_say_gets_a_default_and_a_warning_that_names_the_setting(tmp_path):
    path, warnings = LINES.write(tmp_path / "t", field1=LINES.field_nt(1.0), field2=LINES.field_nt(0.3)), []
    messages = recorded(imported(path, warnings=warnings))
    keys = ("magnetometer.height_m", "sensor 2 alone", "file_error_m", "magnetometer.targets.inclination_deg")
    assert [key for key in keys if key not in " ".join(warnings)] == []
    assert [event["text"] for event in on(messages, "event", level="warning")] == warnings
    assert error_m(messages) < 0.1


@pytest.mark.parametrize("east_m", [0.5, 1.0, 1.5])
def test_a_target_from_one_line_says_so_and_its_uncertainty_covers_the_item(east_m, tmp_path):
    rows = LINES.places[:, 0] == east_m
    sway_m = np.outer(np.sin(2 * LINES.seconds[rows]), (0.002, 0))  # With none at all, the fit states no uncertainty.
    line = Lines(LINES.seconds[rows], LINES.places[rows] + sway_m, LINES.north[rows])
    targets = dig_list(recorded(imported(line.write(tmp_path / "t", field=line.field_nt()), *KNOWN)))
    errors_m = np.linalg.norm(places_of(targets)[:, None] - DIPOLES[:, :2], axis=2).min(axis=1)
    assert {"one_line" in target["flags"] for target in targets} == {True}
    assert (errors_m <= 2.45 * np.array([target["position_uncertainty_m"] for target in targets])).all()


def test_heights_in_the_file_place_each_reading(tmp_path):
    heights_m = 0.5 + 0.15 * np.sin(LINES.seconds / 2)
    path = LINES.write(tmp_path / "t", field=LINES.field_nt(heights_m), height=heights_m)
    assert error_m(recorded(imported(path, *EARTH))) < 0.01


def test_a_row_of_sensors_turns_with_the_walker(tmp_path):
    lines = Lines(LINES.seconds[:500], LINES.places[:500] * (3, 1), LINES.north[:500])
    sides = (Lines(lines.seconds, lines.places + np.outer(lines.north, (x, 0)), lines.north) for x in (-0.5, 0, 0.5))
    path = lines.write(tmp_path / "t", **{f"field{n}": side.field_nt() for n, side in enumerate(sides, 1)})
    messages = recorded(imported(path, *KNOWN, "magnetometer.across_m=-0.5,0,0.5"))
    assert {match.within_limits for match in score(messages, items_at(DIPOLES)).expected} == {(True, True)}
    assert error_m(messages) < 0.02


@pytest.fixture
def near_sydney(tmp_path):
    """Where the field has inclination -64.4° and declination 12.8°, and grid north is 1° east of true."""
    origin = (334_000, 6_252_000)
    longitude, latitude = Proj("EPSG:32756")(*(LINES.places + origin).T, inverse=True)
    field = LINES.field_nt(earth_nt=57_000 * earth_direction(-64.4, 11.8))
    return LINES.write(tmp_path / "t", x=None, y=None, lat=latitude, lon=longitude, field=field), origin


def test_the_earths_field_comes_from_the_model_for_the_place(near_sydney):
    (path, origin), warnings = near_sydney, []
    messages = recorded(imported(path, *KNOWN[:2], warnings=warnings))
    (event,) = on(messages, "event", kind="earth_model")
    assert (event["inclination_deg"], event["declination_deg"]) == pytest.approx((-64.4, 11.8), abs=0.3)
    assert (error_m(messages, origin) < 0.01, warnings) == (True, [])


@pytest.mark.parametrize(("inclination_deg", "warned"), [(-63, False), (-62, True)])
def test_a_configured_field_is_questioned_beyond_two_degrees(near_sydney, inclination_deg, warned):
    warnings = []
    imported(near_sydney[0], *KNOWN[:2], f"magnetometer.targets.inclination_deg={inclination_deg}", warnings=warnings)
    assert ["World Magnetic Model's inclination -64" in text for text in warnings] == [True] * warned


def test_a_grid_in_feet_comes_out_in_metres(tmp_path):
    origin = (1_980_000, 560_000)  # In Los Angeles.
    feet = (LINES.places + origin) * 3937 / 1200
    path = LINES.write(tmp_path / "t", x=None, y=None, easting=feet[:, 0], northing=feet[:, 1], field=LINES.field_nt())
    assert error_m(recorded(imported(path, *KNOWN, "pose.epsg=2229")), origin) < 0.01


def test_a_rough_datum_shift_is_told_and_counts_in_the_uncertainty(tmp_path):
    latitude, longitude, warnings = 52 + LINES.places[:, 1] / 1e5, -1 + LINES.places[:, 0] / 1e5, []
    path = LINES.write(tmp_path / "t", x=None, y=None, lat=latitude, lon=longitude, field=LINES.field_nt() - 3000)
    messages = recorded(imported(path, *KNOWN[:2], "pose.epsg=27700", warnings=warnings))
    (event,) = on(messages, "event", kind="datum")
    assert event["text"] in warnings
    assert column(messages, "position_uncertainty_m").min() >= event["accuracy_m"] >= 1


def test_latitude_and_longitude_that_are_swapped_show_in_the_field(tmp_path):
    latitude, longitude = 52 + LINES.places[:, 1] / 1e5, 10 + LINES.places[:, 0] / 1e5
    path = LINES.write(tmp_path / "t", x=None, y=None, lat=longitude, lon=latitude, field=LINES.field_nt() - 2700)
    with pytest.raises(InputError, match="latitude and longitude seem to be swapped"):
        imported(path)
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--profile=alltem"], "its profile must be magnetometer"),
        (["--set=magnetometer.height_m=1,0.3"], "holds 1 sensor, but magnetometer.height_m or across_m lists 2"),
        (["--map=field=signal"], "is not a total field in nT"),
        (["--base=base"], "--base-offset"),
        (["--base-offset=2"], "goes with --base"),
        (["--nmea=base"], "--nmea places volts"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(options, cause, tmp_path):
    LINES.write(tmp_path / "t", field=LINES.field_nt(), signal=LINES.field_nt() / 40)
    seconds = np.arange(7000, 7600, 10)
    write_table(tmp_path / "base", time=START + 1000 * seconds, field=49_000 + 0 * seconds)
    assert cause in rtdaq("import", "t", "-o", "out", *options, status=2, cwd=tmp_path).stderr
    assert not (tmp_path / "out").exists()


def test_a_damaged_line_is_counted_and_reaches_the_report(tmp_path):
    path = LINES.write(tmp_path / "t", field=LINES.field_nt())
    rows = path.read_text().splitlines()
    path.write_text("\n".join([*rows[:50], "2024-06-03T09:00:0@#!", *rows[51:]]))
    done = rtdaq("import", path, "-o", tmp_path / "out")
    assert f"Imported {len(rows) - 2:,} readings" in done.stdout
    assert "skipped 1 damaged line" in done.stdout
    rtdaq("report", tmp_path / "out", "-o", tmp_path / "report.html")
    assert "1 damaged line" in (tmp_path / "report.html").read_text()
