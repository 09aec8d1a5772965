"""Reads stacks against a background from quiet ground, once that has replaced the one that was taken."""

from functools import reduce

from rtdaq.dsp.background import Background
from rtdaq.instruments.emtg.front_end import NO_FAULTS, Faults, FrontEnd, Reading, Whole


class Mending:
    def __init__(self, front_end: FrontEnd) -> None:
        self._front_end = front_end
        self._background: Background | None = None
        self._faults = NO_FAULTS
        self._retaken = False

    def mend(self, quiet: list[list[Whole]]) -> None:
        (stacks,) = quiet
        self._background = Background.of([each.per_ampere for each in stacks], self._front_end.background.drift_share)
        self._faults = reduce(Faults.joined, (each.faults for each in stacks))

    def read(self, reading: Reading) -> Reading:
        """It serves until the operator's next background is whole."""
        taking = "taking_background" in reading.flags
        if self._retaken and not taking:
            self._background = None
        self._retaken = taking
        if self._background is None:
            return reading
        reading = self._front_end.subtract(reading.whole, reading.hum_v, self._background.value, self._faults)
        self._front_end.follow_drift(self._background, reading)
        return reading
