import datetime

import numpy as np
import pytest

from rtdaq.errors import InputError
from tests.record.imports.surveys.files import METRE_DEG, START, field_at, g858_with_gps, read, sentence, unix_s, walk


def saved(folder, lines):
    return read(folder, "\n".join(lines))


def misses_m(survey, taken):
    longitude, latitude = walk(taken)
    return np.hypot(survey.x - longitude, survey.y - latitude) / METRE_DEG


def reading(second, first=50_000.0, other=0.0):
    return f"0 {first + second % 2:.3f} {other:.3f} 10:{second // 60:02d}:{second % 60:02d}.00 05/14/23 0"


def mark(second, x, y, line, status, kind=3):
    return f"{kind} {x:.3f} {y:.3f} 10:{second // 60:02d}:{second % 60:02d}.00 05/14/23 0 {line} 0 {status}"


def test_block1_is_read_whole_and_placed_between_its_marks(shared_data):
    path = shared_data / "surveys" / "Block1.stn"
    survey, warnings = read(path)
    rows = [line.split() for line in reversed(path.read_text().splitlines()) if line.startswith("0 ")]
    np.testing.assert_array_equal(survey.fields_nt, [[float(row[1]), float(row[2])] for row in rows])
    assert (len(survey), survey.coordinates, survey.clock, warnings) == (18_265, "local", "console", "")
    assert survey.time_ns[0] == unix_s(datetime.datetime(2023, 5, 14, 10, 25, 15, 600_000)) * 1e9
    assert (survey.x[0], survey.y[0]) == pytest.approx((0, 15 * 0.4 / 17))
    assert [name for *_, name in survey.lines] == [str(number) for number in range(166)]
    assert all((survey.x[start:end] == int(name) / 2).all() for start, end, name in survey.lines)
    assert 0 <= survey.y.min() < survey.y.max() <= 30


def test_a_pause_costs_no_ground_and_readings_outside_a_line_have_no_place(tmp_path):
    lines = [reading(0), mark(2, 0, 0, 7, 0, kind=6), *map(reading, (3, 4)), "9 10:00:04.20 05/14/23"]
    lines += ["33 a fence 10:00:30.00 05/14/23", "12 10:00:59.50 05/14/23", *map(reading, (60, 61))]
    lines += [mark(62, 0, 5, 7, 5), reading(65), mark(70, 1, 5, 8, 36), reading(71), mark(72, 1, 3, 8, 4), reading(74)]
    for order in (lines[::-1], lines):
        survey, warnings = saved(tmp_path, order)
        np.testing.assert_allclose(survey.y, [np.nan, 1, 2, 3, 4, np.nan, 4, np.nan])
        assert (survey.lines, survey.skipped) == (((1, 5, "7"), (6, 7, "8")), 0)
        assert "3 of 8 readings have no place" in warnings


def test_an_absent_sensor_is_left_out_and_a_dropout_is_kept(tmp_path):
    readings = [reading(1, -1, 50_100), reading(2, 0, 0), reading(3, -1, 50_102)]
    survey, _ = saved(tmp_path, [mark(4, 0, 4, 0, 5), *readings[::-1], mark(0, 0, 0, 0, 36)])
    np.testing.assert_array_equal(survey.fields_nt, [[50_100], [np.nan], [50_102]])


def test_a_mistyped_mark_places_nothing(tmp_path):
    lines = []
    for line, end in enumerate((4, 400, 4)):
        lines += [mark(10 * line, line, 0, line, 36), reading(10 * line + 1), mark(10 * line + 4, line, end, line, 5)]
    survey, warnings = saved(tmp_path, lines[::-1])
    np.testing.assert_array_equal(survey.y, [1, np.nan, 1])
    assert "mistyped" in warnings


@pytest.mark.parametrize("every_s", [0.1, 1.0])
@pytest.mark.parametrize("digits", [2, 3])
def test_every_reading_has_its_field_time_and_place_though_the_console_is_decades_wrong(tmp_path, every_s, digits):
    start = datetime.datetime(2023, 12, 31, 23, 58)
    lines, taken = g858_with_gps(start=start, duration_s=300, every_s=every_s, drift=1e-3, dated=True, digits=digits)
    survey, warnings = saved(tmp_path, lines)
    assert (survey.coordinates, survey.clock, survey.skipped, warnings) == ("geographic", "utc", 0, "")
    np.testing.assert_array_equal(survey.fields_nt[:, 0], field_at(taken))
    np.testing.assert_allclose(survey.time_ns / 1e9 - unix_s(start), taken, atol=0.011)
    assert misses_m(survey, taken).max() < 0.02
    assert (survey.quality == 4).all()
    np.testing.assert_allclose(survey.up_m, 6.5)


def test_with_no_date_but_an_impossible_one_the_time_is_of_the_day(tmp_path):
    lines, taken = g858_with_gps(start=datetime.datetime(2024, 6, 3, 23, 59))
    survey, warnings = saved(tmp_path, lines)
    assert survey.clock == "time_of_day"
    np.testing.assert_allclose(survey.time_ns / 1e9, 86_340 + taken, atol=0.011)
    assert "cannot be right; give the date with --start" in warnings


def test_a_console_on_local_time_gives_the_date_in_utc(tmp_path):
    start = datetime.datetime(2024, 6, 4, 1, 30)
    lines, taken = g858_with_gps(start=start, console=start - datetime.timedelta(hours=4, minutes=3))
    survey, warnings = saved(tmp_path, lines)
    np.testing.assert_allclose(survey.time_ns / 1e9 - unix_s(start), taken, atol=0.011)
    assert "the console's is used, 2024-06-04" in warnings


def test_a_console_that_is_set_during_the_survey_changes_nothing(tmp_path):
    later = START + datetime.timedelta(seconds=600)
    first, taken = g858_with_gps(duration_s=30, dated=True)
    second, _ = g858_with_gps(start=later, console=later, duration_s=30, dated=True)
    survey, _ = saved(tmp_path, second + first)
    np.testing.assert_allclose(survey.time_ns / 1e9 - unix_s(START), [*taken, *taken + 600], atol=0.011)


def test_lost_fixes_are_bridged_and_an_outage_is_not(tmp_path):
    codes = {10: None, 20: 5} | dict.fromkeys(range(50, 70), 0)
    lines, taken = g858_with_gps(quality=lambda second: codes.get(second, 4))
    survey, _ = saved(tmp_path, lines)
    assert np.isnan(survey.x[(taken > 50.5) & (taken < 68.5)]).all()
    assert misses_m(survey, taken)[(taken < 50) | (taken > 69)].max() < 0.03
    assert survey.quality[np.searchsorted(taken, [15, 19.5, 20.5, 60])].tolist() == [4, 5, 5, 0]


def test_damaged_records_are_counted_and_a_wild_fix_is_not_believed(tmp_path):
    lines, taken = g858_with_gps(every_s=1.0)
    fixes = [row for row, line in enumerate(lines) if line.startswith("21")]
    lines[fixes[5]] = lines[fixes[5]].replace("3906", "3907")
    lines[fixes[9]] = lines[fixes[9]][:30]
    _, text, when = lines[fixes[40]].split(" ", 2)
    lines[fixes[40]] = f"21 {sentence(text[1:-3].replace(',076', ',077'))} {when} 0.25 0"
    survey, warnings = saved(tmp_path, lines)
    assert survey.skipped == 2
    assert f"lines {fixes[5] + 1}, {fixes[9] + 1}" in warnings
    assert "wild positions" in warnings
    assert misses_m(survey, taken).max() < 0.03


def test_a_file_that_nothing_places_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"nothing places its readings.*--base"):
        saved(tmp_path, g858_with_gps(duration_s=5, quality=lambda second: 0)[0])
