"""The items in a window so faint that the ground around it reads as much as they do.

No single reading can then tell an item from its neighbours' flanks, but the pattern over channels and shots can. So
whatever the surroundings may add is part of the readings' covariance, and an item is kept if it explains much more.
"""

from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking.items import GROUP_M, SEPARABLE_M, Item
from rtdaq.tracking.polarizability import MOST_ITEMS, TensorFit, best_start, fit_tensors, richer_starts
from rtdaq.tracking.remainder import WORST_MISFIT, Remainder
from rtdaq.tracking.surroundings import neighbour_errors, unreached_errors
from rtdaq.tracking.survey.grid import apart_m

_OFFSET_SHARE = 0.25
_MODEL_SHARE = 0.02
# What a shot's own error of pose leaves of a neighbour: on its flank, and close by, where joined shots blur it too.
_FLANK_SHARE, _CLOSE_SHARE = 0.025, 0.2
_CLOSE_SIGMAS = 200
_LEAST_GAIN = 50  # In the sum of squares. Noise alone offers a best item of about 25.
_SPLIT_M = 0.6
_SETTLED_M = 0.7  # An item that a line came this near to needs no new search.
_DWARFED = 10
_ACROSS_M = (-1.4, -0.7, 0.0, 0.7, 1.4)
_GRID = np.stack(np.meshgrid(_ACROSS_M, _ACROSS_M, (-0.35, -1.1), indexing="ij"), axis=-1).reshape(-1, 3)
_SEARCHED_M = 0.8  # From the nearest shot.


class FaintPatch:
    def __init__(self, remainder: Remainder, track: Floats, polarity: int) -> None:
        """`track` has the places of all shots around, and `polarity` the sign of every item, or 0 if it is unknown."""
        self._remainder, self._polarity = remainder, polarity
        noise, sizes = remainder.window.noise, remainder.sizes(remainder.values)
        around = remainder.sizes(remainder.fixed_signals.sum(axis=0))
        self._doubt = around * (_FLANK_SHARE + _CLOSE_SHARE * around / (around + _CLOSE_SIGMAS * noise))
        errors = np.sqrt(np.square(noise) + np.square(self._doubt / 2) + np.square(_MODEL_SHARE * sizes))
        evidence = remainder.evidence(errors, _OFFSET_SHARE)
        unexplained = float(np.max(sizes - 3 * self._doubt, initial=remainder.level))
        shown = (np.abs(remainder.fixed_signals) * evidence.weights).max(axis=(1, 2)) > 1
        surroundings = neighbour_errors(remainder, shown), unreached_errors(remainder, track, unexplained)
        self._evidence = evidence.allowing_for(np.concatenate(surroundings))

    def explain(self, earlier: Sequence[Item]) -> Generator[None, None, list[Item]]:
        """Returns the items that take the place of the `earlier` ones. It yields between its longer steps."""
        remainder, evidence = self._remainder, self._evidence
        signals = np.zeros((0, *remainder.values.shape))
        left = remainder.residuals(evidence, signals)
        fit, cost = None, float((left * remainder.values * np.square(evidence.weights)).sum())
        crowded = False
        for count in range(MOST_ITEMS):
            # Noise alone leaves it below zero, since the smooth part has gone to the surroundings.
            is_more = len(earlier) > count or evidence.persistence(left) > 0
            if not (is_more and remainder.can_be_fitted(count + 1)):
                break
            if fit is not None:
                yield
            start = self._start(fit, signals, earlier)
            if fit is not None:
                yield
            richer = fit_tensors(evidence, start, remainder.limits)
            if not (self._could_be_items(richer) and cost - richer.cost > _LEAST_GAIN * max(richer.variance, 0.7)):
                break
            if richer.least_apart_m() < SEPARABLE_M:
                crowded = True
                break
            fit, cost, signals = richer, richer.cost, remainder.signals(richer)
            left = remainder.residuals(evidence, signals)
        if fit is None:
            return []
        return [
            item for item, _ in remainder.items(evidence, fit, self._doubt, crowded=crowded) if not self._is_error(item)
        ]

    def _start(self, fit: TensorFit | None, signals: Floats, earlier: Sequence[Item]) -> Floats:
        """For one item more."""
        remainder = self._remainder
        places = [item.position - remainder.window.origin for item in earlier]
        if fit is None and len(earlier) == 1 and earlier[0].closest_m < _SETTLED_M:
            return places[0]
        left = replace(self._evidence, values=remainder.values - signals.sum(axis=0))
        offsets = _GRID[:, None, :2] - remainder.window.shots.positions[:, :2]
        from_shots_m = np.hypot(offsets[..., 0], offsets[..., 1]).min(axis=1)
        grid = _GRID[from_shots_m <= max(_SEARCHED_M, from_shots_m.min())]
        starts = list(grid[np.argsort(left.problem().costs(grid), kind="stable")[:2]])
        if fit is None:
            return best_start(left, starts + places[:1], remainder.limits)
        place = best_start(left, starts, remainder.limits)[0]
        return best_start(self._evidence, richer_starts(fit, place, places, _SPLIT_M), remainder.limits)

    def _could_be_items(self, fit: TensorFit) -> bool:
        """One of the wrong sign is there only to cancel a part of something else."""
        polarity = fit.polarity()
        return polarity != 0 and polarity != -self._polarity

    def _is_error(self, item: Item) -> bool:
        """One that lies on a far stronger neighbour, or fits badly on its flank, stands for that one's errors."""
        if item.misfit > WORST_MISFIT and self._remainder.is_on_flank(item):
            return True
        beside = (each for each in self._remainder.fixed if apart_m(item.position, each.position) < GROUP_M)
        return any(each.peak > _DWARFED * item.peak for each in beside)
