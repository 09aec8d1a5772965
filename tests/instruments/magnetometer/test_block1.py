"""A real survey, from its file to its dig list."""

import csv
import json

import numpy as np
import pytest
from pyproj import Proj
from scipy.spatial.distance import cdist

from harness.block1 import (
    EARTH,
    ORIGIN,
    SETTINGS,
    Walk,
    as_played,
    positions_of,
)
from harness.magnetometer_runs import configured, imported, live, on, places_of, recorded
from harness.scoring import dig_list, items_at, score
from tests.running import json_lines, rtdaq


@pytest.fixture(scope="module")
def path(shared_data):
    return shared_data / "surveys" / "Block1.stn"


@pytest.fixture(scope="module")
def walk(path):
    return Walk.read(path)


@pytest.fixture(scope="module")
def run(path, tmp_path_factory):
    folder = tmp_path_factory.mktemp("block1")
    assert "18,265 readings" in rtdaq("import", path, "-o", folder, *(f"--set={each}" for each in SETTINGS)).stdout
    return folder


@pytest.fixture(scope="module")
def lag_s(run):
    (event,) = on(recorded(run, "event"), "event", kind="correction", name="lag")
    return event["size"]


def test_its_compact_anomalies_have_targets_where_scipy_puts_them(run, walk, lag_s):
    targets, lagged = dig_list(json_lines("replay", run, "--topic=target")), walk.lagged(lag_s)
    assert positions_of(targets).tolist() == positions_of(dig_list(recorded(run, "target"))).tolist()
    picks = lagged.picks()
    assert len(picks) > 30
    assert len(score(targets, items_at(np.column_stack((picks, np.zeros(len(picks)))))).found) >= 0.95 * len(picks)
    fits = np.array([lagged.fit(pick) for pick in picks])
    assert score(targets, items_at(fits)).median_m <= 0.05


def test_its_lag_is_the_one_that_best_aligns_neighbouring_lines(walk, lag_s):
    def mismatch(lag_s):
        lagged, along = walk.lagged(lag_s), np.arange(2, 28, 0.1)
        upper, profiles = lagged.anomalies()[:, 0], []
        for rows in list(lagged.each_line())[:140]:
            rows = rows[lagged.places[rows, 1].argsort()]
            profiles.append(np.interp(along, lagged.places[rows, 1], upper[rows]))
        return np.abs(np.diff(profiles, axis=0)).mean()

    assert lag_s == pytest.approx(min(np.arange(-0.8, 0.4, 0.05), key=mismatch), abs=0.1)


def test_every_reading_is_kept_where_the_marks_put_it(run, walk):
    readings = recorded(run, "mag.total")
    assert [reading["field"] for reading in readings] == walk.fields.tolist()
    assert np.array([(each["easting"], each["northing"]) for each in readings]) == pytest.approx(walk.places, abs=1e-6)
    assert not [reading for reading in readings if "spike" in reading["flags"]]


def test_the_report_and_the_exports_work_on_its_local_grid(run, tmp_path):
    (summary,) = json_lines("report", run, "-o", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert [
        words for words in ("a local grid", "Vertical gradient", "moved the readings back") if words not in page
    ] == []
    assert {check["check"]: check["state"] for check in summary["checks"]}["Fix quality"] == "unchecked"
    (mismatch,) = on(recorded(run, "event"), "event", kind="line_mismatch")
    assert mismatch["after_nt"] < mismatch["before_nt"] / 5

    rtdaq("export", run, "--format=csv", "-o", tmp_path)
    rows = list(csv.DictReader(next(tmp_path.glob("*dig-list.csv")).read_text().splitlines()))
    assert len(rows) == summary["targets"] == json.loads(next(tmp_path.glob("*.json")).read_text())["targets"]
    exported = np.array([(float(row["easting_m"]), float(row["northing_m"])) for row in rows])
    assert cdist(exported, positions_of(dig_list(recorded(run, "target")))[:, :2]).min(axis=1).max() < 1e-3


@pytest.mark.parametrize("form", ["console", "every second line"])
def test_dipoles_added_to_its_quiet_ground_are_found(path, walk, form, tmp_path):
    rng = np.random.default_rng(14)
    seeded, dipoles = walk.with_dipoles(walk.quiet_spots(40, rng), rng)
    if form == "console":
        folder = imported(seeded.write_into(path, tmp_path / "seeded"), *SETTINGS)
    else:
        table = seeded.only(seeded.lines % 2 == 0).write_lower_table(tmp_path / "seeded")
        folder = imported(table, "magnetometer.height_m=0.4", *EARTH)
    result = score(recorded(folder, "target"), items_at(dipoles))
    assert len(result.found) == 40
    assert result.median_m <= 0.05


def test_ten_lines_give_the_same_targets_live(walk, lag_s, tmp_path):
    ten, settings = walk.ten_lines(20), (*SETTINGS, f"magnetometer.corrections.lag_s={lag_s}")
    from_file = dig_list(recorded(imported(ten.write_table(tmp_path / "ten"), *settings), "target"))
    messages = live(as_played(ten), *settings)
    last = on(messages, "health")[-1]
    targets = dig_list(messages[: next(index for index, each in enumerate(messages) if each is last)])
    # A fainter source is listed only if it is well placed, and a live reading's place is less certain.
    threshold_nt = configured(*settings).instruments["magnetometer"].targets.threshold_nt
    expected, targets = ([each for each in some if each["peak_nt"] >= threshold_nt] for some in (from_file, targets))
    assert len(targets) == len(expected) > 4
    errors_m = cdist(positions_of(expected)[:, :2] + ORIGIN, positions_of(targets)[:, :2]).min(axis=1)
    for each, error_m in zip(expected, errors_m, strict=True):
        assert error_m <= (2.45 * each["position_uncertainty_m"] if "unresolved" in each["flags"] else 0.15)


def test_every_reading_of_a_real_magarrow_log_arrives(shared_data, tmp_path):
    path = shared_data / "surveys" / "MagArrow.csv"
    rows = list(csv.DictReader(path.read_text().splitlines()))
    readings = recorded(imported(path, directory=tmp_path), "mag.total")
    assert [reading["field"] for reading in readings] == [[float(row["Mag"])] for row in rows]
    times = [np.datetime64(f"{row['Date'].replace('/', '-')}T{row['Time']}", "ns") for row in rows]
    assert [reading["time_ns"] for reading in readings] == np.array(times).astype(int).tolist()
    degrees = np.array([(row["Longitude"], row["Latitude"]) for row in rows], float)
    assert places_of(readings) == pytest.approx(np.column_stack(Proj("EPSG:32635")(*degrees.T)), abs=0.002)


def test_every_reading_of_a_real_magdrone_log_arrives(shared_data, tmp_path):
    path = shared_data / "surveys" / "Magdrone.csv"
    rows = [line.split(";") for line in path.read_text().splitlines() if line.count(";") > 10][1:]
    readings = recorded(imported(path, directory=tmp_path), "mag.total")
    fields = np.linalg.norm(np.array([row[1:7] for row in rows], float).reshape(-1, 2, 3), axis=2)
    assert np.array([reading["field"] for reading in readings]) == pytest.approx(fields, abs=1e-6)
    times = np.array([np.datetime64(f"2020-10-23T{row[18]}", "ns") for row in rows]).astype(int)
    assert np.abs([reading["time_ns"] for reading in readings] - times).max() < 10**6
    ends = np.column_stack(Proj("EPSG:32635")(*np.array([rows[0][12:10:-1], rows[-1][12:10:-1]], float).T))
    assert places_of(readings) == pytest.approx(np.linspace(*ends, len(rows)), abs=0.002)
