import csv
import errno
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtdaq import open_recording
from rtdaq.errors import InputError, RtdaqError
from rtdaq.office import text
from rtdaq.record.reader import Recording
from tests.office.runs import EAST, NORTH, Dictated, column, export, only, simulate, table
from tests.running import rtdaq

HOSTILE = '=HYPERLINK("x");+1\r\nLine 99\u2028../../<b>'


def test_a_grid_in_feet_is_handed_off_in_feet_and_says_so(tmp_path):
    run, foot_m = Dictated("alltem", "pose.epsg=2227", "gps.datum_epsg=4269"), 1200 / 3937
    run.event("grid", epsg=2227)
    run.say(
        "em.waveform", combinations=["ZZM"], volts=np.ones((1, 4), "f4"), interval_s=1e-5, axis="Z", **run.place(0, 0)
    )
    run.line(1, 0.0)
    run.target("shell", 0, 1)
    folder, files = run.record(tmp_path / "runs"), tmp_path / "files"
    for kind in ("csv", "xyz", "geojson", "su"):
        export(folder, kind, files)
        assert json.loads(only(files, f"*.{kind}.json").read_text())["unit"] == "US survey foot"
    (target,), (feature,) = table(files, "*dig-list.csv"), json.loads(only(files, "*.geojson").read_text())["features"]
    rows = (
        target,
        feature["properties"],
        table(files, "*alltem.csv")[10],
        xyz_lines(only(files, "*alltem.xyz"))["1"][10],
    )
    for row in rows:
        place = float(row["easting_ft"]), float(row["northing_ft"])
        assert place == pytest.approx((EAST / foot_m, (NORTH + 1) / foot_m), abs=0.001)
    assert (target["depth_m"], "easting_m" in target) == ("0.3", False)
    assert "US survey foot" in only(files, "*alltem.xyz").read_text()
    origin = json.loads(only(files, "*.su.json").read_text())["origin"]["easting"]
    assert origin + np.fromfile(only(files, "*.SU"), "<i4")[18] / 1000 == pytest.approx(EAST / foot_m, abs=0.001)


def xyz_lines(path):
    """As Geosoft reads it."""
    lines, names = {}, []
    for row in path.read_text(encoding="utf-8").splitlines():
        if row.startswith("/"):
            names = row[1:].split()
        elif row.startswith("Line "):
            lines[row.split()[1]] = rows = []
        else:
            rows.append(
                {name: np.nan if word == "*" else float(word) for name, word in zip(names, row.split(), strict=True)}
            )
    return lines


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    run = Dictated()
    run.reading(None, None, flags=["no_position"])
    run.line(1, 0.0, name=HOSTILE)
    run.event("command", HOSTILE, command="note", arguments={"text": HOSTILE}, ok=True)
    run.reading(0.25, 6.2, flags=["no_rtk"])
    run.line(2, 0.5, gzz=lambda x, y: -y)
    run.target("small", 0, 1, moment=np.array([0.0, 0.0, 0.1]))
    run.target("gone", 0, 2, moment=np.array([0.0, 0.0, 9.0]))
    run.target("large", 0, 9, moment=np.array([0.0, 0.3, 0.4]))
    run.target("large", 0.5, 3, moment=np.array([0.0, 0.6, 0.8]))
    run.target("gone", 0, 2, ["withdrawn"], moment=np.array([0.0, 0.0, 9.0]))
    return run.record(tmp_path_factory.mktemp("field"))


def test_csv_holds_every_reading_as_it_was_published(cube, tmp_path):
    export(cube[0], "csv", tmp_path)
    rows, live = table(tmp_path, "*_alltem.csv"), list(open_recording(cube[0], "em.picks"))
    assert len(rows) == len(live) > 80
    assert {row["line"] for row in rows} == {"", "1", "2"}
    for row, message in zip(rows, live, strict=True):
        assert (int(row["sample"]), row["epsg"], row["fix"]) == (message["sample"], "32611", "fixed")
        assert float(row["northing_m"]) == pytest.approx(message["northing"], abs=5.1e-4)
        assert np.datetime64(row["time_utc"][:-1], "us").astype(int) == message["time_ns"] // 1000
        picks = {name[:3]: float(value) for name, value in row.items() if name.endswith("_pick_V") and value}
        assert picks == pytest.approx(message["picks"], rel=1e-8)


def test_xyz_holds_the_lines_and_a_second_file_all_the_rest(field, tmp_path):
    outcome = export(field, "xyz", tmp_path)
    lines, rest = xyz_lines(only(tmp_path, "*_tmgs.xyz")), xyz_lines(only(tmp_path, "*_off-line.xyz"))
    assert {number: len(rows) for number, rows in lines.items()} == {"1": 61, "2": 61}
    first = lines["2"][0]
    assert (first["easting_m"], first["northing_m"], first["gzz_nT_per_m"]) == (EAST + 0.5, NORTH + 6, -6)
    assert first["time_s"] == pytest.approx(16.5 * 3600 + 6.3)
    (unplaced,), (turning,) = rest.values()
    assert np.isnan(unplaced["easting_m"])
    assert (unplaced["flags"], turning["flags"]) == (1, 2)
    assert "EPSG:32611 (WGS 84 / UTM zone 11N)" in only(tmp_path, "*_tmgs.xyz").read_text()
    assert outcome.summary == "122 tmgs readings on 2 lines, 2 between lines in the _off-line file"
    assert outcome.warnings == ["tmgs: no position for 1 reading; theirs is *"]


def test_the_dig_list_has_the_latest_of_each_target_and_none_that_was_withdrawn(field, tmp_path):
    export(field, "csv", tmp_path)
    rows = table(tmp_path, "*_dig-list.csv")
    assert [(row["rank"], row["id"], row["moment_Am2"]) for row in rows] == [
        ("1", "large", "1.0"),
        ("2", "small", "0.1"),
    ]
    assert (float(rows[0]["easting_m"]), float(rows[0]["northing_m"])) == (EAST + 0.5, NORTH + 3)


def test_priority_outranks_size_and_what_is_unknown_comes_first(tmp_path):
    run = Dictated()
    run.line(1, 0)
    run.target("scrap", 0, 1, priority=0.2, polarizability=np.full((3, 2), 9e-3), gates_s=np.array([1e-4, 1e-3]))
    run.target("shell", 0, 2, priority=0.9, polarizability=np.full((3, 2), 1e-3), match={"name": "=81 mm"})
    run.target("unfitted", 0, 3, priority=0.9, polarizability=None, depth=None)
    export(run.record(tmp_path), "csv", tmp_path / "out")
    unfitted, shell, scrap = table(tmp_path / "out", "*_dig-list.csv")
    assert (unfitted["id"], unfitted["depth_m"], shell["match_name"]) == ("unfitted", "", "'=81 mm")
    assert (scrap["polarizability_1_m3"], scrap["gate_s"]) == ("0.009", "0.0001")


@pytest.mark.parametrize("site", [{}, {"latitude": -34.9, "longitude": 138.6}])
def test_gdal_finds_the_geojson_target_where_the_item_was_buried(site, tmp_path):
    if not shutil.which("ogrinfo") and not os.environ.get("CI"):
        pytest.skip("needs GDAL's ogrinfo (gdal-bin)")
    route = {"still_s": 0, "speed_m_per_s": 2}
    tables = {"site": site, "route": route, "targets": [{"x_m": 0.1, "y_m": 8, "depth_m": 0.3, "diameter_m": 0.1}]}
    run, truth = simulate(tmp_path, "tmgs", 7, tables)
    export(run, "geojson", tmp_path / "out")
    query = f"SELECT ST_Transform(geometry, {truth['epsg']}), rank FROM dig_list"
    command = ["ogrinfo", "-ro", "-dialect", "SQLite", "-sql", query, only(tmp_path / "out", "*.geojson")]
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    (point,) = re.findall(r"POINT \((\S+) (\S+)\)", shown)
    (item,) = truth["targets"]
    assert tuple(map(float, point)) == pytest.approx((item["easting"], item["northing"]), abs=0.1)
    assert "rank (Integer) = 1" in shown


def test_a_local_grid_gives_geojson_with_no_made_up_longitude(tmp_path):
    run = Dictated()
    run.messages.clear()
    run.line(1, 0)
    run.target("a", 0, 1)
    outcome = export(run.record(tmp_path), "geojson", tmp_path / "out")
    (feature,) = json.loads(only(tmp_path / "out", "*.geojson").read_text())["features"]
    assert (feature["geometry"], feature["properties"]["easting_m"]) == (None, EAST)
    assert "local grid" in outcome.warnings[0]


def test_a_run_with_no_line_is_exported_as_line_0(tmp_path):
    run = Dictated()
    for _ in range(5):
        run.reading(0, 0)
    outcome = export(run.record(tmp_path), "xyz", tmp_path / "out")
    assert {number: len(rows) for number, rows in xyz_lines(only(tmp_path / "out", "*.xyz")).items()} == {"0": 5}
    assert "no survey line" in outcome.warnings[0]


def test_lines_are_found_where_the_recording_holds_none_and_one_with_no_end_lasts(tmp_path):
    for kept, folder in (((), tmp_path / "none"), (("start",), tmp_path / "cut")):
        run = Dictated()
        run.line(1, 0)
        run.line(2, 0.5)
        run.messages = [each for each in run.messages if each.get("kind") != "line" or each["state"] in kept]
        counts = export(run.record(folder), "xyz", folder / "out").details["instruments"]["tmgs"]
        assert counts["lines"] == [1, 2]
        assert counts["on_lines"] > 105
        assert counts["on_lines"] + counts["between_lines"] == 122


def test_users_text_stays_text_and_inside_the_folder(field, tmp_path):
    out = tmp_path / "deep" / "out"
    rtdaq("export", field, "--format", "csv", "-o", out, "--name", "../../=up/.a b")
    export(field, "xyz", out)
    assert [path for path in tmp_path.rglob("*") if path.parent != out] == [out.parent, out]
    assert only(out, "*_log.csv").name == "2026-05-01_up-a-b_log.csv"
    assert list(xyz_lines(only(out, "*_tmgs.xyz"))) == ["1", "2"]
    note = next(row for row in table(out, "*_log.csv") if row["kind"] == "command")
    assert note["text"] == table(out, "*_tmgs.csv")[1]["line_name"] == "'=HYPERLINK(\"x\");'+1  Line 99 ../../<b>"
    assert float(note["northing_m"]) == NORTH + 6.2


@given(st.text(st.sampled_from('=+-@ \t\r\n;,"a\u2028\uff1d')))
def test_no_cell_becomes_a_formula_with_either_separator(words):
    for piece in text.cell(words).split(";"):
        assert not piece.lstrip(' "').startswith(tuple("=+-@\t\r\uff1d"))
    assert len(text.cell(words).splitlines()) <= 1


@given(st.text(st.sampled_from("aé漢_ ./\\\0:*-\uff0f\u202e"), max_size=90))
def test_any_name_is_fit_for_a_file(words):
    part = text.file_part(words)
    assert re.fullmatch(r"(\w([\w-]*\w)?)?", part)
    assert len(part.encode()) <= text.NAME_LIMIT


def test_nothing_is_replaced_unasked(field, tmp_path):
    mine = tmp_path / "2026-05-01_x_log.csv"
    mine.write_text("mine")
    with pytest.raises(InputError, match=r"x_log\.csv exists already; add --force"):
        export(field, "csv", tmp_path)
    assert (list(tmp_path.iterdir()), mine.read_text()) == ([mine], "mine")
    export(field, "csv", tmp_path, force=True)
    assert next(csv.reader(mine.read_text().splitlines()))[0] == "time_utc"


def test_a_forced_export_leaves_no_file_of_the_one_that_it_replaces(field, tmp_path):
    out, other = tmp_path / "out", tmp_path / "out" / "2026-05-01_x_notes.txt"
    export(field, "xyz", out)
    other.touch()
    run = Dictated()
    run.line(1, 0)
    outcome = export(run.record(tmp_path), "xyz", out, force=True)
    assert set(out.iterdir()) == {*outcome.files, other}
    assert not list(out.glob("*off-line*"))


def test_a_full_disk_leaves_nothing_behind(field, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("rtdaq.office.export.write_log", full)
    with pytest.raises(RtdaqError, match="No space left"):
        export(field, "csv", tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_disk_with_no_hard_links_works(field, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    assert sorted(export(field, "csv", tmp_path).files) == sorted(tmp_path.iterdir())


def test_set_processes_the_raw_data_again_but_a_limit_does_not(cube, field, tmp_path):
    export(cube[0], "csv", tmp_path / "plain")
    export(cube[0], "csv", tmp_path / "set", overrides=("alltem.offset_m=0.3,0,-1",))
    plain, moved = (table(tmp_path / name, "*_alltem.csv") for name in ("plain", "set"))
    assert (column(moved, "easting_m") - column(plain, "easting_m"))[20:30] == pytest.approx(0.3, abs=0.01)
    export(field, "csv", tmp_path / "limit", overrides=("qc.spacing_m=1",))
    with pytest.raises(InputError, match="kept no raw data"):
        export(field, "csv", tmp_path / "none", overrides=("pose.tilt_deg=2",))


def test_results_lost_to_damage_come_back_from_the_raw_data(cube, tmp_path):
    run = shutil.copytree(cube[0], tmp_path / "run")
    segment = only(run, "*.mcap")
    whole, count = segment.read_bytes(), len(list(open_recording(run, "em.picks")))
    chunks = [match.end() for match in re.finditer(b"\x04\0\0\0zstd", whole)]
    for at in chunks[len(chunks) // 4 :]:
        segment.write_bytes(whole[: at + 40] + bytes(8) + whole[at + 48 :])
        if len(list(Recording(run, lambda _: None).messages("em.picks"))) < count:
            break
    outcome = export(run, "csv", tmp_path / "mended")
    export(cube[0], "csv", tmp_path / "sound")
    assert table(tmp_path / "mended", "*_alltem.csv") == table(tmp_path / "sound", "*_alltem.csv")
    assert "processed again" in outcome.warnings[-1]


@pytest.mark.parametrize("killed", [True, False])
def test_a_recording_that_stopped_early_says_so(killed, tmp_path):
    run = Dictated()
    run.line(1, 0)
    if not killed:  # A run that ends in good order closes its recording, though that was stopped.
        run.event("command", command="record.stop", arguments={}, ok=True)
    (warning,) = export(run.record(tmp_path, paused=killed), "geojson", tmp_path / "out").warnings
    assert "may lack the last targets" in warning


def test_each_sensor_of_an_array_has_its_own_rows_places_and_lines(tmp_path):
    run, _ = simulate(tmp_path, "mtads", 9, {"route": {"still_s": 2, "speed_m_per_s": 2}})
    export(run, "csv", tmp_path / "out")
    export(run, "xyz", tmp_path / "out", lag_s=0.1)
    rows, live = table(tmp_path / "out", "*_mtads.csv"), list(open_recording(run, "mag.total"))
    assert len(rows) == 7 * len(live)
    reading, own = live[700], rows[7 * 700 : 7 * 701]
    assert column(own, "sensor").tolist() == [1, 2, 3, 4, 5, 6, 7]
    assert column(own, "easting_m") == pytest.approx(reading["positions"][:, 0], abs=5.1e-4)
    assert column(own, "field_nT") == pytest.approx(reading["field"], abs=1e-3)
    lines = xyz_lines(only(tmp_path / "out", "*_mtads.xyz"))
    assert list(lines) == [f"1.{sensor}" for sensor in range(1, 8)]
    (moved,) = (row for row in lines["1.7"] if row["sample"] == reading["sample"])
    assert (moved["easting_m"], moved["northing_m"]) == pytest.approx(tuple(live[710]["positions"][6, :2]), abs=5e-3)
    assert moved["anomaly_nT"] == pytest.approx(reading["anomaly"][6])


def test_readings_that_were_not_recorded_are_declared(tmp_path):
    run = Dictated()
    run.line(1, 0)
    run.lose(19)
    run.line(2, 0.5)
    assert export(run.record(tmp_path), "xyz", tmp_path / "out").warnings == ["the data have 1 gap, of 2 s in all"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--format", "su", "--origin", "1.5,2"], "whole metres"),
        (["--format", "csv", "--lag", "120"], "in seconds"),
        (["--format", "csv", "--name", "../"], "letter or digit"),
    ],
)
def test_bad_options_are_refused_with_their_cause(field, tmp_path, words, cause):
    assert cause in rtdaq("export", field, "-o", tmp_path, *words, status=2).stderr
    assert not list(tmp_path.iterdir())
