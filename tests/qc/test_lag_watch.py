import numpy as np
import pytest

from rtdaq.messages import Result
from rtdaq.qc.lag_watch import LagWatch
from tests.instruments.magnetometer.walks import DIPOLES, SPEED_M_S, Lines

LINES = Lines.walked()


def watched(lag_s):
    """The events about an instrument whose clock has a pulse, and so takes no lag."""
    watch, true = LagWatch("tmgs", 0.0, lambda *_: False), LINES.places + np.outer(LINES.north * lag_s, (0, SPEED_M_S))
    ranges_m = np.linalg.norm(np.pad(true, ((0, 0), (0, 1)), constant_values=0.67)[:, None] - DIPOLES, axis=2)
    sizes = (300 / ranges_m**4).sum(axis=1) + np.random.default_rng(0).normal(0, 1, len(true))
    readings = (
        Result("mag.tensor", {"easting": easting, "northing": northing, "magnitude": size}, "tmgs", round(1e3 * time_s))
        for time_s, (easting, northing), size in zip(LINES.seconds, LINES.places.tolist(), sizes.tolist(), strict=True)
    )
    return [event.fields for reading in readings for event in watch.follow(reading, 1e3)]


@pytest.mark.parametrize(("lag_s", "remedy"), [(1.0, "gps.latency_s = [1, 1.9]"), (-1.0, "set gps.lag_s = -")])
def test_a_wrong_second_raises_an_alarm_with_its_remedy(lag_s, remedy):
    (alarm,) = [event for event in watched(lag_s) if event["kind"] == "alarm"]
    assert (alarm["code"], remedy in alarm["text"]) == ("staggered_lines", True)


def test_a_lesser_lag_is_a_warning_once():
    (warning,) = watched(0.25)
    assert (warning["kind"], warning["lag_s"]) == ("lag", pytest.approx(0.25, abs=0.05))


def test_good_timing_draws_no_word():
    assert watched(0.0) == []
