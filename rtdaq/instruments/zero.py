"""What an induction instrument's dig list takes empty ground to read."""

import math
from collections import deque
from typing import Any

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.dsp.quiet_ground import LEVEL_SHARE, Level, size

_KEPT_ERAS = 64
_FOLLOWED_SHARE = 0.3
_WITNESSES = 3
_TRACK_STEP_M = 1.0
_MOST_TRACK = 2500  # As far back as the dig list keeps its readings.


class Zero:
    """The background may have been taken over an item, so it is trusted only once the cart has crossed level ground.

    Until then the shots belong to an era. They are kept whole, so that their zero can still be put right.
    """

    def __init__(self, shape: tuple[int, int, int], decays: int) -> None:
        """The shape is drive × column × channel. Columns after the first `decays` are static, and never level."""
        self.value = np.zeros(shape)
        self.era = self._issued = 1
        self.unsure_eras = {self.era}
        self._decays = slice(decays)
        self._eras = {self.era: self.value}
        self._levels: deque[Floats] = deque(maxlen=_WITNESSES)
        self._track: deque[Floats] = deque(maxlen=_MOST_TRACK)  # Of this era.
        self._changed: list[Floats] = []

    def of_era(self, era: int) -> Floats | None:
        return self._eras.get(era)

    def begin_era(self) -> None:
        self._issued += 1
        self.era, self.value = self._issued, self.value.copy()
        self._eras[self.era] = self.value
        self._eras.pop(self.era - _KEPT_ERAS, None)
        self.unsure_eras.add(self.era)
        self.unsure_eras.discard(self.era - _KEPT_ERAS)
        self._track.clear()

    def note_place(self, position: Floats) -> None:
        if self.era and not (self._track and math.dist(position[:2], self._track[-1][:2]) < _TRACK_STEP_M):
            self._track.append(position)

    def adopt(self, values: Floats, threshold: float = math.inf) -> None:
        """For the whole era. If that moves the zero by more than `threshold`, the era's fits are due again."""
        change = np.nan_to_num(values - self.value)[:, self._decays]
        self.value[:, self._decays] += change
        if size(change[:, 0]) > threshold:
            self._changed = list(self._track)

    def follow(self, level: Level[Any], threshold: float) -> None:
        """Take in a stretch that was level to within `LEVEL_SHARE` of the threshold."""
        values, tolerance = np.where(np.isnan(level.values), self.value, level.values), LEVEL_SHARE * threshold
        if not self.era and level.slope > tolerance / 3:
            return  # The flank of a deep item: a zero that is trusted can wait for better ground.
        # The crest of a deep item's anomaly is level too, so a trusted zero is not moved by one stretch alone.
        self._levels.extend([values] * (_WITNESSES if self.era else 1))
        change = np.sort(self._levels, axis=0)[_WITNESSES // 2] - self.value
        share = 1.0 if size(change[:, 0]) > tolerance else _FOLLOWED_SHARE
        self.adopt(self.value + share * change, threshold)
        if self.era:
            self.unsure_eras.discard(self.era)
            self.era, self.value = 0, self.value.copy()
            self._track.clear()

    def changed_places(self) -> list[Floats]:
        """The track whose zero was put right since the last call."""
        places, self._changed = self._changed, []
        return places
