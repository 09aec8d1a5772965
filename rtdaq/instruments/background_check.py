"""Whether an induction instrument's background is what empty ground reads, and its replacement where it is not.

Two facts tell. Metal only ever adds to a receiver that lies like the transmitter, so a metre of track that reads less
than the background shows metal in the background. And only empty ground reads the same for metres, so a level stretch
shows what the background should have been. Viscous soil also differs from place to place, and both tests allow for it.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.dsp.quiet_ground import LEVEL_SHARE, QUIET_M, Level, QuietGround, most_soil, size
from rtdaq.messages import Result, alarm, cleared, notice

T = TypeVar("T")

BAD_BACKGROUND = "bad_background"  # The flag, and the alarm's code.

_SOIL_CONTRAST = 3.0  # One patch of soil may add this many times more than another one nearby adds in all.
_MOST_SOIL = 100.0  # In thresholds, of which ordinary soil adds about 6.
_LOW_M = 1.0  # Beside a shallow rod the response can be negative, but only for a few decimetres.
_LOOK_BACK_M = 5.0  # From the middle of the widest anomaly to beyond its edge.
_STEP_M = 0.1
_UNPLACED_M_PER_S = 0.5  # The pace that is assumed of a cart with no position.
_OPPOSED_READINGS = 10


@dataclass(frozen=True, slots=True)
class Sounding(Generic[T]):
    """One drive's reading. Arrays are column × channel, as the dig list has them, with NaN for what is unknown."""

    reading: T
    sample: int
    time_s: float
    position: Floats
    drive: int
    whole: Floats  # With the background still in.
    background: Floats
    taking: bool
    # Of `whole` and of `background`, where this drive has such a receiver: a value that metal in the ground raises.
    metal: tuple[float, float] | None
    opposed: bool = False  # What the background leaves is the negative of an item's response.


class _Spot(NamedTuple):
    along_m: float
    metal: float
    soil: float


class BackgroundCheck(Generic[T]):
    """It needs each reading's place, so it runs in a stage's `interpret`, and so does whatever `mend` changes."""

    def __init__(
        self,
        name: str,
        shape: tuple[int, int, int],
        decay: Floats,
        mend: Callable[[list[list[T]]], None],
        unit: tuple[str, float],
        *,
        subtracts: bool,
    ) -> None:
        """`decay` is the soil's, by column. `mend` is given each drive's readings of quiet ground, whose mean is to be
        the background from then on. `unit` has the name of the unit for an operator, and how many of it a value is.
        Unless the instrument `subtracts` a background there is none to judge. The `shape` is drive × column × channel.
        """
        self.bad = False
        self.checked = False  # Quiet ground has borne it out, or has replaced it.
        self.epoch = 0  # How often it has been taken again, which says that the cart's own response may have changed.
        self._name, self._decay, self._mend, self._unit = name, decay, mend, unit
        self._seen_flat = False  # Since it was taken, or found bad.
        self._subtracts = subtracts
        self._quiet: QuietGround[Sounding[T]] = QuietGround(shape[0])
        self._background, self._replaced = np.zeros((2, *shape))
        self._metal = math.nan
        self._taking = [True] * shape[0]
        self._from_sample: int | None = None  # Since when the background has been in use, and has not been borne out.
        self._spots: deque[_Spot] = deque()
        self._last: Sounding[T] | None = None  # The one that made the last spot.
        self._taken_from_m = 0.0
        self._opposed = 0

    @property
    def flags(self) -> tuple[str, ...]:
        return (BAD_BACKGROUND,) if self.bad else ()

    def interrupt(self) -> None:
        self._quiet.interrupt()

    def add(self, sounding: Sounding[T], threshold: float) -> Iterator[Result]:
        was_taking = any(self._taking)
        self._taking[sounding.drive] = sounding.taking
        if sounding.taking and not was_taking:
            self._begin_taking()
        soil = min(most_soil(sounding.whole, self._decay), _MOST_SOIL * threshold)
        self._background[sounding.drive] = sounding.background
        is_new_spot = self._note_spot(sounding, soil)
        place = sounding.position[:2].tolist()
        placed = math.isfinite(sum(place))
        if any(self._taking) or not self._subtracts:
            return
        if was_taking:
            yield from self._end_taking(sounding, threshold, placed)
        if not self.bad and self._is_contradicted(sounding, threshold, soil, is_new_spot):
            yield self._raise(sounding.sample)
        if placed and (level := self._quiet.add(sounding.drive, sounding.whole, place, threshold, soil, sounding)):
            is_flat = level.spread <= LEVEL_SHARE * threshold
            yield from self._judge(level, sounding.sample, threshold, is_flat)
            self._seen_flat |= is_flat

    def _begin_taking(self) -> None:
        self._quiet.interrupt()
        self._replaced = self._background.copy()
        self._taken_from_m = self._spots[-1].along_m if self._spots else 0.0
        self._seen_flat = False
        self.epoch += 1

    def _end_taking(self, sounding: Sounding[T], threshold: float, placed: bool) -> Iterator[Result]:
        """The way here may already show that the new background holds metal."""
        met = [spot for spot in self._spots if spot.along_m >= self._taken_from_m]
        # What the cart did not meet on its way was put on it while it stood, and belongs in the background.
        added = max(self._metal - max((spot.metal for spot in met), default=math.inf), 0.0)
        self._spots = deque(spot._replace(metal=spot.metal + added) for spot in self._spots if placed)
        was_bad, self.checked, self._opposed = self.bad, False, 0
        if any(self._is_low(end, threshold) for end in range(len(self._spots))):
            if not was_bad:
                self._from_sample = sounding.sample
                yield self._raise(sounding.sample)
            return
        if was_bad:
            yield from self._biased(size((self._background - self._replaced)[:, 0]), sounding.sample)
        self._from_sample = sounding.sample
        if placed and len(met) > 2:
            text = f"{self._name}: the background was taken on the move; it will be checked against quiet ground"
            yield self._notice(text, sounding.sample, state="moving")

    def _note_spot(self, sounding: Sounding[T], soil: float) -> bool:
        if sounding.metal is None:
            return False
        metal, self._metal = sounding.metal
        last = self._last or sounding
        step_m = math.dist(sounding.position[:2], last.position[:2])
        if not math.isfinite(step_m):
            step_m = _UNPLACED_M_PER_S * (sounding.time_s - last.time_s)
        if (self._last and step_m < _STEP_M) or math.isnan(metal):
            return False
        # Nothing is known of the ground within a long step, so no single one makes up the metre.
        along_m = (self._spots[-1].along_m if self._spots else 0.0) + min(step_m, _LOW_M / 2)
        self._last = sounding
        self._spots.append(_Spot(along_m, metal, soil))
        while self._spots[0].along_m < along_m - _LOOK_BACK_M:
            self._spots.popleft()
        return True

    def _is_contradicted(self, sounding: Sounding[T], threshold: float, soil: float, is_new_spot: bool) -> bool:
        if self._spots and self._spots[-1].along_m == self._taken_from_m:
            soil = 0.0  # The cart still stands on the same.
        if sounding.opposed and size(sounding.whole[0] - sounding.background[0]) > self._margin(threshold, soil):
            self._opposed += 1
        return self._opposed >= _OPPOSED_READINGS or (is_new_spot and self._is_low(len(self._spots) - 1, threshold))

    def _is_low(self, end: int, threshold: float) -> bool:
        """Whether the metre of track up to this spot holds less metal than the background, all along."""
        for index in range(end, -1, -1):
            spot = self._spots[index]
            if not spot.metal < self._metal - self._margin(threshold, spot.soil):
                return False
            if spot.along_m <= self._spots[end].along_m - _LOW_M:
                return True
        return False

    def _margin(self, threshold: float, soil: float) -> float:
        """How far a good background may be from empty ground. Far from where it was borne out, soil may be any."""
        return threshold + min(math.inf if self.checked else _SOIL_CONTRAST * soil, _MOST_SOIL * threshold)

    def _judge(self, level: Level[Sounding[T]], sample: int, threshold: float, is_flat: bool) -> Iterator[Result]:
        error = size((level.values - self._background)[:, 0])
        is_wrong = error > self._margin(threshold, level.soil)
        metals = [each.metal[0] for drive in level.readings for each in drive if each.metal]
        holds_more = bool(metals) and sum(metals) / len(metals) > self._metal + LEVEL_SHARE * threshold
        if is_wrong and holds_more:
            return  # A pipe or a fence along the line reads level too.
        # Soil could account for a small error, so nothing is blamed for it. Quiet ground is the better guess anyway.
        is_first = not self.checked or (is_flat and not self._seen_flat)
        is_off = error > (max(threshold / 2, level.spread) if is_first else threshold + _SOIL_CONTRAST * level.soil)
        if is_wrong or (is_off and not holds_more):
            self._mend([[each.reading for each in drive] for drive in level.readings])
            self._spots.clear()
            self._taken_from_m = -math.inf
            if is_wrong or self.bad:
                yield from self._biased(error, sample)
            text = f"{self._name}: the background is taken from the last {QUIET_M:g} m of quiet ground"
            yield self._notice(text, sample, state="taken")
        yield from self._clear(sample)
        self.checked, self._from_sample, self._opposed = True, sample, 0

    def _raise(self, sample: int) -> Result:
        self.bad, self.checked, self._seen_flat = True, False, False
        text = (
            f"{self._name}: the background was taken near metal, since other ground reads less. Drive {QUIET_M:g} m "
            "over clear ground, or stand on it and take the background again. If this recurs, check the coils' signs"
        )
        result = alarm(self._name, BAD_BACKGROUND, text, sample=sample)
        result.fields["from_sample"] = self._from_sample
        return result

    def _clear(self, sample: int) -> Iterator[Result]:
        if self.bad:
            self.bad = False
            yield cleared(self._name, BAD_BACKGROUND, f"{self._name}: the background is good again", sample=sample)

    def _biased(self, error: float, sample: int) -> Iterator[Result]:
        unit, scale = self._unit
        yield biased(self._name, scale * error, unit, self._from_sample, sample)
        yield from self._clear(sample)

    def _notice(self, text: str, sample: int, **details: Any) -> Result:
        return notice("background", text, device=self._name, sample=sample, **details)


def biased(name: str, error: float, unit: str, from_sample: int | None, sample: int) -> Result:
    """The readings between these samples were published against a background that has since been replaced."""
    text = (
        f"{name}: the background was taken near metal, and was off by {error:,.1f} {unit} until now. "
        "The dig list allows for that. For a true map, level those readings or drive that ground again"
    )
    details = {"state": "biased", "from_sample": from_sample, "error": error, "unit": unit}
    return notice("background", text, level="warning", device=name, sample=sample, **details)


def background_health(check: BackgroundCheck[Any] | None, *, taking: bool, subtracts: bool) -> dict[str, Any]:
    """For a stage's `health`."""
    state = "off" if not subtracts else "taking" if taking else "bad" if check and check.bad else "taken"
    return {"background": state, "background_checked": state == "taken" and check is not None and check.checked}
