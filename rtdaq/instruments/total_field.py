"""From the readings of total-field sensors to `target` messages."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from rtdaq.arrays import Floats, Records
from rtdaq.instruments.earth_field import EarthField, TargetSettings
from rtdaq.messages import Result
from rtdaq.timing.poses import Poses
from rtdaq.tracking.classify.magnetized import UnderTotalField
from rtdaq.tracking.models.magnetic import TotalField
from rtdaq.tracking.survey.engine import Engine
from rtdaq.tracking.survey.policy import Policy


class TotalFieldSurvey:
    def __init__(
        self,
        name: str,
        rate_hz: float,
        settings: TargetSettings,
        arms: Floats,
        taps: Floats,
        carriage: Literal["wheels", "staff", "air"],
    ) -> None:
        self._earth, self._model = EarthField(name, settings), TotalField(len(arms), taps)
        self._describer = UnderTotalField(name, self._model, abreast=bool(np.ptp(arms[:, 0])))
        policy = Policy(name, rate_hz, settings.threshold_nt, carriage, drifts=True, capacity=120_000)
        self.engine = Engine(self._model, policy, self._describer)

    def orient(self, poses: Poses, sample: int) -> Iterator[Result]:
        """Before these poses' readings are added."""
        yield from self._earth.follow(poses, sample)
        if self._earth.direction is not None:
            self._model.direction, self._describer.earth_check.modelled = self._earth.direction, self._earth.modelled

    def blank(self, samples: Floats, positions: Floats, uncertainty_m: Floats, fields_nt: Floats) -> Records:
        """Reading × sensor, with no tilt, and with the heights still to be filled in."""
        soundings = self.engine.blank(fields_nt.size).reshape(fields_nt.shape)
        soundings["sample"], soundings["uncertainty_m"] = samples[:, None], uncertainty_m[:, None]
        soundings["drive"], soundings["rotation"] = np.arange(fields_nt.shape[1]), np.eye(3)
        soundings["position"], soundings["values"] = positions, fields_nt[..., None, None]
        return soundings

    def add(self, soundings: Records) -> Iterator[Result]:
        if len(read := soundings[np.isfinite(soundings["values"][..., 0, 0])]):
            self._model.strength_nt = float(np.median(read["values"]))
            yield from self.engine.add(read)
