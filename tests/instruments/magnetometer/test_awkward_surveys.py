"""Surveys that are walked, logged or saved in less tidy ways."""

import numpy as np
import pytest
from pyproj import Proj

from harness.block1 import EARTH, ORIGIN, Walk, as_played
from harness.magnetometer_runs import imported, live, on, places_of, recorded
from harness.scoring import dig_list, items_at, score
from rtdaq.errors import InputError
from rtdaq.timing.cadence import Cadence
from tests.instruments.magnetometer.walks import DIPOLES, START, Lines, field_nt, write_table

LINES = Lines.walked(4)
SPARSE = Lines(LINES.seconds[::8], LINES.places[::8], LINES.north[::8])


def spiked(path, *settings):
    readings = recorded(imported(path, *settings), "mag.total")
    return [row for row, reading in enumerate(readings) if "spike" in reading["flags"]]


def test_a_long_halt_does_not_set_the_pace_of_a_table_with_no_times(tmp_path):
    places = np.vstack((np.random.default_rng(0).normal(0, 0.005, (700, 2)), LINES.places))
    path = write_table(tmp_path / "t", x=places[:, 0], y=places[:, 1], field=field_nt(places))
    crossed = DIPOLES[DIPOLES[:, 0] < 1.5]
    assert score(recorded(imported(path, *EARTH)), items_at(crossed)).offsets_m == pytest.approx(0, abs=0.03)


def test_fixes_that_repeat_in_a_table_with_no_times_are_interpolated(tmp_path):
    places = LINES.places[:121]
    longitude, latitude = Proj("EPSG:32639")(*(places[np.arange(121) // 10 * 10] + ORIGIN).T, inverse=True)
    path = write_table(tmp_path / "t", lat=latitude, lon=longitude, field=field_nt(places))
    assert places_of(recorded(imported(path), "mag.total")) - ORIGIN == pytest.approx(places, abs=0.01)


def test_a_spike_at_either_end_of_a_line_is_left_out(tmp_path):
    field = LINES.field_nt()
    field[[0, 249]] += 900
    assert spiked(LINES.write(tmp_path / "t", field=field)) == [0, 249]


def test_a_peak_that_is_passed_with_no_position_is_no_spike(tmp_path):
    seconds, field = np.arange(40.0), np.full(40, 50_000.0)
    field[19:22] += (20, 400, 20)
    y = np.where(np.abs(seconds - 20) < 8, np.nan, seconds)
    assert spiked(write_table(tmp_path / "t", time=seconds, x=y * 0, y=y, field=field)) == []


@pytest.mark.parametrize(("along", "across"), [(10, 1), (4, 1), (3, 2)])
def test_sparse_readings_still_give_their_dipoles(along, across, tmp_path):
    whole = Lines.walked(12)
    kept = (np.arange(len(whole.seconds)) % along == 0) & (whole.places[:, 0] % (across / 2) == 0)
    lines = Lines(whole.seconds[kept], whole.places[kept], whole.north[kept])
    targets = dig_list(recorded(imported(lines.write(tmp_path / "t", field=lines.field_nt()), *EARTH)))
    assert len(targets) == len(DIPOLES)
    assert score(targets, items_at(DIPOLES)).offsets_m == pytest.approx(0, abs=0.03 + 0.015 * along)


def test_a_high_flight_keeps_its_heights_and_negative_ones_are_refused(tmp_path):
    def flown(height_m):
        return SPARSE.write(tmp_path / "t", field=SPARSE.field_nt(150), agl=0 * SPARSE.seconds + height_m)

    assert recorded(imported(flown(150)), "mag.total")[0]["heights"] == [150]
    with pytest.raises(InputError, match="below the ground"):
        imported(flown(-0.3))


def test_a_base_that_stopped_just_before_a_short_survey_misses_it(tmp_path):
    seconds = np.arange(-900, 0, 10)  # Its field rises by exactly 1 nT a row, and is no counter.
    base = write_table(tmp_path / "base", time=START + 1000 * seconds, field=49_000 + 0.1 * seconds)
    with pytest.raises(InputError, match="misses the survey's time"):
        imported(SPARSE.write(tmp_path / "t", field=SPARSE.field_nt()), base=base)


@pytest.mark.parametrize(("every", "median_s"), [(1, 20), (10, 6)])
def test_the_wait_for_the_first_median_is_no_alarm(every, median_s):
    seconds, places = LINES.seconds[:125:every], LINES.places[:125:every]
    played = as_played(Walk(seconds, places, np.full((len(seconds), 2), 50_000), None))
    sent = [(time_s - 4.5, port, data) for time_s, port, data in played if time_s > 4.5]
    messages = live(sent, "magnetometer.height_m=1,0.3", f"magnetometer.signal.median_s={median_s}")
    assert "give no readings" not in str(on(messages, "health"))
    assert len(on(messages, "mag.total")) == len(seconds)


@pytest.mark.parametrize(("rate_hz", "bunch_s"), [(10, 0.2), (10, 0.4), (20, 0.3), (100, 0.25)])
def test_lines_that_come_in_long_bunches_get_their_own_times(rate_hz, bunch_s):
    cadence, timed = Cadence(), []
    for taken_s in np.arange(0, 12, 1 / rate_hz):
        cadence.add(arrival_s := np.ceil(taken_s / bunch_s - 1e-9) * bunch_s, taken_s)
        timed += cadence.take(arrival_s - 0.1)
    assert max(abs(each.seconds - each.reading) for each in timed[2 * rate_hz :]) < 0.03
