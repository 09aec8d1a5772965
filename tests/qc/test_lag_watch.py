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


def crowded(lag_s, seed, lines, offer=lambda *_: False):
    """An item every 2.3 m or so, whose anomalies run into each other. Returns the kinds of events."""
    random, watch = np.random.default_rng(seed), LagWatch("tmgs", 0.0, offer)
    items = np.column_stack((random.uniform(0, 0.5, 6), 1.5 + 2.3 * np.arange(6) + random.uniform(-0.4, 0.4, 6)))
    along_m, kinds = np.arange(0, 15, 0.05), []
    for line in range(lines + 1):
        way = 1 - 2 * (line % 2)
        northings = 7.5 + way * (along_m - 7.5)
        squares = (0.5 * line - items[:, 0]) ** 2 + (northings[:, None] + 0.45 * way * lag_s - items[:, 1]) ** 2
        sizes = (50 / (squares + 0.45) ** 2).sum(axis=1) + random.normal(0, 0.5, len(along_m))
        for time_s, northing, size in zip(40 * line + along_m / 0.45, northings.tolist(), sizes.tolist(), strict=True):
            fields = {"easting": 0.5 * line, "northing": northing, "magnitude": size}
            kinds += [
                e.fields["kind"] for e in watch.follow(Result("mag.tensor", fields, "tmgs", int(1e3 * time_s)), 1e3)
            ]
    return kinds


@pytest.mark.parametrize("seed", range(3))
def test_two_lines_over_crowded_ground_show_a_wrong_second_and_no_other(seed):
    assert [crowded(lag_s, seed, 2).count("alarm") for lag_s in (-1.0, 0.0, 0.2, 1.0)] == [1, 0, 0, 1]


def test_a_clock_with_no_pulse_is_offered_the_lag_of_crowded_ground():
    offers = []
    assert crowded(0.8, 0, 2, lambda *offer: not offers.append(offer)) == ["correction"]
    ((_, lag_s, sigma_s),) = offers
    assert abs(lag_s - 0.8) < sigma_s < 0.2
