"""The kinds of transmitter: for each, how it is heard and how it is followed."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.dsp.amplitudes import LEAST_SNR, Amplitudes, Tape
from rtdaq.dsp.lock_in import LockIn, Wave
from rtdaq.dsp.lone_pulses import LonePulses
from rtdaq.instruments.locator.section import LocatorSection
from rtdaq.instruments.locator.settings import SourceSettings
from rtdaq.tracking.beacon.coils import cube, flat_loop
from rtdaq.tracking.beacon.follower import Follower, MomentMode, Solution, Transmitter

_CORNERS = {"em63": flat_loop(1.0, 1.0), "em61": flat_loop(1.0, 0.5), "cube": cube(1.0)}
_MOMENTS_AM2 = {"em63": 440.0, "em61": 150.0, "cube": 63 * 8.0}
# The cube's frequency is 1.5 times the mains', to the nearest sample of 100 kS/s.
_FREQUENCIES_HZ = {"em61": (75.0,), "cube": (1e5 / 1111, 1e5 / 1333)}
_EM61_PERIODS = 9
_BAFFLED_GAP_S = 2.0


def transmitter_of(kind: str, settings: SourceSettings) -> Transmitter:
    usual: MomentMode = "known" if kind == "cube" else "tracked"  # The cube's amplifier regulates its current.
    mode = usual if settings.moment == "auto" else settings.moment
    flicker = settings.flicker if kind == "em63" else 0.0
    return Transmitter(_CORNERS[kind], settings.moment_am2 or _MOMENTS_AM2[kind], mode, flicker)


def waves_of(settings: SourceSettings) -> list[tuple[str, Wave | None]]:
    """Each kind to listen for, with its wave if it is periodic."""
    waves: list[tuple[str, Wave | None]] = [("em63", None)]
    for kind, usual_hz in _FREQUENCIES_HZ.items():
        for hz in (settings.frequency_hz,) if settings.frequency_hz else usual_hz:
            wave = Wave("triangle", hz, settings.slot_periods, 3) if kind == "cube" else Wave("em61", hz, _EM61_PERIODS)
            waves.append((kind, wave))
    return [(kind, wave) for kind, wave in waves if settings.kind in ("auto", kind)]


class Source:
    """The tape's rows are the sensors, and last the reference."""

    def __init__(self, kind: str, wave: Wave | None, profile: LocatorSection, rate_hz: float, skews: Floats) -> None:
        self.kind, self._rate_hz = kind, rate_hz
        self.finder: LonePulses | LockIn
        if wave:
            self.finder = LockIn(wave, rate_hz, skews, profile.heads.low_pass_hz)
        else:
            self.finder = LonePulses(rate_hz, skews, report_filter=profile.source.extraction == "report")
        sensors = [station.sensors(profile.heads) for station in profile.calibrations()]
        positions, directions = (np.concatenate(column) for column in zip(*sensors, strict=True))
        transmitter = transmitter_of(kind, profile.source)
        self.follower = Follower(positions, directions, transmitter, rate_hz)
        self.heard: Amplitudes | None = None
        self.strength = 1.0  # The moment by the reference, over the one that the follower works with.
        self.referenced = False
        self.baffled_since = self.baffled_until = -math.inf  # The latest run of amplitudes that no position fitted.
        self._nominal_nt = 0.0  # What the reference reads of that moment.
        if per_v := profile.source.reference_am2_per_v:
            self._nominal_nt = transmitter.moment_am2 / per_v * profile.heads.nt_per_v

    def solutions(self, tape: Tape, *, last: bool) -> Iterator[Solution]:
        for amplitudes in self.finder.scan(tape, last=last):
            self.heard = amplitudes
            reference_nt, noise_nt = abs(float(amplitudes.values[-1])), float(amplitudes.noise[-1])
            self.referenced = self.kind != "cube" and reference_nt > 10 * LEAST_SNR * noise_nt
            if self.referenced:
                self._nominal_nt = self._nominal_nt or reference_nt
                self.strength = reference_nt / self._nominal_nt
            values, noise = amplitudes.values[:-1] / self.strength, amplitudes.noise[:-1] / self.strength
            if np.nansum(np.square(values / noise)) < LEAST_SNR**2:
                continue  # Only the reference hears it.
            flicker = noise_nt / reference_nt if self.referenced else None
            if solution := self.follower.add(replace(amplitudes, values=values, noise=noise), flicker):
                yield solution
            elif self.follower.baffled:
                if amplitudes.sample - self.baffled_until > _BAFFLED_GAP_S * self._rate_hz:
                    self.baffled_since = amplitudes.sample
                self.baffled_until = amplitudes.sample
                if isinstance(self.finder, LockIn):
                    self.finder.drop()
