"""What every form of survey file is read into."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from rtdaq.arrays import Floats, Integers

Coordinates = Literal["local", "grid", "geographic"]
# `utc` is a receiver's time, or has a zone. `console` has a date and no zone. The other two have no date.
Clock = Literal["utc", "console", "time_of_day", "elapsed"]


@dataclass(frozen=True)
class SurveyFile:
    """One row for each reading, in the order in which they were taken. What the file does not say is None."""

    form: str  # In words, such as "G-858".
    fields_nt: Floats  # Reading × sensor; NaN for a dropout.
    coordinates: Coordinates
    x: Floats  # The local x, the easting or the longitude; NaN for a reading with no place.
    y: Floats
    time_ns: Integers | None = None  # Since 1970; with no date, since the first midnight or the file's own zero.
    clock: Clock | None = None
    time_uncertainty_s: float = 0.0  # Of a reading's time against its position's.
    up_m: NDArray[np.float32] | None = None  # The receiver's height above the ellipsoid.
    heights_m: NDArray[np.float32] | None = None  # Above the ground: one column, or one for each sensor.
    quality: NDArray[np.uint8] | None = None  # GGA's code for the poorer of the fixes around each reading.
    lines: tuple[tuple[int, int, str], ...] = ()  # The first row, the row after the last, and the name.
    skipped: int = 0  # Damaged lines.
    across_m: tuple[float, ...] | None = None  # How far each sensor is to the right of x, y, going forwards.

    def __len__(self) -> int:
        return len(self.x)


def lines_of(numbers: Integers, names: Sequence[str]) -> tuple[tuple[int, int, str], ...]:
    """A survey's `lines`, from each reading's index into `names`. The index 0 is for a reading on no line."""
    edges = [0, *(np.flatnonzero(numbers[1:] != numbers[:-1]) + 1).tolist(), len(numbers)]
    return tuple((start, end, names[numbers[start]]) for start, end in itertools.pairwise(edges) if numbers[start])
