import numpy as np
import pytest

from rtdaq.tracking.survey.site_store import as_earlier
from rtdaq.tracking.survey.site_window import levelled
from tests.tracking.survey.made_up import Magnetometer


@pytest.mark.parametrize("lines", [(0.1, 0.6, 1.1), (1.5, 2.0)])
@pytest.mark.parametrize("step_m", [0.0, 0.5, -32.5])
def test_a_step_in_height_between_two_runs_comes_off_and_the_slope_stays(lines, step_m):
    earlier, own = (Magnetometer().track(each, 3.0) for each in (lines, (0.0, 0.5, 1.0)))
    soundings = np.concatenate([as_earlier(earlier, 1), own])
    soundings["position"][:, 2] += 100 + soundings["position"][:, :2] @ (0.2, -0.1)
    true_m = soundings["position"][:, 2].copy()
    soundings["position"][: len(earlier), 2] += step_m
    assert levelled(soundings)["position"][:, 2] == pytest.approx(true_m, abs=1e-6)
