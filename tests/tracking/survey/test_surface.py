import numpy as np
import pytest

from rtdaq.tracking.survey.store import blank_soundings
from rtdaq.tracking.survey.surface import Ground

ORIGIN = np.array([5e5, 4e6, 0])


def surfaces(height_m, line_error_m, lines=5):
    """Of twenty windows of a cart with no tilt sensor, after twenty from which it has learned."""
    random, ground, found = np.random.default_rng(0), Ground(), []
    passes, step = np.divmod(np.arange(13 * lines), 13)
    x, y = 0.5 * (passes - (lines - 1) / 2), 0.4 * (step - 6)
    for _ in range(40):
        errors_m = line_error_m * (random.normal(size=lines)[passes] + 0.3 * random.normal(size=len(x)))
        soundings = blank_soundings(len(x), 1, 1)
        soundings["position"] = ORIGIN + np.column_stack([x, y, 120.7 + height_m(x, y) + errors_m])
        soundings["sample"], soundings["rotation"] = 100 * passes + step, np.eye(3)
        soundings["foot_m"], soundings["uncertainty_m"] = (0, 0, -0.7), 0.014
        found.append(ground.surface(soundings, passes, ORIGIN, 6.0, tilts=True, learn=True))
    return found[20:]


def middles(found):
    """The height and the two slopes of each."""
    return np.array([np.append(*each.at(np.zeros((1, 3)))) for each in found])


@pytest.mark.parametrize("slopes", [(0.1, 0.0), (-0.05, 0.15)])
def test_a_slope_is_recovered_from_heights_alone(slopes):
    found = middles(surfaces(lambda x, y: slopes[0] * x + slopes[1] * y, 0.002))
    assert np.abs(found - (120, *slopes)).max() < 0.01


def test_the_surface_follows_a_mound():
    def mound(x, y):
        return 0.15 * np.exp(-((x - 0.3) ** 2 + (y - 0.5) ** 2) / 3)

    places = np.random.default_rng(1).uniform(-1, 1, (30, 3))
    np.testing.assert_allclose(surfaces(mound, 0.002)[-1].at(places)[0], 120 + mound(*places.T[:2]), atol=0.01)


def test_each_lines_error_of_height_puts_no_slope_on_flat_ground():
    """From one line to the next those errors are slopes of 0.05."""
    found = middles(surfaces(lambda x, y: 0 * x, 0.018))
    assert np.sqrt(np.square(found[:, 1:]).mean()) < 0.003


def test_the_slope_across_a_lone_line_is_stated_to_be_unknown():
    one, five = (surfaces(lambda x, y: 0.1 * x + 0.1 * y, 0.018, lines)[-1].slope_error for lines in (1, 5))
    assert one > 0.03 > five
