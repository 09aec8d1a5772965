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
from rtdaq.instruments.mounting import on_cart
from rtdaq.messages import Result
from rtdaq.timing.poses import Poses
from rtdaq.tracking.classify.induced import Induced
from rtdaq.tracking.classify.library import Library
from rtdaq.tracking.survey.engine import Engine
from rtdaq.tracking.survey.policy import Policy

_BREAK_S = 1.0
_MONOSTATIC = list(COMBINATIONS["Z"]).index("ZZM")


class DigList:
    def __init__(self, profile: AlltemSection, rate_hz: float, mend: Callable[[list[list[Reading]]], None]) -> None:
        self._profile, self._rate_hz = profile, rate_hz
        self._current_a = profile.transmitter.current_a
        self._gating, coils = Gating(profile, rate_hz), cube(profile, rate_hz)
        self._weighers = {axis: Weigher(self._gating.weights, len(COMBINATIONS[axis])) for axis in AXES}
        self._shape = len(self._gating.weights), coils.channels
        shape = len(AXES), *self._shape
        self.background = BackgroundCheck(
            profile.name, shape, self._gating.soil, mend, ("mV", 1e3), subtracts=bool(profile.background.bursts)
        )
        # An item is nearest to the lower loop, which is wound in reverse.
        self._metal_sign = -math.copysign(1, profile.coils.transmitter_turns["Z"] * profile.coils.receiver_turns["M"])
        policy = Policy(profile.name, rate_hz, profile.targets.threshold_v, columns=self._shape[0])
        gates = self._gating.gates
        self.engine = Engine(coils, policy, Induced(gates, Library(profile.targets.entries(), gates)))
        self._motion = Motion(profile.schedule().burst_samples / rate_hz, len(AXES) + 1)
        self._time_s = math.inf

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
        yield from self.background.add(sounding, self.engine.threshold)
        where = poses.position, poses.rotation, poses.uncertainty_m
        record = on_cart(self.engine, self._profile, np.array([sample]), *where)
        record["sweep"], record["turn_rad"] = self._motion.follow(time_s, position, rotation)
        record["noise"] = sorted(reading.noise.tolist())[len(reading.noise) // 2] * self._gating.noise_share
        record["drive"], record["values"] = drive, values
        record["epoch"], record["clipped"] = self.background.epoch, bool(reading.clipped)
        yield from self.engine.add(record)

    def interrupt(self) -> Iterator[Result]:
        self.background.interrupt()
        self._motion.interrupt()
        return self.engine.interrupt()

    def _columns(self, reading: Reading, volts: Floats) -> Floats:
        """At the set current. A monitor that clips reads too little, and the set current is then the better guess."""
        scale = 1.0 if "clipped_current" in reading.flags else self._current_a / reading.current_a
        values = np.full(self._shape, np.nan)
        values[:, : len(volts)] = scale * self._weighers[reading.axis].weigh(volts)
        return values

    def _metal(self, values: Floats) -> float:
        """Not below zero, where coils that are wired in reverse would put every item."""
        return float(np.maximum(self._metal_sign * values[0, _MONOSTATIC], 0.0))
