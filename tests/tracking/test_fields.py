import magpylib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtdaq.tracking.models.fields import Source, dipole_field, dipole_gradient

POINTS = np.random.default_rng(0).uniform(-3, 3, (50, 3))
POSITION = np.array([0.3, -0.2, 0.1])
MOMENTS = np.array([[0, 0, 2.0], [0, 0, -2.0], [1.5, 0, 0], [0.4, -1.1, 0.7], [-0.4, 0.2, -0.7]])


@pytest.mark.parametrize("moment", MOMENTS)
def test_a_dipole_agrees_with_magpylib(moment):
    expected = magpylib.misc.Dipole(position=POSITION, moment=moment).getB(POINTS) * 1e9
    np.testing.assert_allclose(dipole_field(POINTS, POSITION, moment), expected, rtol=1e-8)


@pytest.mark.parametrize("moment", MOMENTS)
def test_a_tilted_and_turned_loop_agrees_with_magpylib(moment):
    upwards = -1 if moment[2] < 0 else 1
    tilt, _ = Rotation.align_vectors([upwards * moment], [[0, 0, 1]])
    square = 0.4 * np.array([[1, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0], [1, 1, 0]])
    loop = magpylib.current.Polyline(
        position=POSITION,
        orientation=tilt * Rotation.from_euler("z", 0.3),
        vertices=square,
        current=upwards * np.linalg.norm(moment) / 0.8**2,
    )
    ours = Source(POSITION, moment, side_m=0.8, yaw_rad=0.3).field(POINTS)
    np.testing.assert_allclose(ours, loop.getB(POINTS) * 1e9, rtol=1e-7)


def test_two_poles_agree_with_a_thin_magnet_in_magpylib():
    moment, length, diameter = MOMENTS[4], 0.4, 0.002
    magnet = magpylib.magnet.Cylinder(
        position=POSITION,
        orientation=Rotation.align_vectors([moment], [[0, 0, 1]])[0],
        dimension=(diameter, length),
        magnetization=(0, 0, np.linalg.norm(moment) / (np.pi * diameter**2 / 4 * length)),
    )
    ours = Source(POSITION, moment, length_m=length).field(POINTS)
    np.testing.assert_allclose(ours, magnet.getB(POINTS) * 1e9, rtol=1e-4, atol=1e-4)


def test_the_gradient_is_the_derivative_of_the_field():
    def field(shift):
        return dipole_field(POINTS + shift, POSITION, MOMENTS[3])

    expected = np.stack([(field(step) - field(-step)) / 2e-6 for step in 1e-6 * np.eye(3)], axis=-1)
    np.testing.assert_allclose(dipole_gradient(POINTS, POSITION, MOMENTS[3]), expected, rtol=1e-5, atol=1e-6)


def test_mismatched_shapes_never_reach_the_kernel():
    with pytest.raises(ValueError, match="shape"):
        Source(POSITION, MOMENTS[0]).readings(POINTS, POINTS[:-1])
