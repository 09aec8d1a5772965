"""From blocks of counts to readings: framing, the turn-off, the background, and what is wrong with each."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtdaq.arrays import Floats, Mask
from rtdaq.dsp.background import Background
from rtdaq.dsp.phase_lock import PhaseLock
from rtdaq.dsp.stacking import Burst, BurstCutter
from rtdaq.errors import InputError
from rtdaq.events import Armed, Block
from rtdaq.instruments.emtg.ambient import split_noise
from rtdaq.instruments.emtg.array import Array, Tensor
from rtdaq.instruments.emtg.chain import CURRENT_ROW, Chain
from rtdaq.instruments.emtg.layout import RECEIVERS, SIGNALS
from rtdaq.instruments.emtg.section import EmtgSection
from rtdaq.instruments.watch import Switches

NO_CURRENT_SHARE = 0.05
_LATE_SHARE = 0.1
_NOISE_MARGIN = 4  # The threshold must be this many times the magnitude that noise gives.


class Faults(NamedTuple):
    clipped_until_s: Floats
    dead: Mask

    def joined(self, other: "Faults") -> "Faults":
        return Faults(np.maximum(self.clipped_until_s, other.clipped_until_s), self.dead | other.dead)


NO_FAULTS = Faults(np.zeros(len(RECEIVERS)), np.zeros(len(RECEIVERS), np.bool_))


@dataclass(frozen=True, slots=True)
class Whole:
    """One stack with the background still in."""

    volts: Floats  # As `Gated.volts`.
    scatter_v: Floats
    faults: Faults
    spans_s: Floats  # `Schedule.target_spans_s`.
    times_s: Floats
    current_a: float
    fall_s: float
    taking: bool
    slipping: bool

    @property
    def per_ampere(self) -> Floats:
        return self.volts / self.current_a

    @property
    def columns_v(self) -> Floats:
        return self.volts[:, 1 : 1 + len(self.spans_s)]


@dataclass(frozen=True, slots=True)
class Reading:
    """One stack. Arrays have a row, or a value, for each receiver."""

    whole: Whole
    volts: Floats  # The mean in the main gate.
    columns_v: Floats  # The means in the gates of `Schedule.target_spans_s`.
    decay_v: Floats
    times_s: Floats
    fields_nt: Floats  # The secondary field that dies away within the main gate.
    locating_nt: Floats  # That of the widest gate that did not clip, scaled to have the same noise.
    tensor: Tensor | None
    current_a: float
    fall_s: float
    hum_v: Floats
    noise_v: Floats
    own_noise_nt: float  # Of each receiver, apart from...
    common_noise_nt: float  # ...the noise that is the same at every cube.
    clipped: Mask  # In the main gate or later.
    dead: Mask
    clipped_until_s: Floats
    flags: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Stack:
    sample: float  # The middle of its main gates.
    reading: Reading | None
    trouble: str | None = None  # Why there is no reading: `off`, `no_current` or `unsteady_current`.


class FrontEnd:
    def __init__(self, profile: EmtgSection, array: Array) -> None:
        self._profile, self._array = profile, array
        self._schedule = schedule = profile.schedule()
        drift_time_s, stack_s = profile.background.drift_time_s, schedule.stack_samples / profile.daq.rate_hz
        # It is kept for one ampere, so that it holds while a battery runs down.
        self.background = Background(
            profile.background.readings, -math.expm1(-stack_s / drift_time_s) if drift_time_s else 0.0
        )
        self.lock = PhaseLock(schedule.frame_samples)
        self.switches = Switches()
        self.rate_hz = profile.daq.rate_hz
        self.current_a: float | None = None
        self._chain: Chain | None = None
        self._while_taking = self._in_background = NO_FAULTS

    def arm(self, armed: Armed) -> None:
        self._chain, name = None, self._profile.name
        names = [channel.name for channel in armed.channels]
        if missing := [signal for signal in SIGNALS if signal not in names]:
            raise InputError(f"{name} cannot run without the inputs {', '.join(missing)}")
        self._rows = [names.index(signal) for signal in SIGNALS]
        channels = [armed.channels[row] for row in self._rows]
        try:
            self._chain = Chain(self._profile, channels, armed.rate_hz)
        except ValueError as error:
            raise InputError(f"{name} was sampled at {armed.rate_hz:.7g} Hz, where {error}") from None
        self.rate_hz, monitor_delay_s = armed.rate_hz, channels[CURRENT_ROW].delay_s
        self._monitor_delay_samples = monitor_delay_s * armed.rate_hz
        delay = round((monitor_delay_s + armed.drive_delay_s) * armed.rate_hz)
        self._frame_from(armed.first_sample + self._schedule.lead_samples + delay)
        self.lock.release()
        self.interrupt()

    def interrupt(self) -> None:
        if self._chain:
            self._cutter.interrupt()
        self.background.hold()
        self.current_a = None

    def retake_background(self) -> None:
        self.background.retake()
        self._while_taking = NO_FAULTS

    def feed(self, block: Block) -> Iterator[Stack]:
        cutter = None
        # A stack that moves the frames leaves the rest of the block to the new ones.
        while self._chain and cutter is not self._cutter:
            cutter = self._cutter
            for burst in cutter.cut(block.first_sample, block.counts):
                yield self._read(self._chain, burst)
                if cutter is not self._cutter:
                    break

    def _frame_from(self, origin_sample: int) -> None:
        self._origin = origin_sample
        self._cutter = BurstCutter(self._rows, origin_sample, 0, self._schedule.stack_samples)

    def _read(self, chain: Chain, burst: Burst) -> Stack:
        schedule, transmitter = self._schedule, self._profile.transmitter
        end_sample = burst.first_sample + schedule.stack_samples
        middle = burst.first_sample + (schedule.pulses - 1) / 2 * schedule.frame_samples - self._monitor_delay_samples
        middle += sum(self._profile.gating.main_s) / 2 * self.rate_hz

        def without_reading(trouble: str, current_a: float | None) -> Stack:
            self.background.hold()
            self.current_a = current_a
            return Stack(middle + schedule.turn_off_sample, None, trouble)

        if not self.switches.driven(burst.first_sample - schedule.frame_samples, end_sample):
            return without_reading("off", None)
        stacked = chain.stack(burst.counts)
        turn_off, peak_a = stacked.turn_off, stacked.peak_v / transmitter.monitor_v_per_a
        if peak_a < NO_CURRENT_SHARE * transmitter.current_a:
            return without_reading("no_current", peak_a)
        if turn_off and not chain.in_place(turn_off):
            # Imported data begins at any phase, and a slip can move it anywhere.
            self._frame_from(end_sample + round(turn_off.sample - schedule.turn_off_sample) % schedule.frame_samples)
        if turn_off is None or not stacked.steady:
            return without_reading("unsteady_current", peak_a)

        # The lock counts from sample 0, so that it sees a slip whatever the frames have done.
        start = self._origin % schedule.frame_samples
        locked = self.lock.update(start + turn_off.sample, self._profile.pulses.slip_limit_s * self.rate_hz)
        zero_sample = (locked - start) % schedule.frame_samples
        self.current_a = abs(turn_off.level) / transmitter.monitor_v_per_a
        gated = chain.gates(burst.counts, stacked, zero_sample)
        whole = Whole(
            gated.volts,
            gated.scatter_v,
            Faults(gated.clipped_until_s, gated.dead),
            chain.target_spans_s,
            chain.times_s,
            self.current_a,
            turn_off.fall_samples / self.rate_hz,
            self.background.taking,
            self.lock.slipping,
        )
        reading = self.subtract(whole, gated.hum_v, self.background.value, self._in_background)
        self._update_background(reading)
        return Stack(middle + zero_sample, reading)

    def subtract(self, whole: Whole, hum_v: Floats, background: Floats | None, in_background: Faults) -> Reading:
        """Against this background, which is for one ampere. It depends on no state."""
        profile, dead = self._profile, whole.faults.dead
        volts = whole.volts if background is None else whole.volts - whole.current_a * background
        main_v, columns_v, decay_v = np.split(volts, [1, 1 + len(whole.spans_s)], axis=1)
        (start_s, end_s), nt_per_v = profile.gating.main_s, profile.nt_per_v()
        clipped_until_s = whole.faults.joined(in_background).clipped_until_s * ~dead
        clipped = clipped_until_s > start_s
        fields_nt = locating_nt = -nt_per_v * main_v[:, 0]
        wide_start_s, wide_end_s = whole.spans_s[0]
        if not (clipped_until_s[~clipped] > wide_start_s).any():
            locating_nt = -nt_per_v * math.sqrt((wide_end_s - wide_start_s) / (end_s - start_s)) * columns_v[:, 0]
        late_v = decay_v[:, whole.times_s >= (1 - _LATE_SHARE) * whole.times_s[-1]].mean(axis=1)
        own_v, common_v = split_noise(whole.scatter_v, late_v, ~(dead | clipped))
        # Five differences, each of two receivers, make up the magnitude.
        magnitude_noise = math.sqrt(10) * own_v * nt_per_v / profile.coils.baseline_m
        conditions = {
            "no_background": whole.taking and background is None,
            "taking_background": whole.taking,
            "partial_background": (in_background.dead & ~dead).any(),
            "phase_slip": whole.slipping,
            "slow_turn_off": whole.fall_s > 1.5 * profile.gating.first_s,
            "clipped": clipped.any(),
            "early_clipping": clipped_until_s.any() and not clipped.any(),
            "dead_channel": dead.any(),
            "noisy": _NOISE_MARGIN * magnitude_noise > profile.targets.threshold_nt_per_m,
        }
        return Reading(
            whole=whole,
            volts=main_v[:, 0],
            columns_v=columns_v,
            decay_v=decay_v,
            times_s=whole.times_s,
            fields_nt=fields_nt,
            locating_nt=locating_nt,
            tensor=self._array.tensor(fields_nt, dead),
            current_a=whole.current_a,
            fall_s=whole.fall_s,
            hum_v=hum_v,
            noise_v=np.sqrt(np.square(whole.scatter_v).mean(axis=1)),
            own_noise_nt=own_v * nt_per_v,
            common_noise_nt=common_v * nt_per_v,
            clipped=clipped,
            dead=dead,
            clipped_until_s=clipped_until_s,
            flags=tuple(flag for flag, holds in conditions.items() if holds),
        )

    def follow_drift(self, background: Background, reading: Reading) -> None:
        limit = self._profile.targets.threshold_nt_per_m / 2
        if reading.flags or reading.tensor is None or reading.tensor.magnitude > limit:
            background.hold()
        else:
            background.follow(reading.whole.per_ampere)

    def _update_background(self, reading: Reading) -> None:
        if not self.background.taking:
            self.follow_drift(self.background, reading)
            return
        self.background.take(reading.whole.per_ampere)
        self._while_taking = self._while_taking.joined(reading.whole.faults)
        if not self.background.taking:
            self._in_background = self._while_taking
