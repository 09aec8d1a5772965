"""The gradiometer's processing: blocks of counts in; `em.tensor`, `track`, `target` and alarms out."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rtdaq.arrays import Mask
from rtdaq.events import Armed, Block, Command, Event, Gap, Transmitter
from rtdaq.instruments.background_check import background_health
from rtdaq.instruments.emtg.ambient import balance
from rtdaq.instruments.emtg.array import Array
from rtdaq.instruments.emtg.dig_list import DigList
from rtdaq.instruments.emtg.front_end import FrontEnd, Reading, Stack
from rtdaq.instruments.emtg.layout import RECEIVERS
from rtdaq.instruments.emtg.mending import Mending
from rtdaq.instruments.emtg.schedule import MAINS_LEAK_LIMIT
from rtdaq.instruments.emtg.section import EmtgSection
from rtdaq.instruments.emtg.track import Tracker
from rtdaq.instruments.stage import Readings
from rtdaq.instruments.tracks import track_fields
from rtdaq.instruments.watch import Alarms, Trouble
from rtdaq.messages import Result, notice
from rtdaq.timing.poses import Poses
from rtdaq.tracking.survey.engine import Engine

_UNSTEADY_STACKS = 3  # Any change of the current spoils one or two.


_Placed = Readings[Reading | None]  # None marks where the readings break off.


class EmtgStage:
    def __init__(self, profile: EmtgSection) -> None:
        self._profile, self._name = profile, profile.name
        array = Array(profile.coils)
        self._front_end = FrontEnd(profile, array)
        self._tracker = Tracker(array, profile.height_m)
        self._mending = Mending(self._front_end)
        self._dig_list = DigList(profile, array, self._mending.mend)
        self._alarms = Alarms(self._name)
        self._latest: Reading | None = None
        self._latest_sample = 0.0
        self._clipped = np.zeros(len(RECEIVERS), np.bool_)  # In the last reading that was published, or its background.
        self._taking = self._front_end.background.taking
        self._unsteady_stacks = 0

    @property
    def engine(self) -> Engine:
        return self._dig_list.engine

    @property
    def dig_list(self) -> DigList:
        return self._dig_list

    def measure(self, event: Event) -> list[Result | _Placed]:
        match event:
            case Block():
                return [output for stack in self._front_end.feed(event) for output in self._hand_over(stack)]
            case Armed():
                self._front_end.arm(event)
                return [*self._break_off(), *self._check_rate(event)]
            case Gap():
                self._front_end.interrupt()
                return [*self._break_off()]
            case Transmitter():
                self._front_end.switches.add(event)
            case Command(name="background"):
                return [self._retake_background()]
        return []

    def interpret(self, readings: _Placed, poses: Poses) -> Iterator[Result]:
        reading, sample = readings.values, round(readings.samples[0])
        if reading is None:
            yield from self._dig_list.interrupt()
            return
        reading = self._mending.read(reading)
        flags = (*poses.flags[0], *reading.flags, *self._dig_list.background.flags)
        envelope = self._name, sample, poses.time_ns[0], flags
        yield Result("em.tensor", _tensor_fields(reading) | poses.place(0), *envelope)
        fit, threshold = None, self._profile.targets.threshold_nt_per_m
        if "no_background" not in flags and reading.tensor and reading.tensor.magnitude >= threshold:
            fit = self._tracker.solve(reading)
        opposed = fit is not None and not self._tracker.is_induced(fit)
        if fit and not opposed:
            yield Result("track", track_fields(fit, self._profile.height_m, poses, 0), *envelope)
        self._clipped = reading.clipped
        trouble = (
            "partial_background" in flags,
            f"{self._name}: a receiver was dead while the background was taken; take it again, clear of metal",
            f"{self._name}: every live receiver has a background",
        )
        yield from self._alarms.update({"partial_background": trouble}, sample)
        yield from self._dig_list.add(reading, sample, poses, opposed=opposed)

    def finish(self) -> Iterator[Result]:
        return self._dig_list.engine.finish()

    def health(self) -> dict[str, Any]:
        front_end, latest = self._front_end, self._latest
        taking, subtracts = front_end.background.taking, bool(self._profile.background.readings)
        return {
            "current_a": front_end.current_a,
            "fall_s": latest and latest.fall_s,
            "lock": "none" if latest is None else "slipping" if front_end.lock.slipping else "locked",
            **background_health(self._dig_list.background, taking=taking, subtracts=subtracts),
            "clipped": _named(self._clipped) if latest else [],
            "dead": _named(latest.dead) if latest else [],
            "gains": latest and self._gains(latest),
            "targets": len(self._dig_list.engine),
            "noise_v": dict(zip(RECEIVERS, latest.noise_v.tolist(), strict=True))
            if latest
            else dict.fromkeys(RECEIVERS),
        }

    def _gains(self, reading: Reading) -> list[float] | None:
        """What `coils.gains` should be, if the hum is uniform."""
        shares = balance(reading.hum_v)
        return None if shares is None else list((shares * (self._profile.coils.gains or 1.0)).round(4).tolist())

    def _check_rate(self, armed: Armed) -> Iterator[Result]:
        if (leak := self._profile.schedule().mains_leak(armed.rate_hz, self._profile.mains_hz)) > MAINS_LEAK_LIMIT:
            text = f"{self._name}: at {armed.rate_hz:.7g} S/s, {leak:.1%} of mains gets through; set daq.rate_hz"
            yield notice("mains", text, level="warning", device=self._name, sample=armed.first_sample)

    def _retake_background(self) -> Result:
        if not self._profile.background.readings:
            text = f"{self._name}: no background is taken, since background.readings is 0"
            return notice("background", text, level="warning", device=self._name)
        self._front_end.retake_background()
        self._taking = True
        text = f"{self._name}: taking the background; keep clear of metal"
        return notice("background", text, device=self._name, state="taking")

    def _break_off(self) -> Iterator[_Placed]:
        if self._latest is not None:
            self._latest = None
            yield Readings(np.array([self._latest_sample]), None)

    def _hand_over(self, stack: Stack) -> Iterator[Result | _Placed]:
        was_reading, sample = self._latest is not None, round(stack.sample)
        if stack.reading:
            self._latest, self._latest_sample = stack.reading, stack.sample
            yield Readings(np.array([stack.sample]), stack.reading)
        else:
            yield from self._break_off()
        if self._taking and not self._front_end.background.taking:
            self._taking, text = False, f"{self._name}: the background is taken"
            yield notice("background", text, device=self._name, sample=sample, state="taken")
        self._unsteady_stacks = self._unsteady_stacks + 1 if stack.trouble == "unsteady_current" else 0
        if self._unsteady_stacks and was_reading:
            text = f"{self._name}: a reading is left out, since the current changed while it was taken"
            yield notice("skipped", text, level="warning", device=self._name, sample=sample)
        if stack.trouble != "off":
            yield from self._alarms.update(self._troubles(stack), sample)

    def _troubles(self, stack: Stack) -> dict[str, Trouble]:
        troubles = {
            "no_current": (
                stack.trouble == "no_current",
                "no current in the coil, so there are no readings; check the amplifier and the cables",
                "the coil has current again",
            ),
            "unsteady_current": (
                self._unsteady_stacks >= _UNSTEADY_STACKS,
                "the current is not a steady train of pulses that end sharply, so there are no readings; "
                "check the amplifier, its supply and the coil's cable",
                "the pulses are no longer unsteady",
            ),
        }
        if reading := stack.reading:
            slip_s = self._front_end.lock.slip_samples / self._front_end.rate_hz
            texts = {
                "phase_slip": (
                    f"the turn-off slipped by {slip_s * 1e6:+.1f} µs; check that the boards share a clock",
                    "the turn-off is steady again",
                ),
                "slow_turn_off": (
                    f"the current takes {reading.fall_s * 1e6:.0f} µs to fall, which spoils the first gates; "
                    "check the amplifier and the coil's damping, or raise gating.first_s",
                    "the current falls in time again",
                ),
                "dead_channel": (
                    f"the input of {', '.join(_named(reading.dead))} is stuck at one value; check its cable",
                    "every receiver is alive again",
                ),
            }
            troubles |= {code: (code in reading.flags, *pair) for code, pair in texts.items()}
        return {code: (on, f"{self._name}: {a}", f"{self._name}: {b}") for code, (on, a, b) in troubles.items()}


def _named(receivers: Mask) -> list[str]:
    return [name for name, marked in zip(RECEIVERS, receivers.tolist(), strict=True) if marked]


def _tensor_fields(reading: Reading) -> dict[str, Any]:
    tensor = reading.tensor
    gated = zip(RECEIVERS, reading.volts.tolist(), reading.dead.tolist(), strict=True)
    return {
        "gradient": tensor and tensor.gradient,
        "magnitude": tensor and tensor.magnitude,
        "field": tensor and float(np.linalg.norm(tensor.field)),
        "field_vector": tensor and tensor.field,
        "current": reading.current_a,
        "gated": {name: None if dead else volts for name, volts, dead in gated},
        "decay": reading.decay_v.astype(np.float32),
        "times_s": reading.times_s.astype(np.float32),
        "clipped": _named(reading.clipped),
        "clipped_until_s": float(reading.clipped_until_s.max()),
        "dead": _named(reading.dead),
    }
