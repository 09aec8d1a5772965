"""The arithmetic from one burst's counts to waveforms and picks, for the inputs as they were armed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rtdaq.arrays import Counts, Floats, Mask
from rtdaq.dsp import filters
from rtdaq.dsp.corner import Triangle, TriangleMeter
from rtdaq.dsp.gates import Weigher, gate, pick
from rtdaq.dsp.halves import Halves
from rtdaq.dsp.stacking import Stacker, polynomial_table
from rtdaq.events import Channel
from rtdaq.instruments.alltem import report_chain
from rtdaq.instruments.alltem.channels import AXES, RECEIVERS
from rtdaq.instruments.alltem.schedule import plan_picks
from rtdaq.instruments.alltem.section import AlltemSection
from rtdaq.instruments.alltem.settings import FilterSettings

CURRENT_ROW = len(RECEIVERS)
_STEADY_SHARE = 0.95
_TREND_TERMS = 6


@dataclass(slots=True)
class Stacked:
    """Rows are in the order of `SIGNALS`."""

    volts: Floats
    extremes: Counts
    current: Triangle  # In the monitor's volts.


@dataclass(slots=True)
class Waveforms:
    halves: Floats  # At the step where a background is subtracted, so what one is made of.
    whole: Floats  # As `volts`, with the background still in.
    volts: Floats
    values: Floats  # Three rows: picks, sums and gated.


class Chain:
    """The arrays that it returns are its own, and the next burst overwrites them."""

    def __init__(self, profile: AlltemSection, channels: Sequence[Channel], rate_hz: float) -> None:
        """`channels` are in the order of `SIGNALS`. Raises ValueError if the picks do not fit at this rate."""
        self._period = period = profile.schedule().period_samples
        self._monitor = channels[CURRENT_ROW]
        self._stacker = Stacker(polynomial_table([channel.scaling for channel in channels]), period)
        self._clip_counts = np.array([channel.clip_counts for channel in channels])
        self._lags = np.array([channel.delay_s - self._monitor.delay_s for channel in channels]) * rate_hz
        self._despike_samples = profile.filters.despike_samples
        self._meter = TriangleMeter(period)
        self._as_reported = profile.filters.chain == "report"
        self._gains = filter_gains(profile.filters, 2 * (period // 2) if self._as_reported else period, rate_hz)
        self._halves = lru_cache(maxsize=2 * len(AXES))(self._design_halves)

        times = plan_picks(profile.picks, profile.filters, period, rate_hz)
        samples = period // 2
        early, late = (pick(samples, at_s * rate_hz) for at_s in (times.early_s, times.late_s))
        early_gate, late_gate = (
            gate(samples, start_s * rate_hz, end_s * rate_hz)
            for start_s, end_s in (times.early_gate_s, times.late_gate_s)
        )
        self.weights = np.array([late - early, late + early, late_gate - early_gate])
        self._picker = Weigher(self.weights, len(channels))
        self._difference = np.empty((len(channels), samples))

        self._tail = slice(round(0.4 * samples), round(0.95 * samples))
        powers = np.vander(np.linspace(-1, 1, self._tail.stop - self._tail.start), _TREND_TERMS)
        self._trends = Weigher(np.linalg.qr(powers).Q.T.copy(), len(channels))

    def stack(self, counts: Counts) -> Stacked:
        volts, extremes = self._stacker.stack(counts)
        if self._despike_samples and not self._as_reported:
            filters.despike(volts[:CURRENT_ROW], self._despike_samples)
        return Stacked(volts, extremes, self._meter.measure(volts[CURRENT_ROW]))

    def waveforms(self, stacked: Stacked, corner_sample: float, background: Floats | None) -> Waveforms:
        if self._as_reported:
            halves = report_chain.split_halves(stacked.volts, corner_sample + self._lags)
            whole, volts = (
                report_chain.filtered(waves, self._gains, self._despike_samples)
                for waves in (halves, halves if background is None else halves - background)
            )
        else:
            halves = whole = self._halves(corner_sample).average(stacked.volts)
            volts = whole if background is None else np.subtract(whole, background, out=self._difference)
        return Waveforms(halves, whole, volts, self.values(volts))

    def values(self, volts: Floats) -> Floats:
        """Three rows: picks, sums and gated."""
        return self._picker.weigh(volts)

    def clipped(self, stacked: Stacked) -> Mask:
        lowest, highest = stacked.extremes.T
        clipped: Mask = (lowest <= self._clip_counts[:, 0]) | (highest >= self._clip_counts[:, 1])
        return clipped

    def current_is_steady(self, counts: Counts, stacked: Stacked) -> bool:
        """Whether every period of the burst had the same current."""
        lowest, highest = self._monitor.volts(stacked.extremes[CURRENT_ROW]).tolist()
        if stacked.current.peak >= 0.98 * abs(highest - lowest) / 2:
            return True
        periods = self._monitor.volts(counts[CURRENT_ROW]).reshape(-1, self._period)
        return stacked.current.peak >= _STEADY_SHARE * max(self._meter.measure(period).peak for period in periods)

    def noise(self, volts: Floats) -> Floats:
        """The standard deviation of a pick difference, from the scatter of the late waveform about a smooth curve.

        A target's decay is smooth by then, so this needs no stretch of quiet ground.
        """
        tail = np.ascontiguousarray(volts[:, self._tail])
        scatter = np.square(tail).sum(axis=1) - np.square(self._trends.weigh(tail)).sum(axis=0)
        noise: Floats = np.sqrt(np.maximum(scatter, 0) / (tail.shape[1] - _TREND_TERMS)) * math.sqrt(2)
        return noise

    def _design_halves(self, corner_sample: float) -> Halves:
        return Halves(self._period, self._gains, corner_sample + self._lags)


def filter_gains(settings: FilterSettings, period_samples: int, rate_hz: float) -> Floats:
    if settings.chain == "smooth":
        return filters.smoothing(period_samples, settings.smoothing_samples)
    stopped = filters.band_stop(period_samples, rate_hz, settings.band_stop_hz, settings.band_stop_order)
    return stopped * filters.low_pass(period_samples, rate_hz, settings.low_pass_hz, settings.low_pass_order)
