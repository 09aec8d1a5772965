"""The whole pipeline on the simulated gradiometer."""

import numpy as np
import pytest

from harness.cart import daemon
from harness.emtg_runs import LIMIT_M, TEST_TARGET_M3, drive_over, simulate, standard_target
from harness.scoring import dig_list
from harness.simulated import process
from rtdaq.publish.topics import TOPICS
from rtdaq.readings import READINGS

ROUTE = {"still_s": 1.2, "speed_m_per_s": 1.0, "line_length_m": 4, "turn_radius_m": 0.3}


def messages_of(tables, duration_s):
    config, run = simulate(tables, duration_s)
    return list(process(config, run.events())), run


def test_the_test_target_is_mapped_within_3_cm_at_every_point_within_half_a_metre():
    result = drive_over([(0, 0.4, 0, 90), (0.35, 0.7, 90, 0), (-0.2, 0.55, 40, 45)], route={"speed_m_per_s": 1})
    assert len(result.sizes_m) > 20
    assert result.sizes_m.max() <= LIMIT_M


def test_one_line_places_an_item_and_a_second_completes_its_polarizability():
    messages, run = messages_of(
        {"route": ROUTE | {"lines": 2}, "targets": [standard_target(0, 2.2, 0.5, 35, 20)]}, 11.5
    )
    first, (last,) = next(message for message in messages if message["topic"] == "target"), dig_list(messages)
    item = run.world.targets[0].truth()
    for target in (first, last):
        assert [target[key] - item[key] for key in ("easting", "northing", "depth")] == pytest.approx([0] * 3, abs=0.02)
    assert first["sample"] / 120_000 < item_passed_s(run) + 1.5
    assert ("partial_polarizability" in first["flags"], first["shape"], first["match"]) == (True, None, None)
    assert ("partial_polarizability" in last["flags"], last["shape"], last["id"]) == (False, "rod", first["id"])
    assert last["polarizability"][:, 1] == pytest.approx(TEST_TARGET_M3, rel=0.08)
    assert (last["azimuth_deg"], last["dip_deg"]) == pytest.approx((35, 20), abs=3)
    for message in messages:
        assert set(TOPICS[message["topic"]].fields) <= set(message)
    reading = max((message for message in messages if message["topic"] == "em.tensor"), key=lambda m: m["sample"])
    assert READINGS["em.tensor"].columns(reading)["current_A"] == pytest.approx(10, rel=1e-3)


def item_passed_s(run):
    return run.truth()["targets"][0]["passed_s"]


def test_rocking_turning_and_faults_on_empty_ground_fake_nothing():
    faults = [
        {"kind": "overflow", "at_s": 2.03, "duration_s": 0.2},
        {"kind": "open_coil", "at_s": 3.02, "duration_s": 0.5},
        {"kind": "slip", "at_s": 4.04, "samples": 30},
        {"kind": "unplug", "at_s": 6.5, "duration_s": 0.3},
    ]
    messages, _ = messages_of({"route": ROUTE | {"pitch_deg": 2, "roll_deg": 2}, "targets": [], "faults": faults}, 9)
    assert not [message for message in messages if message["topic"] in ("track", "target")]
    magnitudes = [message["magnitude"] for message in messages if message["topic"] == "em.tensor"][10:]
    assert len(magnitudes) > 60
    assert np.median(magnitudes) < 0.1
    codes = {message["code"] for message in messages if message.get("source") == "emtg"}
    assert codes == {"no_current", "phase_slip"}


def test_the_daemon_drives_the_simulated_boards_without_a_trip(tmp_path, endpoint):
    with daemon(tmp_path / "run", endpoint, "--profile", "emtg", "--sim") as live:
        reading = live.wait_for("em.tensor", lambda message: "taking_background" not in message["flags"])
        state = live.wait_for("health")["instruments"]["emtg"]
        assert live.stop() == 0
    assert (reading["current"], reading["magnitude"] < 0.5) == (pytest.approx(10, rel=0.01), True)
    assert (state["transmitter"], state["background"]) == (True, "taken")
    assert not {"open_coil", "over_current"} & {message.get("code") for message in live.seen}
