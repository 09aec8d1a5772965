"""What a geophysicist corrects before looking at a map, and the account of it."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtdaq.arrays import Floats, Mask
from rtdaq.dsp.spikes import NEIGHBOURS, spikes
from rtdaq.instruments.magnetometer.section import MagnetometerSection
from rtdaq.messages import Result, correction, counted, notice
from rtdaq.tracking.survey.passes import Pair, PassPairs
from rtdaq.tracking.survey.stripes import HeadingError, Mismatch

_SPIKE_NT = 10.0
_NEAREST = 0.5  # An item on the surface may come this near to a sensor, as a share of the sensor's height.


class Corrected(NamedTuple):
    fields_nt: Floats  # Reading × sensor.
    spikes: Mask
    shifts_m: Floats  # Reading × (easting, northing): from the place that the track gives to the true one.


class Corrections:
    def __init__(self, profile: MagnetometerSection) -> None:
        self._name, self._settings = profile.name, profile.corrections
        given = self._settings.heading_nt
        self._heading_nt = np.array(given) if given else np.zeros((profile.sensors, 2))
        self._heading = HeadingError()
        self._lag_s = self._settings.lag_s or 0.0 if self._settings.lag else 0.0
        self.pair = _vertical_pair(profile.arms())
        self._lines = {when: (PassPairs(), Mismatch(profile.sensors)) for when in ("before", "after")}
        self._sums: Counter[str] = Counter()
        self._diurnal_nt = (math.inf, -math.inf)

    def apply(
        self, fields_nt: Floats, diurnal_nt: Floats, forward: Floats, velocity_m_s: Floats, spacing: Floats
    ) -> Corrected:
        """`spacing` is the way from one reading to the next over each sensor's height."""
        settings, wild = self._settings, np.zeros(fields_nt.shape, bool)
        if settings.spikes:
            # The further apart the readings, the less of a real peak need show in its neighbours.
            contrast = 2 * (1 + (spacing / _NEAREST) ** 2) ** 2.5
            padded = np.pad(fields_nt, ((NEIGHBOURS, NEIGHBOURS), (0, 0)), "reflect")
            wild = spikes(padded, _SPIKE_NT, contrast)
        corrected = np.where(wild, np.nan, fields_nt)
        if settings.diurnal:
            corrected -= np.nan_to_num(diurnal_nt)[:, None]
        if settings.heading:
            corrected -= np.nan_to_num(forward) @ self._heading_nt.T
        return Corrected(corrected, wild, self._lag_s * np.nan_to_num(velocity_m_s))

    def gradient(self, fields_nt: Floats, heights_m: Floats) -> Floats | None:
        """The lower sensor less the upper, over the distance between them. It is positive over most items."""
        if self.pair is None or not self._settings.gradient:
            return None
        lower, upper = self.pair
        apart_m = heights_m[:, upper] - heights_m[:, lower]
        gradient = (fields_nt[:, lower] - fields_nt[:, upper]) / np.where(apart_m > 0, apart_m, np.nan)
        known = gradient[~np.isnan(gradient)]
        self._sums.update({"gradients": len(known), "gradient": known.sum(), "gradient²": known @ known})
        return np.asarray(gradient)

    def count(self, fields_nt: Floats, diurnal_nt: Floats, corrected: Corrected) -> None:
        """Each reading, once."""
        self._sums["readings"] += len(fields_nt)
        self._sums["dropouts"] += int(np.isnan(fields_nt).sum())
        self._sums["spikes"] += int(corrected.spikes.sum())
        self._sums["shift"] += np.hypot(*corrected.shifts_m.T).sum()
        least, most = self._diurnal_nt
        self._diurnal_nt = np.fmin.reduce(diurnal_nt, initial=least), np.fmax.reduce(diurnal_nt, initial=most)

    def compare(self, before: Floats, after: Floats) -> None:
        """Rows of seconds, easting, northing and the fields, without the corrections and with them."""
        for when, rows in (("before", before), ("after", after)):
            for pair in self._lines[when][0].extend(rows):
                self._see(when, pair)

    def interrupt(self) -> None:
        for when, (passes, _) in self._lines.items():
            if pair := passes.interrupt():
                self._see(when, pair)

    def _see(self, when: str, pair: Pair) -> None:
        self._lines[when][1].add(pair)
        if when == "before" and not self._settings.heading_nt:
            self._heading.add(pair)
            if (estimate := self._heading.estimate()) is not None:
                self._heading_nt = estimate

    def account(self) -> Iterator[Result]:
        """An event for each correction, and one for how well the lines then agree."""
        if not self._sums["readings"]:
            return
        for name, unit, (size, text) in (
            ("dropouts", "values", self._counted("dropouts", "missing, out of range or too weak")),
            ("spikes", "values", self._counted("spikes", "far out from both neighbours")),
            ("diurnal", "nT", self._diurnal()),
            ("lag", "s", self._lag()),
            ("heading", "nT", self._heading_error()),
            ("gradient", "nT/m", self._gradient()),
        ):
            if not getattr(self._settings, name, True):
                size, text = None, f"switched off by {self._name}.corrections.{name}"
            yield correction(self._name, name, size, unit, text)
        before, after = (mismatch.mean() for _, mismatch in self._lines.values())
        if before is not None and after is not None:
            text = (
                f"{self._name}: neighbouring lines differ by {before:.3g} nT on average before the corrections, "
                f"and by {after:.3g} nT after"
            )
            yield notice("line_mismatch", text, device=self._name, before_nt=before, after_nt=after)

    def _counted(self, key: str, why: str) -> tuple[float | None, str]:
        return self._sums[key], f"left out {counted(self._sums[key], 'value')} for being {why}"

    def _diurnal(self) -> tuple[float | None, str]:
        if (range_nt := float(self._diurnal_nt[1] - self._diurnal_nt[0])) < 0:
            return None, "there is no base station, so only the running median takes out the drift"
        return range_nt, f"took off the base station's change, which spans {range_nt:.3g} nT"

    def _lag(self) -> tuple[float | None, str]:
        if self._settings.lag_s is None:
            return None, "none is set; a lag that opposite lines prove goes to the clock, and has its own entry"
        if not self._lag_s:
            return None, "none is set, and opposite lines prove none"
        way, mean_m = "forward" if self._lag_s > 0 else "back", self._sums["shift"] / self._sums["readings"]
        return self._lag_s, f"moved the readings {way} along the track by {abs(self._lag_s):g} s, or {mean_m:.2f} m"

    def _heading_error(self) -> tuple[float | None, str]:
        if not (steps_nt := 2 * np.hypot(*self._heading_nt.T)).any():
            return None, "none is set, and opposite lines prove none"
        each = ", ".join(f"{step:.3g}" for step in steps_nt)
        return float(steps_nt.max()), f"took off a step between opposite lines of {each} nT, by sensor"

    def _gradient(self) -> tuple[float | None, str]:
        if self.pair is None or not (count := self._sums["gradients"]):
            return None, "there is no vertical pair"
        spread = math.sqrt(max(self._sums["gradient²"] / count - (self._sums["gradient"] / count) ** 2, 0))
        lower, upper = (number + 1 for number in self.pair)
        return spread, f"sensor {lower} less sensor {upper}, which varies by {spread:.3g} nT/m rms"


def _vertical_pair(arms: Floats) -> tuple[int, int] | None:
    """The lower sensor and the upper, where there are just those two."""
    if len(arms) != 2 or arms[0, 0] != arms[1, 0] or arms[0, 2] == arms[1, 2]:
        return None
    return int(arms[:, 2].argmin()), int(arms[:, 2].argmax())
