"""What the gates read over empty ground."""

import math
from collections import deque

import numpy as np

from rtdaq.arrays import Floats

_LEVEL_M = 2.0  # No item that matters reads the same over this distance.
_MOST_BURSTS = 64
_KEPT_ERAS = 64
_FOLLOWED_SHARE = 0.3
_WITNESSES = 3


class Zero:
    """The background may have been taken over an item, so it is trusted only once the cart has crossed level ground.

    Until then the shots belong to an era. They are kept whole, so that their zero can still be put right.
    """

    def __init__(self, shape: tuple[int, int, int]) -> None:
        """The shape is drive × column × channel. The last column is static, and never level."""
        self.value = np.zeros(shape)
        self.era = self._issued = 1
        self._eras = {self.era: self.value}
        self._stretch: list[deque[Floats]] = [deque(maxlen=_MOST_BURSTS) for _ in range(shape[0])]
        self._levels: deque[Floats] = deque(maxlen=_WITNESSES)
        self._start: list[float] | None = None
        self._last = [[math.inf, math.inf] for _ in range(shape[0])]

    def of_era(self, era: int) -> Floats | None:
        return self._eras.get(era)

    def begin_era(self) -> None:
        """The background is being taken again."""
        self._issued += 1
        self.era, self.value = self._issued, self.value.copy()
        self._eras[self.era] = self.value
        self._eras.pop(self.era - _KEPT_ERAS, None)
        self.interrupt()

    def adopt(self, drive: int, background: Floats) -> None:
        self.value[drive, :-1] = background[:-1]

    def interrupt(self) -> None:
        self._start = None
        for bursts in self._stretch:
            bursts.clear()

    def follow(self, drive: int, values: Floats, place: list[float], tolerance: float) -> float | None:
        """Take in a burst's whole values. When they end a level stretch, returns how far the zero was off."""
        if not math.dist(place, self._last[drive]) > _LEVEL_M / _MOST_BURSTS:
            return None
        self._last[drive] = place
        bursts = self._stretch[drive]
        if bursts and (np.abs(values[0] - bursts[0][0]) > tolerance).any():
            self.interrupt()
        self._start = self._start or place
        bursts.append(values)
        if math.dist(place, self._start) < _LEVEL_M or min(map(len, self._stretch)) < 3:
            return None
        if not self.era and max(map(_slope, self._stretch)) > tolerance / 3:
            self.interrupt()  # The flank of a deep item: a zero that is trusted can wait for better ground.
            return None
        level = np.array([np.mean(each, axis=0) for each in self._stretch])
        level = np.where(np.isnan(level), self.value, level)
        # The crest of a deep item's anomaly is level too, so a trusted zero is not moved by one stretch alone.
        self._levels.extend([level] * (_WITNESSES if self.era else 1))
        change = np.sort(self._levels, axis=0)[_WITNESSES // 2] - self.value
        change[:, -1] = 0
        size = float(np.abs(change[:, 0]).max())
        self.value += change if size > tolerance else _FOLLOWED_SHARE * change
        if self.era:
            self.era, self.value = 0, self.value.copy()
        self.interrupt()
        return size


def _slope(bursts: deque[Floats]) -> float:
    """The largest change of a channel, from the first half of a stretch to the second."""
    values, half = np.array([each[0] for each in bursts]), len(bursts) // 2
    return float(np.nan_to_num(np.abs(values[half:].mean(axis=0) - values[:half].mean(axis=0))).max())
