import numpy as np
import pytest

from rtdaq.dsp.quiet_ground import QuietGround
from rtdaq.instruments.zero import Zero

THRESHOLD_V = 5e-4


def cross(zero, volts):
    quiet = QuietGround(3)
    for n, value in enumerate(volts):
        if level := quiet.add(n % 3, np.full((2, 1), value), [0.0, n / 15], THRESHOLD_V, 0.0, None):
            zero.follow(level, THRESHOLD_V)


def test_a_trusted_zero_follows_a_step_but_not_the_flank_of_a_deep_item():
    zero = Zero((3, 2, 1), 1)
    cross(zero, np.zeros(31))
    assert (zero.era, zero.unsure_eras) == (0, set())
    for _ in range(2):
        cross(zero, np.linspace(2.5e-4, 5.5e-4, 31))
    assert not zero.value.any()
    for _ in range(2):
        cross(zero, np.full(31, 4e-4))
    assert zero.value[:, 0] == pytest.approx(4e-4)


def test_the_level_crest_of_a_deep_item_does_not_move_a_trusted_zero():
    zero = Zero((3, 2, 1), 1)
    for volts in (0.0, 4e-4, 0.0, 0.0, -4e-4):
        cross(zero, np.full(31, volts))
        assert not zero.value.any()
