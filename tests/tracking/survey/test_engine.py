import math
from dataclasses import replace

import numpy as np
import pytest

from harness.rough_surveys import Plan, survey
from tests.instruments.alltem.buried import BALL, DISK, Item
from tests.tracking.survey.made_up import Cube, Magnetometer, Viscous
from tests.tracking.survey.streams import live_targets

CUBE = Cube()
FIVE_LINES = (-1.0, -0.5, 0.0, 0.5, 1.0)
either = pytest.mark.parametrize("instrument", [CUBE, Magnetometer()], ids=["coils", "total field"])


def fed(engine, soundings):
    return [result for row in range(len(soundings)) for result in engine.add(soundings[row : row + 1])]


def finished(engine, soundings):
    return [*fed(engine, soundings), *engine.finish()]


def apart_m(result, item):
    return math.hypot(result.fields["easting"] - item.x, result.fields["northing"] - item.y)


def reasons(results, item, within_m):
    """Of the dismissals and withdrawals near it."""
    given = [each for each in results if each.topic == "dismissed" or "withdrawn" in each.flags]
    return [each.fields["reason"] for each in given if apart_m(each, item) < within_m]


@either
@pytest.mark.parametrize("seed", range(10))
def test_wherever_a_survey_is_cut_off_no_anomaly_is_missing(instrument, seed):
    """The engine is told of no end, so what it has published at each moment is what a power cut would leave."""
    random, width_m = np.random.default_rng(seed), instrument.width_m
    lines = random.uniform(0.4, 1.0) * np.arange(random.integers(1, 5))
    track = instrument.track(lines, 10, random.uniform(0.6, 1.6))
    places = random.uniform((-0.8, 1, 0.05), (lines[-1] + 0.8, 9, 0.8), (random.integers(2, 7), 3))
    items = [instrument.with_peak(instrument.item(*at, random), 10 ** random.uniform(0.1, 2.3)) for at in places]
    sizes, soundings = [instrument.sizes(track, item) for item in items], instrument.read(track, items, seed)
    engine, results, start, owed = instrument.engine(), [], 0, 0
    for cut in np.unique(random.integers(1, len(track), 40)).tolist():
        results += fed(engine, soundings[start:cut])
        live, start, now = live_targets(results).values(), cut, track["position"][cut - 1, :2]
        for item, own in zip(items, sizes, strict=True):
            loudest = track["position"][own[:cut].argmax(), :2]
            if own[:cut].max() >= 1 and min(math.dist(now, loudest), math.dist(now, (item.x, item.y))) > 2 * width_m:
                owed += 1
                pick = instrument.item(*loudest, 0)
                # A lone line of one sensor cannot tell the side, so a target that says so need only mark the anomaly.
                unsure = [each for each in live if {"one_line", "unresolved"} <= set(each.flags)]
                distances_m = [*(apart_m(each, item) for each in live), *(apart_m(each, pick) for each in unsure)]
                listed = min(distances_m, default=math.inf) < width_m
                assert listed or reasons(results, pick, width_m), f"{own[:cut].max():.1f} thresholds, at {cut}: {item}"
    assert owed
    # This ground holds nothing, so a reason will not do in the end for an item that the sensors have passed over.
    live = live_targets(results + finished(engine, soundings[start:])).values()
    for item, own in zip(items, sizes, strict=True):
        if own.max() >= 1 and np.abs(lines - item.x).min() < 0.5:
            assert min((apart_m(each, item) for each in live), default=math.inf) < width_m, item


@either
@pytest.mark.parametrize("seed", range(4))
def test_an_item_keeps_its_id_across_lines(instrument, seed):
    random = np.random.default_rng(seed)
    places = random.uniform((-0.5, -0.3, 0.1), (0.5, 0.3, 0.6), (2, 3)) + np.outer([2.0, 5.5], (0, 1, 0))
    items = [instrument.with_peak(instrument.item(*at, random), 10 ** random.uniform(0.7, 2)) for at in places]
    results = finished(instrument.engine(), instrument.read(instrument.track(FIVE_LINES, 7.5), items, seed))
    live = live_targets(results)
    assert len(live) == 2
    for item in items:
        first = next(each for each in results if each.topic == "target" and apart_m(each, item) < instrument.width_m)
        assert first.fields["id"] in live
        assert apart_m(live[first.fields["id"]], item) < 0.1
        assert live[first.fields["id"]].fields["passes"] > first.fields["passes"]


@pytest.mark.parametrize(("seed", "side_m"), [(0, 0.1), (1, 0.2), (2, 0.3), (3, 0.4)])
def test_a_lone_plate_stays_listed_and_no_two_sources_hold_one_id(seed, side_m):
    """It is shallow and wide, so a fit may take it for one source or for several, and think again at each line."""
    plate = CUBE.with_peak(Item(0.1, 2.5, 0.08, DISK, dip_deg=85), 100)
    corners = side_m / 2 * np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])
    parts = [replace(plate, x=plate.x + x, y=plate.y + y) for x, y in corners]
    soundings, engine, results = CUBE.read(CUBE.track(FIVE_LINES, 5), parts, seed, gps_m=0.014), CUBE.engine(), []
    for row in range(len(soundings)):
        was_listed = bool(live_targets(results))
        results += engine.add(soundings[row : row + 1])
        held = [each.target_id for each in engine.sources.near(np.zeros(3), 20) if each.target_id]
        assert len(held) == len(set(held))
        assert set(held) <= set(live := live_targets(results))
        assert live or not was_listed
    assert min(apart_m(each, plate) for each in live_targets([*results, *engine.finish()]).values()) < 0.05 + side_m


@either
def test_a_target_outlives_its_soundings(instrument):
    """When the last line passes near it, the store holds nothing of the three that placed it."""
    item, engine = instrument.with_peak(instrument.item(0.1, 2.0, 0.3), 30), instrument.engine(capacity=150)
    track = instrument.track((-0.4, 0.0, 0.4, 6.0, 6.5, 7.0, 7.5, 8.0, 1.0), 4.5)
    soundings, away = instrument.read(track, [item]), np.flatnonzero(track["position"][:, 0] == 8)[0]
    results = fed(engine, soundings[:away])
    (before,) = live_targets(results).values()
    (after,) = live_targets(results + finished(engine, soundings[away:])).values()
    assert apart_m(before, item) < 0.05
    assert (after.fields, after.flags) == (before.fields, before.flags)


def on_soil(items, seed, thresholds=6):
    track = CUBE.track(FIVE_LINES, 7)
    return finished(CUBE.engine(), CUBE.read(track, items, seed, CUBE.soil(track, thresholds, seed)))


@pytest.mark.parametrize(("seed", "thresholds"), [(0, 6), (1, 6), (2, 18)])
def test_viscous_soil_gives_no_target_and_its_anomalies_are_dismissed_as_ground(seed, thresholds):
    results = on_soil([], seed, thresholds)
    assert live_targets(results) == {}
    assert {each.fields["reason"] for each in results if each.topic == "dismissed"} == {"ground"}


@pytest.mark.parametrize("seed", range(2))
def test_an_item_with_exactly_the_soils_decay_is_found_by_its_shape_in_space(seed):
    item = CUBE.with_peak(Viscous(0.1, 4.0, 0.25, static=0.0), 6)
    (target,) = live_targets(on_soil([item], seed)).values()
    assert apart_m(target, item) < 0.1


@pytest.fixture(scope="module")
def over_a_rock():
    rock = CUBE.with_peak(Viscous(0.1, 3.0, 0.15, BALL, static=9.0), 8)
    return rock, finished(CUBE.engine(), CUBE.read(CUBE.track((0.0, 0.5, -0.5), 6), [rock]))


def test_a_viscous_rock_is_not_listed(over_a_rock):
    assert live_targets(over_a_rock[1]) == {}


def test_a_viscous_rock_above_the_threshold_has_its_reason_recorded(over_a_rock):
    rock, results = over_a_rock
    assert set(reasons(results, rock, CUBE.width_m)) == {"ground"}


@either
@pytest.mark.parametrize("thresholds", [5, 500])
def test_a_spike_is_dismissed_as_noise(instrument, thresholds):
    soundings = instrument.read(instrument.track((0.0, 0.5), 12), [])
    soundings["values"][-50, :, 0] += thresholds * instrument.threshold
    results = finished(instrument.engine(), soundings)
    assert {(each.topic, each.fields.get("reason")) for each in results} == {("dismissed", "noise")}
    assert apart_m(results[0], instrument.item(*soundings["position"][-50])) < 0.01


@either
def test_the_fitting_ends_on_readings_that_no_sources_explain(instrument):
    soundings, engine = instrument.read(instrument.track((0.0, 0.5), 4), []), instrument.engine()
    bump = 50 * instrument.threshold * np.exp(-np.square(soundings["position"][:, 1] - 2) / 0.3)
    soundings["values"] += bump[:, None, None] * np.random.default_rng(0).normal(size=soundings["values"].shape)
    results = finished(engine, soundings)
    assert 0 < len(results) < 2 * len(soundings)
    assert len(live_targets(results)) == len(engine)
    assert list(engine.interrupt()) == []


def test_a_short_survey_of_rough_ground_finds_its_items_and_nothing_false():
    result = survey(Plan("alltem", seed=1, tilt=True, width_m=2.0, length_m=7.0)).score
    assert (len(result.found), result.missed, result.false, result.doubles) == (2, [], [], [])
    assert result.median_m < 0.05


def test_an_anomaly_in_too_few_readings_for_a_fit_is_listed_all_the_same():
    walker = Magnetometer()
    item = walker.with_peak(walker.item(0.1, 10.0, 0.6), 30)
    results = finished(walker.engine(), walker.read(walker.track([0.0], 20, speed_m_per_s=14), [item]))
    live = live_targets(results).values()
    assert all({"unresolved", "unfitted"} <= set(each.flags) for each in live)
    assert min(apart_m(each, item) for each in live) < walker.width_m


@pytest.mark.parametrize("seed", range(3))
def test_a_line_with_a_float_solution_does_not_spoil_the_fit_of_the_lines_beside_it(seed):
    item, track = Item(x=0.0, y=2.0, depth=0.3), CUBE.track((-0.6, 0.0, 0.6), 4)
    soundings, middle = CUBE.read(track, [item], seed), track["position"][:, 0] == 0
    soundings["position"][middle] += (0.2, -0.2, 0.1)
    soundings["uncertainty_m"][middle] = 0.2
    (target,) = live_targets(finished(CUBE.engine(), soundings)).values()
    assert apart_m(target, item) < 0.04
    assert "poor_fit" not in target.flags
