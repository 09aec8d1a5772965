import math

import pytest

from harness.scoring import combined, score


def item(x, role="ordnance", depth=0.3):
    return {"easting": x, "northing": 0.0, "depth": depth, "role": role, "kind": "rod"}


def listed(*targets):
    usual = {"topic": "target", "northing": 0.0, "depth": 0.3, "flags": []}
    return [usual | {"id": number} | each for number, each in enumerate(targets)]


def at(x, **fields):
    return {"easting": x, **fields}


def places(targets):
    return [each["easting"] for each in targets]


def test_misses_doubles_and_false_targets_are_told_apart():
    truth = {"targets": [item(0), item(5), item(10, "fragment")], "nearby": [item(15)], "rocks": [item(20)]}
    result = score(listed(at(0.3), at(0.1), at(5.51), at(10.2), at(15), at(20)), truth, area_m2=50)
    assert [match.stated("easting") for match in result.expected] == [0.1, None]
    assert (places(result.doubles), places(result.false), result.false_per_100_m2) == ([0.3], [5.51, 20], 4)
    assert (result.median_m, result.worst_m) == (pytest.approx(0.1), math.inf)


def test_one_target_finds_only_one_item_and_two_find_both():
    truth = {"targets": [item(0), item(0.6)]}
    assert len(score(listed(at(0.3)), truth).found) == 1
    assert len(score(listed(at(0.2), at(-0.4)), truth).found) == 2


def test_a_fragment_does_not_take_a_large_items_target_nor_lend_it_its_own():
    truth = {"targets": [item(0), item(0.05, "fragment", depth=0.02)]}
    assert len(score(listed(at(0.05)), truth).found) == 1
    assert score(listed(at(0.01, depth=0.02), at(0.04)), truth).worst_m == pytest.approx(0.04)


def test_a_target_on_a_rock_is_false_though_a_fragment_is_within_reach():
    assert places(score(listed(at(0)), {"targets": [item(0.4, "fragment")], "rocks": [item(0.05)]}).false) == [0]


def test_only_the_last_word_on_a_target_counts():
    messages = listed(at(3), at(9), at(0, id=0), at(9, id=1, flags=["withdrawn"]))
    assert places(score([*messages, {"topic": "health"}], {"targets": [item(0)]}).targets) == [0]


def test_an_unresolved_target_finds_its_item_but_has_no_limits_and_no_shape():
    nil = dict.fromkeys(("depth", "position_uncertainty_m", "depth_uncertainty_m", "shape"))
    result = score(
        listed(at(0, flags=["unresolved"], **nil), at(4, flags=["unresolved"], **nil)), {"targets": [item(0)]}
    )
    assert (len(result.found), len(result.false), result.unresolved) == (1, 1, 2)
    assert (result.positions_within, result.depths_within, result.shapes_right) == (0, 0, 0)


def test_the_limits_are_those_of_95_per_cent():
    stated = {"position_uncertainty_m": 0.01, "depth_uncertainty_m": 0.01}
    messages = listed(at(0.024, depth=0.32, shape="rod", **stated), at(5.025, depth=0.319, shape="disk", **stated))
    result = score(messages, {"targets": [item(0), item(5)]})
    assert [match.within_limits for match in result.found] == [(True, False), (False, True)]
    assert result.shapes_right == 0.5


def test_ties_count_as_needless_digs_and_missed_ordnance_makes_all_count():
    items = [item(0), item(2), item(4, "scrap"), item(6, "fragment")]
    messages = listed(*(at(2 * n, priority=each) for n, each in enumerate((0.9, 0.6, 0.6, 0.2, 0.7))))
    scores = [score(messages, {"targets": each}, 100) for each in (items, [*items, item(30)])]
    assert (combined(scores).needless_digs, combined(scores).false_per_100_m2) == ([2, 3], 1)


def test_an_empty_list_misses_everything():
    result = score([], {"targets": [item(0)]})
    assert (len(result.missed), result.targets, math.isnan(result.median_m)) == (1, [], True)
