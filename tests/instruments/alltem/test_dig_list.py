from dataclasses import replace

import numpy as np
import pytest

from rtdaq.instruments.alltem.profile import PROFILE
from tests.instruments.alltem.buried import BALL, DISK, ROD, SCRAP, Dig, Drive, Item, error_m
from tests.instruments.alltem.signals import RATE_HZ

THREE_LINES = (-0.5, 0.0, 0.5)


def only(drive, **table):
    (target,) = Dig(drive.bursts(), **table).targets
    return target


def scaled(litres, factor):
    return tuple(factor * each for each in litres)


@pytest.mark.parametrize("noise_v", [0.0, 1.2e-4])
@pytest.mark.parametrize("static", [1.0, 0.0, -1.0])
@pytest.mark.parametrize(("litres", "shape"), [(ROD, "rod"), (DISK, "disk"), (BALL, "ball"), (SCRAP, "irregular")])
def test_one_pass_places_an_item_and_tells_its_shape(litres, shape, static, noise_v):
    item = Item(litres=litres, static=static, time_constants_s=(1e-3,) * 3)
    target = only(Drive([item], noise_v=noise_v))
    assert error_m(target, item) < 0.005
    assert (target["shape"], target["ferrous"]) == (shape, static != 0)
    assert target["misfit"] < 0.02
    assert set(target["flags"]) <= {"no_axis"}


def test_a_rod_has_its_size_axis_and_decay():
    item = Item()
    target = only(Drive([item], THREE_LINES))
    responses = PROFILE.gates(RATE_HZ).respond(np.array(item.time_constants_s))
    true = responses.T * np.array(ROD)[:, None] / 1000
    np.testing.assert_allclose(target["polarizability"][:, :-1], true[:, :-1], rtol=0.02)
    assert (np.abs(target["polarizability"] - true) < target["polarizability_uncertainty"]).all()
    assert (target["azimuth_deg"], target["dip_deg"]) == pytest.approx((40, 25), abs=0.5)
    assert target["decay_s"] == pytest.approx(item.time_constants_s, rel=0.03)
    assert len(target["gates_s"]) == 6
    assert target["passes"] == 3


@pytest.mark.parametrize("speed", [0.3, 1.0, 2.0])
def test_a_target_comes_within_a_second_of_the_cube_clearing_it(speed):
    item = Item(y=6.0)
    dig = Dig(Drive([item], end_m=11, speed_m_per_s=speed).bursts())
    assert dig.messages[0]["sample"] / RATE_HZ < (item.y + 1.0) / speed + 1
    assert error_m(dig.targets[0], item) < 0.01


def test_each_further_line_refines_the_same_target():
    dig = Dig(Drive(lines=THREE_LINES, gps_m=0.014).bursts())
    assert {each["id"] for each in dig.messages} == {"alltem-1"}
    assert (dig.messages[0]["passes"], dig.messages[-1]["passes"]) == (1, 3)
    assert dig.messages[-1]["depth_uncertainty_m"] < dig.messages[0]["depth_uncertainty_m"]


def test_errors_of_pose_are_absorbed_and_the_uncertainty_is_honest():
    scores = []
    for seed in range(6):
        item = Item(depth=0.1 + 0.12 * seed, azimuth_deg=45 * seed)
        target = only(Drive([item], THREE_LINES, gps_m=0.014, rocking_deg=1, seed=seed))
        assert target["shape"] == "rod"
        assert abs(target["dip_deg"] - 25) < 3
        scores.append((target["x"] - item.x) / target["position_uncertainty_m"])
        scores.append((target["depth"] - item.depth) / target["depth_uncertainty_m"])
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_depth_on_a_slope_counts_from_the_ground_above_the_item():
    item = Item()
    assert error_m(only(Drive([item], THREE_LINES, slope_deg=8)), item) < 0.01


def test_empty_ground_gives_nothing_even_when_it_is_noisy():
    for noise_v in (0.0, 1.2e-4, 5e-3):
        dig = Dig(Drive([], THREE_LINES, noise_v=noise_v).bursts())
        assert dig.messages == dig.events == []


def test_a_spike_in_one_burst_is_no_target():
    bursts = Drive([]).bursts()
    bursts[50][0].whole[0, 30:60] += 0.5
    assert Dig(bursts).messages == []


@pytest.mark.parametrize("end_m", [4.05, 4.4])
def test_data_that_ends_over_an_item_still_gives_it(end_m):
    item = Item()
    assert error_m(only(Drive([item], end_m=end_m)), item) < 0.02


def test_a_cart_that_stops_on_an_item_does_not_wait_to_publish_it():
    bursts = Drive(end_m=4.2).bursts()
    (*_, (_, last, poses)), cycle = bursts, [each[0] for each in bursts[-3:]]
    standing = [(cycle[n % 3], last + 13332 * (n + 1), poses) for n in range(60)]
    assert Dig(bursts + standing).messages[0]["sample"] < last + 1.3 * RATE_HZ


@pytest.mark.parametrize("y", [0.3, 1.0, 1.8])
def test_a_background_taken_over_an_item_is_put_right(y):
    items = [Item(y=y), Item(y=9.0, litres=scaled(ROD, 0.05), depth=0.2)]
    dig = Dig(Drive(items, end_m=11).bursts())
    assert [error_m(*pair) < 0.015 for pair in zip(dig.targets, items, strict=True)] == [True, True]
    assert [event["state"] for event in dig.events if event["kind"] == "background"] == ["biased"]


def test_a_small_item_shows_beside_one_that_is_a_hundred_times_larger():
    items = [Item(litres=scaled(ROD, 3), depth=0.4), Item(x=-0.1, y=5.3, depth=0.15, litres=scaled(ROD, 0.03))]
    dig = Dig(Drive(items, THREE_LINES, end_m=8, gps_m=0.007).bursts())
    assert [error_m(*pair) < 0.04 for pair in zip(dig.targets, items, strict=True)] == [True, True]


@pytest.mark.parametrize("apart_m", [0.35, 0.5, 0.8, 1.2])
def test_neighbours_are_fitted_together_and_flagged_when_they_overlap(apart_m):
    items = [Item(depth=0.3), Item(x=0.0, y=4 + apart_m, depth=0.2, litres=scaled(DISK, 0.6), dip_deg=70)]
    targets = Dig(Drive(items, THREE_LINES, end_m=7.5, gps_m=0.007).bursts()).targets
    assert [error_m(*pair) < 0.03 for pair in zip(targets, items, strict=True)] == [True, True]
    assert [each["shape"] for each in targets] == ["rod", "disk"]
    assert ["overlapping" in each["flags"] for each in targets] == [apart_m < 0.6] * 2


def test_one_item_above_another_is_one_doubtful_target():
    items = [Item(depth=0.55, litres=scaled(ROD, 3)), Item(y=4.1, depth=0.05, litres=scaled(DISK, 0.1), dip_deg=80)]
    target = only(Drive(items, THREE_LINES))
    assert "overlapping" in target["flags"]
    assert target["priority"] >= 0.8


def test_each_item_of_a_heap_has_a_hole_and_one_that_holds_two_is_dug_first():
    random = np.random.default_rng(2)
    heap = [Item(*random.uniform((-0.5, 3.5, 0), (0.5, 4.5, 0.15)), SCRAP, *random.uniform(0, 90, 2)) for _ in range(9)]
    targets = Dig(Drive(heap, THREE_LINES).bursts()).targets
    apart_m = np.array([[np.hypot(each["x"] - item.x, each["y"] - item.y) for each in targets] for item in heap])
    assert max(apart_m.min(axis=0).max(), apart_m.min(axis=1).max()) < 0.2
    shared = [each for each, column in zip(targets, apart_m.T, strict=True) if np.sum((column > 0.1) & (column < 0.2))]
    assert shared
    assert all("poor_fit" in each["flags"] and each["priority"] >= 0.8 and each["shape"] is None for each in shared)
    assert {each["shape"] for each in targets} <= {"irregular", None}


def test_a_faint_item_between_two_shapes_is_often_listed_with_neither():
    item = Item(depth=0.6, litres=(0.06, 0.04, 0.038), time_constants_s=(1e-3,) * 3)
    targets = [only(Drive([item], seed=seed)) for seed in range(4)]
    unknown = [each for each in targets if each["shape"] is None]
    assert len(unknown) >= 2
    assert all("shape_unknown" in each["flags"] and each["priority"] >= 0.8 for each in unknown)


def test_clipped_channels_are_left_out():
    item, bursts = Item(depth=0.1), []
    for reading, *rest in Drive([item], THREE_LINES).bursts():
        over = np.abs(reading.whole).max(axis=1) > 0.3
        names = tuple(np.array(reading.combinations)[over].tolist())
        bursts.append((replace(reading, whole=reading.whole.clip(-0.3, 0.3), clipped=names), *rest))
    (target,) = Dig(bursts).targets
    assert error_m(target, item) < 0.005
    assert "clipped" in target["flags"]


def test_a_weak_current_does_not_shrink_an_item():
    bursts = Drive().bursts()
    weak = [(replace(each, whole=each.whole / 2, volts=each.volts / 2, current_a=4.0), *rest) for each, *rest in bursts]
    np.testing.assert_allclose(*(Dig(each).targets[0]["polarizability"] for each in (weak, bursts)), rtol=0.01)


def test_receivers_wired_in_reverse_are_flagged_unless_the_config_says_so():
    bursts = [(replace(each, whole=-each.whole, volts=-each.volts), *rest) for each, *rest in Drive().bursts()]
    (guessed,) = Dig(bursts).targets
    (told,) = Dig(bursts, coils={"transmitter_turns": dict.fromkeys("XYZ", -63)}).targets
    assert (guessed["flags"], told["flags"]) == (("reversed_polarity",), ())
    np.testing.assert_allclose(guessed["polarizability"], told["polarizability"], rtol=1e-3)


def without(bursts, name, rows=slice(None)):
    for *_, poses in bursts[rows]:
        getattr(poses, name)[:] = np.nan
    return bursts


def test_a_short_loss_of_position_is_fitted_around():
    (target,) = Dig(without(Drive().bursts(), "position", slice(56, 64))).targets
    assert error_m(target, Item()) < 0.01


def test_an_anomaly_with_no_position_is_announced():
    dig = Dig(without(Drive().bursts(), "position"))
    assert dig.messages == []
    assert {(event["kind"], event["level"]) for event in dig.events} == {("unplaced", "warning")}


def test_an_anomaly_with_no_heading_is_listed_unfitted():
    (target,) = Dig(without(Drive().bursts(), "rotation")).targets
    assert {"unresolved", "unfitted"} <= set(target["flags"])
    assert target["depth"] is target["polarizability"] is None
    assert abs(target["y"] - 4) < 0.5


def test_an_item_beside_the_last_line_is_an_unresolved_target():
    dig = Dig(Drive([Item(x=1.5)]).bursts())
    (target,) = dig.targets
    assert "unresolved" in target["flags"]
    assert target["priority"] >= 0.8
    ((place,),) = [event["places"] for event in dig.events]
    assert place == pytest.approx([500_001.5, 4_000_004], abs=0.3)


def test_a_noisy_line_does_not_take_back_what_a_quiet_one_found():
    item = Item(litres=scaled(ROD, 0.1))
    noisy = [(each, sample + 10**7, poses) for each, sample, poses in Drive([item], (0.4,), noise_v=0.02).bursts()[12:]]
    (target,) = Dig(Drive([item]).bursts() + noisy).targets
    assert error_m(target, item) < 0.02


def test_a_lone_target_is_not_named_as_unresolved_too():
    dig = Dig(Drive([Item(litres=scaled(ROD, 10))], gps_m=0.014, rocking_deg=1).bursts())
    assert (len(dig.targets), dig.events) == (1, [])


def test_more_soundings_than_a_window_holds_leave_a_fit_exact():
    item = Item(depth=0.5)
    target = only(Drive([item], (-0.4, -0.2, 0.0, 0.2, 0.4, 0.1), start_m=1.0, noise_v=0.0))
    assert error_m(target, item) < 0.002
    assert target["misfit"] < 0.005
