"""Whether the anomalies bear out the direction that is taken for the Earth's field."""

import copy
import math
from collections.abc import Iterator

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.messages import Result, notice
from rtdaq.tracking.inversion.sources import Inversion
from rtdaq.tracking.models.magnetic import DIRECTION_ERROR_RAD, TotalField, angle_deg
from rtdaq.tracking.survey.fit import Fit
from rtdaq.tracking.survey.sources import FittedSource

_FEWEST_ITEMS = 3
_MOST_TRIES = 60
_TOLERATED_DEG = 5.0
_STEPS, _LONGEST_STEP_RAD = 8, 0.3


class EarthCheck:
    """One item that is no dipole can point anywhere, so most of the first items must agree."""

    def __init__(self, name: str, model: TotalField) -> None:
        self.off_rad = 0.0  # Once the anomalies have shown that it is wrong.
        self.modelled: Floats | None = None  # The World Magnetic Model has a vote, like an item.
        self._name, self._model = name, model
        self._votes: dict[tuple[float, ...], Floats] = {}  # By the item's place.
        self._tries = 0

    def vote(self, source: FittedSource, fit: Fit, index: int) -> Iterator[Result]:
        places, width_m = fit.solution.places, fit.window.width_m
        # A wrong direction makes one item look like several, so a close group is taken for one.
        if self.off_rad or self._tries >= _MOST_TRIES or source.closest_m > 0.3 * width_m or "at_limit" in source.flags:
            return
        if index != fit.peaks(fit.solution).argmax() or np.ptp(places[:, :2], axis=0).max() > 0.7 * width_m:
            return
        self._tries += 1
        if (direction := self._likeliest(fit, fit.window.local(source.position[None]))) is None:
            return
        near = (each for each in self._votes if math.dist(each, source.position[:2].tolist()) < width_m)
        place = next(near, tuple(source.position[:2].tolist()))
        self._votes[place] = direction
        votes = np.array([*self._votes.values(), *([] if self.modelled is None else [self.modelled])])
        middle = np.median(votes, axis=0)
        off_deg = angle_deg(middle, self._model.direction)
        agreeing = [vote for vote in votes if angle_deg(vote, middle) < off_deg / 2]
        if off_deg > _TOLERATED_DEG and len(agreeing) >= _FEWEST_ITEMS and len(agreeing) > len(votes) / 2:
            self.off_rad, (east, north, up) = math.radians(off_deg), np.mean(agreeing, axis=0).tolist()
            dip, bearing = math.degrees(math.atan2(-up, math.hypot(east, north))), math.degrees(math.atan2(east, north))
            text = (
                f"{self._name}: the anomalies put the Earth's field near inclination {dip:.0f}° and declination "
                f"{bearing:.0f}°, so targets are misplaced: set {self._name}.targets.inclination_deg and "
                "declination_deg for this site, and replay. If those are right, look for a lag"
            )
            yield notice(
                "earth_field", text, level="warning", device=self._name, inclination_deg=dip, declination_deg=bearing
            )

    def _likeliest(self, fit: Fit, places: Floats) -> Floats | None:
        """By Gauss–Newton steps, each with the source fitted again. None if the anomaly's shape cannot tell."""
        model, soundings = copy.copy(self._model), fit.window.soundings
        covariance = fit.covariance_without("calibration", "length")
        for _ in range(_STEPS):
            inversion = Inversion(model, soundings, fit.values[0], covariance)
            solution = inversion.fit(places, fit.limits(places))
            places = solution.places
            effects = model.calibration_errors(soundings, solution.places, solution.amounts, fit.values[0])
            turns, errors = inversion.estimate(solution, effects / DIRECTION_ERROR_RAD)
            turned = model.direction + turns @ model.across() / max(math.hypot(*turns) / _LONGEST_STEP_RAD, 1)
            model.direction = turned / np.linalg.norm(turned)
            if (np.abs(turns) < errors / 5).all():
                break
        if angle_deg(model.direction, self._model.direction) < 1.5 * math.degrees(errors.min()):
            return self._model.direction
        # A field and its reverse give the same anomalies, and the Earth's points north.
        return (
            None if errors.max() > math.radians(2 * _TOLERATED_DEG) else model.direction * np.sign(model.direction[1])
        )
