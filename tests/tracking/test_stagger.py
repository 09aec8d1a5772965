import numpy as np
import pytest

from rtdaq.tracking.survey.passes import PassPairs
from rtdaq.tracking.survey.stagger import Stagger
from rtdaq.tracking.survey.stripes import HeadingError
from tests.instruments.magnetometer.walks import Lines

LINES = Lines.walked()


def fed(estimator, values, lines=LINES, azimuth_rad=0.0):
    cos, sin = np.cos(azimuth_rad), np.sin(azimuth_rad)
    passes, places = PassPairs(), lines.places @ np.array([(cos, -sin), (sin, cos)])
    for pair in (*passes.extend(np.column_stack((lines.seconds, places, values))), passes.interrupt()):
        if pair:
            estimator.add(pair)
    return estimator


@pytest.mark.parametrize("lag_s", [-1.0, -0.2, 0.0, 0.15, 1.0])
def test_the_lag_is_found_and_lies_in_its_range(lag_s):
    lag = fed(Stagger(), LINES.field_nt(lag_s=lag_s), azimuth_rad=2).lag()
    assert lag.proven_s == pytest.approx(lag_s, abs=0.02)
    assert lag.least_s <= lag_s <= lag.most_s
    assert lag.significant == bool(lag_s)


@pytest.mark.parametrize("seed", range(8))
def test_lines_with_nothing_in_common_prove_no_lag_and_no_heading_error(seed):
    rng = np.random.default_rng(seed)
    clutter = np.convolve(rng.standard_t(1.5, len(LINES.seconds)), np.hanning(9), "same")
    lag = fed(Stagger(), clutter).lag()
    assert lag is None or not lag.significant
    assert not fed(HeadingError(), clutter + np.repeat(rng.normal(0, 5, 10), len(clutter) // 10)).estimate().any()


def test_lines_that_all_run_one_way_show_neither():
    north = LINES.north > 0
    lines = Lines(LINES.seconds[north], LINES.places[north], LINES.north[north])
    assert fed(Stagger(), lines.field_nt(lag_s=0.3), lines).lag() is None
    assert fed(HeadingError(), lines.field_nt(), lines).estimate() is None


def test_the_heading_error_is_told_from_drift_and_lies_along_the_lines():
    values = LINES.field_nt() + 8 * LINES.north + 0.05 * LINES.seconds
    error = fed(HeadingError(), values, azimuth_rad=np.pi / 6).estimate()
    assert error == pytest.approx(8 * np.array([[0.5, 0.75**0.5]]), abs=0.3)
