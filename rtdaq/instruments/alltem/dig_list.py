"""From placed bursts to `target` messages."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.dsp.gates import Weigher
from rtdaq.instruments.alltem.axis import Reading
from rtdaq.instruments.alltem.channels import AXES, COMBINATIONS
from rtdaq.instruments.alltem.gating import Gating
from rtdaq.instruments.alltem.geometry import cube
from rtdaq.instruments.alltem.section import AlltemSection
from rtdaq.instruments.background_check import BackgroundCheck, Sounding
from rtdaq.instruments.motion import Motion
from rtdaq.instruments.zero import Zero
from rtdaq.messages import Result
from rtdaq.timing.poses import Poses
from rtdaq.tracking.classify.library import Library
from rtdaq.tracking.induction_survey import InductionSurvey
from rtdaq.tracking.items import Trigger
from rtdaq.tracking.window import Shot

_LEAST_NOISE_SHARE = 0.04  # Of the threshold. Data with no noise at all still has errors of zero and of model.
# An item's peak is in one channel of one burst. Its second burst, less the fitted offsets, may show only this share.
_TRIGGER_SHARE = 0.4
_NOISE_MARGIN = 3.2
_BREAK_S = 1.0
_MONOSTATIC = list(COMBINATIONS["Z"]).index("ZZM")


class DigList:
    def __init__(self, profile: AlltemSection, rate_hz: float, mend: Callable[[list[list[Reading]]], None]) -> None:
        self._rate_hz = rate_hz
        self._current_a = profile.transmitter.current_a
        self._least_noise_v = _LEAST_NOISE_SHARE * profile.targets.threshold_v
        self._gating, coils = Gating(profile, rate_hz), cube(profile, rate_hz)
        self._weighers = {axis: Weigher(self._gating.weights, len(COMBINATIONS[axis])) for axis in AXES}
        self._shape = len(self._gating.weights), coils.channels
        self._zero = Zero((len(AXES), *self._shape), len(self._gating.soil))
        self.background = BackgroundCheck(
            profile.name, self._zero, self._gating.soil, mend, ("mV", 1e3), subtracts=bool(profile.background.bursts)
        )
        # An item is nearest to the lower loop, which is wound in reverse.
        self._metal_sign = -math.copysign(1, profile.coils.transmitter_turns["Z"] * profile.coils.receiver_turns["M"])
        self._survey = InductionSurvey(
            profile.name,
            coils,
            self._gating.gates,
            Library(profile.targets.entries(), self._gating.gates),
            profile.height_m,
            Trigger(profile.targets.threshold_v, _TRIGGER_SHARE, _NOISE_MARGIN),
            has_static=True,
            zero_of=self._zero.of_era,
        )
        self._survey.store.unsure_eras = self._zero.unsure_eras
        self._motion = Motion(profile.schedule().burst_samples / rate_hz, len(AXES) + 1)
        self._time_s = math.inf

    def __len__(self) -> int:
        return len(self._survey)

    @property
    def threshold_v(self) -> float:
        return self._survey.threshold / _TRIGGER_SHARE

    def add(self, reading: Reading, sample: int, poses: Poses) -> Iterator[Result]:
        time_s, drive = sample / self._rate_hz, AXES.index(reading.axis)
        if time_s - self._time_s > _BREAK_S:
            yield from self.interrupt()
        self._time_s = time_s
        if "unsteady_current" in reading.flags:
            return
        values = self._columns(reading, reading.whole)
        background = self._columns(reading, reading.whole - reading.volts)
        values[:, [reading.combinations.index(name) for name in (*reading.clipping, *reading.dead)]] = np.nan
        position, rotation = poses.position[0], poses.rotation[0]
        metal = (self._metal(values), self._metal(background)) if reading.axis == "Z" else None
        taking = "taking_background" in reading.flags
        sounding = Sounding(reading, sample, time_s, position, drive, values, background, taking, metal)
        yield from self.background.add(sounding, self.threshold_v)
        self._survey.look_again(self._zero.changed_places())
        sweep, heading_error_rad = self._motion.follow(time_s, position, rotation)
        noise_v = sorted(reading.noise.tolist())[len(reading.noise) // 2] * self._gating.noise_share
        zero = self._zero
        levelled = values - zero.value[drive]
        shot = Shot(
            sample,
            time_s,
            drive,
            np.concatenate([position[:2], [0.0], rotation.ravel(), sweep]),
            float(poses.uncertainty_m[0]),
            heading_error_rad,
            values if zero.era else levelled,
            max(noise_v, self._least_noise_v),
            zero.era,
            bool(reading.clipped),
        )
        yield from self._survey.add(shot, None if "no_background" in reading.flags else levelled[0])

    def interrupt(self) -> Iterator[Result]:
        self.background.interrupt()
        self._motion.interrupt()
        return self._survey.interrupt()

    def finish(self) -> Iterator[Result]:
        return self._survey.finish()

    def _columns(self, reading: Reading, volts: Floats) -> Floats:
        """At the set current. A monitor that clips reads too little, and the set current is then the better guess."""
        scale = 1.0 if "clipped_current" in reading.flags else self._current_a / reading.current_a
        values = np.full(self._shape, np.nan)
        values[:, : len(volts)] = scale * self._weighers[reading.axis].weigh(volts)
        return values

    def _metal(self, values: Floats) -> float:
        """Not below zero, where coils that are wired in reverse would put every item."""
        return float(np.maximum(self._metal_sign * values[0, _MONOSTATIC], 0.0))
