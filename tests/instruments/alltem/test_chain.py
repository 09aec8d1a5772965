"""What the chain passes and what it rejects."""

import numpy as np
import pytest
from scipy import ndimage, signal

from harness.chain_trials import advantage_db, default_noise, over_target
from rtdaq.bench.alltem import versions
from tests.instruments.alltem.signals import (
    CORNER,
    PERIOD,
    RATE_HZ,
    Run,
    armed,
    counts,
    cycles,
    read,
    square,
    target,
    triangle,
)

REPORT = {"chain": "report"}
REPORT_SECTIONS = np.vstack(
    [
        signal.butter(2, [3300, 5300], "bandstop", fs=RATE_HZ, output="sos"),
        signal.butter(8, 15_000, fs=RATE_HZ, output="sos"),
    ]
)


def periodic_filtfilt(wave):
    return signal.sosfiltfilt(REPORT_SECTIONS, np.tile(wave, 3))[len(wave) : 2 * len(wave)]


@pytest.mark.parametrize("corner", [0.0, 236.0, 236.37, 1110.7])
@pytest.mark.parametrize("bessel", ["magnitude", "phase"])
@pytest.mark.parametrize("rounding", [None, "centred", "causal"])
def test_square_waves_are_down_60_db_however_the_current_is_shaped(corner, bessel, rounding):
    receivers = square(corner, rounding=rounding, bessel=bessel)
    for path in ((None, None), (rounding, None), (rounding, bessel)):
        reading = read(cycles(1, receivers, 8 * triangle(corner, PERIOD, *path)))
        assert np.abs([reading.picks, reading.gated]).max() < 1e-3
        np.testing.assert_allclose(reading.sums, 2, rtol=1e-3)


def test_a_square_wave_with_no_low_pass_at_all_is_down_60_db():
    receivers = np.where((np.arange(PERIOD) - 236) % PERIOD < PERIOD / 2, 1.0, -1.0)
    reading = read(cycles(1, receivers, 8 * triangle(236.0)))
    assert np.abs([reading.picks, reading.gated]).max() < 1e-3


@pytest.mark.parametrize("period", [1333, 800])
def test_square_waves_are_down_60_db_at_the_periods_for_50_hz(period):
    volts = cycles(1, square(236.3, period), 8 * triangle(236.3, period), period)
    reading = read(volts, mains_hz=50, period_samples=period, stack_periods=5 if period == 800 else 9)
    assert reading.volts.shape == (6, period // 2)
    assert np.abs([reading.picks, reading.gated]).max() < 1e-3


def test_the_reports_filters_ring_and_pass_a_percent_or_more_of_a_square_wave():
    # Time zero is rounded to a sample, so the share depends on where in the ringing that puts the pick.
    corners = (236.0, 236.25, 236.45, 236.55, 236.75)
    leaks = [abs(read(cycles(1, square(at), 8 * triangle(at)), filters=REPORT).picks[0]) for at in corners]
    assert 0.01 < max(leaks) < 0.1


@pytest.mark.parametrize("tau_s", [0.5e-3, 1e-3, 2e-3])
def test_a_target_reads_as_its_analytic_decay(tau_s):
    amplitude = 2 / (1 + np.exp(-PERIOD / 2 / RATE_HZ / tau_s))
    s = -1 / tau_s * 1.3616541 / (2 * np.pi * 6800)
    amplitude *= 3 / (s**2 + 3 * s + 3)  # The Bessel filter's gain for this decay.
    early, late = amplitude * np.exp(-np.array([275e-6, 5095e-6]) / tau_s)
    early_gate, late_gate = (
        amplitude * np.exp(-np.linspace(*gate_s, 10_000) / tau_s).mean()
        for gate_s in ((275e-6, 740e-6), (2944e-6, 5277e-6))
    )
    reading = read(cycles(1, target(tau_s)))
    np.testing.assert_allclose(reading.picks, late - early, rtol=0.003)
    np.testing.assert_allclose(reading.sums, late + early, rtol=0.003)
    np.testing.assert_allclose(reading.gated, late_gate - early_gate, rtol=0.003)


@pytest.mark.parametrize(
    ("mains_hz", "period", "hz"),
    [(60, 1111, hz) for hz in (60, 60.03, 180, 2 * RATE_HZ / 1111, 300)]
    + [(50, 1333, hz) for hz in (50, 49.98, 150, 2 * RATE_HZ / 1333, 250)],
)
def test_mains_and_the_synchronous_line_are_down_50_db(mains_hz, period, hz):
    volts = cycles(1, period=period)
    volts[:-1] = np.sin(2 * np.pi * hz * np.arange(volts.shape[1]) / RATE_HZ + np.arange(7)[:, None])
    reading = read(volts, mains_hz=mains_hz)
    assert max(np.abs(values).max() for values in (reading.volts, reading.picks, reading.gated)) < 10 ** (-50 / 20)


def test_vlf_stations_are_down_20_db_even_on_a_harmonic():
    assert np.abs(read(cycles(1, np.sin(2 * np.pi * 223 * np.arange(PERIOD) / PERIOD))).volts).max() < 0.1


@pytest.mark.parametrize("despike", [0, 5])
def test_the_report_chain_is_the_reports_steps_in_its_order(despike):
    background, item = 3 * square(236.0), target(1e-3, 236.0) + np.random.default_rng(0).normal(0, 0.1, PERIOD)
    rolled = np.roll(item, -236)
    half = (rolled[:555] - rolled[555:1110]) / 2
    expected = periodic_filtfilt(ndimage.median_filter(np.r_[half, -half], despike or 1, mode="wrap"))[:555]
    volts = np.hstack([cycles(1, wave, 8 * triangle(236.0)) for wave in (background, background + item)])
    run = Run(filters={**REPORT, "despike_samples": despike}, background={"bursts": 1})
    reading = run.feed(volts).readings[-1]
    np.testing.assert_allclose(reading.volts[0], expected, atol=1e-5)
    assert reading.picks[0] == pytest.approx(expected[509:511].mean() - expected[27:29].mean(), abs=1e-5)


def test_filtering_a_half_period_alone_would_err_at_the_early_pick():
    wave = square(0.0)
    half = (wave[:555] - wave[555:1110]) / 2
    ours = read(cycles(1, wave, 8 * triangle(0.0)), filters=REPORT).volts[0]
    assert np.abs(ours - periodic_filtfilt(np.r_[half, -half])[:555]).max() < 1e-4
    assert np.abs(ours - signal.sosfiltfilt(REPORT_SECTIONS, half))[25:31].max() > 0.03


def test_despiking_removes_a_spike_and_keeps_the_edge():
    volts = cycles(1, square())
    clean = read(volts).volts
    volts[:-1, 5 * PERIOD + 1000 : 5 * PERIOD + 1002] += 5
    assert np.abs(read(volts).volts - clean).max() > 0.1
    assert np.abs(read(volts, filters={"despike_samples": 5}).volts - clean).max() < 0.003


def test_each_channels_own_delay_is_taken_out():
    lags = {"E": 39.0, "F": 63.4, "G": -0.6, "current": 12.25}
    volts = cycles(1, square(), 8 * triangle(CORNER + lags["current"]))
    volts[:3] = np.tile([square(CORNER + lags[name]) for name in "EFG"], 36)
    run = Run(armed(delays_s={name: lag / RATE_HZ for name, lag in lags.items()})).feed(volts)
    np.testing.assert_allclose(run.readings[0].volts, read(cycles(1, square())).volts, atol=1e-4)
    assert run.stage.health()["corner_s"]["X"] == pytest.approx(CORNER / RATE_HZ)


def test_the_noise_figure_is_the_scatter_of_picks_even_over_a_large_target():
    volts = cycles(6, 2 * target(2e-3) + square())
    volts[:-1] += np.random.default_rng(0).normal(0, 2e-3, volts[:-1].shape)
    readings = Run(background={"bursts": 0}).feed(volts).readings
    picks, noise = (np.concatenate([getattr(reading, name) for reading in readings]) for name in ("picks", "noise"))
    assert noise.mean() == pytest.approx(picks.std(), rel=0.2)


def test_gates_beat_the_reports_picks_by_3_db_on_the_simulators_noise():
    noise = default_noise(4, seed=1)
    for tau_s in (0.5e-3, 2e-3):
        assert advantage_db(noise, over_target(tau_s), "gated") > 3


def test_the_benchmarks_baselines_give_the_chains_outputs():
    volts = cycles(1, target(1e-3))[:, : 9 * PERIOD]
    ours, baselines = versions(counts(volts) >> 8)
    for baseline in baselines.values():
        for expected, found in zip(baseline(), ours(), strict=True):
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5)
