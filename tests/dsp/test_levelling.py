import numpy as np

from rtdaq.dsp.levelling import Leveller
from rtdaq.dsp.tensor import Gradiometer
from rtdaq.instruments.tmgs.layout import AXES, sensor_positions
from rtdaq.tracking.models.fields import Source

ARRAY = Gradiometer(sensor_positions((0.22, 0.19, 0.25)), AXES)


def stretch(rng, heading_rad, turn_rad=0.0):
    heading = heading_rad + turn_rad * np.arange(16) / 16
    field = np.column_stack([-25_000 * np.sin(heading), 25_000 * np.cos(heading), np.full(16, -40_000.0)])
    return field + rng.normal(0, 100, (16, 3)), ARRAY.split(rng.normal(0, 0.1, (16, 12)))[1]


def test_heading_error_is_learnt_on_lines_in_both_directions():
    rng, leveller = np.random.default_rng(0), Leveller()
    mismatch = ARRAY.split(rng.normal(0, 0.003, (3, 12)))[1]
    legs = [(0, 0)] * 8 + [(k * np.pi / 4, np.pi / 4) for k in range(4)] + [(np.pi, 0)] * 4
    for heading, turn in legs:
        field, noise = stretch(rng, heading, turn)
        leveller.learn(field, field @ mismatch + noise, 1.0)
    for heading in (0, np.pi):
        field = stretch(rng, heading)[0]
        assert np.abs(field @ mismatch).max() > 100
        assert np.abs(leveller.level(field) - field @ mismatch).max() < 1


def test_an_anomaly_at_the_very_start_is_not_levelled_away():
    rng, leveller, source = np.random.default_rng(1), Leveller(), Source(np.array([0.2, 0.5, -1]), np.array([0, 1, -1]))
    for metre in range(4):
        field, noise = stretch(rng, 0)
        along = [source.readings(ARRAY.positions_m + np.array([0, metre + k / 16, 0]), AXES) for k in range(16)]
        leveller.learn(field, ARRAY.split(np.array(along))[1] + noise, 1.0)
        assert leveller.largest_nt < 1.5  # The anomaly reaches 100 nT.


def test_a_standing_cart_keeps_its_gradient():
    rng, leveller = np.random.default_rng(2), Leveller()
    for _ in range(20):
        field, noise = stretch(rng, 0)
        leveller.learn(field, noise + ARRAY.split(np.eye(12)[:1] * 80)[1], 0.0)
    assert not leveller.settled
    assert leveller.largest_nt < 0.1


def test_a_sudden_shift_is_followed_within_two_stretches():
    rng, leveller, shift = np.random.default_rng(3), Leveller(), ARRAY.split(np.eye(12)[4:5] * 30)[1]
    for number in range(32):
        field, noise = stretch(rng, 0)
        leveller.learn(field, noise + shift * (number >= 30), 1.0)
    assert np.abs(leveller.level(field) - shift).max() < 0.5


def test_what_a_doubtful_source_leaves_does_not_pass_for_a_shift():
    def level_nt(doubt_nt):
        rng, leveller, left = np.random.default_rng(4), Leveller(), ARRAY.split(np.eye(12)[4:5] * 9)[1]
        for number in range(32):
            field, noise = stretch(rng, 0)
            leveller.learn(field, noise + left * (number >= 30), 1.0, doubt_nt * (number >= 30))
        return leveller.largest_nt

    assert level_nt(3.0) < 0.2 < 5 < level_nt(0.0)
