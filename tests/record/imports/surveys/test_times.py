import datetime

import numpy as np
import pytest

from tests.record.imports.surveys.files import field_at, read, table, unix_s

START = datetime.datetime(2024, 6, 30, 23, 59, 50)
ROWS = np.arange(40)
SECONDS = ROWS * 0.5
TIMES = [START + datetime.timedelta(seconds=second) for second in SECONDS]
UNIX, OF_DAY = unix_s(START), 86_390


def timed(folder, header, cells, delimiter=","):
    rows = np.arange(len(cells))
    text = table(
        delimiter.join(["x", "y", header, "field"]), rows * 0, rows / 4, cells, field_at(rows), delimiter=delimiter
    )
    return read(folder, text)


def styled(style, hours=0):
    return [(time + datetime.timedelta(hours=hours)).strftime(style) for time in TIMES]


@pytest.mark.parametrize(
    ("header", "cells", "clock", "first_s"),
    [
        ("time", styled("%Y-%m-%dT%H:%M:%S.%fZ"), "utc", UNIX),
        ("time", styled("%Y-%m-%d %H:%M:%S.%f-03:30", -3.5), "utc", UNIX),
        ("time_utc", [time.isoformat() for time in TIMES], "utc", UNIX),
        ("Date", styled("%d-%b-%Y %I:%M:%S.%f %p"), "console", UNIX),
        ("date,time", styled("%d.%m.%Y,%H:%M:%S.%f"), "console", UNIX),
        ("date,time", styled("%d/%m/%Y,%H%M%S.%f"), "console", UNIX),
        ("date,time", styled("%m/%d/%y,%H:%M:%S.%f"), "console", UNIX),
        ("date,time", styled("20240630,%H:%M:%S.%f"), "console", UNIX),
        ("date,time", styled("45473,%H:%M:%S.%f"), "console", UNIX),
        ("time", styled("%H:%M:%S.%f"), "time_of_day", OF_DAY),
        ("time", styled("%H%M%S.%f"), "time_of_day", OF_DAY),
        ("Time (h)", (OF_DAY + SECONDS) / 3600 % 24, "time_of_day", OF_DAY),
        ("time", styled("%M:%S.%f"), "elapsed", 3590),
        ("timestamp", UNIX + SECONDS, "utc", UNIX),
        ("timestamp", ((UNIX + SECONDS) * 1000).astype(int), "utc", UNIX),
        ("t", SECONDS, "elapsed", 0),
        ("time_ms", SECONDS * 1000 + 60, "elapsed", 0.06),
    ],
)
def test_every_way_of_writing_a_time_crosses_midnight(tmp_path, header, cells, clock, first_s):
    survey, _ = timed(tmp_path, header, cells)
    assert survey.clock == clock
    np.testing.assert_allclose(survey.time_ns / 1e9 - first_s, SECONDS, atol=1e-5)


def test_between_spaces_a_date_and_a_time_may_share_a_name(tmp_path):
    survey, _ = timed(tmp_path, "time", styled("%Y-%m-%d %H:%M:%S.%f"), " ")
    np.testing.assert_allclose(survey.time_ns / 1e9 - UNIX, SECONDS)


def test_a_date_that_reads_two_ways_is_told(tmp_path):
    survey, warnings = timed(tmp_path, "time", ["01/02/2024 10:00:00", "01/02/2024 10:00:01"])
    assert survey.time_ns[0] == unix_s(datetime.datetime(2024, 1, 2, 10)) * 1e9
    assert "day or the month first" in warnings


def test_readings_share_the_tick_of_a_coarse_clock(tmp_path):
    true = 100.6 + ROWS / 5
    survey, _ = timed(tmp_path, "time", (true + 1e-9).astype(int))
    np.testing.assert_allclose(survey.time_ns / 1e9, true)


def test_missing_and_wild_times_are_mended_and_irregular_ones_kept(tmp_path):
    cells = [*SECONDS[:20], 31.3, 31.4, 77.0]
    wanted = list(cells)
    cells[0], cells[5], cells[9], cells[14] = "", "*", 4500, 0
    survey, warnings = timed(tmp_path, "time", cells)
    np.testing.assert_allclose(survey.time_ns / 1e9, wanted)
    assert "2 wild times" in warnings


@pytest.mark.parametrize("order", [ROWS[::-1], np.roll(ROWS, 15), np.random.default_rng(1).permutation(ROWS)])
def test_rows_are_put_in_the_order_taken(tmp_path, order):
    survey, _ = read(tmp_path, table("x,y,field,time", ROWS * 0, order / 4, field_at(order), UNIX + order))
    np.testing.assert_array_equal(
        [survey.y, survey.fields_nt[:, 0], survey.time_ns / 1e9 - UNIX], [ROWS / 4, field_at(ROWS), ROWS]
    )


def test_a_clock_that_starts_again_keeps_the_order_of_the_file(tmp_path):
    survey, warnings = timed(tmp_path, "time", ROWS % 20 * 0.5)
    np.testing.assert_array_equal([survey.y, survey.time_ns / 1e9], [ROWS / 4, SECONDS])
    assert "goes back" in warnings
