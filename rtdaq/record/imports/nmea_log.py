"""The part of a receiver's log that belongs to the samples, and when each epoch of it is due."""

import itertools
import statistics
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from rtdaq.errors import InputError
from rtdaq.files.text import log_lines
from rtdaq.record.imports.start import shown
from rtdaq.timing.nmea import DAY_NS, SECOND_NS, SentenceReader

LOG_LIMIT_BYTES = 2 * 2**30
# Fixes on both sides of the samples give the first and last readings a place and a heading. Those before the first
# second all arrive at once, so with a wider margin an outage among them could pass for a jump in the receiver's time.
MARGIN_NS = 4 * SECOND_NS

_EPOCH_LIMIT_BYTES = 2**14
_LOOK_AHEAD = 4
_ROLLOVER_NS = 1024 * 7 * DAY_NS
_MIDNIGHT_NS = 2 * SECOND_NS
_BEYOND_NS = 60 * SECOND_NS


class Epoch(NamedTuple):
    since_start_ns: int
    data: bytes


class Span(NamedTuple):
    first_ns: int
    last_ns: int  # Of a log that goes on well beyond the samples, only as far as it was read.
    interval_s: float  # Between its first epochs.


class _Logged(NamedTuple):
    time_of_day_ns: int
    day: int | None
    data: bytes


def epochs_for(path: Path, start_ns: int, duration_ns: int, warn: Callable[[str], None]) -> Iterator[Epoch]:
    """Reads up to the first epoch at once, so that a useless log is known before anything is written."""
    epochs = _in_order(_within(path, start_ns, duration_ns, warn))
    return itertools.chain(list(itertools.islice(epochs, 1)), epochs)


def span_of(path: Path, start_ns: int, duration_ns: int) -> Span | None:
    """None for a log that is empty, or that cannot be read twice, such as a pipe."""
    epochs = _timed(path, start_ns + duration_ns // 2) if path.is_file() else iter(())
    times_ns = (time_ns for time_ns, _ in epochs)
    if not (head := list(itertools.islice(times_ns, _LOOK_AHEAD + 1))):
        return None
    last_ns = head[-1]
    for last_ns in times_ns:
        if last_ns > max(start_ns, head[0]) + duration_ns + _BEYOND_NS:
            break
    intervals_ns = [abs(later - earlier) for earlier, later in itertools.pairwise(head)]
    return Span(head[0], last_ns, statistics.median_low(intervals_ns or [0]) / SECOND_NS)


def _in_order(epochs: Iterator[Epoch]) -> Iterator[Epoch]:
    """An epoch whose time leaps ahead is due no later than those after it, or it would hold them all back."""
    window = deque(itertools.islice(epochs, _LOOK_AHEAD))
    while window:
        yield Epoch(min(epoch.since_start_ns for epoch in window), window.popleft().data)
        window.extend(itertools.islice(epochs, 1))


def _within(path: Path, start_ns: int, duration_ns: int, warn: Callable[[str], None]) -> Iterator[Epoch]:
    span: tuple[int, int] | None = None
    used = past = 0
    for time_ns, data in _timed(path, start_ns + duration_ns // 2):
        span = (span[0] if span else time_ns, time_ns)
        if -MARGIN_NS <= time_ns - start_ns <= duration_ns + MARGIN_NS:
            used, past = used + 1, 0
            yield Epoch(time_ns - start_ns, data)
        elif used and 0 < time_ns - start_ns - duration_ns - MARGIN_NS < _BEYOND_NS:
            past += 1
            if past > _LOOK_AHEAD:
                return
    if span is None:
        raise InputError(f"{path} holds no NMEA sentence with a time and a good checksum")
    if not used:
        warn(
            f"no reading has a position: {path} runs from {shown(span[0])} to {shown(span[1])}, and the samples from "
            f"{shown(start_ns)} to {shown(start_ns + duration_ns)}. Is --start in UTC, and on the right day?"
        )


def _timed(path: Path, middle_ns: int) -> Iterator[tuple[int, bytes]]:
    """An epoch is on the day of the log's latest date or, without one, on the day that is nearest to the samples."""
    dated_ns: int | None = None
    for time_of_day_ns, day, data in _logged(path):
        # Some receivers turn the date a moment before or after the time.
        if day is not None and _MIDNIGHT_NS < time_of_day_ns < DAY_NS - _MIDNIGHT_NS:
            dated_ns = _nearest(day * DAY_NS + time_of_day_ns, middle_ns, _ROLLOVER_NS)
        yield _nearest(time_of_day_ns, dated_ns or middle_ns, DAY_NS), data


def _logged(path: Path) -> Iterator[_Logged]:
    """The log's bytes, cut wherever its time changes. A sentence with no time, such as HDT, stays with its epoch."""
    reader = SentenceReader()
    time_ns, day, data = None, None, bytearray()
    for piece in _pieces(path):
        sentence = next((each for each in list(reader.feed(piece)) if each.time_of_day_ns is not None), None)
        if len(data) > _EPOCH_LIMIT_BYTES or (sentence and sentence.time_of_day_ns != time_ns):
            if time_ns is not None:
                yield _Logged(time_ns, day, bytes(data))
            day, data = None, bytearray()
        if sentence:
            time_ns, day = sentence.time_of_day_ns, sentence.day or day
        data += piece
    if time_ns is not None:
        yield _Logged(time_ns, day, bytes(data))


def _pieces(path: Path) -> Iterator[bytes]:
    """Each starts with `$`, but for the rest of a long one. Line ends cannot be relied on."""
    too_large = InputError(f"{path} is larger than the limit of {LOG_LIMIT_BYTES >> 30} GiB for a receiver's log")
    if path.is_file() and path.stat().st_size > LOG_LIMIT_BYTES:
        raise too_large
    held, taken = b"", 0
    for line in log_lines(path):
        # A pipe has no size to ask for.
        taken += len(line)
        if taken > LOG_LIMIT_BYTES:
            raise too_large
        first, *others = (held + line).split(b"$")
        pieces = [first, *(b"$" + other for other in others)]
        held = pieces.pop() if len(pieces[-1]) < _EPOCH_LIMIT_BYTES else b""
        yield from filter(None, pieces)
    yield held


def _nearest(time_ns: int, to_ns: int, period_ns: int) -> int:
    return time_ns + (to_ns - time_ns + period_ns // 2) // period_ns * period_ns
