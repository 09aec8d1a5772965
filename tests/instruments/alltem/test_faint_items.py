"""Items near the threshold, whose neighbours read as much as they do."""

from dataclasses import replace

import numpy as np
import pytest

from rtdaq.instruments.alltem.gating import Gating
from rtdaq.instruments.alltem.profile import PROFILE
from tests.instruments.alltem.buried import BALL, DISK, ROD, SCRAP, Dig, Drive, Item
from tests.instruments.alltem.signals import RATE_HZ


def with_peak(item, peak_v):
    """Scaled so that its largest `gated` value on a line over it is this."""
    weights, drive = Gating(PROFILE, RATE_HZ).weights[0], Drive([item], (item.x,), end_m=item.y + 2, noise_v=0)
    largest = max(np.abs(each.whole @ weights).max() for each, *_ in drive.bursts())
    return replace(item, litres=tuple(each * peak_v / largest for each in item.litres))


def found(targets, *items, within_m=0.3):
    """For each target, which of the items it is."""
    return [
        next((n for n, item in enumerate(items) if np.hypot(each["x"] - item.x, each["y"] - item.y) < within_m), None)
        for each in targets
    ]


@pytest.mark.parametrize(("depth", "litres"), [(0.1, ROD), (0.6, BALL), (1.4, DISK)])
def test_an_item_that_just_reaches_the_threshold_is_found_on_one_line(depth, litres):
    item = with_peak(Item(x=0.0, y=6.0, depth=depth, litres=litres), 1.02 * PROFILE.targets.threshold_v)
    assert found(Dig(Drive([replace(item, x=0.1)], end_m=9.5).bursts()).targets, item, within_m=0.35) == [0]


@pytest.mark.parametrize("apart_m", [1.3, 1.6])
def test_two_deep_faint_neighbours_are_not_one_item_between_them(apart_m):
    first = with_peak(Item(x=0.0, y=5.0, depth=1.3, litres=DISK), 5e-4)
    second = with_peak(Item(x=0.1, y=5 + apart_m, depth=1.5, litres=DISK, dip_deg=70), 6e-4)
    drive = Drive([first, second], (-1.0, -0.5, 0.0, 0.5, 1.0), end_m=10, seed=1)
    assert found(Dig(drive.bursts()).targets, first, second) == [0, 1]


@pytest.mark.parametrize("seed", range(2))
def test_a_faint_item_is_not_drawn_off_by_a_neighbour_that_no_line_has_reached(seed):
    faint = with_peak(Item(x=0.0, y=5.0, depth=1.2, litres=DISK), 7e-4)
    ahead = with_peak(Item(x=1.9, y=5.2, depth=0.3), 0.1)
    targets = Dig(Drive([faint, ahead], (-1.0, -0.5, 0.0), end_m=8.5, seed=seed).bursts()).targets
    placed = [each for each in targets if "unresolved" not in each["flags"]]
    assert found(placed, faint) == [0]
    (beside,) = (each for each in targets if "unresolved" in each["flags"])
    off_m = np.hypot(beside["x"] - ahead.x, beside["y"] - ahead.y)
    assert off_m < 2.45 * beside["position_uncertainty_m"] < 1.3


def test_a_faint_item_stays_on_the_list_between_strong_ones():
    faint = with_peak(Item(x=0.0, y=6.0, depth=1.1, litres=DISK), 6e-4)
    strong = [with_peak(Item(x=0.0, y=y, depth=0.3), 0.3) for y in (4.2, 7.9)]
    drive = Drive([faint, *strong], (-1.0, -0.5, 0.0, 0.5, 1.0), end_m=10.5, gps_m=0.014)
    assert found(Dig(drive.bursts()).targets, faint, *strong) == [1, 0, 2]


@pytest.mark.parametrize("seed", range(2))
def test_errors_of_pose_on_the_flanks_of_strong_items_are_no_targets(seed):
    items = [with_peak(Item(x=0.0, y=y, depth=0.6), 0.2) for y in (4.0, 6.0)]
    drive = Drive(items, (-0.5, 0.0, 0.5, 1.0, 1.5), end_m=8.5, gps_m=0.02, rocking_deg=0.5, seed=seed)
    assert found(Dig(drive.bursts()).targets, *items) == [0, 1]


def test_a_faint_anomaly_with_no_heading_is_listed_by_its_highest_part():
    item = with_peak(Item(x=0.0, y=5.0, depth=0.6), 1.5e-3)
    bursts = Drive([item], end_m=8).bursts()
    for *_, poses in bursts:
        poses.rotation[:] = np.nan
    targets = Dig(bursts).targets
    assert found(targets, item, within_m=0.6) == [0]
    assert "unfitted" in targets[0]["flags"]


def test_two_faint_items_a_third_of_a_metre_apart_are_both_listed_as_overlapping():
    items = [with_peak(Item(0.3, 4.85, 0.22), 1.6e-3), with_peak(Item(0.0, 5.0, 0.1, SCRAP, 135, 48), 1.6e-3)]
    targets = Dig(Drive(items, (-0.5, 0.0, 0.5), end_m=8, gps_m=0.014).bursts()).targets
    assert found(targets, *items, within_m=0.1) == [0, 1]
    assert all("overlapping" in each["flags"] for each in targets)


def test_each_of_a_row_of_faint_items_is_listed():
    items = [with_peak(Item(0.3 * (-1) ** n, 4 + 0.55 * n, 0.5), (1.2e-3, 2e-3, 1.4e-3)[n % 3]) for n in range(5)]
    targets = Dig(Drive(items, (-1.0, -0.5, 0.0, 0.5, 1.0), end_m=9, gps_m=0.014).bursts()).targets
    assert found(targets, *items) == list(range(5))
