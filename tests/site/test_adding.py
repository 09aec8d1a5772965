import shutil
import sqlite3

import numpy as np
import pytest
import shapely

from harness.site_runs import add, nearest, places_of
from rtdaq.errors import InputError
from rtdaq.site import adding, writing
from rtdaq.site.boundary import Boundary
from rtdaq.site.digs import Dig, history, record_dig
from rtdaq.site.shapes import area_of
from rtdaq.site.site import Site
from rtdaq.timing.projection import Projection
from tests.site.walks import ITEMS, A, B, extract_once, walk

UTM_11 = {"origin": (752_000.0, 3_643_000.0), "settings": ("pose.epsg=32611",)}


@pytest.fixture
def site(tmp_path, monkeypatch):
    extract_once(monkeypatch)
    with Site.create(tmp_path / "site") as site:
        yield site


def dump(site):
    return list(site.db.iterdump())


def test_two_days_give_one_list_whose_fits_use_both_in_either_order(site, tmp_path):
    first, both = add(site, walk(1)), add(site, walk(2))
    assert [each["id"] for each in first] == [each["id"] for each in both] == ["T1-1", "T1-2"]
    assert [each["passes"] for each in both] == [2 * each["passes"] for each in first]
    assert places_of([nearest(both, item) for item in ITEMS]) == pytest.approx(np.array(ITEMS), abs=0.03)
    assert [entry["run"] for entry in history(site, "T1-1")] == [run.name for run in site.runs()]
    with Site.create(tmp_path / "other") as other:
        backwards = add(other, walk(2), walk(1))
    assert places_of([nearest(backwards, place) for place in places_of(both)]) == pytest.approx(
        places_of(both), abs=1e-9
    )


def test_adding_a_run_again_or_a_copy_of_it_changes_nothing(site, tmp_path):
    add(site, walk(1))
    before = dump(site)
    outcomes = list(adding.add_runs(site, [walk(1), shutil.copytree(walk(1), tmp_path / "copy")]))
    assert [each.details["added"] for each in outcomes] == [False, False]
    assert dump(site) == before


def test_an_item_between_two_runs_is_one_target_placed_by_both(site):
    (west,) = add(site, walk(1, (A,), (-0.5, 0.0)))
    (both,) = add(site, walk(2, (A,), (1.2, 1.7)))
    assert both["id"] == west["id"]
    assert both["position_uncertainty_m"] < west["position_uncertainty_m"]
    assert places_of([both])[0] == pytest.approx(A, abs=0.05)


def test_a_run_on_other_ground_reads_and_changes_nothing_of_the_first(site):
    first = add(site, walk(1))
    site.db.execute("UPDATE soundings SET body = x'00'")
    revision = site.revision
    both = add(site, walk(1, origin=(100.0, 0.0)))
    assert [each["id"] for each in both] == ["T1-1", "T1-2", "T2-1", "T2-2"]
    assert {each["id"] for each in site.targets(since=revision)}.isdisjoint(each["id"] for each in first)


def test_another_forward_model_keeps_the_ids_and_its_readings_apart(site):
    first = add(site, walk(1))
    for run in site.runs():
        setup = site.setup(run.number, "magnetometer")
        other = type(setup)(setup.armed, (2, 1, 1, 5.0, 5.0), setup.threshold, setup.height_m, setup.earth_nt)
        site.db.execute("UPDATE setups SET body = ?", (other.pack(),))
    both = add(site, walk(2))
    assert [(each["id"], each["passes"]) for each in both] == [(each["id"], each["passes"]) for each in first]


def test_a_run_with_no_raw_data_adds_its_targets_and_its_coverage_and_doubles_none(site):
    plain = walk(2, settings=("record.raw=false",))
    assert [each["id"] for each in add(site, plain)] == ["T1-1", "T1-2"]
    assert site.coverage().covered_m2() > 12
    assert [each["id"] for each in add(site, walk(1))] == ["T1-1", "T1-2"]


def test_a_run_on_another_grid_is_transformed(site, tmp_path):
    run = walk(1, **UTM_11)
    own = add(site, run)
    with Site.create(tmp_path / "next-zone", 32612) as other:
        moved = add(other, run)
        assert other.coverage().covered_m2() == pytest.approx(site.coverage().covered_m2(), rel=0.01)
    for target in own:
        place = Projection(32612).grid(*Projection(32611).geographic(target["easting"], target["northing"]))
        twin = nearest(moved, place)
        assert places_of([twin])[0] == pytest.approx([*place, target["depth"]], abs=0.005)
        # The norths of the two zones differ by 3.3° here. The Earth's field turns with the moment.
        bearings = [np.degrees(np.arctan2(*each["moment"][:2])) for each in (target, twin)]
        assert bearings[1] - bearings[0] == pytest.approx(3.3, abs=0.4)
        assert twin["angle_deg"] == pytest.approx(target["angle_deg"], abs=0.3)


def test_a_run_that_cannot_be_on_the_site_is_refused_and_leaves_nothing(site, tmp_path):
    site.set_boundary(Boundary(area_of(shapely.box(5000, 0, 5010, 10))))
    before = dump(site)
    with pytest.raises(InputError, match=r"lies 5\.0 km from the run"):
        add(site, walk(1))
    assert dump(site) == before
    with Site.create(tmp_path / "utm", 32611) as other, pytest.raises(InputError, match="local grid"):
        add(other, walk(1))


def test_a_boundary_far_from_the_runs_is_refused(site):
    add(site, walk(1))
    with pytest.raises(InputError, match="km from the run"):
        site.set_boundary(Boundary(area_of(shapely.box(5000, 0, 5010, 10))))
    assert site.boundary is None


def test_a_failure_while_writing_leaves_the_site_as_it_was(site, monkeypatch):
    add(site, walk(1))
    before = dump(site)
    with monkeypatch.context() as patch:
        patch.setattr(writing, "set_version", lambda *_: site.db.execute("SELECT * FROM a_full_disk"))
        (outcome,) = adding.add_runs(site, [walk(2)])
    assert "failed" in str(outcome.error)
    assert dump(site) == before


def test_what_another_program_adds_during_the_fits_is_not_doubled(site, monkeypatch):
    fitted, others = adding._fitted, [walk(2)]

    def overtaken(*arguments):
        result = fitted(*arguments)
        if others:
            with Site(site.folder) as same:
                add(same, others.pop())
        return result

    monkeypatch.setattr(adding, "_fitted", overtaken)
    assert [each["id"] for each in add(site, walk(1))] == ["T1-1", "T1-2"]
    assert len(site.runs()) == 2


def test_a_rebuild_makes_everything_again_and_keeps_ids_and_digs(site):
    add(site, walk(1))
    dug = record_dig(site, Dig(nearest(site.targets(), A)["id"], "ordnance", 0.3, "kept"))[0]
    before, covered_m2 = add(site, walk(3, (B,))), site.coverage().covered_m2()
    site.db.executescript("UPDATE soundings SET body = x'00'; DELETE FROM swaths")
    assert all(outcome.details["added"] for outcome in list(adding.rebuild(site)))
    after = add(site)
    assert [(each["id"], each["dig"], each["anomaly"]) for each in after] == [
        (each["id"], each["dig"], "gone" if each["id"] == dug else None) for each in before
    ]
    assert places_of(after) == pytest.approx(places_of(before), abs=1e-3)
    assert site.coverage().covered_m2() == pytest.approx(covered_m2)


def test_a_rebuild_leaves_a_run_whose_recording_has_moved_until_it_is_named(site, tmp_path):
    before = add(site, shutil.copytree(walk(1), tmp_path / "stick"))
    shutil.rmtree(tmp_path / "stick")
    assert [each.details["added"] for each in adding.rebuild(site)] == [False]
    assert np.array_equal(places_of(add(site, walk(1))), places_of(before))
    assert site.runs()[0].folder == walk(1)


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda path: path.unlink(), "is not a site"),
        (lambda path: path.write_bytes(b"not a database " * 100), "is damaged"),
        (lambda path: path.write_bytes(b""), "not the database of an rtdaq site"),
        (lambda path: sqlite3.connect(path).execute("PRAGMA user_version = 2").connection.close(), "upgrade"),
    ],
)
def test_what_is_no_site_of_this_release_is_refused(tmp_path, spoil, said):
    Site.create(tmp_path).close()
    spoil(tmp_path / "site.sqlite")
    with pytest.raises(InputError, match=said):
        Site(tmp_path)


def test_a_target_that_two_runs_each_placed_outlasts_a_joint_fit_that_drops_it(site, monkeypatch):
    first, found = add(site, walk(1)), adding.extract(walk(2), None)
    monkeypatch.setattr(adding, "extract", lambda *_: found)
    monkeypatch.setattr("rtdaq.tracking.survey.fit.Fit.sources", lambda _: [])
    assert [(each["id"], each["passes"]) for each in add(site, walk(2))] == [(t["id"], t["passes"]) for t in first]
