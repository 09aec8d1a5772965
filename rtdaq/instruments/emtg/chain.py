"""The arithmetic from one stack's counts to its gates, for the inputs as they were armed."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rtdaq.arrays import Counts, Floats, Integers, Mask
from rtdaq.dsp.gates import Weigher, gate
from rtdaq.dsp.pulses import TurnOff, find_turn_off, stack_weights
from rtdaq.dsp.stacking import Stacker, polynomial_table
from rtdaq.events import Channel
from rtdaq.instruments.emtg.layout import RECEIVERS
from rtdaq.instruments.emtg.section import EmtgSection

CURRENT_ROW = len(RECEIVERS)
_LEVEL_TOLERANCE = 0.05
_TAIL_BINS = 48
_TREND_TERMS = 8


@dataclass(frozen=True, slots=True)
class Stacked:
    """Volts are signed as after a positive pulse."""

    volts: Floats  # Receiver × sample of a frame.
    unsigned_v: Floats  # The same with no signs: what repeats with every pulse, as mains does.
    turn_off: TurnOff | None
    peak_v: float  # Of the `current` input, whatever its shape.
    steady: bool  # Every pulse had the same current, and ended at the same time.


@dataclass(frozen=True, slots=True)
class Gated:
    volts: Floats  # Receiver × (the main gate, those of `Schedule.target_spans_s`, then the decay's).
    # Receiver × independent samples of the noise that the main gate has. They come from the late decay's scatter
    # about a smooth curve, so they need no stretch of quiet ground.
    scatter_v: Floats
    hum_v: Floats  # Receiver × sample, of `Stacked.unsigned_v` after the main gate.
    clipped_until_s: Floats  # For each receiver: its last clipped sample from the first gate on, or 0.
    dead: Mask  # Receivers whose counts stood still for a whole pause.


class Chain:
    def __init__(self, profile: EmtgSection, channels: Sequence[Channel], rate_hz: float) -> None:
        """`channels` are in the order of `SIGNALS`. Raises ValueError if the gates do not fit at this rate."""
        self._schedule = schedule = profile.schedule()
        self._rate_hz = rate_hz
        table = polynomial_table([channel.scaling for channel in channels])
        table[:CURRENT_ROW] /= np.array(profile.coils.gains or [1.0])[:, None]
        self._scaler = Stacker(table, schedule.stack_samples)
        self._weights = stack_weights(schedule.pulses)
        self._clip_counts = np.array([channel.clip_counts for channel in channels[:CURRENT_ROW]])
        self._lags = np.array([each.delay_s - channels[CURRENT_ROW].delay_s for each in channels[:CURRENT_ROW]])
        self._lags *= rate_hz

        edges_s = schedule.gate_edges_s(profile.gating, rate_hz)
        self.times_s = (edges_s[:-1] + edges_s[1:]) / 2
        self.target_spans_s = schedule.target_spans_s(profile.gating, rate_hz)
        self._first_sample = profile.gating.first_s * rate_hz
        self._spans = rate_hz * np.array([profile.gating.main_s, *self.target_spans_s, *pairwise(edges_s)])
        self._tail = np.linspace(0.4, 1, _TAIL_BINS + 1) * schedule.pause_samples
        powers = np.vander(np.linspace(-1, 1, _TAIL_BINS), _TREND_TERMS)
        self._unsmooth = np.linalg.qr(powers, "complete").Q[:, _TREND_TERMS:]
        self._zero_sample: float | None = None
        self._weighers: list[tuple[Integers, Weigher]] = []

    def stack(self, counts: Counts) -> Stacked:
        volts, _ = self._scaler.stack(counts)
        frames = volts.reshape(len(volts), self._schedule.pulses, -1)
        stacked = np.einsum("p,cps->cs", self._weights, frames)
        turn_off = find_turn_off(stacked[CURRENT_ROW], self._schedule.edge_samples)
        return Stacked(
            stacked[:CURRENT_ROW] * (-1 if turn_off and turn_off.level < 0 else 1),
            np.einsum("p,cps->cs", np.abs(self._weights), frames[:CURRENT_ROW]),
            turn_off,
            float(np.abs(stacked[CURRENT_ROW]).max()),
            turn_off is not None and self._steady(frames[CURRENT_ROW], turn_off),
        )

    def in_place(self, turn_off: TurnOff) -> bool:
        """Whether the frame holds the whole turn-off and the pause after it."""
        return abs(turn_off.sample - self._schedule.turn_off_sample) < self._schedule.frame_samples / 8

    def gates(self, counts: Counts, stacked: Stacked, zero_sample: float) -> Gated:
        if zero_sample != self._zero_sample:
            self._design(zero_sample)
        values = np.empty((CURRENT_ROW, len(self._spans) + _TAIL_BINS))
        for rows, weigher in self._weighers:
            values[rows] = weigher.weigh(stacked.volts[rows]).T
        scatter_v = np.einsum("cb,bk->ck", values[:, -_TAIL_BINS:], self._unsmooth)
        hum_v = stacked.unsigned_v[:, round(zero_sample + self._spans[0, 1]) : round(zero_sample + self._tail[-1])]
        return Gated(values[:, :-_TAIL_BINS], scatter_v, hum_v, *self._faults(counts, zero_sample))

    def _steady(self, frames: Floats, turn_off: TurnOff) -> bool:
        if not self.in_place(turn_off):
            return False
        at, reach = round(turn_off.sample), self._schedule.edge_samples
        pause = frames[:, at + reach : at + round(self._schedule.pause_samples)]
        offsets = pause.mean(axis=1, keepdims=True)
        shares = (frames[:, at - 2 * reach : at + reach] - offsets) * np.sign(self._weights)[:, None] / turn_off.level
        levels = shares[:, :reach].mean(axis=1)
        if np.abs(levels - 1).max() > _LEVEL_TOLERANCE or np.ptp(pause) > 2 * _LEVEL_TOLERANCE * abs(turn_off.level):
            return False
        # A pulse that ends late puts the primary field, a million times the signal, into the gates.
        return bool(np.ptp(shares.sum(axis=1) / levels) < self._first_sample / 4)

    def _design(self, zero_sample: float) -> None:
        self._zero_sample, self._weighers = zero_sample, []
        samples = self._schedule.frame_samples
        for lag in np.unique(self._lags).tolist():
            gates, bins = (
                np.array([gate(samples, *(zero_sample + lag + span)) for span in spans])
                for spans in (self._spans, np.array(list(pairwise(self._tail))))
            )
            bins *= np.linalg.norm(gates[0]) / np.linalg.norm(bins, axis=1, keepdims=True)
            rows = np.flatnonzero(self._lags == lag)
            self._weighers.append((rows, Weigher(np.concatenate([gates, bins]), len(rows))))

    def _faults(self, counts: Counts, zero_sample: float) -> tuple[Floats, Mask]:
        """The primary field clips the receivers at every turn-off, which does no harm before the first gate."""
        until_s, stuck = np.zeros(CURRENT_ROW), np.zeros(CURRENT_ROW, np.bool_)
        for row, (lag, (lowest, highest)) in enumerate(zip(self._lags, self._clip_counts, strict=True)):
            zero = zero_sample + lag
            first = int(zero + self._first_sample)
            pauses = counts[row].reshape(self._schedule.pulses, -1)[:, first : int(zero + self._tail[-1]) + 2]
            least, most = pauses.min(axis=1), pauses.max(axis=1)
            if least.min() <= lowest or most.max() >= highest:
                last = first + np.flatnonzero(((pauses <= lowest) | (pauses >= highest)).any(axis=0))[-1]
                until_s[row] = (last + 1 - zero) / self._rate_hz
            else:
                stuck[row] = (least == most).any()
        return until_s, stuck
