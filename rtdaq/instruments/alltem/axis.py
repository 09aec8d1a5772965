"""What is remembered of one drive axis from burst to burst."""

import math
from dataclasses import dataclass

import numpy as np

from rtdaq.arrays import Counts, Floats, Mask
from rtdaq.dsp.background import Background
from rtdaq.dsp.corner import corner_offset
from rtdaq.dsp.phase_lock import PhaseLock
from rtdaq.instruments.alltem.chain import CURRENT_ROW, Chain, Waveforms
from rtdaq.instruments.alltem.channels import AXES, COMBINATIONS, SIGNALS
from rtdaq.instruments.alltem.section import AlltemSection

NO_CURRENT_SHARE = 0.05
_BACKGROUND_CURRENT_TOLERANCE = 0.05


@dataclass(frozen=True, slots=True)
class Reading:
    """One burst. Arrays have a row, or a value, for each combination; all are in volts."""

    axis: str
    combinations: tuple[str, ...]
    volts: Floats
    whole: Floats  # With the background still in.
    interval_s: float
    picks: Floats
    sums: Floats
    gated: Floats
    noise: Floats
    current_a: float
    clipped: tuple[str, ...]
    dead: tuple[str, ...]
    flags: tuple[str, ...]
    clipping: tuple[str, ...] = ()  # Those of `clipped` that did so in this burst.


class Axis:
    def __init__(self, name: str, profile: AlltemSection) -> None:
        schedule, drift_time_s = profile.schedule(), profile.background.drift_time_s
        cycle_s = len(AXES) * schedule.slot_samples / profile.daq.rate_hz
        self.name = name
        self.lock = PhaseLock(schedule.period_samples)
        self.background = Background(
            profile.background.bursts, -math.expm1(-cycle_s / drift_time_s) if drift_time_s else 0.0
        )
        self.latest: Reading | None = None
        self.current_a: float | None = None
        self._profile = profile
        self._corner_offset: float | None = None  # The ramps' shape belongs to the coil, so it is measured only once.
        self._combinations = tuple(COMBINATIONS[name])
        self._rows = np.array([SIGNALS.index(receiver) for receiver in COMBINATIONS[name].values()])
        self._taking_at_a: float | None = None
        self._clipped_while_taking = np.zeros(len(SIGNALS), np.bool_)
        self._clipped_in_background = np.zeros(len(SIGNALS), np.bool_)

    def read(self, chain: Chain, counts: Counts, rate_hz: float) -> Reading | None:
        """The burst's reading, or None if no current flowed."""
        stacked = chain.stack(counts)
        current_a = stacked.current.peak / self._profile.transmitter.monitor_v_per_a
        if current_a < NO_CURRENT_SHARE * self._profile.transmitter.current_a:
            self.interrupt()
            self.current_a = current_a
            return None

        was_slipping, limit_samples = self.lock.slipping, self._profile.slip_limit_s * rate_hz
        steady = chain.current_is_steady(counts, stacked)
        if steady:
            if self._corner_offset is None:
                self._corner_offset = corner_offset(stacked.volts[CURRENT_ROW], stacked.current.trough_sample)
            corner = self.lock.update(stacked.current.trough_sample + self._corner_offset, limit_samples)
        else:  # A period that was cut short pulls the fundamental aside, and must not move the lock.
            corner = stacked.current.trough_sample if self.lock.zero_sample is None else self.lock.zero_sample
        waves = chain.waveforms(stacked, corner, self.background.value)

        clipping = chain.clipped(stacked)
        clipped = self._named(clipping | self._clipped_in_background)
        dead = self._named((stacked.extremes[:, 0] == stacked.extremes[:, 1]) & ~clipping)
        conditions = {
            "no_background": self.background.taking and self.background.value is None,
            "taking_background": self.background.taking,
            "phase_slip": self.lock.slipping,
            "unsteady_current": not steady,
            "clipped_current": clipping[CURRENT_ROW],
            "clipped": clipped,
            "dead_channel": dead,
        }
        flags = tuple(flag for flag, holds in conditions.items() if holds)

        # A slip smears the burst that it falls in. Later ones are aligned anew, and are fit for a background.
        if not steady or (self.lock.slipping and not was_slipping):
            self.background.hold()
        elif self.background.taking:
            self._take_background(waves.halves, current_a, clipping)
        elif flags or self._shows_target(waves):
            self.background.hold()
        else:
            self.background.follow(waves.halves)

        picks, sums, gated = waves.values[:, self._rows]
        self.current_a = current_a
        self.latest = Reading(
            axis=self.name,
            combinations=self._combinations,
            volts=waves.volts[self._rows],
            whole=waves.whole[self._rows],
            interval_s=1 / rate_hz,
            picks=picks,
            sums=sums,
            gated=gated,
            noise=chain.noise(waves.volts)[self._rows],
            current_a=current_a,
            clipped=clipped,
            dead=dead,
            flags=flags,
            clipping=self._named(clipping) if clipped else (),
        )
        return self.latest

    def retake_background(self) -> None:
        self.background.retake()
        self._taking_at_a = None
        self._clipped_while_taking[:] = False

    def interrupt(self) -> None:
        """Readings have stopped, so the last one no longer describes the present."""
        self.latest = self.current_a = None
        self.background.hold()

    def _take_background(self, halves: Floats, current_a: float, clipping: Mask) -> None:
        if self._taking_at_a is None or abs(current_a / self._taking_at_a - 1) > _BACKGROUND_CURRENT_TOLERANCE:
            self.retake_background()  # The amplifier is still coming up.
            self._taking_at_a = current_a
        self.background.take(halves)
        self._clipped_while_taking |= clipping
        if not self.background.taking:
            self._clipped_in_background = self._clipped_while_taking.copy()

    def _shows_target(self, waves: Waveforms) -> bool:
        return bool(np.abs(waves.values[2, self._rows]).max() > self._profile.background.drift_limit_v)

    def _named(self, signals: Mask) -> tuple[str, ...]:
        return tuple(name for name, marked in zip(self._combinations, signals[self._rows], strict=True) if marked)
