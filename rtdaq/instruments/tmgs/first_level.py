"""The level is the array's background. It is first learnt from the first metres of track, whatever lies under them."""

from collections.abc import Iterator

from rtdaq.arrays import Floats
from rtdaq.dsp.levelling import Leveller
from rtdaq.dsp.tensor import Gradiometer
from rtdaq.instruments.background_check import BAD_BACKGROUND, biased
from rtdaq.instruments.tmgs.stretch import Stretch
from rtdaq.instruments.watch import Alarms
from rtdaq.messages import Result

_MAGNITUDE_PER_M = 10.0  # The tensor magnitude that errors of 1 nT rms on the sensors give.
_MOST_STRETCHES = 200


class FirstLevel:
    """Keeps the first stretches until smooth ground has shown the level, to tell how far they were off."""

    def __init__(self, name: str, leveller: Leveller, array: Gradiometer, threshold_nt_per_m: float) -> None:
        self.bad = self.checked = False
        self._name, self._leveller, self._array = name, leveller, array
        self._limit_nt_per_m = threshold_nt_per_m / 2
        self._kept: list[tuple[Stretch, Floats]] = []
        self._alarms = Alarms(name)

    def add(self, stretch: Stretch, level_nt: Floats) -> Iterator[Result]:
        """A stretch that the leveller has seen, and what was subtracted from it."""
        if self.checked:
            return
        leveller, limit_nt, sample = self._leveller, self._limit_nt_per_m / _MAGNITUDE_PER_M, round(stretch.samples[-1])
        if len(self._kept) < _MOST_STRETCHES:
            self._kept.append((stretch, level_nt))
        self.checked = leveller.worst_error_nt <= limit_nt
        # Heads that need no level cannot have been given a wrong one.
        self.bad = not self.checked and (self.bad or min(leveller.error_nt, leveller.largest_nt) > limit_nt)
        if self.checked:
            kept, self._kept = self._kept, []
            errors = (self._array.tensors(used - leveller.level(each.field_nt))[1][:, 2] for each, used in kept)
            if (error := max(float(each.max()) for each in errors)) > self._limit_nt_per_m:
                yield biased(self._name, error, "nT/m", round(kept[0][0].samples[0]), sample)
        trouble = (
            self.bad,
            f"{self._name}: the heads were levelled near metal, so gradients are offset. Drive on over clear ground",
            f"{self._name}: the heads are levelled on clear ground",
        )
        yield from self._alarms.update({BAD_BACKGROUND: trouble}, sample)
