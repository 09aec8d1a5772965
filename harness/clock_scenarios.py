"""A light generator of a digitizer's and a receiver's events, with the truth beside them.

It shares nothing with the clock model: its crystal swings with temperature as well as walking at random.
"""

import datetime
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import reduce
from operator import xor

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.events import Armed, Block, Channel, Event, Pulse, SerialBytes, Tick
from rtdaq.timing.latency import SYNCHRONISED

DEVICE = "cart"
START = datetime.datetime(2026, 5, 4, 9, 30, tzinfo=datetime.UTC)
_HOST_START_S = 5000.0
_COUNT_V = 10 / 32768
_OFFSET_V = 0.003


def sentence(body: str) -> bytes:
    return f"${body}*{reduce(xor, body.encode(), 0):02X}\r\n".encode()


def clock_text(utc: datetime.datetime) -> str:
    return f"{utc:%H%M%S}.{utc.microsecond // 10_000:02d}"


def place_text(latitude: float, longitude: float) -> str:
    north, east = abs(latitude), abs(longitude)
    return (
        f"{int(north):02d}{north % 1 * 60:011.8f},{'NS'[latitude < 0]},"
        f"{int(east):03d}{east % 1 * 60:011.8f},{'EW'[longitude < 0]}"
    )


def gga(time: str, latitude: float = 40.0, longitude: float = -105.0, quality: int = 4, height: float = 100) -> bytes:
    return sentence(f"GNGGA,{time},{place_text(latitude, longitude)},{quality},12,0.8,{height + 20:.4f},M,-20,M,1,1")


def rmc(time: str, date: datetime.date) -> bytes:
    return sentence(f"GNRMC,{time},A,{place_text(40, -105)},0.0,0.0,{date:%d%m%y},,,R")


def parked(utc: datetime.datetime, time_s: float) -> bytes:
    return gga(clock_text(utc)) + rmc(clock_text(utc), utc)


@dataclass
class Scenario:
    """Its times are true seconds from `start`, which is a whole second."""

    seed: int = 0
    duration_s: float = 12.0
    rate_hz: float = 1000.0
    block_s: float = 0.1
    ppm: float = 40.0
    swing_ppm: float = 0.5  # Over a period of 5 to 20 minutes.
    walk_ppm: float = 0.02  # Per √s.
    amplitude_v: float = 5.0
    tau_s: float = 0.05
    noise_v: float = 2e-4
    delay_s: float = 0.0
    counter_step: float = 0.0  # In samples. If not zero, pulses come from a counter.
    missing: float = 0.0
    false_per_s: float = 0.0
    extra_pulses_s: tuple[float, ...] = ()
    pulses_until_s: float = math.inf
    pulses_again_s: float = math.inf
    epoch_s: float = 1.0
    latency_s: tuple[float, float] = (0.2, 0.25)
    start: datetime.datetime = START
    sentences: Callable[[datetime.datetime, float], bytes] = parked
    wall_error_s: Callable[[float], float | None] = lambda _: 0.0
    synchronised: bool = False  # What the host's kernel says of its calendar clock.
    pulses_s: Floats = field(init=False)  # The true ones that were sent.
    false_pulses_s: Floats = field(init=False)

    def __post_init__(self) -> None:
        rng = np.random.default_rng([self.seed, 0])
        self._true_s = np.arange(-2, self.duration_s + 4, 0.25)
        swing = np.sin(math.tau * (self._true_s / rng.uniform(300, 1200) + rng.random()))
        ppm = self.ppm + self.swing_ppm * swing + self.walk_ppm * 0.5 * rng.standard_normal(len(swing)).cumsum()
        nominal_s = self._true_s + (ppm * 0.25e-6).cumsum()
        self._samples = (nominal_s - np.interp(rng.uniform(0.1, 0.8), self._true_s, nominal_s)) * self.rate_hz
        seconds = np.arange(1, self.duration_s + 1)
        sent = (rng.random(len(seconds)) >= self.missing) & (
            (seconds <= self.pulses_until_s) | (seconds >= self.pulses_again_s)
        )
        self.pulses_s = seconds[sent] + 2e-8 * rng.standard_normal(sent.sum())
        random_s = rng.uniform(0, self.duration_s, rng.poisson(self.false_per_s * self.duration_s))
        self.false_pulses_s = np.concatenate([random_s, self.extra_pulses_s])

    def true_s(self, samples: Floats | float) -> Floats:
        return np.asarray(np.interp(samples, self._samples, self._true_s))

    def true_ns(self, sample: float) -> int:
        return round(self.start.timestamp()) * 10**9 + round(float(self.true_s(sample)) * 1e9)

    def sample_at(self, time_s: float) -> float:
        return float(np.interp(time_s, self._true_s, self._samples))

    def events(self) -> list[Event]:
        return sorted([*self._ticks(), *self._device(), *self._serial()], key=lambda event: event.host_ns)

    def _host_ns(self, time_s: float) -> int:
        return round((_HOST_START_S + time_s * (1 - 20e-6)) * 1e9)

    def _ticks(self) -> Iterator[Event]:
        for second in range(math.ceil(self.duration_s)):
            error_s = self.wall_error_s(second)
            wall_ns = None if error_s is None else round((self.start.timestamp() + second + error_s) * 1e9)
            yield Tick(self._host_ns(second), wall_ns, {SYNCHRONISED: self.synchronised})

    def _device(self) -> Iterator[Event]:
        rng = np.random.default_rng([self.seed, 1])
        edges_s = np.sort(np.concatenate([[-1e3], self.pulses_s, self.false_pulses_s]))
        times_s = self.true_s(
            np.arange(round(self.duration_s * self.rate_hz), dtype=float) - self.delay_s * self.rate_hz
        )
        ages_s = times_s - edges_s[np.searchsorted(edges_s, times_s, side="right") - 1]
        volts = self.amplitude_v * np.exp(-np.minimum(ages_s / self.tau_s, 50)) + 0.002
        counts = np.rint((volts + self.noise_v * rng.standard_normal(len(volts)) - _OFFSET_V) / _COUNT_V)
        rows = np.clip([np.zeros_like(counts), counts], -32768, 32767).astype(np.int32)
        names = ("signal", "spare" if self.counter_step else "pps")
        channels = tuple(Channel(name, (_OFFSET_V, _COUNT_V), (-32768, 32767), self.delay_s) for name in names)
        yield Armed(self._host_ns(0), DEVICE, 0, self.rate_hz, channels)
        size = round(self.block_s * self.rate_hz)
        firsts = np.arange(0, len(counts), size)
        ready_s = self.true_s(np.minimum(firsts + size, len(counts)).astype(float))
        arrivals_s = np.maximum.accumulate(ready_s + 3e-4 + rng.exponential(2e-3, len(firsts)))
        for first, arrival_s in zip(firsts.tolist(), arrivals_s.tolist(), strict=True):
            yield Block(self._host_ns(arrival_s), DEVICE, first, rows[:, first : first + size].copy())
        for edge_s in edges_s[1:].tolist() if self.counter_step else ():
            latched = (self.sample_at(edge_s) // self.counter_step + 0.5) * self.counter_step
            yield Pulse(self._host_ns(edge_s + 0.05), DEVICE, latched, self.counter_step)

    def _serial(self) -> Iterator[Event]:
        rng, arrival_s = np.random.default_rng([self.seed, 2]), 0.0
        for number in range(round(self.duration_s / self.epoch_s) + 1):
            time_s = round(number * self.epoch_s, 6)
            arrival_s = max(arrival_s, time_s + rng.uniform(*self.latency_s))
            if data := self.sentences(self.start + datetime.timedelta(seconds=time_s), time_s):
                yield SerialBytes(self._host_ns(arrival_s), "gps", data)


def split(events: Iterable[Event], rng: np.random.Generator) -> Iterator[Event]:
    """The same stream in smaller pieces."""
    for event in events:
        if isinstance(event, Block):
            cuts = sorted({0, *rng.integers(0, event.counts.shape[1], 3).tolist()})
            for first, part in zip(cuts, np.split(event.counts, cuts[1:], axis=1), strict=True):
                yield Block(event.host_ns, event.device, event.first_sample + first, part.copy())
        elif isinstance(event, SerialBytes):
            cuts = sorted(rng.integers(0, len(event.data), 4).tolist())
            for first, end in zip([0, *cuts], [*cuts, len(event.data)], strict=True):
                yield SerialBytes(event.host_ns, event.port, event.data[first:end])
        else:
            yield event
