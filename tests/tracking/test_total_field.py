import magpylib
import numpy as np
import pytest

from rtdaq.dsp.running import low_pass_taps, smoothed
from rtdaq.tracking.models.fields import Source
from rtdaq.tracking.models.total_field import Patch, angle_deg, anomaly_nt, earth_direction, equivalent_size_m

EARTH_NT = 48_000 * earth_direction(58, 11)


def by_magpylib(source, points):
    field_nt = 1e9 * magpylib.misc.Dipole(position=source.position, moment=source.moment).getB(points)
    return np.linalg.norm(EARTH_NT + field_nt, axis=-1) - 48_000


@pytest.mark.parametrize("seed", range(3))
def test_the_anomaly_agrees_with_magpylib(seed):
    random = np.random.default_rng(seed)
    source, points = Source(np.array([0.1, -0.2, -0.5]), random.normal(0, 3, 3)), random.uniform(0, 2, (200, 3))
    np.testing.assert_allclose(anomaly_nt(source, points, EARTH_NT), by_magpylib(source, points), 1e-8, 1e-8)


def test_the_earths_field_points_north_and_down():
    np.testing.assert_allclose(earth_direction(30, 0), (0, 0.75**0.5, -0.5), atol=1e-15)
    np.testing.assert_allclose(earth_direction(0, 90), (1, 0, 0), atol=1e-15)


def test_a_steel_ball_has_its_own_size_and_no_angle():
    moment = 3 * (np.pi / 6 * 0.12**3) * EARTH_NT * 1e-9 / (4e-7 * np.pi)
    assert (equivalent_size_m(moment, EARTH_NT), angle_deg(moment, EARTH_NT)) == pytest.approx((0.12, 0), abs=1e-9)
    assert angle_deg(-moment, EARTH_NT) == pytest.approx(180)


def test_the_fit_undoes_the_depth_that_the_low_pass_adds():
    source, taps, step = Source(np.array([0.4, 0.1, -0.3]), np.array([1.0, 2, -2])), low_pass_taps(5, 100), (0, 0.2, 0)
    across, along = np.meshgrid(1.5 * np.arange(-2, 3), 0.2 * np.arange(-50, 51))
    points = np.dstack((across, along, np.full(across.shape, 1.8)))
    values = smoothed(by_magpylib(source, points) + 3 * across + 0.4 * along, taps).ravel()
    points, traces = points[30:-30].reshape(-1, 3), np.tile(np.arange(5), 41)

    def error_m(assumed):
        patch = Patch(points, np.tile(step, (205, 1)), values, np.ones(205), traces, points[:, 1], EARTH_NT, assumed)
        return patch.fit(values, None, 0.2).position - source.position

    assert error_m(np.ones(1))[2] < -0.1
    assert np.abs(error_m(taps)).max() < 0.005
