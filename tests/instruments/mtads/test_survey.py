"""The whole instrument against the simulator."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from harness.mtads_runs import BAD_LINK, NO_TAG, Survey, of_topic, timing
from harness.scoring import dig_list
from hil_sim.scenario import build_scenario
from rtdaq.config import load_config
from rtdaq.errors import InputError
from rtdaq.events import SerialBytes
from rtdaq.tracking.models.magnetic import angle_deg, earth_direction


@pytest.fixture(scope="module")
def lane():
    survey = Survey.of({"mtads": {"link": {**BAD_LINK, "garbled": 0.005}}}, 22, airborne=True)
    return survey, survey.messages()


def test_with_jitter_and_losses_every_tagged_record_is_within_a_millisecond():
    errors_s, doubts_s = timing({"mtads": {"link": {**BAD_LINK, "delayed": 1}}}, 7)
    assert len(errors_s) > 700
    assert not doubts_s.any()
    assert np.abs(errors_s).max() < 1e-4


def test_without_a_tag_each_is_within_a_millisecond_or_flagged():
    errors_s, doubts_s = timing({"mtads": {"link": BAD_LINK, "tagged": False}}, 10, NO_TAG)
    assert 0.6 < np.mean(doubts_s == 0) < 1
    assert np.abs(errors_s[doubts_s == 0]).max() < 1e-4


def test_free_running_consoles_state_their_larger_uncertainty():
    settings = {"mtads": {"free_running_hz": 20}}
    errors_s, doubts_s = timing(settings, 6, 'mtads.trigger.pulse=""', "mtads.trigger.rate_hz=20")
    assert len(errors_s) > 100
    assert (np.abs(errors_s) < 2 * doubts_s).all()
    assert doubts_s.max() < 0.05


def test_the_lag_moves_every_reading_and_none_falls_before_the_run():
    errors_s, _ = timing({}, 4, "mtads.trigger.lag_s=-0.005")
    np.testing.assert_allclose(errors_s, -0.005, atol=1e-4)


@pytest.mark.parametrize("kind", ["overflow", "unplug", "serial_unplug"])
def test_times_are_right_after_a_fault(kind):
    target = "mtads.console_a" if kind == "serial_unplug" else "mtads"
    errors_s, doubts_s = timing({"faults": [{"kind": kind, "at_s": 1, "duration_s": 1.234, "target": target}]}, 7)
    assert len(errors_s) > 200
    assert not doubts_s.any()
    assert np.abs(errors_s).max() < 1e-4


def test_every_item_of_the_lane_is_found_within_ten_centimetres(lane):
    survey, messages = lane
    result = survey.score(messages)
    assert (len(result.found), result.missed, result.false, result.doubles) == (8, [], [], [])
    assert np.isfinite(result.worst_m)
    assert result.median_m < 0.1


def test_a_target_has_its_items_moment(lane):
    survey, messages = lane
    item, target = survey.run.truth()["targets"][0], of_topic(messages, "target")[0]
    assert np.linalg.norm(target["moment"] - item["moment"]) < 0.1 * np.linalg.norm(item["moment"])
    assert target["coherence"] > 0.99
    assert target["sample"] < 4000


def test_the_right_direction_of_the_earths_field_draws_no_warning(lane):
    assert "earth_field" not in [event["kind"] for event in of_topic(lane[1], "event")]
    assert not any("wrong_earth_field" in target["flags"] for target in of_topic(lane[1], "target"))


@pytest.mark.parametrize("inclination", [68, -58])
def test_a_wrong_inclination_is_warned_of_with_the_right_one(inclination):
    messages = Survey.of({}, 12, f"mtads.targets.inclination_deg={inclination}", airborne=True).messages()
    (warning,) = [event for event in of_topic(messages, "event") if event["kind"] == "earth_field"]
    said = earth_direction(warning["inclination_deg"], warning["declination_deg"])
    assert angle_deg(said, earth_direction(58, 11)) < 3
    assert "wrong_earth_field" in of_topic(messages, "target")[-1]["flags"]


@pytest.mark.parametrize("items", [0, 1])
def test_an_item_passed_with_no_position_is_warned_of_once(items):
    survey = Survey.of({"targets": [{"y_m": 3, "moment_am2": [0, 1, -2]}] * items, "route": {"still_s": 0}}, 4)
    events = [each for each in survey.run.events() if not (isinstance(each, SerialBytes) and each.port == "gps")]
    assert [event["kind"] for event in of_topic(survey.messages(events), "event")].count("unplaced") == items


def test_the_array_leaves_the_route_of_a_shared_run_alone():
    assert build_scenario({}, ["alltem", "mtads"]).route == build_scenario({}, ["alltem"]).route


def test_each_sensor_is_placed_through_the_roll_and_above_the_ground(lane):
    survey, messages = lane
    readings, world = of_topic(messages, "mag.total")[300:-100], survey.run.world
    times_s = [(reading["time_ns"] - world.start_ns) / 1e9 for reading in readings]
    centre, rotation = world.pose(times_s, world.scenario.rigs["mtads"])
    true = centre[:, None] + 1.5 * np.arange(-3, 4)[:, None] * rotation[:, None, :, 0]
    positions, heights = (np.array([reading[key] for reading in readings]) for key in ("positions", "heights"))
    assert np.ptp(true[:, 0, 2]) > 0.4
    assert np.abs(positions - true - (0, 0, world.site.settings.height_m)).max() < 0.06
    assert np.abs(heights - true[..., 2]).max() < 0.06


def test_what_is_lost_or_garbled_is_unknown_and_flagged(lane):
    readings = of_topic(lane[1], "mag.total")
    assert set(np.diff([reading["sample"] for reading in readings])) == {10}
    holed = [reading for reading in readings if None in reading["field"]]
    assert 30 < len(holed) < 100
    for reading in holed:
        assert {"lost_record", "spike", "out_of_range", "weak_signal"} & set(reading["flags"])
        assert [each is None for each in reading["anomaly"]] == [each is None for each in reading["field"]]
    assert max(abs(each) for reading in readings for each in reading["anomaly"] if each) < 60


def test_a_towed_survey_is_go_and_digs_each_item_once_from_two_lines():
    survey = Survey.of({"route": {"still_s": 1, "line_length_m": 9, "turn_radius_m": 0.75}}, 11)
    messages = survey.messages()
    result = survey.score(messages)
    assert len(result.expected) >= 3
    assert np.abs(result.offsets_m).max() < 0.03
    assert result.false + result.doubles == []
    targets = dig_list(messages)
    assert pdist([(target["easting"], target["northing"]) for target in targets]).min() > 2
    assert max(target["passes"] for target in targets) == 2
    assert of_topic(messages, "health")[-1]["verdict"] == "GO"


def test_a_dead_sensor_a_silent_console_and_a_silent_altimeter_are_no_go():
    survey = Survey.of({"mtads": {"dead": [2]}, "route": {"still_s": 0}}, 8, "mtads.altimeter.port=/dev/altimeter")
    events = [each for each in survey.run.events() if not (isinstance(each, SerialBytes) and each.port.endswith("_b"))]
    messages = survey.messages(events)
    health, reading = of_topic(messages, "health")[-1], of_topic(messages, "mag.total")[300]
    assert (health["verdict"], health["instruments"]["mtads"]["dead"]) == (
        "NO-GO",
        [f"sensor {n}" for n in (2, 5, 6, 7)],
    )
    assert {"lost_record", "no_altitude"} <= {alarm["code"] for alarm in health["alarms"]}
    assert (reading["heights"], reading["flags"]) == ([None] * 7, ["lost_record", "weak_signal", "no_altitude"])
    target = of_topic(messages, "target")[0]
    assert (target["depth"], "no_depth" in target["flags"]) == (None, True)


def test_an_item_beside_the_track_is_not_passed_over_in_silence():
    item = {"x_m": 2.4, "y_m": 3, "moment_am2": [0, 10, -20]}
    messages = Survey.of({"targets": [item], "route": {"still_s": 0}}, 4).messages()
    (target,) = dig_list(messages)
    assert "unresolved" in target["flags"]
    assert [event["kind"] for event in of_topic(messages, "event")].count("unresolved") == 1


@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("trigger.rate_hz=30", "whole multiple"),
        ("console_a.baud=19200", "console_a.baud must be at least 71000"),
        ("signal.range_nt=5,1", "range_nt"),
        ("signal.low_pass_hz=0.01", "low_pass_hz"),
    ],
)
def test_settings_that_cannot_work_are_refused_by_name(override, named):
    with pytest.raises(InputError, match=named):
        load_config(profiles=["mtads"], overrides=[f"mtads.{override}"])
