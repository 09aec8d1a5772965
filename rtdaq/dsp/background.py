"""What an instrument reads with no target near."""

from collections import deque
from collections.abc import Sequence

from rtdaq.arrays import Floats

GUARD_READINGS = 2
"""A target's fringe is below any threshold, so this many readings to each side of one are not followed as drift."""


class Background:
    """The mean of the first few readings, of any shape, which can be taken again and can follow drift.

    While it is taken again, the old one stays in use.
    """

    def __init__(self, readings: int, drift_share: float = 0.0) -> None:
        """`drift_share` is how far each quiet reading moves the background towards itself."""
        self.value: Floats | None = None
        self.taking = readings > 0
        self._readings = readings
        self.drift_share = drift_share
        self._taken = 0
        self._sum: Floats | float = 0.0
        self._quiet: deque[Floats] = deque(maxlen=2 * GUARD_READINGS + 1)

    @classmethod
    def of(cls, readings: Sequence[Floats], drift_share: float) -> "Background":
        background = cls(len(readings), drift_share)
        for reading in readings:
            background.take(reading)
        return background

    def retake(self) -> None:
        self.taking = self._readings > 0
        self._taken, self._sum = 0, 0.0
        self._quiet.clear()

    def take(self, reading: Floats) -> None:
        """Add a good reading, with nothing subtracted, while `taking`."""
        self._sum = total = self._sum + reading
        self._taken += 1
        if self._taken == self._readings:
            self.value, self.taking = total / self._taken, False

    def follow(self, reading: Floats) -> None:
        """Offer a reading that shows no target. It counts once enough such readings lie on both sides of it."""
        if self.value is None or not self.drift_share:
            return
        self._quiet.append(reading.copy())
        if len(self._quiet) == self._quiet.maxlen:
            self.value = self.value + self.drift_share * (self._quiet[GUARD_READINGS] - self.value)

    def hold(self) -> None:
        """A reading showed a target, was bad, or is missing."""
        self._quiet.clear()
