"""A run on a site, in simulated time: the database keeps step with the pipeline."""

import itertools
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import pytest
import shapely

from harness.scoring import dig_list, score
from harness.simulated import simulated
from harness.site_runs import add, run_on
from rtdaq.errors import InputError, RtdaqError
from rtdaq.events import Condition, Known
from rtdaq.offline import new_header, replay
from rtdaq.publish import wire
from rtdaq.record.reader import Recording
from rtdaq.site import keeper as keeping
from rtdaq.site.boundary import Boundary
from rtdaq.site.digs import Dig, record_dig
from rtdaq.site.keeper import SiteKeeper
from rtdaq.site.reviewing import settle
from rtdaq.site.shapes import area_of
from rtdaq.site.site import Site
from tests.running import until

ROD = {"kind": "rod", "x_m": 0.5, "y_m": 2.5, "depth_m": 0.3, "diameter_m": 0.081, "length_m": 0.3}
ROUTE = {"still_s": 1, "speed_m_per_s": 1.5, "line_length_m": 5, "lines": 3, "turn_radius_m": 0.25}


@cache
def survey(buried=True):
    tables = {"route": ROUTE, "targets": [ROD] * buried, "receiver": {"rate_hz": 10}}
    config, run = simulated("magnetometer", tables, 12.5, ["gps.latency_s=[0.015,0.03]"])
    return config, list(run.events()), run.truth()


def drive(site, folder, *, buried=True, killed_s=None, each_second=lambda second: None):
    """Returns the `target` messages, and the recording."""
    config, events, _ = survey(buried)
    targets, seconds = [], itertools.count()
    for message in run_on(site, config, events, folder, killed_s=killed_s):
        if message["topic"] == "target":
            targets.append(message)
        elif message["topic"] == "health":
            each_second(next(seconds))
    return targets, folder / "run-0001"


@pytest.fixture(scope="module")
def first_day(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    with Site.create(folder / "site") as site:
        return folder / "site", *drive(site, folder / "runs")


@pytest.fixture
def site(first_day, tmp_path):
    with Site(shutil.copytree(first_day[0], tmp_path / "site")) as site:
        yield site


def test_the_site_gets_what_was_published_and_the_ground_that_was_covered(site, first_day):
    (stored,), (published,) = site.targets(), dig_list(first_day[1])
    assert {**stored, "moment": None} == {**published, "moment": None}
    assert score([stored], survey()[2]).worst_m < 0.1
    assert (site.epsg, site.runs()[0].state) == (32611, "whole")
    assert site.coverage().covered_m2() == pytest.approx(3 * 5 * 0.5, rel=0.25)
    revision = site.revision
    add(site, first_day[2])
    assert {**site.targets()[0], "moment": None} == {**stored, "moment": None}
    assert site.targets(since=revision) == []


def test_the_next_run_starts_from_the_site_and_replays_exactly_without_it(site, tmp_path):
    (before,) = site.targets()
    targets, folder = drive(site, tmp_path / "runs")
    assert {each["id"] for each in targets} == {before["id"]}
    assert (targets[0]["easting"], targets[-1]["passes"]) == (before["easting"], 2 * before["passes"])
    shutil.rmtree(site.folder)
    again = [message for message in replay(Recording(folder)) if message["topic"] == "target"]
    assert list(map(wire.pack, again)) == list(map(wire.pack, targets))


@pytest.mark.parametrize(("buried", "anomaly"), [(False, "gone"), (True, "remains")])
def test_a_dig_that_is_entered_during_a_run_is_checked_by_its_next_pass(site, tmp_path, buried, anomaly):
    (before,) = site.targets()

    def dig(second):
        if second == 1:
            record_dig(site, Dig(before["id"], "ordnance"))

    targets, _ = drive(site, tmp_path / "runs", buried=buried, each_second=dig)
    for (target,) in (dig_list(targets), site.targets()):
        assert (target["id"], target["dig"]["kind"], target["anomaly"]) == (before["id"], "ordnance", anomaly)
    assert target["passes"] == before["passes"]


def test_a_kill_loses_no_anomaly_that_the_site_shows_as_covered_and_its_recording_makes_up_the_rest(tmp_path):
    with Site.create(tmp_path / "site") as site:
        targets, folder = drive(site, tmp_path / "runs", killed_s=8)
        site.db.executescript("DELETE FROM targets; DELETE FROM history")  # As if it had not come to the fit.
        assert site.runs()[0].state == "live"
        settle(site)
        (found,) = site.targets()
        assert site.runs()[0].state == "cut"
        assert found["id"] not in {each["id"] for each in targets}
        assert [each["id"] for each in add(site, folder)] == [found["id"]]
        assert site.runs()[0].state == "whole"


def test_a_run_that_is_added_under_the_cart_is_not_doubled(first_day, tmp_path):
    with Site.create(tmp_path / "site") as site, Site(site.folder) as office:
        targets, _ = drive(
            site, tmp_path / "runs", each_second=lambda second: second == 7 and add(office, first_day[2])
        )
        assert len(site.targets()) == len(dig_list(targets)) == 1
        assert site.targets()[0]["passes"] == 2 * dig_list(first_day[1])[0]["passes"]


def test_a_site_that_is_made_again_from_recordings_has_the_ids_that_they_published(tmp_path):
    with Site.create(tmp_path / "lost") as lost, Site.create(tmp_path / "new") as new:
        lost.set_fact("series", 6)
        _, folder = drive(lost, tmp_path / "runs", killed_s=8)
        assert [each["id"] for each in add(new, folder)] == [each["id"] for each in lost.targets()] == ["T7-1"]
        assert new.fact("series") == 7


def test_a_cart_far_from_the_boundary_adds_nothing(tmp_path):
    with Site.create(tmp_path / "site", 32611, Boundary(area_of(shapely.box(0, 0, 10, 10)))) as site:
        drive(site, tmp_path / "runs", killed_s=5)
        assert (site.targets(), list(site.swaths()), site.runs()[0].bounds) == ([], [], None)


def test_the_keeper_answers_digs_keeps_a_second_daemon_out_and_tells_of_a_site_that_it_cannot_write(site, monkeypatch):
    for name, value in {"HAND_OVER_S": 0.0, "PATIENCE_S": 0.05, "_WAIT_MS": 1}.items():
        monkeypatch.setattr(keeping, name, value)
    config, events, keeper = survey()[0], [], SiteKeeper(site.folder)
    keeper.start(config, new_header(config), list, events.append)
    monkeypatch.setattr("rtdaq.site.site._LOCK_TRIES", 1)
    with pytest.raises(InputError, match="a daemon is adding"):
        SiteKeeper(site.folder)

    def has_state(state):
        keeper.hand_over_if_due()
        return keeper.status()["state"] == state

    def obey(name, **arguments):
        with ThreadPoolExecutor(1) as control:
            answer = control.submit(keeper.obey, name, arguments)
            until(lambda: keeper.hand_over_if_due() or answer.done())
        return answer.result()

    with site.writing():
        until(lambda: has_state("behind"))
        with pytest.raises(RtdaqError, match="another program is writing"):
            obey("dig", id="T1-1", kind="scrap")
    until(lambda: has_state("adding"))
    assert obey("dig", id="t1-1", kind="scrap", depth_m="0,2") == "Dig recorded: T1-1: scrap: 0,2"
    assert site.target("T1-1")["dig"]["depth"] == 0.2
    with pytest.raises(InputError, match="no target"):
        obey("dig.undo", id="T5-5")
    keeper.finish()
    keeper.close()
    assert isinstance(events[0], Known)
    assert [event.active for event in events if isinstance(event, Condition)][-2:] == [True, False]
    assert [run.state for run in site.runs()] == ["whole", "whole"]
