import magpylib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtdaq.dsp.running import low_pass_taps
from rtdaq.dsp.tensor import Gradiometer
from rtdaq.tracking import _dipoles
from rtdaq.tracking.inversion.covariance import Covariance, Scales
from rtdaq.tracking.inversion.sources import Inversion
from rtdaq.tracking.models.forward import Soundings, pose_rows
from rtdaq.tracking.models.magnetic import Fluxgates, TotalField, angle_deg, earth_direction

EARTH_NT = 48_000 * earth_direction(58, 11)
PLACES, MOMENTS = np.array([(0.1, -0.2, -0.5), (1.0, 0.6, -0.3)]), np.array([(1.0, 2, -3), (-0.5, 0.2, 0.4)])
HEADS = np.array([(0.25, 0, 0), (0, 0.25, 0), (-0.25, 0, 0), (0, -0.25, 0)])
ARRAY = Gradiometer(np.repeat(HEADS, 3, axis=0), np.tile(np.eye(3), (4, 1)))


def field_nt(points):
    dipoles = [magpylib.misc.Dipole(position=at, moment=moment) for at, moment in zip(PLACES, MOMENTS, strict=True)]
    return 1e9 * magpylib.getB(dipoles, points, sumup=True)


def anomaly_nt(points, earth_nt=EARTH_NT):
    return np.linalg.norm(earth_nt + field_nt(points), axis=-1) - 48_000


def scattered(height_m, sweep=(0, 0, 0)):
    random = np.random.default_rng(0)
    positions = random.uniform((-1, -1, height_m), (1, 1, height_m + 0.2), (60, 3))
    rotations = Rotation.random(60, rng=random).as_matrix()
    return Soundings(np.zeros(60, np.int64), pose_rows(positions, rotations, np.tile(sweep, (60, 1))))


def total_field(*taps):
    model = TotalField(1, *taps)
    model.direction, model.strength_nt = EARTH_NT / 48_000, 48_000
    return model


def linear(model, soundings):
    return np.tensordot(MOMENTS, model.couplings(soundings, PLACES), 2)


@pytest.mark.parametrize("taps", [[1.0], [0.3, 0.7], [0.1, 0.2, 0.4, 0.25, 0.05]])
def test_the_kernel_is_its_numpy_specification(taps):
    positions, directions, steps = np.random.default_rng(1).uniform(0.1, 1, (3, 9, 3))
    along = np.arange(len(taps)) - (len(taps) - 1) / 2
    arms = positions + along[:, None, None] * steps / 10 - PLACES[:, None, None]
    ranges = np.linalg.norm(arms, axis=-1, keepdims=True)
    each = 100 * (3 * arms * (arms * directions).sum(axis=-1, keepdims=True) / ranges**5 - directions / ranges**3)
    found = _dipoles.couplings(positions, directions, steps / 10, np.array(taps), PLACES)
    np.testing.assert_allclose(found, np.einsum("t,ptra->par", taps, each), rtol=1e-8)


@pytest.mark.parametrize(("index", "shape"), [(0, (4, 2)), (1, (3, 3)), (2, (5, 3)), (4, (1, 2))])
def test_the_kernel_refuses_shapes_that_disagree(index, shape):
    arguments = [*np.ones((3, 4, 3)), np.ones(1), PLACES]
    arguments[index] = np.ones(shape)
    with pytest.raises(ValueError, match="each reading needs"):
        _dipoles.couplings(*arguments)


def test_the_total_field_agrees_with_magpylib_once_its_nonlinear_part_is_added():
    model, soundings = total_field(), scattered(0.2)
    true, first = anomaly_nt(soundings.positions)[:, None], linear(model, soundings)
    np.testing.assert_allclose(first[:, 0], field_nt(soundings.positions) @ model.direction, rtol=1e-7)
    assert np.abs(first - true).max() > 5
    assert np.abs(first + model.nonlinear(soundings, PLACES, MOMENTS) - true).max() < 0.03 * np.abs(first - true).max()


def test_the_total_field_is_smoothed_along_the_track_as_the_filter_smooths_it():
    taps, step = low_pass_taps(5, 100), np.array([0, 0.1, 0])
    soundings = scattered(1.8, step)
    along = (np.arange(len(taps)) - len(taps) // 2)[:, None, None] * step
    true = taps @ anomaly_nt(soundings.positions + along)
    errors = [np.abs(linear(model, soundings)[:, 0] - true).max() for model in (total_field(taps), total_field())]
    assert errors[0] < 0.01 * np.abs(true).max() < errors[1] / 3


@pytest.mark.parametrize("speed_m_per_s", [10, 20])
def test_a_fit_undoes_the_depth_that_the_low_pass_adds(speed_m_per_s):
    taps, step, place = low_pass_taps(5, 100), np.array([0, speed_m_per_s / 100, 0]), np.array([0.4, 0.1, -0.3])
    positions = ([(1.5 * n, 0, 1.8) for n in range(-2, 3)] + np.arange(-20, 21)[:, None, None] * step).reshape(-1, 3)
    along = (np.arange(len(taps)) - len(taps) // 2)[:, None, None] * step
    field = 1e9 * magpylib.misc.Dipole(position=place, moment=(1, 2, -2)).getB(positions + along)
    values = (taps @ (np.linalg.norm(EARTH_NT + field, axis=-1) - 48_000))[:, None]
    poses = pose_rows(positions, np.tile(np.eye(3), (205, 1)), np.tile(step, (205, 1)))
    soundings, covariance = Soundings(np.zeros(205, np.int64), poses), Covariance(0 * values + 0.01, [], Scales({}))

    def error_m(model):
        inversion = Inversion(model, soundings, values, covariance)
        return inversion.fit(place[None] + 0.1, place + np.array([[-2], [2]])).places[0] - place

    assert error_m(total_field())[2] < -0.005
    assert np.abs(error_m(total_field(taps))).max() < 0.005


def test_the_errors_of_calibration_are_small_turns_of_the_earths_field():
    model, soundings = total_field(), scattered(0.5)
    errors = model.calibration_errors(soundings, PLACES, MOMENTS, linear(model, soundings))
    ways = np.vstack([model.across(), model.direction])
    np.testing.assert_allclose(ways @ ways.T, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(errors[..., 0], 0.01 * ways[:2] @ field_nt(soundings.positions).T, rtol=1e-7)


def test_fluxgates_agree_with_magpylib_at_any_attitude_and_are_blind_to_the_earths_field():
    model, soundings = Fluxgates(ARRAY), scattered(0.6)
    to_world = soundings.rotations.mT
    fields = EARTH_NT + field_nt(soundings.positions[:, None] + ARRAY.positions_m @ to_world)
    readings = (fields * (ARRAY.axes @ to_world)).sum(axis=-1)
    assert model.channels == 9
    np.testing.assert_allclose(linear(model, soundings), readings @ model.mixing, rtol=1e-6, atol=1e-6)


def test_the_size_of_a_fluxgate_sounding_is_the_magnitude_of_the_gradient():
    model, soundings = Fluxgates(ARRAY), scattered(6.0)
    ahead, behind = (field_nt(soundings.positions[:, None] + step_m * np.eye(3)) for step_m in (1e-3, -1e-3))
    expected = np.linalg.norm((ahead - behind) / 2e-3, axis=(1, 2))
    np.testing.assert_allclose(model.sizes(linear(model, soundings)), expected, rtol=0.02)


def test_the_earths_field_points_north_and_down():
    np.testing.assert_allclose(earth_direction(30, 0), (0, 0.75**0.5, -0.5), atol=1e-15)
    np.testing.assert_allclose(earth_direction(0, 90), (1, 0, 0), atol=1e-15)


def test_the_angle_between_two_directions_ignores_their_lengths():
    angles = [angle_deg(each, EARTH_NT) for each in (EARTH_NT / 7, earth_direction(28, 11), -EARTH_NT)]
    assert angles == pytest.approx([0, 30, 180], abs=1e-9)
