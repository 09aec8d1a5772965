"""Serial bytes to groups of readings that have their sample."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtdaq.arrays import Floats, Mask
from rtdaq.events import Armed, SerialBytes
from rtdaq.instruments.magnetometer.section import MagnetometerSection
from rtdaq.instruments.magnetometer.settings import LinkSettings
from rtdaq.instruments.mtads.records import LineReader, RecordFormat, numbers
from rtdaq.instruments.stage import Readings
from rtdaq.instruments.watch import Alarms, Trouble
from rtdaq.messages import Result, counted
from rtdaq.timing.cadence import LOOKAHEAD_S, Cadence, Timed

_GROUP_S = 0.2
_NEAR_PERIODS = 1.5  # A further port's reading serves for this long.
_SHOWN_BYTES = 60
_PAUSE_S, _PAUSE_PERIODS = 1.0, 3  # A silence longer than both breaks the readings off.
_REVIEW_S = 3.0
_MOST_GARBLED = 0.1


@dataclass(frozen=True, slots=True)
class Group:
    fields_nt: Floats  # Reading × sensor; NaN for a dropout.
    weak: Mask | None = None  # The same shape.
    uncertainty_s: Floats | None = None
    heights_m: Floats | None = None  # Where they are measured: one column, or one for each sensor.
    diurnal_nt: Floats | None = None
    last: bool = False  # The readings break off after these.


class Link:
    """One port. A reading is its sensors' fields, and then whether each has a weak signal."""

    def __init__(self, profile: MagnetometerSection, settings: LinkSettings, first: int) -> None:
        self.settings, self._lines, self._least_level = settings, profile.lines, profile.signal.least_level
        self._columns = list(profile.lines.columns[first : first + settings.sensors])
        self._reader, self._format = LineReader(), RecordFormat(settings.sensors)
        self.cadence: Cadence[list[float]] = Cadence()
        self._recent: deque[Timed[list[float]]] = deque(maxlen=4096)
        self.understood = self.garbled = 0
        self._last_garbled = ""
        self._reviewed = (0, 0)

    def hear(self, arrival_s: float, data: bytes) -> None:
        for line in self._reader.feed(data):
            if reading := self._parse(line):
                self.understood += 1
                self.cadence.add(arrival_s - self.settings.latency_s, reading)
            elif not self._columns or line.startswith(self._lines.prefix.encode()) or not self.understood:
                self.garbled += 1
                self._last_garbled = repr(line[:_SHOWN_BYTES])[1:]

    def at(self, times_s: Floats, now_s: float) -> Floats:
        """Its readings at another port's times; NaN where it has none near."""
        self._recent.extend(self.cadence.take(now_s))
        recent, reach_s = self._recent, _NEAR_PERIODS * (self.cadence.period_s or 0.0)
        while len(recent) > 1 and recent[1].seconds <= times_s[0]:
            recent.popleft()
        values = np.full((len(times_s), 2 * self.settings.sensors), np.nan)
        if recent:
            own_s, table = np.array([each.seconds for each in recent]), np.array([each.reading for each in recent])
            near = np.abs(times_s[:, None] - own_s).min(axis=1) <= reach_s
            values[near] = np.column_stack([np.interp(times_s[near], own_s, column) for column in table.T])
        return values

    def troubles(self, name: str) -> dict[str, Trouble]:
        """By code, going by the lines since the last call."""
        understood, garbled = self.understood - self._reviewed[0], self.garbled - self._reviewed[1]
        self._reviewed = self.understood, self.garbled
        silent = f"{name} sends nothing: check that it is running, its cable and its baud rate"
        unread = (
            f"{name} sends lines that do not hold {counted(self.settings.sensors, 'sensor')}, such as "
            f"{self._last_garbled}: check its baud rate, `lines.columns`, and that height_m or across_m lists "
            "every sensor"
        )
        is_unread = garbled > max(_MOST_GARBLED * understood, 1 if understood else 0)
        return {
            f"no_readings.{name}": (not understood and not garbled, silent, f"{name} sends again"),
            f"no_readings.{name}.garbled": (is_unread, unread, f"{name} no longer sends lines that are not understood"),
        }

    def _parse(self, line: bytes) -> list[float] | None:
        if self._columns:
            values = numbers(line, self._lines.prefix, self._columns) or []
            return [value * self._lines.scale_nt or math.nan for value in values] + [0.0] * len(values)
        if (record := self._format.parse(line)) is None:
            return None
        weak = [float(level is not None and level < self._least_level) for level in record.levels]
        return [field or math.nan for field in record.fields_nt] + weak


class FrontEnd:
    """The first port sets the times. The readings of the others are interpolated to them."""

    def __init__(self, profile: MagnetometerSection, armed: Armed) -> None:
        self._armed, self._group = armed, round(_GROUP_S * armed.rate_hz)
        self.links: dict[str, Link] = {}
        for name, settings in profile.links().items():
            self.links[name] = Link(profile, settings, sum(link.settings.sensors for link in self.links.values()))
        # The first port waits for the slowest, which must have the reading after each of its own.
        self._wait_s = max(link.latency_s for link in profile.links().values()) + _GROUP_S * 2 * (len(self.links) > 1)
        self._now = armed.first_sample
        self._reviewed_s = armed.first_sample / armed.rate_hz
        self._latest_s: float | None = None  # Of the last reading, unless they have broken off since.
        self._alarms = Alarms(armed.device)
        self._heard: deque[tuple[float, SerialBytes]] = deque(maxlen=50_000)

    def hear(self, event: SerialBytes) -> None:
        arrival_s = self._armed.first_sample / self._armed.rate_hz + (event.host_ns - self._armed.host_ns) / 1e9
        self._heard.append((arrival_s, event))

    def advance(self, end_sample: int) -> Iterator[Readings[Group] | Result]:
        while self._now + self._group <= end_sample:
            self._now += self._group
            yield from self._take(now_s := self._now / self._armed.rate_hz)
            if now_s >= self._reviewed_s + max(_REVIEW_S, self._pause_s):
                self._reviewed_s = now_s
                for name, link in self.links.items():
                    yield from self._alarms.update(link.troubles(f"{self._armed.device}.{name}".rstrip(".")), self._now)

    def interrupt(self, end_sample: int) -> Iterator[Readings[Group]]:
        """Hand over all that has come, and go on from this sample."""
        yield from self._take(math.inf)
        yield from self._break_off(max(self._now / self._armed.rate_hz, self._latest_s or 0.0))
        self._now = max(self._now, end_sample)

    def health(self) -> dict[str, Any]:
        period_s = self.links[""].cadence.period_s
        garbled = {name or "port": link.garbled for name, link in self.links.items()}
        return {"reading_rate_hz": 1 / period_s if period_s else None, "garbled": garbled}

    @property
    def _pause_s(self) -> float:
        return max(_PAUSE_S, _PAUSE_PERIODS * (self.links[""].cadence.period_s or _PAUSE_S))

    def _take(self, now_s: float) -> Iterator[Readings[Group]]:
        # Bytes count from their arrival and not from the next block, so that the length of blocks does not show.
        while self._heard and self._heard[0][0] <= now_s:
            arrival_s, event = self._heard.popleft()
            if link := self.links.get(event.port.partition(".")[2]):
                link.hear(arrival_s, event.data)
        first, *others = self.links.values()
        if timed := [each for each in first.cadence.take(now_s - self._wait_s) if each.seconds >= 0]:
            times_s, uncertainty_s, own = map(np.array, zip(*timed, strict=True))
            parts = [np.hsplit(part, 2) for part in (own, *(link.at(times_s, now_s) for link in others))]
            fields_nt, weak = (np.hstack(each) for each in zip(*parts, strict=True))
            self._latest_s = timed[-1].seconds
            yield Readings(times_s * self._armed.rate_hz, Group(fields_nt, weak > 0, uncertainty_s))
        elif self._latest_s is not None and now_s > self._latest_s + self._wait_s + LOOKAHEAD_S + self._pause_s:
            yield from self._break_off(self._latest_s)

    def _break_off(self, time_s: float) -> Iterator[Readings[Group]]:
        self._latest_s = None
        yield Readings(np.array([time_s * self._armed.rate_hz]), Group(np.empty((0, 0)), last=True))
