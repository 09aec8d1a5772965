"""Soundings that were stored, fitted afresh by themselves."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from rtdaq.arrays import Records
from rtdaq.messages import Message, Result
from rtdaq.tracking.models.forward import Soundings, pose_rows
from rtdaq.tracking.survey.engine import Engine
from rtdaq.tracking.survey.sources import FittedSource

_BATCH = 256  # Soundings.
_STEPS = np.linspace(-0.5, 0.5, 61)  # Along a pass, in widths.


class Refit(Engine):
    """With the model and the policy of the engine that took the soundings, and none of its knowledge."""

    def __init__(self, like: Engine, soundings: Records, progress: Callable[[float], None] = lambda _: None) -> None:
        super().__init__(like.model, replace(like.policy, capacity=max(len(soundings), 1)), like.describer)
        self.patient = True
        self.listed: dict[str, Message] = {}  # The targets, by id.
        self.soundings = soundings  # All placed, and in order of time.
        for start in range(0, len(soundings), _BATCH):
            progress(start / len(soundings))
            self._list(self.add(soundings[start : start + _BATCH].copy()))
        self._list(self.finish())

    def response(self, target_id: str) -> float | None:
        """The peak of a target on a pass straight over it, which does not hang on how well the cart was steered.

        The pass has the direction and the height of the nearest real one. An unfitted target has no response.
        """
        source = next((each for each in self.sources if each.target_id == target_id), None)
        if source is None:
            return None
        couplings = self.model.couplings(self._pass_over(source), source.position[None] * (0, 0, 1))
        return float(self.model.sizes(np.tensordot(source.amounts[0], couplings[0], 1)).max())

    def _pass_over(self, source: FittedSource) -> Soundings:
        distances_m = np.hypot(*(self.soundings["position"] - source.position)[:, :2].T)
        own = np.flatnonzero(self.soundings["drive"] == self.soundings["drive"][distances_m.argmin()])
        nearest = int(distances_m[own].argmin())
        sounding, around = self.soundings[own[nearest]], self.soundings[own[max(nearest - 2, 0) : nearest + 3]]
        way = np.append(around["position"][-1, :2] - around["position"][0, :2], 0.0)
        positions = np.outer(_STEPS * source.width_m / (np.linalg.norm(way) or 1.0), way)
        positions[:, 2] = -np.median(around["foot_m"][:, 2])
        cosine, sine = sounding["rotation"][:2, 0] / np.hypot(*sounding["rotation"][:2, 0])
        level = np.broadcast_to([(cosine, -sine, 0), (sine, cosine, 0), (0, 0, 1)], (len(positions), 3, 3))
        drives = np.arange(self.model.drives).repeat(len(positions))
        return Soundings(drives, np.tile(pose_rows(positions, level), (self.model.drives, 1)))

    def _list(self, results: Iterable[Result]) -> None:
        for result in (each for each in results if each.topic == "target"):
            self.listed[result.fields["id"]] = {**result.fields, "flags": list(result.flags)}
            if "withdrawn" in result.flags:
                del self.listed[result.fields["id"]]
