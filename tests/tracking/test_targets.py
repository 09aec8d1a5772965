import numpy as np
import pytest

from rtdaq.publish.topics import TOPICS
from rtdaq.tracking.survey.targets import Estimate, TargetList


def estimate(easting, spread_m=0.01, flags=()):
    return Estimate(np.array([easting, 4e6, 99.5]), 0.5, np.eye(3) * spread_m**2, 0.02, {"moment": np.ones(3)}, flags)


def summary(results):
    return [(each.fields["id"], each.fields["easting"], "withdrawn" in each.flags) for each in results]


def test_a_message_has_the_topics_fields_and_counts_the_carts_own_uncertainty():
    found = Estimate(np.array([1.0, 2, 3]), 0.4, np.diag([0.01, 0.03, 0.05]) ** 2, 0.02, pose_uncertainty_m=0.04)
    (result,) = TargetList("tmgs", device="rack").report(found, 77)
    assert set(TOPICS["target"].fields) <= set(result.fields)
    assert (result.topic, result.device, result.sample, result.flags) == ("target", "rack", 77, ())
    assert result.fields["position_uncertainty_m"] == pytest.approx(0.05)
    assert result.fields["depth_uncertainty_m"] == pytest.approx(0.05)


def test_what_is_unknown_is_none_with_a_flag():
    (result,) = TargetList("a").report(Estimate(np.array([1.0, 2, np.nan]), np.nan, None, None))
    assert (result.fields["depth"], result.fields["position_uncertainty_m"]) == (None, None)
    assert result.flags == ("no_uncertainty", "no_depth")


def test_another_pass_replaces_the_target_and_a_neighbour_gets_its_own_id():
    targets = TargetList("tmgs")
    results = [each for easting in (1.95, 2.05, 2.6) for each in targets.report(estimate(easting))]
    assert summary(results) == [("tmgs-1", 1.95, False), ("tmgs-1", 2.05, False), ("tmgs-2", 2.6, False)]
    assert [(each.id, each.passes) for each in targets.near(estimate(3).position, 1)] == [("tmgs-2", 1), ("tmgs-1", 2)]


def test_two_that_turn_out_to_be_one_keep_the_older_id():
    targets = TargetList("a")
    targets.report(estimate(0.0))
    targets.report(estimate(0.4))
    results = targets.report(estimate(0.22))
    assert summary(results) == [("a-1", 0.22, False), ("a-2", 0.4, True)]
    assert results[1].fields["merged_into"] == "a-1"
    assert summary(targets.report(estimate(9.0))) == [("a-3", 9.0, False)]


@pytest.mark.parametrize("worse", [estimate(0.15, spread_m=0.2), estimate(0.15, flags=("poor_fit",))])
def test_a_worse_estimate_neither_moves_nor_withdraws_a_target(worse):
    targets = TargetList("a")
    targets.report(estimate(0.0))
    targets.report(estimate(0.35))
    assert summary(targets.report(worse)) == [("a-1", 0.0, False)]
    assert len(targets) == 2


def test_a_vague_first_pass_is_claimed_from_farther_away_but_not_from_any_distance():
    targets = TargetList("a")
    targets.report(estimate(0.0, spread_m=1))
    assert summary(targets.report(estimate(-0.6))) == [("a-2", -0.6, False)]
    assert summary(targets.report(estimate(0.45))) == [("a-1", 0.45, False)]


def test_a_named_target_keeps_its_id_however_far_its_refit_moves_it():
    targets = TargetList("a")
    targets.report(estimate(0.0))
    assert summary(targets.report(estimate(3.0, flags=("poor_fit",)), refit_of="a-1")) == [("a-1", 3.0, False)]
    assert targets.near(estimate(0.0).position, 1) == []


def test_the_list_is_bounded_and_never_reuses_an_id():
    targets = TargetList("a", capacity=3)
    ids = [targets.report(estimate(float(easting % 5)))[0].fields["id"] for easting in range(10)]
    assert (len(targets), len(set(ids))) == (3, 10)
