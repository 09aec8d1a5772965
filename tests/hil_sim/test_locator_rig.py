import numpy as np
import pytest
from scipy import signal

from harness.locator_runs import simulate, standing
from rtdaq.events import Armed, Block, Offset


def heads_nt(run):
    armed = next(event for event in run.events if isinstance(event, Armed))
    counts = np.hstack([event.counts for event in run.events if isinstance(event, Block)])
    return armed, 7000 * np.array([channel.volts(row) for channel, row in zip(armed.channels, counts, strict=True)])[
        :12
    ]


def test_the_heads_show_the_earths_field_and_their_stated_noise_through_a_multiplexer():
    armed, nt = heads_nt(simulate(4, standing((0, 9, 0.39), outages=[{}])))
    assert [channel.delay_s for channel in armed.channels] == pytest.approx(-62.5e-6 * np.arange(13))
    assert np.linalg.norm(nt.mean(axis=1).reshape(4, 3), axis=1) == pytest.approx(48_000, abs=2)
    hz, power = signal.welch(nt, 1000, nperseg=500)
    quantised = (7000 / 32768) ** 2 / 12 / 500
    assert np.sqrt(power[:, hz > 200].mean() - quantised) == pytest.approx(0.007, rel=0.05)
    assert hz[power.mean(axis=0).argmax()] == 60


def test_a_drift_through_several_ranges_leaves_no_step():
    run = simulate(4, standing((0, 9, 0.39), outages=[{}], noise={"drift_nt_per_s": 4000, "mains_nt": 0}))
    assert sum(isinstance(event, Offset) for event in run.events) > 5
    assert np.abs(np.diff(heads_nt(run)[1], 2)).max() < 3
