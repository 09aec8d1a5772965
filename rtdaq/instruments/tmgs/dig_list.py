"""From stretches of readings to the heads' level and to `target` messages."""

import math
from collections.abc import Iterator

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.dsp.levelling import SHORTEST_STRETCH_M, Leveller
from rtdaq.dsp.tensor import Gradiometer
from rtdaq.instruments.mounting import on_cart
from rtdaq.instruments.tmgs.first_level import FirstLevel
from rtdaq.instruments.tmgs.section import TmgsSection
from rtdaq.instruments.tmgs.stretch import Stretch
from rtdaq.messages import Result
from rtdaq.tracking.classify.magnetized import UnderGradiometer
from rtdaq.tracking.inversion.quality import POOR_MISFIT
from rtdaq.tracking.models.forward import Soundings, pose_rows
from rtdaq.tracking.models.magnetic import Fluxgates
from rtdaq.tracking.survey.engine import Engine
from rtdaq.tracking.survey.policy import Policy

_NOISE_NT = 0.15
MISMATCH = 0.01  # Between heads that have not been calibrated.
_REACH_M = 6.0
_SPACING_M = 0.06


class DigList:
    """The engine fits the heads' offsets and mismatch itself. The level is for the readings that are published."""

    def __init__(self, profile: TmgsSection, array: Gradiometer, leveller: Leveller | None) -> None:
        name, settings = profile.name, profile.targets
        self._profile, self._leveller, self._model = profile, leveller, Fluxgates(array)
        self.first_level = FirstLevel(name, leveller, array, settings.threshold_nt_per_m) if leveller else None
        policy = Policy(name, profile.daq.rate_hz, settings.threshold_nt_per_m, drifts=True, apart_m=settings.merge_m)
        self.engine = Engine(self._model, policy, UnderGradiometer(settings.threshold_nt_per_m, settings.two_pole_m))
        self._places, self._moments = np.zeros((2, 0, 3))

    def extend(self, stretch: Stretch) -> Iterator[Result]:
        poses = stretch.samples, stretch.position, stretch.rotation, stretch.uncertainty_m
        soundings = on_cart(self.engine, self._profile, *poses)
        soundings["values"][:, 0], soundings["noise"] = stretch.readings_nt @ self._model.mixing, _NOISE_NT
        soundings["leaking"] = MISMATCH * stretch.field_nt
        yield from self.engine.add(soundings)
        placed = np.flatnonzero(np.isfinite(stretch.position[:, 0] + stretch.rotation[:, 0, 0]))
        nearby = self.engine.sources.near(stretch.position[placed[-1]], _REACH_M) if len(placed) else []
        self._places, self._moments = np.reshape([(s.position, s.amounts[0]) for s in nearby], (-1, 2, 3)).swapaxes(
            0, 1
        )
        if not (leveller := self._leveller):
            return
        if len(placed) < 4 or stretch.travel_m < SHORTEST_STRETCH_M:
            leveller.learn(stretch.field_nt, stretch.readings_nt, 0.0)
            return
        few = stretch.take(placed[:: max(int(len(placed) * _SPACING_M / stretch.travel_m), 1)])
        # With the known sources out, even crowded ground is smooth enough to level on. A good fit may still be wrong.
        known_nt = self._each_nt(few.position, few.rotation).sum(axis=0)
        doubt_nt = POOR_MISFIT * math.sqrt(float(np.vdot(known_nt, known_nt)) / (9 * len(known_nt)))
        leveller.learn(few.field_nt, few.readings_nt - known_nt, stretch.travel_m, doubt_nt)
        if self.first_level:
            yield from self.first_level.add(few, leveller.level(few.field_nt))

    def without_neighbours(self, readings_nt: Floats, position: Floats, rotation: Floats) -> Floats:
        """One instant's readings, less the known sources other than whatever is strongest there."""
        if not (len(self._places) and math.isfinite(position[0] + rotation[0, 0])):
            return readings_nt
        each_nt = self._each_nt(position[None], rotation[None])[:, 0]
        parts_nt = np.vstack([each_nt, readings_nt - each_nt.sum(axis=0)])
        strongest = int(np.square(parts_nt).sum(axis=1).argmax())
        return np.asarray(parts_nt[-1] + (parts_nt[strongest] if strongest < len(each_nt) else 0))

    def _each_nt(self, positions: Floats, rotations: Floats) -> Floats:
        """Source × instant × sensor."""
        poses = pose_rows(positions, rotations)
        poses[:, 2] = self._profile.height_m
        couplings = self._model.couplings(Soundings(np.zeros(len(poses), np.int64), poses), self._places)
        return np.asarray(np.einsum("pa,pasc->psc", self._moments, couplings) @ self._model.mixing.T)
