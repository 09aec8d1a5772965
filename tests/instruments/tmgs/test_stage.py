import subprocess
import sys
from unittest import mock

import magpylib
import numpy as np
import pytest

from harness.scoring import all_items, dig_list, score
from harness.simulated import process
from harness.tmgs_runs import grid, simulate
from rtdaq.dsp.levelling import Leveller
from rtdaq.events import Gap
from rtdaq.publish.wire import pack
from tests.dsp.fluxgates import EARTH_NT
from tests.instruments.tmgs.surveys import (
    ORIGIN,
    VOLTS_PER_COUNT,
    armed,
    blocks,
    dipole,
    line_counts,
    of,
    run_stage,
    targets,
)
from tests.tracking.survey.streams import live_targets

ITEM = (0.2, 3.0, 0.4)
MOMENT = (0.3, 0.5, -0.9)


@pytest.fixture(scope="module")
def counts():
    return line_counts([dipole(*ITEM, MOMENT)], 6)


def survey(sources, seconds, **options):
    return run_stage([armed(), *blocks(line_counts(sources, seconds, options.get("speed", 1)))], **options)[0]


def alarms(results):
    return [(event.fields["kind"], event.fields["code"]) for event in of("event", results) if "code" in event.fields]


def test_tensors_come_at_100_hz_and_belong_to_their_sample():
    source = dipole(1, 4, 5, (300, 500, -900))
    tensors = of("mag.tensor", survey([source], 6, settings=["tmgs.calibration.level=false"]))
    assert [tensor.sample for tensor in tensors] == list(range(10, 6000, 10))
    for tensor in tensors[5::50]:
        centre, fields = np.array([0, tensor.sample / 1000, 0.67]), tensor.fields
        expected = 1e9 * (source.getB(centre + 1e-3 * np.eye(3)) - source.getB(centre - 1e-3 * np.eye(3))) / 2e-3
        assert fields["gradient"] == pytest.approx(expected, abs=0.01 * fields["magnitude"])
        assert fields["field_vector"] == pytest.approx(EARTH_NT + 1e9 * source.getB(centre), abs=8)
        assert fields["field"] == pytest.approx(np.linalg.norm(EARTH_NT + 1e9 * source.getB(centre)), abs=8)
        assert fields["northing"] == ORIGIN[1] + centre[1]


def test_a_dipole_is_tracked_with_no_ghost_and_becomes_one_target(counts):
    results, stage = run_stage([armed(), *blocks(counts)])
    assert targets(results) == pytest.approx(np.array([ITEM]), abs=0.005)
    assert of("target", results)[-1].fields["moment"] == pytest.approx(MOMENT, abs=0.02)
    tracks = [track.fields for track in of("track", results)]
    errors = np.array([track["position"] for track in tracks]) - ORIGIN - (0.2, 3, -0.4)
    assert len(tracks) >= 15
    assert np.median(np.linalg.norm(errors, axis=1)) < 0.03
    assert all(e @ np.linalg.solve(track["covariance"], e) < 16 for e, track in zip(errors, tracks, strict=True))
    assert stage.health()["targets"] == 1


def test_the_target_is_published_while_the_cart_moves(counts):
    results = run_stage([armed(), *blocks(counts)])[0]
    before = results[: [result.topic for result in results].index("target")]
    assert of("mag.tensor", before)[-1].sample < 5200


def test_the_bits_do_not_depend_on_the_blocks(counts):
    def packed(size):
        results = run_stage([armed(), *blocks(counts, size)])[0]
        return [pack({**result.fields, "sample": result.sample, "flags": result.flags}) for result in results]

    assert packed(7) == packed(100) == packed(6000)


@pytest.mark.parametrize("y", [0.0, 0.6, 3.9])
def test_an_item_at_either_end_of_the_data_is_found(y):
    results = survey([dipole(0.1, y, 0.3, MOMENT)], 4)
    ((east, north, depth),), stated = targets(results) - (0.1, y, 0.3), of("target", results)[-1].fields
    assert max(abs(east), abs(north)) < stated["position_uncertainty_m"] < 0.05
    assert abs(depth) < 0.01


def test_a_small_item_shows_on_the_flank_of_a_large_one():
    found = targets(survey([dipole(0, 3, 0.6, (0, 2, -4)), dipole(0.2, 4.5, 0.15, (0, 0.02, -0.05))], 8))
    assert found == pytest.approx(np.array([(0, 3, 0.6), (0.2, 4.5, 0.15)]), abs=0.03)


# Each item is first fitted while the next is unknown. Left so, these give two ghosts, a miss, and a 1.4 m error.
CROWDED_ROWS = {
    "ghosts": [
        (0.1, 2.8, 0.3, (0.1, -0.1, 0.2)),
        (0.3, 4.3, 0.6, (-1.6, -1.3, 1.8)),
        (-0.1, 5.9, 0.6, (1.8, -2.0, 0.5)),
        (-0.4, 7.8, 0.9, (-4.9, -6.8, -9.1)),
    ],
    "hidden": [
        (-0.1, 2.8, 0.6, (0.1, 0.2, 0.0)),
        (-0.2, 4.4, 0.9, (0.2, 0.5, 0.8)),
        (-0.5, 6.3, 1.0, (-2.6, 0.4, -2.6)),
        (0.1, 7.9, 0.3, (-0.1, 0.4, -0.4)),
    ],
    "drawn aside": [
        (0.1, 2.9, 0.5, (-0.1, 0.0, -0.3)),
        (-0.1, 4.8, 0.4, (-1.1, -2.2, 1.2)),
        (0.2, 6.5, 0.8, (1.1, -4.3, 0.2)),
        (0.5, 8.1, 0.7, (3.8, -3.4, -3.1)),
    ],
}


@pytest.mark.parametrize("name", CROWDED_ROWS)
def test_a_fit_is_corrected_once_its_neighbours_are_known(name):
    row = CROWDED_ROWS[name]
    found = targets(survey([dipole(*item) for item in row], 11))
    assert found == pytest.approx(np.array([item[:3] for item in row]), abs=0.03)


def test_the_correction_does_not_wait_for_the_end_of_the_run():
    row = CROWDED_ROWS["ghosts"]
    results = survey([dipole(*item) for item in row], 35, speed=2)
    last = max(number for number, result in enumerate(results) if result.topic == "target")
    assert of("mag.tensor", results[:last])[-1].sample < 32_000
    assert targets(results) == pytest.approx(np.array([item[:3] for item in row]), abs=0.03)


def test_levelling_doubts_the_ground_over_a_known_source_and_no_other():
    with mock.patch.object(Leveller, "learn", autospec=True, side_effect=Leveller.learn) as learn:
        survey([dipole(0, 4, 0.5, (0, 0, -8))], 14)
    doubts_nt = [call.args[4] for call in learn.call_args_list if len(call.args) > 4]
    assert doubts_nt[0] == 0
    assert max(doubts_nt) > 1
    assert doubts_nt[-1] < 0.05


def test_a_strong_item_says_how_far_around_it_a_small_one_could_hide():
    depth, moment = 0.5, 8
    strong, faint = of("target", survey([dipole(0, 3, depth, (0, 0, -moment))], 7))[-1], dipole(0, 3, 0.3, (0, 0, -0.1))
    # At that radius, 4% of the steepest gradient that such a moment can give is half the threshold.
    range_m = np.hypot(strong.fields["hiding_m"], 0.67 + depth)
    assert 0.04 * 300 * 6**0.5 * moment / range_m**4 == pytest.approx(10, rel=0.03)
    assert strong.flags == ("may_hide_others",)
    small = of("target", survey([faint], 6))[-1]
    assert (small.fields["hiding_m"], small.flags) == (0, ())


def test_an_anomaly_that_no_source_explains_is_listed_as_doubtful():
    counts = line_counts([], 8)
    counts[14] += np.rint(0.4 / VOLTS_PER_COUNT * np.exp(-(((np.arange(8000) - 4000) / 100) ** 2))).astype(np.int32)
    results = run_stage([armed(), *blocks(counts)])[0]
    (target,) = live_targets(results).values()
    assert {"unresolved", "poor_fit"} & set(target.flags)
    assert target.fields["priority"] >= 0.8
    assert targets(results)[0, :2] == pytest.approx((0, 4), abs=0.5)  # It is no dipole, so it has no exact place.


@pytest.mark.parametrize("placed", [False, lambda sample: sample < 1500])
def test_an_anomaly_passed_with_no_position_is_warned_of_once(counts, placed):
    def warnings(data):
        events = of("event", run_stage([armed(), *blocks(data)], placed=placed)[0])
        return [event for event in events if event.fields["kind"] == "unplaced"]

    (warning,) = warnings(counts)
    assert warning.sample == pytest.approx(3000, abs=500)
    assert not warnings(line_counts([], 6))


@pytest.mark.parametrize(("speed", "unknown"), [(0.5, []), (2, list(range(2270, 2800, 10)))])
def test_a_bridge_long_enough_to_hide_an_item_does_not_pass_for_empty_ground(speed, unknown):
    counts = line_counts([], 4)
    counts[15, 2005:2800] = 2**23 - 1
    tensors = of("mag.tensor", run_stage([armed(), *blocks(counts)], speed=speed)[0])
    assert [tensor.sample for tensor in tensors if "unbridged" in tensor.flags] == unknown
    assert [tensor.sample for tensor in tensors if tensor.fields["magnitude"] is None] == unknown


def test_an_item_below_the_threshold_is_listed_if_it_is_well_placed():
    (target,) = live_targets(survey([dipole(0, 3, 0.33, (0, 0, -0.022))], 6)).values()
    assert 10 < target.fields["peak_nt_per_m"] < 16
    assert target.flags == ()


def test_a_long_item_is_one_target_of_two_poles():
    along = (0, 0.8, -0.6)
    steps = np.linspace(-0.2, 0.2, 21)[:-1] + 0.01
    rod = magpylib.Collection(
        [dipole(*(0.1, 3, 0.25) + s * np.array(along) * (1, 1, -1), np.array(along) / 20) for s in steps]
    )
    results = survey([rod], 6)
    assert targets(results) == pytest.approx(np.array([(0.1, 3, 0.25)]), abs=0.015)
    assert of("target", results)[-1].fields["length_m"] == pytest.approx(0.4, abs=0.04)


def test_an_item_below_half_the_threshold_is_not_listed():
    faint = [dipole(0, 3, 0.33, (0, 0, -0.012))]
    assert not len(targets(survey(faint, 6)))
    assert len(targets(survey(faint, 6, settings=["tmgs.targets.threshold_nt_per_m=8"]))) == 1


def test_an_item_too_far_aside_to_place_is_reported_as_unresolved():
    results = survey([dipole(3, 4, 0.5, (0, 5, -15))], 8)
    assert ["unresolved" in each.flags for each in live_targets(results).values()] == [True]
    (place,) = of("event", results)[-1].fields["places"]
    assert place - ORIGIN[:2] == pytest.approx((3, 4), abs=0.3)


def test_without_positions_there_are_tensors_and_tracks_but_no_target(counts):
    results = run_stage([armed(), *blocks(counts)], placed=False)[0]
    assert all(
        "unlevelled" in tensor.flags and tensor.fields["easting"] is None for tensor in of("mag.tensor", results)
    )
    assert np.median([track.fields["depth"] for track in of("track", results)]) == pytest.approx(0.4, abs=0.02)
    assert of("track", results)[0].fields["position"] is None
    assert not of("target", results)


def test_no_filter_spans_a_gap(counts):
    def tensors(early):
        events = [armed(), *blocks(early), Gap(0, "tmgs", 1234, 100, "test"), *blocks(counts[:, 1334:2000], first=1334)]
        found = of("mag.tensor", run_stage(events, settings=["tmgs.calibration.level=false"])[0])
        return {tensor.sample: tensor.fields["field"] for tensor in found}

    shifted = counts[:, :1234].copy()
    shifted[12:] += 500_000
    plain, other = tensors(counts[:, :1234]), tensors(shifted)
    assert list(plain) == [*range(10, 1230, 10), *range(1340, 2000, 10)]
    assert all((plain[sample] == other[sample]) == (sample > 1234) for sample in plain)


def test_a_gap_over_an_item_does_not_double_it(counts):
    events = [
        armed(),
        *blocks(counts[:, :2800]),
        Gap(0, "tmgs", 2800, 300, "test"),
        *blocks(counts[:, 3100:], first=3100),
    ]
    assert targets(run_stage(events)[0]) == pytest.approx(np.array([ITEM]), abs=0.01)


def test_brief_clipping_is_bridged_and_long_clipping_is_unknown():
    counts = line_counts([], 7)
    counts[15, 500:520] = counts[15, 2000:3500] = 2**23 - 1
    results = run_stage([armed(), *blocks(counts)])[0]
    tensors = {tensor.sample: tensor for tensor in of("mag.tensor", results)}
    assert (tensors[510].fields["bridged"], "clipped" in tensors[510].flags) == (1, True)
    unknown = [sample for sample, tensor in tensors.items() if "unbridged" in tensor.flags]
    assert unknown == list(range(2000, 3510, 10))
    assert all(tensors[sample].fields["gradient"] is None for sample in unknown)
    assert max(tensor.fields["magnitude"] or 0 for tensor in tensors.values()) < 8
    assert sorted(alarms(results)) == [(k, code) for k in ("alarm", "cleared") for code in ("clipped", "unbridged")]


def test_a_dead_channel_raises_an_alarm_and_makes_no_target(counts):
    broken = counts.copy()
    broken[17] = 0
    results, stage = run_stage([armed(), *blocks(broken)])
    assert alarms(results) == [("alarm", "dead_channel")]
    assert stage.health()["dead"] == ["h2z_err"]
    assert "dead_channel" in of("mag.tensor", results)[-1].flags
    assert not of("target", results)


def test_the_default_scenario_needs_no_calibration_file():
    config, run = simulate({}, 17)
    messages = list(process(config, run.events()))
    found = score(messages, run.truth())
    assert (len(found.expected), found.false, found.doubles) == (1, [], [])
    assert found.worst_m < 0.03
    health = [message for message in messages if message["topic"] == "health"][-1]["instruments"]["tmgs"]
    assert all(0.1 < noise < 0.4 for noise in health["noise_nt"].values())
    assert sum(message["topic"] == "mag.tensor" for message in messages) >= 1694


def test_neighbouring_lines_merge_into_one_list():
    tables, seconds = grid(7, 1, 3, speed_m_per_s=2.0)
    config, run = simulate(tables, seconds)
    listed = dig_list(process(config, run.events()))
    found = score(listed, all_items(run.world))
    assert (len(found.found), found.false, found.doubles) == (3, [], [])
    assert found.median_m < 0.03
    assert all(target["passes"] >= 2 for target in listed)


def test_uncalibrated_heads_are_levelled_on_a_line_and_warned_of():
    route = {"still_s": 0, "speed_m_per_s": 1.0, "pitch_deg": 0.5}
    config, run = simulate(
        {"route": route, "grid": {"columns": 0}, "targets": [{"y_m": 3}], "tmgs": {"heads": "report"}}, 11
    )
    messages = list(process(config, run.events()))
    assert score(messages, run.truth()).worst_m < 0.05
    assert len(dig_list(messages)) == 1
    magnitudes = [message["magnitude"] for message in messages if message["topic"] == "mag.tensor"]
    assert magnitudes[0] > 500
    assert max(magnitudes[-200:]) < 8
    assert [message["kind"] for message in messages if message["topic"] == "event"].count("heading_error") == 1


def test_the_stage_does_not_import_scipys_optimizers():
    code = "import sys, rtdaq.instruments.tmgs.stage; sys.exit('scipy.optimize' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
