import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from harness.clock_scenarios import Scenario
from rtdaq.errors import InputError
from rtdaq.events import Armed, Block, Channel
from rtdaq.timing.calibration import PulseCalibrator
from rtdaq.timing.pps import PulseFinder
from rtdaq.timing.settings import PpsSettings
from tests.timing.runs import errors_s, navigate

MICROVOLTS = Channel("pps", (0.0, 1e-6), (-(10**7), 10**7))


def decay(edge, samples, rate_hz):
    ages_s = (np.arange(samples) - edge) / rate_hz
    return np.where(ages_s >= 0, 5 * np.exp(-np.abs(ages_s) / 0.05), 0)


def find(volts, rate_hz, channel=MICROVOLTS):
    return PulseFinder(PpsSettings(), channel, rate_hz).feed(0, np.rint(volts / channel.scaling[1]).astype(np.int32))


@given(st.floats(200, 201), st.floats(-0.1, 0.1), st.sampled_from([1e-6, -1e-6]))
def test_an_edge_is_found_far_below_a_sample_whatever_the_offset(edge, offset_v, gain):
    (found,) = find(decay(edge, 600, 1000) + offset_v, 1000, Channel("pps", (0.0, gain), MICROVOLTS.clip_counts))
    assert (found.sample, found.fault) == (pytest.approx(edge, abs=2e-5), "")
    assert found.bounds_s[0] < 0 < found.bounds_s[1]


def test_an_edge_that_a_delta_sigma_filter_has_smeared_is_found():
    taps = signal.firwin(64 * 40 + 1, 0.49 / 40, window=("kaiser", 9))
    volts = signal.fftconvolve(decay(20_000.3 * 40, 35_000 * 40, 4e6), taps, "same")[::40]
    (found,) = find(volts, 1e5)
    assert (found.sample, found.fault) == (pytest.approx(20_000.3, abs=0.02), "")


def test_mains_hum_shows_in_the_uncertainty():
    hum = 0.005 * np.sin(2 * np.pi * 0.06 * np.arange(600))
    (found,) = find(decay(200.4, 600, 1000) + hum, 1000)
    assert abs(found.sample - 200.4) / 1000 < 3 * found.sigma_s < 100e-6


@pytest.mark.parametrize(
    ("volts", "cause"),
    [
        (np.repeat([0, 5, 0], 200), "V rms"),
        (np.eye(600)[300] * 5, "V"),
        (np.minimum(decay(200, 600, 1000) * 3, 10), "clips"),
    ],
)
def test_other_shapes_are_refused(volts, cause):
    (found,) = find(volts, 1000)
    assert cause in found.fault


@given(st.integers(1, 700))
def test_the_size_of_blocks_changes_no_bit(size):
    volts = decay(200.4, 1500, 1000) + decay(1200.5, 1500, 1000) + np.random.default_rng(0).normal(0, 1e-3, 1500)
    row, finder = np.rint(volts * 1e6).astype(np.int32), PulseFinder(PpsSettings(), MICROVOLTS, 1000)
    edges = [edge for at in range(0, 1500, size) for edge in finder.feed(at, row[at : at + size])]
    assert len(edges) == 2
    assert edges == PulseFinder(PpsSettings(), MICROVOLTS, 1000).feed(0, row)


def calibrate(world):
    for event in world.events():
        if isinstance(event, Armed):
            calibrator = PulseCalibrator(event.channels[1], event.rate_hz)
        elif isinstance(event, Block):
            calibrator.feed(event.first_sample, event.counts[1])
    return calibrator.result()


@pytest.mark.parametrize(("amplitude_v", "tau_s"), [(3.3, 0.047), (0.9, 0.02), (5.1, 0.1)])
def test_calibration_learns_the_decay_well_enough_to_keep_time(amplitude_v, tau_s):
    world = Scenario(1, 240, ppm=37.3, amplitude_v=amplitude_v, tau_s=tau_s, missing=0.05, false_per_s=0.05, block_s=1)
    result = calibrate(world)
    assert (result.amplitude_v, result.tau_s) == pytest.approx((amplitude_v, tau_s), rel=3e-4)
    later = Scenario(2, 30, amplitude_v=amplitude_v, tau_s=tau_s)
    pps = PpsSettings(amplitude_v=result.amplitude_v, tau_s=result.tau_s, uncertainty_s=result.uncertainty_s)
    error_s = errors_s(later, navigate(later.events(), pps=pps).between(10000, 30000)).mean()
    assert abs(error_s) < 3 * result.uncertainty_s < 15e-6


def test_calibration_owns_up_to_a_clock_that_hardly_slipped():
    result = calibrate(Scenario(duration_s=30, ppm=1))
    assert result.swept < 0.1
    assert abs(0.05 * np.log(result.amplitude_v / 5)) < 2 * result.uncertainty_s < 600e-6


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"missing": 1}, "0 pulses"), ({"amplitude_v": 15}, "clip"), ({"tau_s": 0.25}, "not a decay")],
)
def test_calibration_refuses_what_it_cannot_fit(settings, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(Scenario(**settings))
