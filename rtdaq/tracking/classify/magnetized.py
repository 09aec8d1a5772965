"""What the dig list says of a dipole that magnetometers have found."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.messages import Result
from rtdaq.tracking.classify.earth_check import EarthCheck
from rtdaq.tracking.models.fields import NT_M3_PER_AM2
from rtdaq.tracking.models.magnetic import TotalField, angle_deg
from rtdaq.tracking.survey.fit import Fit
from rtdaq.tracking.survey.sources import FittedSource

_STEEPEST_NT_PER_M = 735.0  # The largest magnitude of a dipole's gradient, at 1 m and for each A·m².
_HIDING = 12.5  # Thresholds. Errors of position leave 4% of a gradient, and half a threshold of that can hide an item.
_HALF_RANK_AM2 = 0.01  # What a 20 mm projectile has.


def equivalent_size_m(moment_am2: Floats, field_nt: float) -> float:
    """The diameter of the solid steel ball in which the Earth's field induces this moment."""
    return 2 * math.cbrt(NT_M3_PER_AM2 * math.hypot(*moment_am2) / field_nt)


def priority(source: FittedSource) -> float:
    """A moment tells no shape, so only its size ranks it, and that is taken at the most that it may be."""
    most_am2 = math.hypot(*source.amounts[0]) + 2 * math.sqrt(abs(source.covariance[3:, 3:].trace()))
    return 0.8 if "poor_fit" in source.flags else 0.2 + 0.6 * most_am2 / (most_am2 + _HALF_RANK_AM2)


class UnderTotalField:
    def __init__(self, name: str, model: TotalField, *, abreast: bool) -> None:
        """Sensors that are `abreast` see across an item in one pass."""
        self.earth_check, self._model, self._abreast = EarthCheck(name, model), model, abreast

    def unfitted(self, peak: float) -> tuple[dict[str, Any], tuple[str, ...]]:
        return dict.fromkeys(("moment", "size_m", "angle_deg", "coherence", "readings")) | {"peak_nt": peak}, ()

    def describe(self, source: FittedSource, fit: Fit, index: int) -> Iterator[Result]:
        moment, range_m = source.amounts[0], source.height_m - source.position[2]
        if source.passes == 1 and not self._abreast:
            # It could lie anywhere on a ring around a lone line. Its covariance knows only of the spot that it is in.
            source.covariance[:3, :3] += np.eye(3) * (range_m**2 / 4 + source.closest_m**2)
            source.flags += ("one_line",)
        else:
            yield from self.earth_check.vote(source, fit, index)
        if off_rad := self.earth_check.off_rad:
            source.covariance[:3, :3] += np.eye(3) * (min(off_rad, 1) * range_m / 3) ** 2
            source.flags += ("wrong_earth_field",)
        source.fields = {
            "moment": moment,
            "size_m": equivalent_size_m(moment, self._model.strength_nt),
            "angle_deg": angle_deg(moment, self._model.direction),
            "coherence": 1 - source.misfit**2,
            "peak_nt": source.peak,
            "readings": source.readings,
            "priority": priority(source),
        }


class UnderGradiometer:
    def __init__(self, threshold_nt_per_m: float, longest_m: float) -> None:
        self._threshold_nt_per_m, self._longest_m = threshold_nt_per_m, longest_m

    def unfitted(self, peak: float) -> tuple[dict[str, Any], tuple[str, ...]]:
        return dict.fromkeys(("moment", "length_m", "closest_m", "hiding_m")) | {"peak_nt_per_m": peak}, ()

    def describe(self, source: FittedSource, fit: Fit, index: int) -> list[Result]:
        moment = source.amounts[0]
        reach_m = (_STEEPEST_NT_PER_M * math.hypot(*moment) / (_HIDING * self._threshold_nt_per_m)) ** 0.25
        hiding_m = math.sqrt(max(reach_m**2 - (source.height_m - source.position[2]) ** 2, 0.0))
        source.flags += ("may_hide_others",) * (hiding_m > 0)
        source.fields = {
            "moment": moment,
            "length_m": min(self._length_m(fit, index), self._longest_m),
            "peak_nt_per_m": source.peak,
            "closest_m": source.closest_m,
            "hiding_m": hiding_m,
            "priority": priority(source),
        }
        return []

    def _length_m(self, fit: Fit, index: int) -> float:
        """Between two poles on the moment's line, if they fit clearly better than a dipole."""
        place, moment = fit.solution.places[index], fit.solution.amounts[index]
        step_m = 0.1 * moment / math.hypot(*moment)
        tried = np.tensordot(
            moment, fit.model.couplings(fit.window.soundings, place + np.outer([1, -1, 0], step_m)), (0, 1)
        )
        square, error = fit.estimate(((tried[0] + tried[1]) / 2 - tried[2])[None] / (12 * 0.1**2), "length")
        return math.sqrt(square[0]) if square[0] > 3 * error[0] else 0.0
