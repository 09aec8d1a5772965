import numpy as np
import pytest
from scipy.optimize import least_squares

from harness import dipoles
from rtdaq.bench.tracking import TRIPOD
from rtdaq.tracking.fits import fit_dipole, fit_transmitter, refine_two_poles
from rtdaq.tracking.models.fields import Source
from rtdaq.tracking.observations import Observations

BURIED = Source(np.array([0.3, -0.2, -1.0]), np.array([0.2, 0.5, -0.8]))
CART = Source(np.array([1.5, 1.2, -0.4]), np.array([60, -40, 430.0]), side_m=1, yaw_rad=0.5)


def observe(source, points=TRIPOD, noise_nt=0.0, seed=0):
    noise = np.random.default_rng(seed).normal(0, noise_nt, points.shape)
    return Observations.of_vectors(points, source.field(points) + noise)


def moving_array(source, noise_nt=0.0, seed=0):
    random = np.random.default_rng(seed)
    sensors, _, _ = dipoles.moving_cross(random)
    earth = np.tile(random.normal(0, 30_000, (len(sensors.values) // 12, 3)), 4).ravel()
    sensors.values = source.readings(sensors.positions, sensors.directions) + earth
    sensors.values += random.normal(0, noise_nt, len(earth))
    return sensors


def scipy_fit(residuals, start):
    """Parameters and their covariance for unit noise, from numerical derivatives."""
    result = least_squares(residuals, start, jac="3-point", x_scale="jac", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    return result.x, np.linalg.inv(result.jac.T @ result.jac)


@pytest.mark.parametrize("layout", dipoles.LAYOUTS)
def test_noiseless_dipoles_are_recovered_with_no_start_at_any_scale(layout):
    random = np.random.default_rng(11)
    assert max(dipoles.recovery_error(layout, random) for _ in range(100)) < 1e-6


@pytest.mark.parametrize("known", [True, False])
def test_noiseless_loops_are_recovered_in_any_attitude(known):
    random = np.random.default_rng(11)
    assert max(dipoles.loop_recovery_error(random, known) for _ in range(100)) < 1e-5


def test_weights_and_backgrounds_give_what_scipy_gets_by_fitting_every_unknown():
    sensors = moving_array(BURIED, 1.0).take(np.arange(216, 288))
    sensors.weights = np.random.default_rng(2).uniform(0.5, 2, 72)

    def residuals(p):
        model = Source(p[:3], p[3:6]).readings(sensors.positions, sensors.directions)
        return sensors.weights * (model + np.tile(p[6:].reshape(6, 3), 4).ravel() - sensors.values)

    start = np.r_[BURIED.position, BURIED.moment, sensors.values.reshape(6, 12)[:, :3].ravel()]
    expected, covariance = scipy_fit(residuals, start)
    fit = fit_dipole(sensors.take(np.random.default_rng(3).permutation(72)))
    assert fit.freedom == 6 * 9 - 6
    np.testing.assert_allclose(np.r_[fit.position, fit.moment], expected[:6], atol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance[:3, :3] * np.sum(residuals(expected) ** 2) / 48, rtol=1e-3)


@pytest.mark.parametrize(("side_m", "known"), [(1, False), (1, True), (0, True)])
def test_a_transmitters_fit_and_covariance_are_scipys(side_m, known):
    size = np.linalg.norm(CART.moment)
    sensors = observe(Source(CART.position, CART.moment, side_m=side_m, yaw_rad=0.5), noise_nt=0.65)

    def residuals(p):
        moment = np.array([p[3], p[4], np.sqrt(1 - p[3] ** 2 - p[4] ** 2)]) * (size if known else p[5])
        return Source(p[:3], moment, side_m=side_m, yaw_rad=0.5).field(TRIPOD).ravel() - sensors.values

    expected, covariance = scipy_fit(residuals, np.r_[CART.position, 0.1, -0.1, size][: 6 - known])
    fit = fit_transmitter(sensors, side_m=side_m, moment_am2=size if known else None, yaw_rad=0.5, noise_nt=0.65)
    np.testing.assert_allclose(fit.position, expected[:3], atol=1e-7)
    np.testing.assert_allclose(fit.covariance, covariance[:3, :3] * 0.65**2, rtol=1e-3)
    assert fit.tilt_uncertainty_rad == pytest.approx(0.65 * np.sqrt(covariance[3:5, 3:5].trace()), rel=0.02)


def test_a_two_pole_fit_and_its_covariance_are_scipys():
    sensors = observe(Source(BURIED.position, BURIED.moment, length_m=0.4), noise_nt=0.01)
    expected, covariance = scipy_fit(
        lambda p: Source(p[:3], p[3:6], length_m=p[6]).field(TRIPOD).ravel() - sensors.values,
        np.r_[BURIED.position, BURIED.moment, 0.4],
    )
    fit = refine_two_poles(sensors, fit_dipole(sensors), noise_nt=0.01)
    np.testing.assert_allclose(np.r_[fit.position, fit.moment, fit.length_m], expected, atol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance[:3, :3] * 0.01**2, rtol=1e-3)


def test_two_poles_are_found_for_long_items_in_any_attitude():
    random = np.random.default_rng(4)
    for seed in range(20):
        rod = Source(random.uniform([-0.5, -0.5, -1.2], [0.5, 0.5, -0.8]), dipoles.direction(random), length_m=0.35)
        sensors = moving_array(rod, 0.05, seed)
        fit = refine_two_poles(sensors, fit_dipole(sensors, below=-0.67), below=-0.67)
        assert fit.length_m == pytest.approx(0.35, abs=0.02)
        assert np.linalg.norm(fit.position - rod.position) < 0.005


@pytest.mark.parametrize("noise_nt", [0, 0.3])
def test_a_point_is_not_stretched_into_two_poles(noise_nt):
    for seed in range(50):
        sensors = observe(BURIED, noise_nt=noise_nt, seed=seed)
        fit = fit_dipole(sensors, start=BURIED.position)
        assert refine_two_poles(sensors, fit) is fit


def test_the_search_does_as_well_on_noisy_readings_as_a_start_at_the_truth():
    random = np.random.default_rng(5)
    for layout in dipoles.LAYOUTS * 15:
        sensors, position, below = layout(random)
        clean = Source(position, dipoles.direction(random)).readings(sensors.positions, sensors.directions)
        sensors.values = clean + random.normal(0, 0.03 * clean.std(), len(clean))
        assert fit_dipole(sensors, below=below).cost <= 1.001 * fit_dipole(sensors, below=below, start=position).cost


@pytest.mark.parametrize("position", dipoles.TRIAL[[0, 2, 4]])
def test_a_loops_covariance_passes_a_chi_squared_test(position):
    errors, covariances = dipoles.noisy_loop_errors(position, np.random.default_rng(6), 150)
    assert 2.3 < dipoles.chi_squared(errors, covariances).mean() < 3.7


def test_a_loops_yaw_is_fitted_where_it_shows_and_flagged_where_it_only_matters():
    assert fit_transmitter(observe(CART, noise_nt=0.65), side_m=1).source.yaw_rad == pytest.approx(0.5, abs=0.02)
    flags = []
    for position in dipoles.TRIAL[[0, 2]]:
        sensors = observe(Source(position, np.array([0, 0, 440.0]), side_m=1), noise_nt=0.65)
        flags.append(fit_transmitter(sensors, side_m=1, moment_am2=440, noise_nt=0.65).flags)
    assert flags == [("yaw_assumed",), ()]


def test_a_loop_is_found_among_more_readings_than_the_search_takes():
    points = np.random.default_rng(8).uniform([-4, -4, 1], [4, 4, 2], (400, 3))
    fit = fit_transmitter(observe(CART, points, 1.0), side_m=1)
    assert (fit.freedom, fit.flags) == (1200 - 7, ())
    np.testing.assert_allclose(fit.position, CART.position, atol=1e-3)


def test_a_start_with_the_moment_reversed_still_reaches_the_loop():
    start = Source(CART.position + 0.1, -CART.moment)
    fit = fit_transmitter(observe(CART), side_m=1, start=start, yaw_rad=0.5)
    np.testing.assert_allclose(np.r_[fit.position, fit.moment], np.r_[CART.position, CART.moment], atol=1e-6)


def test_utm_coordinates_and_missing_readings_cost_no_accuracy():
    origin = np.array([712_345.0, 9_876_543.0, 1500.0])
    sensors = observe(BURIED)
    sensors.positions += origin
    sensors.values[[0, 7]] = np.nan
    sensors.positions[5] = np.nan
    fit = fit_dipole(sensors)
    assert fit.freedom == 3
    np.testing.assert_allclose(fit.position - origin, BURIED.position, atol=1e-7)


def test_a_mirror_image_is_flagged_until_the_ground_rules_it_out():
    points = np.array([[x, y, 0.0] for x in range(-2, 3) for y in range(-2, 3)])
    sensors = observe(BURIED, points, 0.05)
    sensors.values[0::3] = sensors.values[1::3] = np.nan
    fit = fit_dipole(sensors)
    assert fit.flags == ("ambiguous",)
    np.testing.assert_allclose(fit.rival, fit.position * [1, 1, -1], atol=1e-4)
    fit = fit_dipole(sensors, below=-0.1)
    assert fit.flags == ()
    np.testing.assert_allclose(fit.position, BURIED.position, atol=0.01)


def test_a_source_above_the_ground_is_held_there_and_flagged():
    fit = fit_dipole(observe(BURIED), below=-1.05)
    assert fit.position[2] == pytest.approx(-1.05)
    assert "at_limit" in fit.flags


@pytest.mark.parametrize(
    ("sensors", "flag"),
    [
        (observe(BURIED).take(np.arange(0)), "too_few_readings"),
        (observe(BURIED).take(np.arange(5)), "too_few_readings"),
        (moving_array(BURIED).take(np.arange(8)), "too_few_readings"),
        (Observations.of_vectors(TRIPOD, np.zeros((4, 3))), "no_signal"),
        (moving_array(Source(BURIED.position, np.zeros(3))), "no_signal"),
        (observe(BURIED, np.zeros((4, 3))), "singular"),
        (Observations.of_vectors(TRIPOD, np.full((4, 3), 1e200)), "singular"),
    ],
)
def test_readings_that_cannot_place_a_source_say_why(sensors, flag):
    for fit in (fit_dipole(sensors), fit_transmitter(sensors, side_m=1)):
        assert (fit.position, fit.covariance, fit.misfit, fit.flags) == (None, None, None, (flag,))


def test_doubtful_fits_are_flagged():
    exact = fit_dipole(observe(BURIED, TRIPOD[:2]))
    assert exact.covariance is None
    assert "no_redundancy" in exact.flags
    assert "poor_fit" in fit_dipole(observe(BURIED, noise_nt=300)).flags
    assert fit_dipole(observe(BURIED, noise_nt=1), noise_nt=0.1).flags == ("above_noise",)
    uniform = fit_dipole(Observations.of_vectors(TRIPOD, np.tile([20e3, 0, -45e3], (4, 1))))
    assert {"at_limit", "singular"} & set(uniform.flags)


def test_mismatched_shapes_never_reach_the_kernel():
    sensors = observe(BURIED)
    sensors.weights = np.ones(11)
    with pytest.raises(ValueError, match="each value needs"):
        fit_dipole(sensors)
