"""A run against hil_sim's world in simulated time: the events that the daemon would see, with no driver between."""

import heapq
import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from hil_sim.faults import Fault
from hil_sim.physics.noise import generator
from hil_sim.rigs.rig import SerialRig, Stimulus
from hil_sim.scenario import Scenario
from hil_sim.world import World
from rtdaq.arrays import Counts
from rtdaq.drivers.centring import LIMIT_V, SETTLE_SAMPLES, Centring, Step
from rtdaq.drivers.plan import Acquisition
from rtdaq.errors import InputError, suggest
from rtdaq.events import Armed, Block, Channel, Event, Gap, Offset, SerialBytes, Tick
from rtdaq.timing.latency import SYNCHRONISED

HOST_START_NS = 1000 * 10**9  # The host's monotonic clock at scenario time 0.
LONGEST_S = 30 * 86_400
# The filters of a delta-sigma board.
INPUT_DELAY_SAMPLES = 39
OUTPUT_DELAY_SAMPLES = 48

_BITS, _MULTIPLEXED_BITS = 24, 16
_CENTRING_SAMPLES = 50  # Between two looks at the offset DACs, as between two reads.
_WALL_ERROR_NS = 3_000_000
_STOPS = ("unplug", "server_dead")  # The sample clock stops, and the device is armed again.
_STALLS = ("timeout", "short_read", "server_stall")  # Nothing is lost, but reads return late.


class SimulatedRun:
    """Each device takes its sample 0 at scenario time 0, and `duration_s` × its rate samples in all."""

    def __init__(self, acquisitions: Sequence[Acquisition], scenario: Scenario, duration_s: float) -> None:
        if not 0 < duration_s <= LONGEST_S:
            raise InputError(f"the duration must be above 0 and at most {LONGEST_S} seconds, not {duration_s:g}")
        self._acquisitions, self._duration_s = tuple(acquisitions), duration_s
        self.world = World(scenario)
        for acquisition in acquisitions:
            signals = self.world.rig(acquisition.device).signals
            for name in acquisition.inputs.keys() - set(signals):
                raise InputError(f"the simulated {acquisition.device} has no input '{name}'; {suggest(name, signals)}")
        # A fault that strikes nothing would pass for one that was survived.
        devices = [name for acquisition in acquisitions for name in _names(acquisition)]
        for number, fault in enumerate(scenario.faults, 1):
            names = self.world.ports if fault.kind == "serial_unplug" else devices
            if not fault.strikes(*names):
                raise InputError(f"faults.{number}.target: unknown '{fault.target}'; {suggest(fault.target, names)}")

    def events(self) -> Iterator[Event]:
        """In order of arrival. Every call gives the same events."""
        world = World(self.world.scenario)
        devices = [_Device(plan, world, self._duration_s) for plan in self._acquisitions if plan.has_boards]
        clocks = [self._host_clock(plan) for plan in self._acquisitions if not plan.has_boards]
        sources = (self._ticks(), *(device.events() for device in devices), *clocks, self._serial(world, devices))
        return heapq.merge(*sources, key=lambda event: event.host_ns)

    def truth(self) -> dict[str, Any]:
        return self.world.truth(self._duration_s)

    def _ticks(self) -> Iterator[Event]:
        for second in range(math.floor(self._duration_s) + 1):
            yield Tick(_host_ns(second), self.world.start_ns + second * 10**9 + _WALL_ERROR_NS, {SYNCHRONISED: True})

    def _host_clock(self, plan: Acquisition) -> Iterator[Event]:
        rate_hz, samples = plan.daq.rate_hz, round(self._duration_s * plan.daq.rate_hz)
        yield Armed(_host_ns(0), plan.device, 0, rate_hz, ())
        for first in range(0, samples, plan.block_samples):
            end = min(first + plan.block_samples, samples)
            yield Block(_host_ns(end / rate_hz), plan.device, first, np.empty((0, end - first), np.int32))

    def _serial(self, world: World, devices: list["_Device"]) -> Iterator[Event]:
        faults = [fault for fault in world.scenario.faults if fault.kind == "serial_unplug"]
        for second in range(math.ceil(self._duration_s)):
            for device in devices:
                device.run_serial(second, second + 1)
            for time_s, port, data in world.serial(min(second + 1, self._duration_s)):
                if not any(fault.strikes(port) for fault in _at(faults, time_s)):
                    yield SerialBytes(_host_ns(max(time_s, 0)), port, data)


class _Device:
    def __init__(self, acquisition: Acquisition, world: World, duration_s: float) -> None:
        self._acquisition, self._name = acquisition, acquisition.device
        self._rig, self._clock = world.rig(self._name), world.oscillator(self._name)
        self._rate_hz = acquisition.daq.rate_hz
        self._samples = round(duration_s * self._rate_hz)
        self._rows = [self._rig.signals.index(name) for name in acquisition.inputs]
        self._faults = [fault for fault in world.scenario.faults if fault.strikes(*_names(acquisition))]
        self._latency = generator(world.seed, "read latency", self._name)
        # Like a calibrated board's, each channel has its own offset and a little more range than it states.
        rng, channels = generator(world.seed, "scaling", self._name), (len(self._rows), 1)
        ranges_v = np.array([[acquisition.range_v(name)] for name in acquisition.inputs])
        self._full_scale: int = 2 ** ((_MULTIPLEXED_BITS if acquisition.convert_hz else _BITS) - 1)
        self._offset_v = ranges_v * rng.uniform(-1e-4, 1e-4, channels)
        self._count_v = ranges_v * rng.uniform(1.002, 1.006, channels) / self._full_scale
        # A multiplexed board has no filter, and converts each channel in a slot of its own.
        self._delay_samples = 0 if acquisition.convert_hz else INPUT_DELAY_SAMPLES
        self._slots = max(1, round(acquisition.convert_hz / self._rate_hz))
        self._places = [round(skew_s * acquisition.convert_hz) for skew_s in acquisition.skews_s().values()]
        if max(self._places) >= self._slots:
            raise InputError(f"{self._name}: the multiplexer cannot convert all its channels in one sample period")
        self._dac_rows = [list(acquisition.inputs).index(name) for name in acquisition.offset_outputs]
        self._centring: Centring | None = None
        self._steps: deque[Offset] = deque()
        self._armed_sample = 0
        self._arrived_s = 0.0
        if drive := acquisition.drive:
            self._volts = drive.amps / drive.settings.amplifier_a_per_v
            coil = np.zeros(len(drive.amps), int) if drive.coil is None else drive.coil
            self._select = (1 << coil).astype(np.uint8)

    def events(self) -> Iterator[Event]:
        yield self._arm(0)
        sample = 0
        losses = [fault for fault in self._faults if fault.kind == "overflow" or fault.kind in _STOPS]
        for fault in sorted(losses, key=lambda fault: fault.at_s):
            first, end = max(sample, self._sample_at(fault.at_s)), self._sample_at(fault.end_s)
            if first < end:
                yield from self._blocks(sample, first)
                stopped = fault.kind in _STOPS
                uncertainty = math.ceil(0.002 * self._rate_hz) if stopped else 0
                yield Gap(self._arrival_ns(end), self._name, first, end - first, fault.kind, uncertainty)
                if stopped and end < self._samples:
                    yield self._arm(end)
                sample = end
        yield from self._blocks(sample, self._samples)

    def run_serial(self, start_s: float, end_s: float) -> None:
        """The patterns stand still with the sample clock, and begin again when it does."""
        if not isinstance(self._rig, SerialRig):
            return
        samples = np.arange(self._sample_at(start_s), self._sample_at(end_s))
        places = samples.copy()
        for fault in sorted((each for each in self._faults if each.kind in _STOPS), key=lambda each: each.end_s):
            stopped = samples >= self._sample_at(fault.at_s)
            places[stopped] = np.maximum(samples[stopped] - self._sample_at(fault.end_s), 0)
        levels = {p.name: p.levels.take(places, mode="wrap").astype(float) for p in self._acquisition.patterns}
        if samples.size:
            self._rig.run(self._clock.true_s(samples / self._rate_hz), levels)

    def _arm(self, sample: int) -> Armed:
        self._armed_sample = sample
        clip = (-self._full_scale, self._full_scale - 1)
        delays_s = [(self._delay_samples - place / self._slots) / self._rate_hz for place in self._places]
        scalings = np.hstack([self._offset_v, self._count_v]).tolist()
        names = self._acquisition.inputs
        channels = tuple(Channel(n, tuple(s), clip, d) for n, s, d in zip(names, scalings, delays_s, strict=True))
        if self._dac_rows:
            unset_v = np.full(len(self._dac_rows), np.nan)
            self._centring = Centring(channels, list(self._acquisition.offset_outputs), self._rate_hz, unset_v)
            channels = self._centring.channels
        drive_delay_s = OUTPUT_DELAY_SAMPLES / self._rate_hz if self._acquisition.drive else 0.0
        return Armed(_host_ns(self._arrived_s), self._name, sample, self._rate_hz, channels, drive_delay_s)

    def _blocks(self, sample: int, end: int) -> Iterator[Block | Offset]:
        size, first_end = self._acquisition.block_samples, self._armed_sample + self._acquisition.first_block_samples
        stretches = self._stretches(sample, end)
        spare = np.empty((len(self._rows), 0), np.int32)
        while sample < end:
            stop = min(first_end + max(0, (sample - first_end) // size + 1) * size, end)
            parts, missing = [], stop - sample
            while missing:
                spare = spare if spare.shape[1] else next(stretches)
                parts.append(spare[:, :missing])
                spare, missing = spare[:, missing:], missing - parts[-1].shape[1]
            host_ns = self._arrival_ns(stop)
            while self._steps and self._steps[0].first_sample < stop:
                yield structs.replace(self._steps.popleft(), host_ns=host_ns)
            yield Block(host_ns, self._name, sample, np.concatenate(parts, axis=1))
            sample = stop

    def _stretches(self, sample: int, end: int) -> Iterator[Counts]:
        """The counts, in stretches that do not depend on the size of the blocks, so that no bit of them does."""
        size = min(32768, math.ceil(self._rate_hz / 2))
        edges = {self._sample_at(time_s) for fault in self._faults for time_s in (fault.at_s, fault.end_s)}
        while sample < end:
            stop = min(sample + size, end, *(edge for edge in edges if edge > sample))
            start_s, stop_s = (self._clock.true_s((n - self._delay_samples) / self._rate_hz) for n in (sample, stop))
            step_s = (stop_s - start_s) / (stop - sample) / self._slots
            volts = self._rig.render(start_s, step_s, self._stimulus(sample, stop))
            volts = np.array([volts[row, at :: self._slots] for row, at in zip(self._rows, self._places, strict=True)])
            if self._centring:
                yield from self._centred(self._centring, sample, volts)
            else:
                yield self._counts(volts)
            sample = stop

    def _centred(self, centring: Centring, sample: int, volts: NDArray[np.floating]) -> Iterator[Counts]:
        """The DACs begin centred, and step two samples into a read."""
        if np.isnan(centring.levels_v).any():
            centring.levels_v = np.median(volts[self._dac_rows], axis=1).astype(float).clip(-LIMIT_V, LIMIT_V)
        length = SETTLE_SAMPLES + 4
        for start in range(0, volts.shape[1], _CENTRING_SAMPLES):
            piece, first = volts[:, start : start + _CENTRING_SAMPLES], sample + start
            piece[self._dac_rows] -= centring.levels_v[:, None]
            if piece.shape[1] > length and (levels_v := centring.wanted_v()) is not None:
                piece[self._dac_rows, 2:] -= (levels_v - centring.levels_v)[:, None]
                centring.pending = Step(first, first + length, levels_v)
                self._steps.append(Offset(0, self._name, first, length, centring.changes_v()))
            counts = self._counts(piece)
            centring.restore(first, counts)
            yield counts

    def _counts(self, volts: NDArray[np.floating]) -> Counts:
        volts -= self._offset_v.astype(volts.dtype)
        volts /= self._count_v.astype(volts.dtype)
        np.clip(np.rint(volts, out=volts), -self._full_scale, self._full_scale - 1, out=volts)
        return volts.astype(np.int32)

    def _stimulus(self, sample: int, stop: int) -> Stimulus:
        if self._acquisition.drive is None:
            count = (stop - sample) * self._slots
            return Stimulus(np.zeros(count), np.zeros(count, np.uint8))
        begun = [fault for fault in self._faults if self._sample_at(fault.at_s) <= sample]
        active = [fault for fault in begun if sample < self._sample_at(fault.end_s)]
        slip = sum(f.samples for f in begun if f.kind == "slip" and self._sample_at(f.at_s) >= self._armed_sample)
        first = sample - self._armed_sample - self._delay_samples - OUTPUT_DELAY_SAMPLES - slip
        index = np.arange(stop - sample) + first % len(self._volts)
        volts, select = self._volts.take(index, mode="wrap"), self._select.take(index, mode="wrap")
        volts[: max(0, -first)] = 0
        return Stimulus(
            volts.repeat(self._slots),
            select.repeat(self._slots),
            open_coil=any(fault.kind == "open_coil" for fault in active),
            amplifier_gain=math.prod(fault.gain for fault in active if fault.kind == "over_current"),
        )

    def _sample_at(self, time_s: float) -> int:
        return min(round(self._clock.nominal_s(min(time_s, 2.0 * LONGEST_S)) * self._rate_hz), self._samples)

    def _arrival_ns(self, end_sample: int) -> int:
        ready_s = self._clock.true_s(end_sample / self._rate_hz)
        ready_s = max([ready_s, *(fault.end_s for fault in _at(self._faults, ready_s) if fault.kind in _STALLS)])
        self._arrived_s = max(self._arrived_s, ready_s + 2e-4 + self._latency.exponential(2e-4))
        return _host_ns(self._arrived_s)


def _names(acquisition: Acquisition) -> list[str]:
    """The device and its boards."""
    physical = [*acquisition.inputs.values(), *acquisition.offset_outputs.values()]
    physical += [pattern.terminal for pattern in acquisition.patterns]
    if drive := acquisition.drive:
        physical += [drive.settings.output, *drive.settings.select_lines]
    return [acquisition.device, *sorted({name.strip("/").split("/")[0] for name in physical if name})]


def _at(faults: Sequence[Fault], time_s: float) -> list[Fault]:
    return [fault for fault in faults if fault.at_s <= time_s < fault.end_s]


def _host_ns(time_s: float) -> int:
    return HOST_START_NS + round(time_s * 1e9)
