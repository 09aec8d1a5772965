import numpy as np
import pytest

from rtdaq.timing.cadence import Cadence


def timed(taken_s, arrivals_s):
    """The errors and their stated uncertainties, and the period that was found."""
    cadence, out, waiting = Cadence(), [], list(zip(np.maximum.accumulate(arrivals_s), taken_s, strict=True))
    for now_s in np.arange(0, waiting[-1][0] + 2, 0.2):
        while waiting and waiting[0][0] <= now_s:
            cadence.add(*waiting.pop(0))
        out += cadence.take(now_s)
    seconds, uncertainty_s, true_s = np.array(out).T
    assert true_s.tolist() == taken_s.tolist()
    assert (np.diff(seconds) > 0).all()
    return np.abs(seconds - true_s), uncertainty_s, cadence.period_s


@pytest.mark.parametrize("rate_hz", [5, 9.7, 100])
@pytest.mark.parametrize("link", ["jitter", "stalls", "bunches"])
def test_times_are_far_steadier_than_arrivals_and_within_their_uncertainty(rate_hz, link):
    rng = np.random.default_rng(3)
    taken_s = np.arange(0, 40, 1 / rate_hz)
    taken_s = taken_s[(rng.random(len(taken_s)) > 0.005) & (np.abs(taken_s - 20) > 3)]
    late_s = {
        "jitter": rng.exponential(0.01, len(taken_s)),
        "stalls": (rng.random(len(taken_s)) < 0.5 / rate_hz) * rng.uniform(0, 0.3, len(taken_s)),
        "bunches": -taken_s % 0.064,
    }[link]
    errors_s, uncertainty_s, period_s = timed(taken_s, taken_s + late_s)
    raw_s = np.maximum.accumulate(taken_s + late_s) - taken_s
    assert period_s == pytest.approx(1 / rate_hz, rel=0.02)
    assert np.sqrt(np.mean(errors_s**2)) < 0.6 * np.sqrt(np.mean(raw_s**2))
    assert (errors_s <= 2 * uncertainty_s).mean() > 0.95


def test_a_lost_line_moves_no_other():
    taken_s = np.delete(np.arange(0, 10, 0.1), [30, 31, 70])
    assert timed(taken_s, taken_s)[0].max() < 1e-9
