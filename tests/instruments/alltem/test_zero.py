import numpy as np
import pytest

from rtdaq.instruments.alltem.zero import Zero

TOLERANCE_V = 3.5e-4


def cross(zero, start_m, volts):
    for n, value in enumerate(volts):
        zero.follow(n % 3, np.full((2, 1), value), [0.0, start_m + n / 15], TOLERANCE_V)


def test_a_trusted_zero_follows_a_step_but_not_the_flank_of_a_deep_item():
    zero = Zero((3, 2, 1))
    cross(zero, 0, np.zeros(31))
    assert zero.era == 0
    cross(zero, 3, np.linspace(2.5e-4, 5.5e-4, 31))
    assert not zero.value.any()
    for start_m in (6, 9):
        cross(zero, start_m, np.full(31, 4e-4))
    assert zero.value[:, 0] == pytest.approx(4e-4)


def test_the_level_crest_of_a_deep_item_does_not_move_a_trusted_zero():
    zero = Zero((3, 2, 1))
    for start_m, volts in ((0, 0.0), (3, 4e-4), (6, 0.0), (9, 0.0), (12, -4e-4)):
        zero.interrupt()
        cross(zero, start_m, np.full(31, volts))
        assert not zero.value.any()
