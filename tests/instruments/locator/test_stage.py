"""The locator on simulated data, from counts to messages."""

import numpy as np
import pytest
from msgspec import structs

from harness.locator_runs import STEADY_SOURCE, TRIAL_RIG, bound_m, found_and_sent, processed, simulate, standing
from rtdaq.events import Block, Offset
from rtdaq.publish import wire

NEAR = (3.0, 4.0, 0.39)


def distances_m(run, **options):
    return np.linalg.norm(run.errors(**options)[0], axis=1)


def health(run):
    return run.of("health")[-1]["instruments"]["locator"]


def alarms(run):
    return [event["code"] for event in run.of("event") if event["kind"] == "alarm" and event["level"] == "alarm"]


@pytest.fixture(scope="module")
def moving():
    return simulate(5, {"route": {"still_s": 0}, "locator": {"tilt_deg": [8, -5], "noise": {"drift_nt_per_s": 2000}}})


def test_a_tilted_moving_loop_is_followed_with_no_receiver_through_steps_of_the_dacs(moving):
    assert any(isinstance(event, Offset) for event in moving.events)
    assert len(moving.of("beacon")) > 35
    assert distances_m(moving, skip=5).max() < 0.03
    assert np.abs(moving.angle_errors_deg(5)[:, 1:]).max() < 0.3
    last = moving.of("beacon")[-1]
    assert (last["time_ns"], last["source"], last["attitude"]["heading_deg"]) == (None, "em63", None)
    assert last["velocity"] == pytest.approx((0, 0.45, 0), abs=0.05)
    assert np.median([each["ready_sample"] - each["sample"] for each in moving.of("beacon")]) < 150
    assert (health(moving)["lock"], health(moving)["clipped"], health(moving)["dead"]) == ("locked", [], [])


def test_the_size_of_blocks_changes_no_bit(moving):
    events = []
    for event in moving.events:
        cuts = [(0, 7), (7, 50)] if isinstance(event, Block) else []
        pieces = [
            structs.replace(event, first_sample=event.first_sample + a, counts=event.counts[:, a:b]) for a, b in cuts
        ]
        events += pieces or [event]
    again = [message for message in processed(moving.config, events) if message["topic"] == "beacon"]
    assert list(map(wire.pack, again)) == list(map(wire.pack, moving.of("beacon")))


@pytest.mark.parametrize("place", [(-0.02, 2.83, 0.39), (-0.02, -9.17, 0.39)])
def test_at_the_trials_noise_every_pulse_is_found_unbiased_at_the_bound_and_honest(place):
    run = simulate(20, standing(place, **TRIAL_RIG), source=STEADY_SOURCE)
    found, sent, false = found_and_sent(run)
    assert (found, false) == (sent, 0)
    errors, chi2 = run.errors(single=True)
    spread_m = np.linalg.norm(errors.std(axis=0))
    assert spread_m < 1.2 * np.sqrt(bound_m(run.rig, np.array(place), 0.65).trace())
    assert np.linalg.norm(errors.mean(axis=0)) < max(0.01, spread_m / 3)
    assert 2.4 < chi2.mean() < 3.6
    assert np.square(distances_m(run)).mean() < 0.5 * spread_m**2


def test_a_source_that_stops_gives_nothing_and_an_alarm_and_is_found_again():
    run = simulate(
        6, standing(NEAR, outages=[{"start_s": 1, "duration_s": 3.5}], noise={"pink_pt": 300, "mains_nt": 50})
    )
    times_s = run.times_s(run.of("beacon"))
    assert not ((times_s > 1.02) & (times_s < 4.5)).any()
    assert (times_s > 4.5).sum() > 8
    assert [code for code in alarms(run) if code.startswith("beacon")] == ["beacon_lost"]
    assert health(run)["lock"] == "locked"


@pytest.mark.parametrize(("mode", "wired"), [("tracked", False), ("free", False), ("known", True)])
def test_a_fading_moment_is_learnt_or_read_from_the_reference(mode, wired):
    settings = {"source": {"moment": mode, "reference_am2_per_v": 1 / 0.012}}
    settings |= {"daq": {"inputs": {"reference": "Dev20/ai13"}}} if wired else {}
    run = simulate(3, standing(NEAR, moment_am2=380, fading_per_hour=1), **settings)
    assert np.linalg.norm(run.of("beacon")[-1]["moment"]) == pytest.approx(380, rel=0.012)
    assert distances_m(run, skip=5).max() < 0.015
    assert "no_reference" not in run.of("beacon")[-1]["flags"]


def test_a_broken_reference_wire_is_flagged_and_done_without():
    run = simulate(2, standing(NEAR, dead=["reference"]), daq={"inputs": {"reference": "Dev20/ai13"}})
    assert all("no_reference" in each["flags"] for each in run.of("beacon"))
    assert distances_m(run).max() < 0.03


@pytest.mark.parametrize("dead", [["h3y"], ["h2x", "h2y", "h2z"]])
def test_a_dead_sensor_or_head_is_named_and_left_out(dead):
    run = simulate(2, standing(NEAR, dead=dead))
    assert health(run)["dead"] == dead
    assert distances_m(run).max() < 0.05


def test_an_em61_is_recognised_and_followed():
    run = simulate(4, {"route": {"still_s": 0}, "locator": {"source": "em61", "origin_m": [-3, 3]}})
    assert {each["source"] for each in run.of("beacon")} == {"em61"}
    assert distances_m(run, skip=10).max() < 0.03


@pytest.mark.parametrize("origin_m", [[5.3, -0.1], [1.5, -3.8]])
def test_an_em61s_covariance_holds_while_it_stands_with_its_turn_unknown_and_after_it_moves_off(origin_m):
    rig = {"source": "em61", "origin_m": origin_m}
    runs = [simulate(5, {"seed": seed, "route": {"still_s": 2}, "locator": rig}) for seed in (5, 6)]
    assert 1 < np.concatenate([run.errors(skip=4)[1] for run in runs]).mean() < 4


def test_the_covariance_holds_for_a_cube_that_rocks_along_the_line_of_sight():
    rig = {"source": "cube", "height_m": 0.7, "origin_m": [-1.4, 11.4]}
    run = simulate(8, {"route": {"still_s": 0, "pitch_deg": 1, "roll_deg": 0.5}, "locator": rig})
    for single in (False, True):
        assert 1.5 < run.errors(single=single, skip=8)[1].mean() < 5


def test_two_stations_beat_one_by_far():
    stations = [{}, {"position_m": [10, 10, 0], "heading_deg": 90}]
    run = simulate(4, standing((0, 10, 0.39), stations=stations, **TRIAL_RIG), stations=stations, source=STEADY_SOURCE)
    assert np.sqrt(np.square(distances_m(run, single=True)).mean()) < 0.08


@pytest.mark.parametrize("kind", ["em63", "cube"])
def test_a_station_in_the_wrong_place_gives_no_unflagged_position(kind):
    rig = standing((0, 5, 0.39), stations=[{}, {"position_m": [5, 5, 0]}], source=kind)
    run = simulate(3.2, rig, stations=[{}, {"position_m": [5, 5, 0], "heading_deg": 120}], source={"kind": kind})
    assert all("poor_fit" in each["flags"] for each in run.of("beacon"))
    assert health(run)["lock"] == "poor_fit" or "beacon_unexplained" in alarms(run)


@pytest.mark.parametrize(
    ("place", "limit_m", "hz"), [((6, 8, 0.7), 0.01, 1e5 / 1111), ((-12, -16, 0.7), 0.1, 1e5 / 1333)]
)
def test_the_cube_at_rest_gives_its_position_and_three_angles(place, limit_m, hz):
    scenario = standing(place, source="cube", cube_hz=hz, tilt_deg=[6, -4]) | {"site": {"mains_hz": round(hz / 1.5)}}
    run = simulate(4, scenario)
    assert len(run.of("beacon")) > 18
    assert not alarms(run)
    assert distances_m(run, skip=4).max() < limit_m
    assert np.abs(run.angle_errors_deg(4)).max() < 1


def test_the_moving_cube_is_followed_between_its_axes_and_across_a_gap_and_never_mirrored():
    rig = {"source": "cube", "height_m": 0.7, "origin_m": [-10, 1.5]}
    faults = [{"kind": "overflow", "at_s": 3.5, "duration_s": 0.3}]
    run = simulate(6, {"route": {"still_s": 0, "speed_m_per_s": 0.5}, "locator": rig, "faults": faults})
    times_s, errors_m = run.times_s(run.of("beacon")), distances_m(run)
    assert errors_m[(times_s > 1.2) & (times_s < 3.5) | (times_s > 5)].max() < 0.03
    assert times_s[-1] > 5.5
    assert errors_m.max() < 0.3
