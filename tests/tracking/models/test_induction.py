import numpy as np
import pytest

from rtdaq.instruments.alltem.channels import AXES, COMBINATIONS
from rtdaq.instruments.alltem.geometry import cube
from rtdaq.instruments.alltem.profile import PROFILE
from rtdaq.tracking.models.induction import elements_of, tensors_of
from tests.instruments.alltem.buried import receiver, square

CUBE = cube(PROFILE, 100_000)


def mutual(one, other):
    """Neumann's double integral over two closed wires."""
    shares = (np.arange(20)[:, None, None] + 0.5) / 20
    (a, da), (b, db) = ((c[:-1] + shares * np.diff(c, axis=0), np.diff(c, axis=0) / 20) for c in (one, other))
    return ((da @ db.T)[:, None] / np.linalg.norm(a[:, :, None, None] - b, axis=-1)).sum()


def test_uniform_soil_reads_as_the_transmitters_mirror_image():
    expected = np.zeros((3, 7))
    for drive, axis in enumerate(AXES):
        image = square((0, 0, 0), drive, 1.0) * (1, 1, -1) - (0, 0, 2 * PROFILE.height_m)
        for channel, name in enumerate(COMBINATIONS[axis].values()):
            expected[drive, channel] = sum(gain * mutual(image, loop) for loop, gain in receiver(name, axis))
    found = CUBE.ground(np.zeros((1, 2)))[0, 0]
    np.testing.assert_allclose(found / np.linalg.norm(found), expected / np.linalg.norm(expected), atol=0.003)


def test_a_wave_of_soil_and_its_reverse_read_as_conjugates_and_short_ones_fade():
    forth, back, short = CUBE.ground(np.array([(1.0, 2.0), (-1.0, -2.0), (10.0, 20.0)]))[0]
    np.testing.assert_allclose(forth, back.conj(), atol=1e-9 * np.abs(forth).max())
    assert np.abs(short).max() < 0.05 * np.abs(forth).max()


@pytest.mark.parametrize(("values", "real"), [((2, 0.4, 0), True), ((1, 1, 1), True), ((1, 1, -0.3), False)])
def test_only_a_tensor_with_a_negative_principal_value_is_out_of_bounds(values, real):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    tensor = axes @ np.diag(values) @ axes.T
    assert (CUBE.bounds @ elements_of(tensor) > -1e-12).all() == real
    np.testing.assert_allclose(tensors_of(elements_of(tensor)), tensor)
