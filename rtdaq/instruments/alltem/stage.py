"""The cube's processing: blocks of counts in; waveforms, picks, targets and alarms out."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtdaq.dsp.stacking import Burst, BurstCutter
from rtdaq.errors import InputError
from rtdaq.events import Armed, Block, Command, Event, Gap, Transmitter
from rtdaq.instruments.alltem.axis import Axis, Reading
from rtdaq.instruments.alltem.chain import CURRENT_ROW, Chain
from rtdaq.instruments.alltem.channels import AXES, COMBINATIONS, RECEIVERS, SIGNALS
from rtdaq.instruments.alltem.dig_list import DigList
from rtdaq.instruments.alltem.mending import Mending
from rtdaq.instruments.alltem.schedule import MAINS_LEAK_LIMIT
from rtdaq.instruments.alltem.section import AlltemSection
from rtdaq.instruments.background_check import background_health
from rtdaq.instruments.stage import Readings
from rtdaq.instruments.watch import Alarms, Switches
from rtdaq.messages import Result, notice
from rtdaq.timing.poses import Poses
from rtdaq.tracking.survey.engine import Engine


@dataclass(frozen=True)
class _Arming:
    cutter: BurstCutter
    chain: Chain
    rate_hz: float
    receiver_delay_samples: float
    monitor_delay_s: float


class AlltemStage:
    def __init__(self, profile: AlltemSection) -> None:
        self._profile = profile
        self._schedule = profile.schedule()
        self._axes = [Axis(name, profile) for name in AXES]
        self._arming: _Arming | None = None
        self._switches = Switches()
        self._alarms = Alarms(profile.name)
        self._dig_list: DigList | None = None
        self._mending: Mending | None = None
        self._published: dict[str, Reading] = {}  # The last of each axis, against the background that is in use.
        self._last_middle: float | None = None

    @property
    def engine(self) -> Engine | None:
        """None until the boards are armed."""
        return None if self._dig_list is None else self._dig_list.engine

    @property
    def dig_list(self) -> DigList | None:
        return self._dig_list

    def measure(self, event: Event) -> list[Result | Readings[Reading | None]]:
        match event:
            case Block() if self._arming:
                bursts = self._arming.cutter.cut(event.first_sample, event.counts)
                return [output for burst in bursts for output in self._read(self._arming, burst)]
            case Armed():
                return list(self._arm(event))
            case Gap() if self._arming:
                self._arming.cutter.interrupt()
                self._interrupt()
                return self._break_off()
            case Transmitter():
                self._switches.add(event)
            case Command(name="background"):
                return [self._retake_background()]
        return []

    def interpret(self, readings: Readings[Reading | None], poses: Poses) -> Iterator[Result]:
        reading = readings.values
        assert self._dig_list is not None
        assert self._mending is not None
        if reading is None:
            yield from self._dig_list.interrupt()
            return
        reading = self._published[reading.axis] = self._mending.read(reading)
        shared = {"axis": reading.axis, **poses.place(0), "clipped": list(reading.clipped), "dead": list(reading.dead)}
        flags = (*poses.flags[0], *reading.flags, *self._dig_list.background.flags)
        envelope = self._profile.name, round(readings.samples[0]), poses.time_ns[0], flags
        values = {"picks": reading.picks, "sums": reading.sums, "gated": reading.gated, "noise": reading.noise}
        maps = {key: dict(zip(reading.combinations, row.tolist(), strict=True)) for key, row in values.items()}
        yield Result("em.picks", {**shared, **maps, "current": reading.current_a}, *envelope)
        waveform = {
            "combinations": list(reading.combinations),
            "volts": reading.volts.astype(np.float32),
            "interval_s": reading.interval_s,
        }
        yield Result("em.waveform", shared | waveform, *envelope)
        yield from self._dig_list.add(reading, envelope[1], poses)

    def finish(self) -> list[Result]:
        return [] if self._dig_list is None else list(self._dig_list.engine.finish())

    def health(self) -> dict[str, Any]:
        latest = [self._published.get(axis.name, axis.latest) for axis in self._axes if axis.latest]
        taking = any(axis.background.taking for axis in self._axes)
        check = None if self._dig_list is None else self._dig_list.background
        return {
            "current_a": {axis.name: axis.current_a for axis in self._axes},
            "corner_s": {axis.name: self._corner_s(axis) for axis in self._axes},
            "lock": "slipping" if self._slipping() else "locked" if len(latest) == len(AXES) else "none",
            **background_health(check, taking=taking, subtracts=bool(self._profile.background.bursts)),
            "clipped": [name for reading in latest for name in reading.clipped],
            "dead": self._dead(),
            "targets": 0 if self._dig_list is None else len(self._dig_list.engine),
            "threshold_v": None if self._dig_list is None else self._dig_list.engine.threshold,
            "noise_v": {name: None for names in COMBINATIONS.values() for name in names}
            | {name: volts for r in latest for name, volts in zip(r.combinations, r.noise.tolist(), strict=True)},
        }

    def _arm(self, armed: Armed) -> Iterator[Result]:
        self._arming = None
        names = [channel.name for channel in armed.channels]
        if missing := [name for name in SIGNALS if name not in names]:
            raise InputError(f"{self._profile.name} cannot run without the inputs {', '.join(missing)}")
        rows = [names.index(name) for name in SIGNALS]
        channels = [armed.channels[row] for row in rows]
        try:
            chain = Chain(self._profile, channels, armed.rate_hz)
        except ValueError as error:
            raise InputError(f"{self._profile.name} was sampled at {armed.rate_hz:.7g} Hz, where {error}") from None
        self._arming = _Arming(
            BurstCutter(rows, armed.first_sample, self._schedule.settle_samples, self._schedule.burst_samples),
            chain,
            armed.rate_hz,
            sum(channel.delay_s for channel in channels[:CURRENT_ROW]) / len(RECEIVERS) * armed.rate_hz,
            channels[CURRENT_ROW].delay_s,
        )
        if self._dig_list is None:
            drift = self._axes[0].background.drift_share, self._profile.background.drift_limit_v
            self._mending = Mending(chain, *drift)
            self._dig_list = DigList(self._profile, armed.rate_hz, self._mending.mend)
        self._interrupt()
        for axis in self._axes:
            axis.lock.release()
        leak = self._schedule.mains_leak(armed.rate_hz, self._profile.mains_hz)
        if leak > MAINS_LEAK_LIMIT:
            text = f"The boards run at {armed.rate_hz:.7g} Hz, so {leak:.1%} of mains gets through: set daq.rate_hz."
            yield notice("mains", text, level="warning", device=self._profile.name, sample=armed.first_sample)

    def _interrupt(self) -> None:
        for axis in self._axes:
            axis.interrupt()

    def _break_off(self) -> list[Result | Readings[Reading | None]]:
        """No reading may follow for long. This mark queues behind those that still wait for their place."""
        middle, self._last_middle = self._last_middle, None
        return [] if middle is None else [Readings(np.array([middle]), None)]

    def _retake_background(self) -> Result:
        if not self._profile.background.bursts:
            return notice("background", "No background is taken, since background.bursts is 0.", level="warning")
        for axis in self._axes:
            axis.retake_background()
        return notice("background", "Taking the background: keep clear of metal.", state="taking")

    def _read(self, arming: _Arming, burst: Burst) -> Iterator[Result | Readings[Reading | None]]:
        axis = self._axes[burst.slot % len(AXES)]
        samples = self._schedule.burst_samples
        middle = burst.first_sample + (samples - 1) / 2 - arming.receiver_delay_samples
        if not self._switches.driven(burst.first_sample - self._schedule.period_samples, burst.first_sample + samples):
            self._interrupt()
            yield from self._break_off()
            return
        was_taking = axis.background.taking
        reading = axis.read(arming.chain, burst.counts, arming.rate_hz)
        if reading:
            self._last_middle = middle
            yield Readings(np.array([middle]), reading)
        if was_taking and not any(other.background.taking for other in self._axes):
            text = "The background is taken."
            yield notice("background", text, device=self._profile.name, sample=round(middle), state="taken")
        yield from self._watch(axis, arming.rate_hz, round(middle))

    def _watch(self, axis: Axis, rate_hz: float, sample: int) -> Iterator[Result]:
        """The alarms that this axis's last burst raises or clears."""
        troubles = {
            f"no_current_{axis.name.lower()}": (
                axis.latest is None,
                f"No current in the {axis.name} coil, so it gives no readings: check the amplifier and the cables.",
                f"The {axis.name} coil has current again.",
            ),
            "phase_slip": (
                self._slipping(),
                f"The current's corner slipped by {axis.lock.slip_samples / rate_hz * 1e6:+.1f} µs: "
                "check that the boards share a clock.",
                "The current's corner is steady again.",
            ),
        }
        dead = self._dead()
        if dead or all(other.latest for other in self._axes):
            text = f"The input of {', '.join(dead)} is stuck at one value: check its cable and its preamplifier."
            troubles["dead_channel"] = (bool(dead), text, "Every receiver is alive again.")
        return self._alarms.update(troubles, sample)

    def _slipping(self) -> bool:
        return any(axis.lock.slipping for axis in self._axes)

    def _dead(self) -> list[str]:
        return [name for axis in self._axes if axis.latest for name in axis.latest.dead]

    def _corner_s(self, axis: Axis) -> float | None:
        if self._arming is None or axis.latest is None or axis.lock.zero_sample is None:
            return None
        period_s = self._schedule.period_samples / self._arming.rate_hz
        return (axis.lock.zero_sample / self._arming.rate_hz - self._arming.monitor_delay_s) % period_s
