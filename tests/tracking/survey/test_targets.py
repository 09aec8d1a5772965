import numpy as np

from rtdaq.tracking.survey.targets import TargetList


def at(easting):
    return np.array([easting, 4e6, -0.5])


def put(targets, easting, target_id=None, flags=()):
    return targets.put(target_id, at(easting), {"priority": 0.3}, flags)


def ids_near(targets, easting, radius_m=1.0):
    return [each.fields["id"] for each in targets.near(at(easting), radius_m)]


def test_a_message_has_the_id_the_place_and_the_instruments_fields():
    result = put(TargetList("tmgs"), 1.0, flags=("clipped",))
    assert (result.topic, result.device, result.flags) == ("target", "tmgs", ("clipped",))
    assert result.fields == {"id": "tmgs-1", "easting": 1, "northing": 4e6, "priority": 0.3}


def test_a_target_keeps_its_id_however_far_it_moves():
    targets = TargetList("a")
    put(targets, 0.0)
    assert put(targets, 3.0, "a-1").fields["id"] == "a-1"
    assert (len(targets), ids_near(targets, 0), ids_near(targets, 3)) == (1, [], ["a-1"])


def test_the_nearest_target_comes_first():
    targets = TargetList("a")
    for easting in (1.95, 2.6, 4.5):
        put(targets, easting)
    assert ids_near(targets, 2.9) == ["a-2", "a-1"]


def test_a_withdrawal_says_why_and_names_the_heir_and_its_id_is_not_used_again():
    targets = TargetList("a")
    put(targets, 0.0)
    listed = put(targets, 0.4, flags=("overlapping",))
    result = targets.withdraw("a-2", "merged", "a-1")
    assert result.fields == listed.fields | {"reason": "merged", "merged_into": "a-1"}
    assert result.flags == ("overlapping", "withdrawn")
    assert ("a-2" in targets, ids_near(targets, 0.4)) == (False, ["a-1"])
    assert put(targets, 0.4).fields["id"] == "a-3"


def test_an_unresolved_target_ranks_high_and_is_warned_of_until_it_is_resolved():
    targets = TargetList("a")
    put(targets, 0.0)
    assert put(targets, 5.0, flags=("unresolved",)).fields["priority"] >= 0.8
    (warning,) = (each.fields for each in targets.warnings())
    assert (warning["kind"], warning["level"], warning["places"]) == ("unresolved", "warning", [[5, 4e6]])
    assert put(targets, 5.0, "a-2").fields["priority"] == 0.3
    assert targets.warnings() == []


def test_the_list_is_bounded_and_never_reuses_an_id():
    targets = TargetList("a", capacity=3)
    ids = [put(targets, float(easting % 5)).fields["id"] for easting in range(10)]
    assert (len(targets), len(set(ids))) == (3, 10)
    assert sorted(ids_near(targets, 2, 9)) == sorted(ids[-3:])
