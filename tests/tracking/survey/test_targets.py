import numpy as np

from rtdaq.tracking.survey import targets as module
from rtdaq.tracking.survey.policy import Policy
from rtdaq.tracking.survey.sources import FittedSource
from rtdaq.tracking.survey.targets import TargetList

WIDTH_M = 1.3


def at(easting):
    return np.array([easting, 4e6, -0.5])


def source(easting, peak=10.0, closest_m=0.1, flags=()):
    covariance = 1e-4 * np.eye(6)
    figures = (0.01, 0.01, peak, 0.05, closest_m, 2, 100, 0.5)
    return FittedSource(at(easting), np.ones((1, 3)), covariance, np.eye(3), *figures, flags, {"priority": 0.3})


def listing(*sources):
    targets = TargetList(Policy("a", 100.0, threshold=1.0))
    return targets, list(targets.replace([], list(sources), WIDTH_M))


def summary(results):
    return [(each.fields["id"], each.fields.get("reason"), each.fields.get("merged_into")) for each in results]


def test_a_message_has_the_id_the_place_and_the_instruments_fields():
    _, (result,) = listing(source(1.0, flags=("clipped",)))
    assert (result.topic, result.device, result.flags) == ("target", "a", ("clipped",))
    assert result.fields.items() >= {"id": "a-1", "easting": 1, "northing": 4e6, "depth": 0.5, "priority": 0.3}.items()


def test_an_id_goes_to_the_nearest_new_source_and_never_to_a_distant_one():
    targets, _ = listing(*(old := [source(0.0), source(0.5)]))
    results = list(targets.replace(old, new := [source(2.5), source(0.45)], WIDTH_M))
    assert [each.target_id for each in new] == ["a-3", "a-2"]
    assert summary(results[2:]) == [("a-1", "merged", "a-2")]
    assert results[2].flags == ("withdrawn",)


def test_an_unresolved_target_keeps_its_id_on_the_other_side_of_the_line():
    targets, _ = listing(old := source(-1.0, closest_m=1.0))
    assert summary(targets.replace([old], [source(1.0)], WIDTH_M)) == [("a-1", None, None)]


def test_a_withdrawal_says_why_and_its_id_is_not_used_again():
    targets, _ = listing(faint := source(0.0), rock := source(9.0))
    assert summary(targets.replace([faint], [source(0.0, peak=0.4)], WIDTH_M)) == [("a-1", "faint", None)]
    assert summary(targets.replace([rock], [source(9.0, flags=("ground",))], WIDTH_M)) == [("a-2", "ground", None)]
    assert summary(targets.replace([], [source(0.0)], WIDTH_M)) == [("a-3", None, None)]


def test_an_unfitted_target_ranks_high_and_is_warned_of_until_a_source_takes_its_id():
    targets, _ = listing(source(0.0))
    assert targets.put_unfitted(at(5.0), {}, ()).fields["priority"] == 0.9
    (warning,) = (each.fields for each in targets.warnings())
    assert (warning["kind"], warning["level"], warning["places"]) == ("unresolved", "warning", [[5, 4e6]])
    (result,) = targets.replace([], [source(5.2)], WIDTH_M)
    assert (result.fields["id"], result.fields["priority"], result.flags) == ("a-2", 0.3, ())
    assert targets.warnings() == []


def test_the_list_is_bounded_and_never_reuses_an_id(monkeypatch):
    monkeypatch.setattr(module, "_MOST_TARGETS", 3)
    targets, results = listing(*(source(float(easting)) for easting in range(10)))
    ids = [each.fields["id"] for each in results]
    assert (len(targets), len(set(ids))) == (3, 10)
    assert [each.id for each in targets.near(at(9), 20)] == ids[:-4:-1]
