"""Heading error, and how well neighbouring lines agree."""

from collections import deque

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking.survey.passes import Pair

_MOST_PAIRS = 2000
_FEWEST_PAIRS = 4
_SIGNIFICANT = 3.0  # Standard errors.
_SEEN = 0.3  # A direction counts if the pairs show it at least this well, against the one that they show best.


class HeadingError:
    """Each sensor reads `error · heading` too high, as a magnet on the cart or on the walker makes it.

    Between opposite passes that shows as a step of level, while drift and the regional field change sign from one pair
    to the next. Parallel lines show only the part along them, which is also all that stripes them.
    """

    def __init__(self) -> None:
        self._rows: deque[Floats] = deque(maxlen=_MOST_PAIRS)

    def add(self, pair: Pair) -> None:
        if pair.opposite:
            steps = np.median(pair.new_values, axis=0) - np.median(pair.old_values, axis=0)
            self._rows.append(np.concatenate((pair.new.direction - pair.old.direction, steps)))

    def estimate(self) -> Floats | None:
        """Column × (east, north); 0 for a column whose steps could be chance. None while there are too few pairs."""
        if len(self._rows) < _FEWEST_PAIRS:
            return None
        turns, steps = np.hsplit(np.array(self._rows), [2])
        errors = np.linalg.lstsq(turns, steps, rcond=_SEEN)[0]
        explained, left = ((part**2).sum(axis=0) for part in (turns @ errors, steps - turns @ errors))
        return np.where(explained > _SIGNIFICANT**2 * left / (len(steps) - 2), errors, 0.0).T


class Mismatch:
    """The mean size of the difference between neighbouring lines, at the same distance along them."""

    def __init__(self, columns: int) -> None:
        self._sums, self._length_m = np.zeros(columns), 0.0

    def add(self, pair: Pair) -> None:
        self._sums += np.abs(pair.new_values - pair.old_values).sum(axis=0) * pair.step_m
        self._length_m += len(pair.new_values) * pair.step_m

    def mean(self) -> float | None:
        return float(self._sums.mean() / self._length_m) if self._length_m else None
