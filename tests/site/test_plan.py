import itertools
import math

import numpy as np
import pytest
import shapely

from hil_sim.scenario import build_scenario
from hil_sim.world import World
from rtdaq.errors import InputError
from rtdaq.site.boundary import Boundary
from rtdaq.site.coverage import Coverage
from rtdaq.site.plan import Pattern, Plan, fill_plan, survey_plan
from rtdaq.site.plan_files import plan_csv
from rtdaq.site.plan_store import new_plan, stored_plan
from rtdaq.site.shapes import area_of, joined
from rtdaq.site.site import Site
from rtdaq.site.steering import Steering
from rtdaq.site.swaths import Swaths

CORNER = np.array([752_540.0, 3_643_430.0])


def placed(shape):
    return area_of(shapely.transform(shape, lambda places: places + CORNER))


KEEP_OUTS = joined([shapely.Point(4, 4).buffer(1.3), shapely.box(8.1, -1, 9.3, 3.3)])
FIELD = Boundary(
    placed(shapely.Polygon([(0, 0), (12, 1), (13, 6), (7, 7), (6, 12), (-1, 9)])), placed(KEEP_OUTS), 32611
)


def swept(lines, swath_m):
    return Swaths(swath_m, joined(line.buffer(swath_m / 2) for line in lines))


@pytest.mark.parametrize("heading_deg", [0, 33, 90, 200])
def test_a_plan_covers_the_ground_and_stays_clear_of_the_keep_outs(heading_deg):
    plan = survey_plan(FIELD, Pattern(heading_deg, 0.8, 0.4))
    assert Coverage(FIELD, [swept(plan.lines, 0.81)]).covered_share > 0.9999
    whole_way = shapely.LineString(np.concatenate([corners for _, corners in plan.route(FIELD.keep_outs)]))
    assert whole_way.distance(FIELD.keep_outs) > 0.38
    assert plan.length_m < 1.3 * FIELD.ground.area / 0.8
    bearings = [math.degrees(math.atan2(*np.diff(line.coords, axis=0)[0])) % 360 for line in plan.lines[:2]]
    assert bearings == pytest.approx([heading_deg, (heading_deg + 180) % 360], abs=1e-4)


def test_filling_the_gaps_covers_the_site_with_few_lines():
    pattern = Pattern(20, 0.8, 0.4)
    driven = swept(survey_plan(FIELD, pattern).lines, 1.0)
    missed = joined([placed(shapely.box(0, 7, 5, 7.5)), placed(shapely.box(4, 2, 6, 4))])
    coverage = Coverage(FIELD, [Swaths(1.0, area_of(driven.covered.difference(missed)))])
    plan = fill_plan(coverage.gaps(), FIELD.keep_outs, pattern, CORNER + np.array([-3, 7]))
    assert np.array(plan.lines[0].coords) - CORNER == pytest.approx(np.array([(-1, 7.25), (6, 7.25)]))
    assert len(plan.lines) < 8
    assert not Steering(plan, coverage.gaps()).done.any()
    coverage.add(swept(plan.lines, 1.0))
    assert coverage.is_covered
    assert Steering(plan, coverage.gaps()).done.all()


def test_the_simulator_drives_a_plan_with_its_sensor_on_the_lines(tmp_path):
    plan = survey_plan(FIELD, Pattern(33, 0.8, 0.4))
    (tmp_path / "plan.csv").write_text(plan_csv(plan, FIELD.keep_outs, FIELD.epsg))
    tables = {"route": {"plan": str(tmp_path / "plan.csv"), "speed_m_per_s": 1}, "tmgs": {"offset_m": [0.2, 1.5, -1]}}
    scenario = build_scenario(tables, ["tmgs"])
    places = World(scenario).pose(np.arange(0, 400, 0.05), scenario.rigs["tmgs"]).position[:, :2]
    assert np.hypot(*np.diff(places, axis=0).T).max() < 0.0501
    assert places[-1] == pytest.approx(plan.lines[-1].coords[-1], abs=0.01)
    track = shapely.LineString(places)
    assert track.distance(FIELD.keep_outs) > 0.3
    assert Coverage(FIELD, [swept([track.simplify(0.01)], 1.0)]).is_covered


def three_lines():
    plan = survey_plan(Boundary(area_of(shapely.box(0, 0, 3, 10))), Pattern(0, 1.0, 0.5))
    return Steering(plan, Coverage(Boundary(area_of(shapely.box(0, 0, 3, 10)))).gaps())


@pytest.mark.parametrize(("heading_rad", "right_m", "to_go_m"), [(0, 0.2, 6), (math.pi, -0.2, 4)])
def test_the_side_of_the_line_is_as_the_driver_sees_it(heading_rad, right_m, to_go_m):
    assert three_lines().steer((1.3, 4), heading_rad) == (2, pytest.approx(right_m), pytest.approx(to_go_m), None)


def test_a_straying_cart_is_steered_back_and_then_on_to_the_next_line():
    steering = three_lines()
    assert steering.steer((-4, -3), 1.0).approach == (0.5, 0)
    steers = [steering.steer((0.5 + 0.7 * (4 < north < 6), north), 0) for north in np.arange(0, 10, 0.5)]
    assert {steer.line for steer in steers} == {1}
    assert min(steer.right_m for steer in steers) == pytest.approx(-0.7)
    turning = steering.steer((0.8, 11), math.pi / 2)
    assert (turning.line, turning.approach, steering.done.tolist()) == (2, (1.5, 10), [True, False, False])
    for east, north in itertools.product((1.5, 2.5), np.arange(0, 10, 0.5)):
        steering.steer((east, north), 0)
    assert steering.steer((5, 12), 0) is None


def test_lines_that_are_covered_stay_done_after_a_restart():
    plan = survey_plan(FIELD, Pattern(0, 0.8, 0.4))
    done = Steering(plan, Coverage(FIELD, [swept(plan.lines[:4], 1.0)]).gaps()).done
    assert np.flatnonzero(done).tolist() == [0, 1, 2, 3]


def test_a_site_keeps_its_plan_and_cuts_it_at_a_new_keep_out(tmp_path):
    with Site.create(tmp_path, boundary=FIELD) as site:
        with pytest.raises(InputError, match="spacing of the lines must be given"):
            new_plan(site, 0, None, None)
        plan = new_plan(site, -90, 1.0, 0.7)
        assert stored_plan(site) == plan == Plan("survey", Pattern(270, 1.0, 0.7), plan.lines)
        assert new_plan(site, None, None, None, fill=site.coverage()).pattern == plan.pattern
        well = placed(shapely.box(2, 8, 3, 9))
        site.set_boundary(Boundary(FIELD.outline, joined([FIELD.keep_outs, well]), FIELD.epsg))
        assert shapely.MultiLineString(stored_plan(site).lines).distance(well) > 0.68


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [((math.nan, 1, 1), "heading"), ((0, 0, 1), "spacing"), ((0, 1, -1), "clearance"), ((0, 0.05, 1), "may have")],
)
def test_a_plan_that_cannot_be_driven_is_refused(pattern, cause):
    with pytest.raises(InputError, match=cause):
        survey_plan(Boundary(area_of(shapely.box(0, 0, 1000, 1000))), Pattern(*pattern))
