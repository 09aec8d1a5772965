"""The coil model against magpylib, and what the geometry of a locator allows."""

import magpylib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtdaq.instruments.locator.settings import HeadSettings
from rtdaq.instruments.locator.stations import StationCalibration
from rtdaq.tracking.beacon.coil_search import search
from rtdaq.tracking.beacon.coils import CoilReadings, cart_at, cube, flat_loop, rotation_of
from rtdaq.tracking.fits import fit_dipole
from rtdaq.tracking.inversion.closed_form import wilson
from rtdaq.tracking.observations import Observations

LOOP, CUBE = flat_loop(1, 1), cube(1)
STILL, LEVEL = [0.0] * 5, np.eye(3)


def read(corners, position, rotation=LEVEL, noise_nt=0.65, places=((0, 0, 0),), moment_am2=440):
    stations = [StationCalibration(place, 0.0).sensors(HeadSettings()) for place in places]
    positions, directions = map(np.concatenate, zip(*stations, strict=True))
    values = []
    for coil in corners:
        area = np.linalg.norm(np.cross(coil[1] - coil[0], coil[3] - coil[0]))
        wire = magpylib.current.Polyline(
            current=moment_am2 / area, vertices=coil[[0, 1, 2, 3, 0]] @ rotation.T + position
        )
        values.append(1e9 * (wire.getB(positions) * directions).sum(axis=1))
    coils, sensors = np.indices(np.shape(values)).reshape(2, -1)
    noise = np.full(coils.shape, noise_nt)
    return CoilReadings(
        corners, positions[sensors], directions[sensors], coils, 0 * noise, np.ravel(values), noise, sensors
    )


def sigmas_m(readings, position, turn=0.0):
    """The Cramér–Rao bound along x, y and z, with the moment known."""
    cart = cart_at(np.array(position), LEVEL, 440)
    return np.sqrt(readings.fit(cart, cart, np.array([np.inf] * 5 + [turn, *STILL])).covariance.diagonal()[:3])


@pytest.mark.parametrize("corners", [flat_loop(1, 0.5), CUBE])
def test_readings_are_magpylibs_and_their_derivatives_are_right(corners):
    rotation = Rotation.from_euler("ZXY", [70, 15, -25], degrees=True).as_matrix()
    readings, cart = read(corners, (1.5, -2, 0.6), rotation, 1.0), cart_at(np.array((1.5, -2, 0.6)), rotation, 440)
    assert rotation_of(cart) == pytest.approx(rotation)
    assert readings.linearised(cart)[0] == pytest.approx(readings.values, rel=1e-7)
    readings.times_s[:] = 0.1 * readings.coils - 0.1
    cart[7:] = 0.3, -0.2, 0.1, 0.4
    steps = [readings.linearised(cart + step)[0] - readings.linearised(cart - step)[0] for step in 1e-6 * np.eye(11)]
    assert readings.linearised(cart)[1] == pytest.approx(np.array(steps) / 2e-6, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize(("range_m", "least_m", "most_m"), [(2.8, 0.03, 0.12), (9.0, 0.005, 0.04)])
def test_a_loop_taken_for_a_point_is_misplaced_and_a_loop_is_not(range_m, least_m, most_m):
    position = np.array((0, range_m, 0.39))
    readings = read(LOOP, position, noise_nt=1e-3)
    point = fit_dipole(Observations(readings.positions, readings.directions, readings.values))
    assert least_m < np.linalg.norm(point.position - position) < most_m
    found = search(readings, cart_at(np.zeros(3), LEVEL, 300), np.array([np.inf] * 5 + [0, np.inf, *STILL[1:]]))
    assert found.fit.cart[:3] == pytest.approx(position, abs=1e-5)


def test_one_axis_confounds_bearing_with_tilt_and_a_second_station_mends_that():
    across, along, up = sigmas_m(read(LOOP, (0, 9, 0.39)), (0, 9, 0.39))
    assert 0.35 < across < 0.55
    assert up > 0.2
    assert 0.01 < along < 0.03
    two = read(LOOP, (0, 10, 0.39), places=((0, 0, 0), (10, 10, 0)))
    assert np.linalg.norm(sigmas_m(two, (0, 10, 0.39))) < 0.07


@pytest.mark.parametrize(("range_m", "bound_m"), [(9, 0.002), (15, 0.014), (20, 0.046)])
def test_three_axes_remove_the_confusion(range_m, bound_m):
    noise_nt = 0.007 / (2 * 0.1 / 3) ** 0.5 * 440 / 504  # Lock-in on a triangle for 0.1 s.
    sigmas = sigmas_m(read(CUBE, (0, range_m, 0.7), noise_nt=noise_nt), (0, range_m, 0.7), np.inf)
    assert np.linalg.norm(sigmas) == pytest.approx(bound_m, rel=0.3)


@pytest.mark.parametrize("seed", range(6))
def test_the_cube_is_found_with_its_sequence_its_sign_and_not_its_mirror(seed):
    rng = np.random.default_rng(seed)
    rotation = Rotation.from_euler("ZXY", rng.uniform(-1, 1, 3) * (180, 25, 25), degrees=True).as_matrix()
    position = np.array((np.sin(seed), np.cos(seed), 0.05)) * (3 + 3 * seed)
    readings = read(CUBE, position, rotation, 0.03)
    readings.coils[:] = (readings.coils + seed) % 3
    readings.values[:] *= (-1) ** seed
    found = search(readings, cart_at(np.zeros(3), LEVEL, 440), np.array([np.inf] * 6 + STILL))
    assert (found.sign, found.shift, found.ambiguous) == ((-1) ** seed, -seed % 3, False)
    assert found.fit.cart[:3] == pytest.approx(position, abs=1e-4)
    assert rotation_of(found.fit.cart) == pytest.approx(rotation, abs=1e-5)


def test_a_cube_too_far_for_the_heads_to_tell_from_its_mirror_is_ambiguous():
    readings = read(CUBE, (0, 55, 0.7), noise_nt=0.03)
    assert search(readings, cart_at(np.zeros(3), LEVEL, 440), np.array([np.inf] * 6 + STILL)).ambiguous


def test_the_reports_real_tensor_gives_its_exact_solution():
    tensor = np.array([(22.61, -6.13, -184.34), (-6.13, -4.99, -26.97), (-184.34, -26.97, -17.62)])
    assert np.abs(wilson(tensor, 460).positions[0]) == pytest.approx((5.151, 0.743, 0.208), abs=0.002)
