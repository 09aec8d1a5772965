"""One channel of a foreign file, and how its volts become counts."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtdaq.arrays import Counts, Floats
from rtdaq.errors import InputError
from rtdaq.events import Channel

CHANNEL_LIMIT = 1024
GAP_LIMIT = 100_000
VOLT_LIMIT = 1000.0
PIECE_SAMPLES = 2**16
# A converter's top code is one step short of its range, and a 16-bit one has the coarsest steps in use.
_CLIP_FRACTION = 1 - 2**-14
_INT32 = np.iinfo(np.int32)


class Stamp(NamedTuple):
    """The time that a file gives one of its samples. One from before 1970 is relative to the others only."""

    sample: int
    time_ns: int


@dataclass(frozen=True)
class Column:
    name: str
    samples: int
    pieces: Callable[[], Iterator[Floats]]  # The volts from the start, in pieces of any length.
    problem: str | None = None  # Why it cannot be a channel. That matters only if it is wanted as one.
    rate_hz: float | None = None
    stamps: tuple[Stamp, ...] = ()  # In order, from sample 0.
    conflict: str | None = None  # How its parts differ, in what one channel can have only one of.
    scaling: tuple[float, float] | None = None  # Offset and volts per count, where the file stores counts.
    top_count: int = _INT32.max  # Of the type that those counts are stored in.
    foreign_unit: str | None = None
    cut_off: bool = False  # The file ends in the middle of a write, so its channels may differ in length.

    @property
    def start_ns(self) -> int | None:
        return self.stamps[0].time_ns if self.stamps and self.stamps[0].time_ns > 0 else None

    def blocks(self, samples: int) -> Iterator[Floats]:
        """In pieces of just this length, but for the last."""
        held: list[Floats] = []
        room = samples
        for piece in self.pieces():
            while len(piece) >= room:
                yield np.concatenate([*held, piece[:room]]) if held else piece[:room]
                piece, held, room = piece[room:], [], samples
            if len(piece):
                held.append(piece)
                room -= len(piece)
        if held:
            yield np.concatenate(held)


@dataclass(frozen=True)
class Survey:
    """What one reading of a whole column found."""

    peak_v: float
    missing: int  # NaN and infinite values.
    scaling: tuple[float, float] | None  # The file's own, if it gives back every value exactly.


def survey(column: Column, source: str) -> Survey:
    peak_v, missing, gaps, scaling = 0.0, 0, 0, column.scaling
    for volts in column.blocks(PIECE_SAMPLES):
        finite = np.isfinite(volts)
        if not finite.all():
            missing += int(np.count_nonzero(~finite))
            gaps += int(np.count_nonzero(finite[:-1] & ~finite[1:]))
            volts = volts[finite]
        peak_v = max(peak_v, float(volts.max(initial=0)), -float(volts.min(initial=0)))
        if peak_v > VOLT_LIMIT:
            raise InputError(
                f"{source}: {column.name} reaches {peak_v:.4g}; it must be in volts, within ±{VOLT_LIMIT:g}"
            )
        if gaps > GAP_LIMIT:
            raise InputError(f"{source}: {column.name} has NaN in more than the limit of {GAP_LIMIT:,} places")
        if scaling:
            counts = np.rint((volts - scaling[0]) / scaling[1]).clip(_INT32.min, _INT32.max)
            scaling = scaling if np.array_equal(counts * scaling[1] + scaling[0], volts) else None
    return Survey(peak_v, missing, scaling)


def channel_for(name: str, column: Column, found: Survey, range_v: float) -> Channel:
    # A step that is a power of two makes counts to volts exact. The margin keeps the peak from rounding out of range.
    fine_v = 2.0 ** (math.ceil(math.log2(max(range_v, found.peak_v) * 1.001)) - 31)
    offset_v, step_v = found.scaling or (0.0, fine_v)
    low, high = sorted((sign * range_v * _CLIP_FRACTION - offset_v) / step_v for sign in (-1, 1))
    top = column.top_count if found.scaling else _INT32.max
    return Channel(name, (offset_v, step_v), (max(math.floor(low), -top), min(math.ceil(high), top)))


def to_counts(volts: Floats, channels: tuple[Channel, ...]) -> Counts:
    """Of finite volts, channel × sample."""
    offsets_v, steps_v = np.array([channel.scaling for channel in channels]).T[:, :, None]
    counts = volts - offsets_v
    counts /= steps_v
    return np.ascontiguousarray(np.rint(counts, out=counts), dtype=np.int32)
