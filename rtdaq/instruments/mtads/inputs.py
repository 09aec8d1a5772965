"""The serial inputs, from bytes to one row for each slot."""

import math
from collections import deque

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.dsp.running import running_median
from rtdaq.dsp.spikes import NEIGHBOURS, spikes
from rtdaq.instruments.mtads.pairing import Paired, Pairing
from rtdaq.instruments.mtads.records import RecordFormat, numbers
from rtdaq.instruments.mtads.settings import SignalSettings

_SPIKE_NT = 10.0


class Console:
    def __init__(self, sensors: int, signal: SignalSettings, pairing: Pairing) -> None:
        self._sensors, self._signal, self._pairing = sensors, signal, pairing
        self._format = RecordFormat(sensors)
        self._slots: dict[int, Paired] = {}
        self.reached = -1  # The latest slot that has a record.
        self.garbled = 0

    def hear(self, arrival: float, line: bytes) -> None:
        if record := self._format.parse(line):
            self._pairing.add(arrival, record)
        else:
            self.garbled += 1

    def settle(self, now: float) -> None:
        for paired in self._pairing.decide(now):
            rival = self._slots.get(paired.slot)
            if rival is None or paired.doubt <= rival.doubt:
                self._slots[paired.slot] = paired
            self.reached = max(self.reached, paired.slot)

    def take(self, slots: range) -> tuple[Floats, list[float], list[set[str]]]:
        """Fields, NaN where there is none; and each slot's doubt and flags. Earlier slots are forgotten."""
        around = [self._slots.get(slot) for slot in range(slots.start - NEIGHBOURS, slots.stop + NEIGHBOURS)]
        self._slots = {slot: each for slot, each in self._slots.items() if slot >= slots.stop - NEIGHBOURS}
        nothing, own = [None] * self._sensors, slice(NEIGHBOURS, -NEIGHBOURS)
        fields = np.array([each.record.fields_nt if each else nothing for each in around], float)
        weak = np.array([each.record.levels if each else nothing for each in around], float) < self._signal.least_level
        outside = ~weak & ((fields < self._signal.range_nt[0]) | (fields > self._signal.range_nt[1]))
        fields[weak | outside] = np.nan
        wild = spikes(fields, _SPIKE_NT)
        flags = [set() if each else {"lost_record"} for each in around[own]]
        for flag, faulty in (("weak_signal", weak[own]), ("out_of_range", outside[own]), ("spike", wild)):
            for row in faulty.nonzero()[0].tolist():
                flags[row].add(flag)
        return np.where(wild, np.nan, fields[own]), [each.doubt if each else 0.0 for each in around[own]], flags


class Gauge:
    """An altimeter or a tilt meter. Its readings take the time of their arrival."""

    def __init__(self, prefix: str, columns: list[int], stale: float, *, expected: bool) -> None:
        self._prefix, self._columns, self._stale = prefix, columns, stale
        self._rows: deque[tuple[float, ...]] = deque(maxlen=1024)
        self._expected = expected

    @property
    def in_use(self) -> bool:
        return any(self._columns) and (self._expected or bool(self._rows))

    def hear(self, arrival: float, line: bytes) -> None:
        if any(self._columns) and (values := numbers(line, self._prefix, self._columns)):
            self._rows.append((arrival, *values))

    def take(self, slots: range) -> Floats:
        """NaN where no reading is near, and for a column of 0."""
        values = np.full((len(slots), len(self._columns)), math.nan)
        while len(self._rows) > 3 and self._rows[2][0] < slots.start - self._stale:
            self._rows.popleft()
        if len(self._rows) >= 3:
            table, wanted = np.array(self._rows), np.array(slots)
            arrivals, steady = table[1:-1, 0], running_median(table[:, 1:], 3)  # One garbled line does no harm.
            near = np.abs(wanted[:, None] - arrivals).min(axis=1) <= self._stale
            for column in np.flatnonzero(self._columns).tolist():
                values[near, column] = np.interp(wanted[near], arrivals, steady[:, column])
        return values
