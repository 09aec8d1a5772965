"""From one start of the boards on: serial bytes to groups of readings that have their sample."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.dsp.spikes import NEIGHBOURS
from rtdaq.events import Armed, Block, SerialBytes
from rtdaq.instruments.mtads.inputs import Console, Gauge
from rtdaq.instruments.mtads.pairing import EDGE_SAMPLE, Pairing, is_mark
from rtdaq.instruments.mtads.records import LineReader
from rtdaq.instruments.mtads.section import MtadsSection
from rtdaq.instruments.stage import Readings
from rtdaq.timing.naming import HostLink

_GROUP_S = 0.1
_LOOKAHEAD_S = 0.25
_LONGEST_WAIT_S = 1.5  # For a console that has fallen silent.
_STALE_S = 0.6


@dataclass(frozen=True, slots=True)
class Group:
    fields_nt: Floats  # Slot × sensor.
    doubt_s: Floats
    range_m: Floats | None  # None without an altimeter.
    tilt_rad: Floats  # Slot × (pitch, roll); NaN for what the receiver is to give.
    flags: list[tuple[str, ...]]
    last: bool  # The readings break off after these.


class FrontEnd:
    def __init__(self, profile: MtadsSection, armed: Armed) -> None:
        self._profile, self._period = profile, profile.period_samples
        self._rate_hz = armed.rate_hz / self._period
        self._first_sample = armed.first_sample + EDGE_SAMPLE
        self._sample_rate_hz = armed.rate_hz
        self._link = HostLink(armed.rate_hz)
        self._triggered = bool(profile.trigger.pulse)
        lookahead, stale = max(_LOOKAHEAD_S * self._rate_hz, 2), _STALE_S * self._rate_hz
        self.consoles = {
            name: Console(
                len(each.sensors_m),
                profile.signal,
                Pairing(lookahead, triggered=self._triggered, tagged=profile.tagged),
            )
            for name, each in profile.consoles.items()
        }
        altimeter, tilt = profile.altimeter, profile.tilt
        self._altimeter = Gauge(altimeter.prefix, [altimeter.column], stale, expected=bool(altimeter.port))
        self._tilt = Gauge(tilt.prefix, [tilt.pitch_column, tilt.roll_column], stale, expected=bool(tilt.port))
        self._inputs: dict[str, Console | Gauge] = {**self.consoles, "altimeter": self._altimeter, "tilt": self._tilt}
        self._readers = {name: LineReader() for name in self._inputs}
        self._unheard: deque[tuple[str, int, bytes]] = deque(maxlen=4096)
        self._group = max(1, round(_GROUP_S * self._rate_hz))
        self._wait = max(_LONGEST_WAIT_S * self._rate_hz, lookahead + 2 * NEIGHBOURS)
        # The first slot that is still open, and the slot that the samples have reached.
        self._next = self._now = max(math.ceil(-profile.trigger.lag_s * self._rate_hz), 0)

    def hear(self, event: SerialBytes) -> None:
        if reader := self._readers.get(name := event.port.partition(".")[2]):
            self._unheard.extend((name, event.host_ns, line) for line in reader.feed(event.data))
        # Until a block has come, the host's time says nothing of samples.
        while self._unheard and (origin_ns := self._link.origin_ns) is not None:
            name, host_ns, line = self._unheard.popleft()
            seconds = (host_ns - origin_ns) / 1e9 - getattr(self._profile, name).latency_s
            self._inputs[name].hear((seconds * self._sample_rate_hz - self._first_sample) / self._period, line)

    def feed(self, block: Block) -> Iterator[Readings[Group]]:
        self._link.see_block(block.host_ns, block.end_sample)
        while self._now + self._group <= self._slot_at(block.end_sample):
            self._now += self._group
            for console in self.consoles.values():
                console.settle(self._now)
            complete = min(console.reached for console in self.consoles.values()) + 1 - NEIGHBOURS
            while self._next + self._group <= min(max(complete, self._now - self._wait), self._now):
                yield self._take(self._next + self._group, last=False)

    def interrupt(self, first_sample: int, end_sample: int) -> Iterator[Readings[Group]]:
        """Hand over what has come, and go on after these lost samples. Records still on their way are left out."""
        for console in self.consoles.values():
            console.settle(math.inf)
        end = min(max(console.reached for console in self.consoles.values()) + 1, self._slot_at(first_sample))
        yield self._take(max(end, self._next + 1), last=True)
        self._next = self._now = max(self._slot_at(end_sample), self._next)

    def _slot_at(self, sample: int) -> int:
        """The first whose pulse is at or after this sample."""
        return -((self._first_sample - sample) // self._period)

    def _take(self, end: int, *, last: bool) -> Readings[Group]:
        profile, slots, self._next = self._profile, range(self._next, end), end
        fields, doubts, faults = zip(*(console.take(slots) for console in self.consoles.values()), strict=True)
        doubt_s = np.max(doubts, axis=0) / self._rate_hz
        range_m = self._altimeter.take(slots)[:, 0] * profile.altimeter.scale_m if self._altimeter.in_use else None
        tilt_rad = np.radians(self._tilt.take(slots) * profile.tilt.scales_deg)
        flags = [set.union(*sets) for sets in zip(*faults, strict=True)]
        untilted = np.isnan(tilt_rad[:, 0]) & np.isnan(tilt_rad[:, 1]) & self._tilt.in_use
        for row, found in enumerate(flags):
            if doubt_s[row]:
                found.add("time_uncertain" if self._triggered else "free_running")
            elif self._triggered and not profile.tagged and is_mark(slots[row]):
                flags[row] = found = {"mark"}
            if untilted[row]:
                found.add("no_tilt")
        samples = self._first_sample + self._period * np.array(slots) + profile.trigger.lag_s * self._sample_rate_hz
        group = Group(np.hstack(fields), doubt_s, range_m, tilt_rad, [tuple(sorted(each)) for each in flags], last)
        return Readings(samples, group)
