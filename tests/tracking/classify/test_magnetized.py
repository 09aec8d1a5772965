import numpy as np
import pytest

from rtdaq.tracking.classify.magnetized import equivalent_size_m
from rtdaq.tracking.models.magnetic import earth_direction


@pytest.mark.parametrize(("diameter_m", "field_nt"), [(0.12, 48_000), (0.02, 25_000)])
def test_a_steel_ball_has_its_own_size(diameter_m, field_nt):
    moment = 3 * (np.pi / 6 * diameter_m**3) * field_nt * earth_direction(58, 11) * 1e-9 / (4e-7 * np.pi)
    assert equivalent_size_m(moment, field_nt) == pytest.approx(diameter_m)
