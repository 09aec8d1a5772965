"""A cart that is placed by a locator."""

import math
import threading

import numpy as np
import pytest
import zmq
from msgspec import structs

from harness.locator_runs import processed, simulate, standing, survey, target_errors_m
from rtdaq.drivers.beacon import BeaconFeed, beacon_event
from rtdaq.events import Armed, Beacon, Block, Channel, Condition, Tick
from rtdaq.offline import record_events, replay
from rtdaq.publish import wire
from rtdaq.record.reader import Recording
from rtdaq.timing.navigator import Navigator
from rtdaq.timing.settings import BeaconSettings, GpsSettings, PoseSettings, PpsSettings
from tests.running import until

SHORT_LINE = {"route": {"still_s": 1.5, "speed_m_per_s": 0.7, "line_length_m": 4.5, "lines": 1, "azimuth_deg": 30}}
ONE_ITEM = {"targets": [{"x_m": 0.1, "y_m": 2.2, "depth_m": 0.3, "kind": "rod", "diameter_m": 0.08}]}


@pytest.fixture(scope="module", params=[False, True], ids=["no sky", "time at both ends"])
def placed(request):
    return survey(9.5, SHORT_LINE | ONE_ITEM, sky=request.param), request.param


def test_a_survey_placed_by_the_beacon_alone_puts_its_target_within_5_cm(placed):
    run, sky = placed
    assert max(target_errors_m(run)) < 0.05
    picks = [each for each in run.of("em.picks") if 5e5 < each["sample"] < 8e5]
    world = run.simulated.world
    times_s = world.oscillator("alltem").true_s(np.array([each["sample"] / 1e5 for each in picks]))
    errors = [(each["easting"], each["northing"]) for each in picks] - world.pose(times_s).position[:, :2]
    assert np.abs(errors).max() < 0.015
    assert {(each["time_ns"] is None, "arrival_timed" in each["flags"]) for each in picks} == {(not sky, not sky)}
    gps = run.of("health")[6]["gps"]
    assert (gps["quality"], gps["speed_m_s"]) == ("beacon", pytest.approx(0.7, abs=0.05))


def test_a_replay_repeats_the_positions(placed, tmp_path):
    run = placed[0]
    events = [event for event in run.events if event.host_ns < run.events[0].host_ns + 2.5e9]
    again = replay(Recording(record_events(run.config, events, tmp_path), pytest.fail))
    first, second = (
        [m["easting"] for m in each if m["topic"] == "em.picks"] for each in (processed(run.config, events), again)
    )
    assert first == second
    assert any(first)


def drive(changes, seconds=4):
    """A flat loop goes along the stations' y axis at 1 m/s, and that axis points east."""
    beacon = BeaconSettings("ipc://station", origin_m=(100, 200, 10), azimuth_deg=90, offset_m=(0, 0, 0))
    navigator = Navigator(GpsSettings(port=""), PoseSettings(beacon=beacon), {"cart": PpsSettings()})
    results = navigator.handle(Armed(0, "cart", 0, 1000.0, (Channel("a", (0.0, 1.0), (-9, 9)),)))
    for tenth in range(1, 10 * seconds + 1):
        host_ns, at_s = tenth * 10**8, tenth / 10 - 0.1
        results += navigator.handle(Block(host_ns, "cart", 100 * (tenth - 1), np.zeros((1, 100), np.int32)))
        nose_up = (0.0, -math.sin(0.1), math.cos(0.1))
        event = Beacon(
            host_ns + tenth % 3 * 10**7,
            "r",
            50 + at_s,
            50.1 + at_s,
            None,
            (2, at_s, 1),
            0.003,
            nose_up,
            None,
            0.1,
            1.0,
            (),
        )
        results += navigator.handle(structs.replace(event, **changes)) + navigator.handle(Tick(event.host_ns, None))
    return navigator, [result.fields.get("code") for result in results]


def test_the_promptest_message_times_the_track_and_the_track_gives_a_flat_loop_its_heading():
    navigator, _ = drive({})
    poses = navigator.locate("cart", np.array([2550.0]), (0.0, 1.0, 0.0))
    assert poses.position[0] == pytest.approx((102.55 + math.cos(0.1), 198, 11 + math.sin(0.1)), abs=1e-3)
    assert poses.time_ns == [None]
    assert set(poses.flags[0]) == {"no_time", "arrival_timed", "local_grid"}


def test_ambiguous_solutions_place_nothing_and_raise_an_alarm():
    navigator, codes = drive({"flags": ("ambiguous",)})
    assert "no_position" in navigator.locate("cart", np.array([1000.0]), (0.0, 0.0, 0.0)).flags[0]
    assert "silent" in codes
    assert navigator.health()["gps"]["quality"] is None


def test_the_feed_reports_what_is_no_beacon_and_carries_on(endpoint):
    address, events, stop = endpoint("station"), [], threading.Event()
    good = simulate(0.6, standing((3, 4, 0.39))).of("beacon")[-1]
    with zmq.Context.instance().socket(zmq.XPUB) as station, BeaconFeed(BeaconSettings(address), events.append) as feed:
        station.linger = 0
        station.bind(address)
        thread = threading.Thread(target=feed.run, args=(stop,))
        thread.start()
        try:
            assert station.poll(60_000)
            for body in (b"\xc1", wire.pack(good | {"position": [0, math.nan, 0]}), wire.pack(good | {"attitude": 1})):
                station.send_multipart([b"beacon", body])
            station.send_multipart([b"beacon", wire.pack(good)])
            until(lambda: len(events) == 3)
        finally:
            stop.set()
            thread.join()
    assert [(type(event), getattr(event, "active", None)) for event in events] == [
        (Condition, True),
        (Condition, False),
        (Beacon, None),
    ]
    assert events[-1] == beacon_event(good, events[-1].host_ns)
