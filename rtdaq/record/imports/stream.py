"""Columns of volts and a log, as the events that a live run would have had."""

import heapq
import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from rtdaq.events import Armed, Block, Channel, Event, Gap, SerialBytes, StatedTime, Tick
from rtdaq.record.imports.columns import Column, to_counts
from rtdaq.record.imports.nmea_log import Epoch
from rtdaq.timing.navigator import PORT
from rtdaq.timing.nmea import SECOND_NS

NOT_A_NUMBER = "NaN in the imported file"

_BLOCK_S = 0.25
_BLOCK_LIMIT_VALUES = 2**20
_LOG_LEAD_NS = SECOND_NS  # A reading then finds the fix that follows it already there.


def arrival_ns(sample: int, rate_hz: float) -> int:
    """Arrival times are made up, and count from the first sample."""
    return round(sample * SECOND_NS / rate_hz)


def sample_events(
    device: str, columns: Sequence[Column], channels: tuple[Channel, ...], samples: int, rate_hz: float
) -> Iterator[Block | Gap]:
    """Where any channel has no number, all have a gap."""
    length = max(1, min(round(_BLOCK_S * rate_hz), _BLOCK_LIMIT_VALUES // len(columns)))
    reached = 0

    for first, *rows in zip(range(0, samples, length), *(column.blocks(length) for column in columns), strict=False):
        volts = np.stack([row[: samples - first] for row in rows])
        edges = np.flatnonzero(np.diff(np.isfinite(volts).all(axis=0), prepend=False, append=False))
        for start, end in edges.reshape(-1, 2).tolist():
            if first + start > reached:
                yield Gap(arrival_ns(first + start, rate_hz), device, reached, first + start - reached, NOT_A_NUMBER)
            reached = first + end
            yield Block(arrival_ns(reached, rate_hz), device, first + start, to_counts(volts[:, start:end], channels))
    if reached < samples:
        yield Gap(arrival_ns(samples, rate_hz), device, reached, samples - reached, NOT_A_NUMBER)


def run_events(
    armed: Armed, stated: StatedTime, samples: Iterable[Event], epochs: Iterable[Epoch], duration_ns: int
) -> Iterator[Event]:
    ticks = (Tick(host_ns, None) for host_ns in range(SECOND_NS, duration_ns + 1, SECOND_NS))
    opening: list[Event] = [Tick(0, None), armed, stated]
    return itertools.chain(opening, heapq.merge(_sentences(epochs), samples, ticks, key=lambda event: event.host_ns))


def _sentences(epochs: Iterable[Epoch]) -> Iterator[Event]:
    host_ns = 0
    for epoch in epochs:
        host_ns = max(host_ns, epoch.since_start_ns - _LOG_LEAD_NS)
        yield SerialBytes(host_ns, PORT, epoch.data)
