import numpy as np
import pytest

from harness.site_runs import add, nearest, places_of
from rtdaq.errors import InputError
from rtdaq.site.dig_files import between_ns, import_digs
from rtdaq.site.digs import Dig, history, record_dig, undo_dig
from rtdaq.site.site import Site
from tests.site.walks import A, B, extract_once, walk


@pytest.fixture
def site(tmp_path, monkeypatch):
    extract_once(monkeypatch)
    with Site.create(tmp_path / "site") as site:
        add(site, walk(1))
        yield site


def id_of(site, item):
    return nearest(site.targets(), item)["id"]


def anomalies(site):
    assert len(site.targets()) == 2
    return [nearest(site.targets(), item)["anomaly"] for item in (A, B)]


def test_a_later_pass_tells_the_anomaly_that_is_gone_from_the_one_that_remains(site):
    before, passes = nearest(site.targets(), A), nearest(site.targets(), B)["passes"]
    for item in (A, B):
        record_dig(site, Dig(id_of(site, item), "ordnance", 0.3))
    assert anomalies(site) == [None, None]
    after = add(site, walk(3, (B,)))
    assert anomalies(site) == ["gone", "remains"]
    assert np.array_equal(places_of([nearest(after, A)]), places_of([before]))
    assert nearest(after, B)["passes"] == passes  # Of the later run alone.
    assert [entry["event"] for entry in history(site, before["id"])] == ["fitted", "dug", "gone"]


@pytest.mark.parametrize("how", [{"lines": (1.5, 2.0)}, {"lines": (0.5, 1.0), "settings": ("pose.file_error_m=0.5",)}])
def test_a_pass_that_keeps_away_from_the_hole_or_may_have_says_nothing(site, how):
    record_dig(site, Dig(id_of(site, A), "ordnance"))
    add(site, walk(3, (B,), **how))
    assert anomalies(site) == [None, None]


def test_a_second_item_in_the_hole_is_found_under_the_same_id_and_can_be_dug(site):
    record_dig(site, Dig(dug := id_of(site, A), "scrap", 0.3))
    add(site, walk(3, ((0.7, 1.5, 0.6), B)))
    assert (site.target(dug)["anomaly"], site.target(dug)["depth"]) == ("remains", pytest.approx(0.6, abs=0.05))
    record_dig(site, Dig(dug, "ordnance", 0.6))
    assert anomalies(site) == [None, None]
    add(site, walk(4, (B,)))
    assert anomalies(site) == ["gone", None]


def test_an_older_run_that_is_added_late_is_not_taken_for_a_pass_after_the_dig(site, tmp_path):
    with Site.create(tmp_path / "late") as late:
        add(late, walk(2))
        record_dig(late, Dig(id_of(late, A), "ordnance"))
        add(late, walk(1))
        assert anomalies(late) == [None, None]


def test_a_result_entered_after_the_next_survey_parts_the_readings_by_its_date(site):
    before = nearest(site.targets(), A)
    add(site, walk(3, (B,)))
    record_dig(site, Dig(before["id"], "ordnance", between_ns=between_ns("2026-06-02")))
    assert anomalies(site) == ["gone", None]
    assert site.target(before["id"])["moment"] == pytest.approx(before["moment"])


def test_a_correction_keeps_the_check_and_each_undo_goes_back_one_step(site):
    before = site.target(dug := id_of(site, A))
    record_dig(site, Dig(dug.lower(), "scrap"))
    add(site, walk(3, (B,)))
    record_dig(site, Dig(dug, "ordnance", 0.25, "fuzed"))
    assert (site.target(dug)["dig"]["kind"], site.target(dug)["anomaly"]) == ("ordnance", "gone")
    undo_dig(site, dug)
    assert (site.target(dug)["dig"]["kind"], site.target(dug)["anomaly"]) == ("scrap", "gone")
    undo_dig(site, dug)
    assert {**site.target(dug), "moment": None} == {**before, "moment": None}
    assert [entry["kind"] for entry in history(site, dug) if entry.get("undone_ns")] == ["scrap", "ordnance"]
    with pytest.raises(InputError, match="no dig result"):
        undo_dig(site, dug)


@pytest.mark.parametrize(
    "data",
    [
        "id,kind,depth_m,note\nT1-1,ordnance,0.35,=60 mm é\nT1-2,,,\n".encode("utf-8-sig"),
        "Dig sheet\r\nID;Kind;Depth m;Note\r\nt1-1;ordnance;0,35;=60 mm é\r\n".encode("cp1252"),
        "id\tkind\tdepth_cm\tnote\nT1-1\tordnance\t35\t=60 mm é\n".encode("utf-16"),
        "rank,id,depth_m,dig_kind,dig_depth_m,dig_note\n1,T1-1,0.9,ordnance,0.35,'=60 mm é\n2,T1-2,0.4,,,\n".encode(),
    ],
)
def test_a_file_is_read_as_people_save_it_and_only_once(site, tmp_path, data):
    (path := tmp_path / "digs.csv").write_bytes(data)
    assert [import_digs(site, path), import_digs(site, path)] == [(1, 0), (0, 1)]
    dig = site.target("T1-1")["dig"]
    assert (dig["kind"], dig["depth"], dig["note"], site.target("T1-2")["dig"]) == ("ordnance", 0.35, "=60 mm é", None)


@pytest.mark.parametrize(
    ("row", "said"),
    [
        ("T9-9,scrap,0.1,", "no target 'T9-9'"),
        ("T1-2,scrap,35,", "in metres"),
        ("T1-2,,0.1,", "needs `kind`"),
        ("T1-2,scrap,0.1,06/02/2026", "which is the day"),
    ],
)
def test_a_file_with_one_bad_row_records_nothing(site, tmp_path, row, said):
    (path := tmp_path / "digs.csv").write_text(f"id,kind,depth_m,dug_utc\nT1-1,scrap,0.2,\n{row}\n")
    with pytest.raises(InputError, match=f"line 3: .*{said}"):
        import_digs(site, path)
    assert site.target("T1-1")["dig"] is None


def test_a_date_is_a_whole_day_and_a_time_is_utc_unless_it_says_otherwise():
    noon_ns = 1_780_401_600 * 10**9
    assert between_ns("2.6.2026") == between_ns("2026/06/02") == (noon_ns - 43_200 * 10**9, noon_ns + 43_200 * 10**9)
    assert between_ns("13/06/2026") == between_ns("6/13/2026") == between_ns("2026-06-13")
    assert between_ns("2026-06-02 12:00") == between_ns("2026-06-02T14:00:00+02:00") == (noon_ns, noon_ns)
