import contextlib
import csv
import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtdaq.errors import InputError
from rtdaq.files import text as text_module
from rtdaq.record.imports.surveys import source
from rtdaq.record.imports.surveys.reading import read_survey
from tests.record.imports.surveys.files import field_at, read, table, unix_s, walk

ROWS = np.arange(60)
X, Y, FIELD = ROWS // 20 * 0.5, ROWS % 20 * 0.25, field_at(ROWS)
PLAIN = table("x,y,field", X, Y, FIELD)
LONGITUDE, LATITUDE = np.round(walk(ROWS / 10), 9)


def test_every_reading_of_a_real_magarrow_log_has_its_field_time_and_place(shared_data):
    path = shared_data / "surveys" / "MagArrow.csv"
    survey, warnings = read(path)
    rows = list(csv.DictReader(path.read_text().splitlines()))
    assert (survey.form, survey.clock, len(survey), warnings) == ("MagArrow", "utc", 14, "")
    for values, name in ((survey.fields_nt[:, 0], "Mag"), (survey.x, "Longitude"), (survey.y, "Latitude")):
        assert values.tolist() == [float(row[name]) for row in rows]
    start_ns = int(unix_s(datetime.datetime(2020, 9, 28, 13, 37, 53))) * 10**9
    assert survey.time_ns.tolist() == [start_ns + row * 10**6 for row in range(14)]
    np.testing.assert_allclose(survey.up_m, 8.37 + 23.85)
    assert (survey.quality == 2).all()


def test_every_reading_of_a_real_magdrone_log_has_its_fields_time_and_place(shared_data):
    path = shared_data / "surveys" / "Magdrone.csv"
    survey, warnings = read(path)
    axes = np.loadtxt(path, delimiter=";", skiprows=23, usecols=range(1, 7)).reshape(-1, 2, 3)
    assert (survey.form, survey.clock, len(survey), warnings) == ("MagDrone", "utc", 41, "")
    np.testing.assert_allclose(survey.fields_nt, np.linalg.norm(axes, axis=2))
    seconds = survey.time_ns / 1e9 - unix_s(datetime.datetime(2020, 10, 23, 10, 10, 36))
    np.testing.assert_allclose(seconds, [*0.398 + np.arange(40) * 0.005, 0.602], atol=1e-6)
    np.testing.assert_allclose(survey.x, 24.113208 + 7e-7 * (seconds - 0.398) / 0.204, rtol=0, atol=1e-11)
    np.testing.assert_allclose(survey.y, 56.8623953 + 2e-7 * (seconds - 0.398) / 0.204, rtol=0, atol=1e-11)


def test_an_invalid_reading_is_a_dropout_and_a_lost_fix_places_nothing(tmp_path):
    quality = [{0: 4, 20: 0, 40: 5}.get(row, "") for row in ROWS]
    columns = ROWS / 2, LATITUDE, LONGITUDE, FIELD, (ROWS != 3) * 1, quality
    survey, _ = read(tmp_path, table("Time,Latitude,Longitude,Mag,MagValid,FixQuality", *columns))
    assert np.flatnonzero(np.isnan(survey.fields_nt)).tolist() == [3]
    assert np.flatnonzero(np.isnan(survey.x)).tolist() == list(range(21, 39))
    assert survey.quality[[0, 30, 50]].tolist() == [4, 0, 5]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8-sig"),
        (PLAIN.replace("\n", "\r\n"), "utf-16"),
        (PLAIN.replace("\n", "\r"), "utf-16-be"),
        ("Fläche 3; x, y in m\n\n" + PLAIN.replace(",", ";").replace(".", ","), "cp1252"),
        (PLAIN.replace(",", "\t").replace(".", ","), "utf-8"),
        ("The x y field table\n" + PLAIN.replace(",", "   "), "utf-8"),
        ('"' + PLAIN.replace(",", '","').replace("\n", '"\n"')[:-1], "utf-8"),
        (PLAIN.replace("\n0.5,0.0,", "\n,,\n\n# lunch\nx,y,field\n0.5,0.0,"), "utf-8"),
        (PLAIN.replace("field\n", "field\nm,m,nT\n"), "utf-8"),
        (PLAIN.replace(",", " , ").replace("\n", ",\n"), "utf-8"),
        (table("X (m) Y (m) TMI [nT]", X, Y, FIELD, delimiter=" "), "utf-8"),
        (table("Mag_nT,station,y_m,x_m", FIELD, [f"S{row}" for row in ROWS], Y, X), "utf-8"),
    ],
    ids=range(12),
)
def test_every_way_of_saving_gives_the_same_survey(tmp_path, monkeypatch, text, encoding):
    monkeypatch.setattr(text_module, "_PIECE_CHARACTERS", 500)
    survey, warnings = read(tmp_path, text, encoding=encoding)
    np.testing.assert_array_equal([survey.x, survey.y, survey.fields_nt[:, 0]], [X, Y, FIELD])
    assert (survey.coordinates, survey.time_ns, survey.skipped, warnings) == ("local", None, 0, "")


def test_progress_rises_to_the_whole(tmp_path):
    (path := tmp_path / "long").write_text(PLAIN * 600)
    shares = []
    assert len(read_survey(path, {}, print, shares.append)) == 36_000
    assert 0 < shares[0] < shares[-1] == 1


@pytest.mark.parametrize("names", ["field,field2", "Mag 1 (nT),Mag 2 (nT)", "TOP_RDG,BOTTOM_RDG", "B (left),B (right)"])
def test_more_sensors_are_known_by_their_names(tmp_path, names):
    survey, _ = read(tmp_path, table(f"x,y,{names},VRT_GRAD", X, Y, FIELD, FIELD + 9, ROWS))
    np.testing.assert_array_equal(survey.fields_nt.T, [FIELD, FIELD + 9])


def test_map_names_other_columns_or_numbers_them(tmp_path):
    text = table("a,b,c,d,e,f", Y + 5e6, X + 5e5, FIELD, FIELD + 1, ROWS * 0 + 30, ROWS // 20)
    mapping = {"easting": "B", "northing": "a", "field": "d", "field2": "3", "height": "e", "line": "f"}
    survey, _ = read(tmp_path, text, mapping)
    np.testing.assert_array_equal([survey.x, survey.y, *survey.fields_nt.T], [X + 5e5, Y + 5e6, FIELD + 1, FIELD])
    assert (survey.coordinates, survey.lines) == ("grid", ((0, 20, "0"), (20, 40, "1"), (40, 60, "2")))
    assert (survey.heights_m == 30).all()


@pytest.mark.parametrize(
    ("text", "said"), [(PLAIN[10:], "no names"), (PLAIN.replace("field", "MAGCOR"), "'MAGCOR'")], ids=range(2)
)
def test_a_guess_at_the_columns_is_told(tmp_path, text, said):
    survey, warnings = read(tmp_path, text)
    np.testing.assert_array_equal([survey.x, survey.y, survey.fields_nt[:, 0]], [X, Y, FIELD])
    assert said in warnings


def test_units_of_length_become_metres_and_a_great_height_is_an_elevation(tmp_path):
    survey, _ = read(tmp_path, table("x (ft),y (ft),field,height_cm", X, Y, FIELD, ROWS * 0 + 40))
    np.testing.assert_allclose([survey.y, survey.heights_m[:, 0]], [Y * 0.3048, ROWS * 0 + 0.4], rtol=1e-6)
    survey, warnings = read(tmp_path, table("lat,lon,field,height", LATITUDE, LONGITUDE, FIELD, ROWS + 200))
    assert (survey.heights_m, survey.up_m[5]) == (None, 205)
    assert "elevation" in warnings


def test_geosoft_has_lines_dummies_and_dates_in_comments(tmp_path):
    text = "/ a note\n" * 150 + "/  X  Y  time  MAG\n/=== === ==== ====\n//Date 2021/03/04\nLine  10\n"
    text += "0 0 10:00:00 50000\n* * 10:00:01 50001.5\n0 2 10:00:02 *\n//Date 2021/03/05\nTie 900\n1 2 09:00:00 -1e32\n"
    survey, warnings = read(tmp_path, text)
    assert (survey.form, survey.lines, warnings) == ("Geosoft XYZ", ((0, 3, "10"), (3, 4, "Tie 900")), "")
    np.testing.assert_array_equal(
        [survey.y, survey.fields_nt[:, 0]], [[0, 1, 2, 2], [50_000, 50_001.5, np.nan, np.nan]]
    )
    assert survey.time_ns[3] == unix_s(datetime.datetime(2021, 3, 5, 9)) * 1e9


def test_a_row_for_each_sensor_becomes_one_reading(tmp_path):
    rows = [(row / 10, sensor, sensor - 1, row / 10, FIELD[row] + sensor) for row in ROWS for sensor in (1, 2)]
    del rows[21]
    survey, _ = read(tmp_path, table("time,sensor,x,y,field_nT", *zip(*rows, strict=True)))
    np.testing.assert_allclose([survey.x, survey.y], [ROWS * 0 + 0.5, ROWS / 10])
    np.testing.assert_array_equal(survey.fields_nt.T, [FIELD + 1, np.where(ROWS == 10, np.nan, FIELD + 2)])
    assert survey.across_m == (-0.5, 0.5)


def test_readings_between_repeated_fixes_are_interpolated(tmp_path):
    held = ROWS // 10 * 10
    survey, _ = read(tmp_path, table("time,lat,lon,field", ROWS / 10, LATITUDE[held], LONGITUDE[held], FIELD))
    np.testing.assert_allclose([survey.x, survey.y], [LONGITUDE, LATITUDE], rtol=0, atol=1e-7)


@pytest.mark.parametrize("wild", [(0, 0), (-76.6, 39.1), (39.1, -76.5), (-76.5, 391)])
@pytest.mark.parametrize("row", [0, 30, 59])
def test_a_wild_position_is_not_believed(tmp_path, wild, row):
    longitude, latitude = LONGITUDE.copy(), LATITUDE.copy()
    longitude[row], latitude[row] = wild
    survey, _ = read(tmp_path, table("lat,lon,field", latitude, longitude, FIELD))
    np.testing.assert_allclose([survey.x, survey.y], [LONGITUDE, LATITUDE], rtol=0, atol=1e-8)


def test_on_a_local_grid_only_the_wild_is_changed_and_never_across_two_lines(tmp_path):
    x, y = X.copy(), Y * 4
    x[[30, 40]], y[30], y[50] = (0, 100), 0, 1000
    survey, warnings = read(tmp_path, table("x,y,field", x + 0, y, FIELD))
    np.testing.assert_allclose(np.delete([survey.x, survey.y], [30, 40], 1), np.delete([X, Y * 4], [30, 40], 1))
    assert np.isnan(survey.x[40])
    assert "wild positions" in warnings


def test_damaged_lines_are_skipped_counted_and_named(tmp_path):
    lines = PLAIN.splitlines()
    lines[5], lines[9], lines[20] = "0.0,1.0,5l000", "#REF!,2,51000", lines[20] + "," + lines[21]
    survey, warnings = read(tmp_path, "\n".join(lines))
    np.testing.assert_array_equal(survey.fields_nt[:, 0], np.delete(FIELD, [4, 8, 19]))
    assert survey.skipped == 3
    assert read(tmp_path, PLAIN + "1.5,2")[0].skipped == 1
    assert "3 damaged lines were skipped: lines 6, 10, 21 (line 6: '5l000' in column 'field'" in warnings


@pytest.mark.parametrize(
    ("text", "mapping", "message"),
    [
        ("", {}, "is empty"),
        ("x,y,field\n", {}, "no rows"),
        ("Dear reader,\nno numbers here.\n", {}, r"form is unknown.*\.npz or TDMS"),
        ("\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "form is unknown"),
        ("1,2,3\n4,5,6\n", {}, "form is unknown"),
        (PLAIN.replace("x,y,field", "p,q,r"), {}, "--map.*columns are p, q, r"),
        (PLAIN.replace("field", "gamma_ray"), {}, "--map field=gamma_ray"),
        (PLAIN.replace("y,", "q,"), {}, "no columns for x and y"),
        (PLAIN, {"feild": "x"}, "did you mean 'field'"),
        (PLAIN, {"field": "fields"}, "no column 'fields'"),
        (PLAIN, {"x": "x", "y": "x"}, "twice"),
        (table("x,y,field", X, Y, FIELD / 1e3), {}, "'field' is not a total field in nT.*µT"),
        (table("x,y,field", X, Y, FIELD / 1e5), {}, "gauss"),
        (table("x,y,field", X, Y, FIELD - 51_000), {}, "anomaly"),
        (table("x,y,field", X, Y, ROWS + 40_000), {}, "counter"),
        (table("x,y,field", X, Y, ROWS * 0), {}, "only dropouts"),
        (
            table("lat,lon,field", LONGITUDE - 40, LATITUDE, FIELD),
            {},
            "swapped; give --map latitude=lon --map longitude=lat",
        ),
        (table("x,y,field", LONGITUDE, LATITUDE, FIELD), {}, "degrees, not metres"),
        (table("easting,northing,field", LONGITUDE, LATITUDE, FIELD), {}, "degrees, not metres"),
        (table("lon,lat,field", X, Y, FIELD), {}, "not decimal degrees"),
        (table("lon,lat,field", X + 5e5, Y + 5e6, FIELD), {}, "not decimal degrees"),
        (table("easting,northing,field", Y + 5e6, X + 5e5, FIELD), {}, "swapped"),
        (table("lon,lat,field", X * 0, Y * 0, FIELD), {}, "no reading has a position"),
        (PLAIN.replace(".", ","), {}, "60 of 60 lines are damaged.*decimal commas"),
        (table("x,y," + ",".join(f"mag{n}" for n in range(1, 18)), X, Y, *[FIELD] * 17), {}, "limit is 16"),
        ("*  0 123 091500   12 503246\n", {}, "--base"),
    ],
    ids=range(26),
)
def test_bad_input_is_refused_with_its_cause(tmp_path, text, mapping, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, mapping)


def test_a_grid_that_only_looks_swapped_can_be_vouched_for(tmp_path):
    text = table("easting,northing,field", Y + 2e6, X + 5e5, FIELD)
    assert read(tmp_path, text, {"easting": "easting", "northing": "northing"})[0].x[0] == 2e6


def test_a_file_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "LIMIT_BYTES", 100)
    with pytest.raises(InputError, match="larger than the limit"):
        read(tmp_path, PLAIN)


_CELLS = st.sampled_from(["", "0", "1", "2.5", "-7", "50000", "*", "1e308", "10:00:01", "2024-02-30", '"', "a", "5,5"])


@pytest.mark.filterwarnings("error")
@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.lists(_CELLS, min_size=4, max_size=6), max_size=8))
def test_any_rows_give_a_survey_or_an_input_error(tmp_path_factory, rows):
    text = "field,x,y,time,height,line\n" + "".join(f"50000,{','.join(row)}\n" for row in rows)
    with contextlib.suppress(InputError):
        survey, _ = read(tmp_path_factory.getbasetemp(), text)
        assert len(survey) + survey.skipped == len(rows)
        assert survey.time_ns is None or (np.diff(survey.time_ns) >= 0).all()
