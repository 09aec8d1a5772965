"""Windows over the soundings of several runs, whose heights need not count from the same zero.

A base that is set up afresh each day may be a metre out in height, and one run may be above the geoid and another not.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtdaq.arrays import Floats, Integers, Records
from rtdaq.tracking.models.forward import Model, Soundings
from rtdaq.tracking.survey.policy import Policy
from rtdaq.tracking.survey.site_store import SiteStore, orders_of
from rtdaq.tracking.survey.surface import Ground, Surface
from rtdaq.tracking.survey.window import Disc, Window, Windows

# Each pass has errors of its own to be fitted, so a window's usual number of readings is too few for several runs'.
_JOINT_READINGS = 2
_LEAST_STEP_M = 0.08  # A smaller one is within the errors of a pass and of the fit that finds it.


def levelled(soundings: Records) -> Records:
    """With each run's heights brought to those of the last, by a fit of one smooth surface and a step for each run."""
    orders = orders_of(soundings["sample"])
    feet = soundings["position"] + (soundings["rotation"] @ soundings["foot_m"][:, :, None])[..., 0]
    known = np.isfinite(feet[:, 2])
    if len(runs := np.unique(orders[known])) < 2:
        return soundings
    x, y = (feet[:, :2] - feet[:, :2].mean(axis=0)).T
    member = (orders[:, None] == runs[1:]).astype(float)
    # The runs' own means come off first, so that what the soundings cannot tell from a step is taken for one.
    rough_m = np.array([feet[known & (orders == run), 2].mean() for run in runs])
    heights_m = feet[:, 2] - rough_m[0] - member @ (rough_m[1:] - rough_m[0])
    terms = np.column_stack([member, np.ones(len(x)), x, y, x * x, x * y, y * y])[known]
    steps_m = rough_m[1:] - rough_m[0] + np.linalg.lstsq(terms, heights_m[known], rcond=1e-3)[0][: len(runs) - 1]
    soundings = soundings.copy()
    soundings["position"][:, 2] -= member @ np.where(np.abs(steps_m) > _LEAST_STEP_M, steps_m, 0.0)
    return soundings


class _SharedGround(Ground):
    def surface(
        self, soundings: Records, passes: Integers, origin: Floats, diameter_m: float, *, tilts: bool, learn: bool
    ) -> Surface:
        return super().surface(levelled(soundings), passes, origin, diameter_m, tilts=tilts, learn=learn)


class SiteWindows(Windows):
    def __init__(self, model: Model, policy: Policy, store: SiteStore) -> None:
        super().__init__(model, policy, store)
        self.are_final = False  # They are for the fit of a target, and not for a search.
        self._ground, self._runs_near = _SharedGround(), store.orders_near
        self._usual, self._joint = policy, replace(policy, most_readings=_JOINT_READINGS * policy.most_readings)

    def around(self, discs: Sequence[Disc], width_m: float, *, learn: bool = False) -> Window | None:
        self._policy = self._joint if self.are_final and len(self._runs_near(*discs[0])) > 1 else self._usual
        return super().around(discs, width_m, learn=learn)

    def _on_surface(self, records: Records, origin: Floats, surface: Surface) -> tuple[Soundings, Floats]:
        """Sensors in the air are placed by their own heights, or among other runs' by the altimeter."""
        if self._policy.carriage == "air" and orders_of(records["sample"]).any():
            records = records.copy()
            records["position"][:, 2] = np.nan
        return super()._on_surface(records, origin, surface)
