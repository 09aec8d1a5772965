"""The depth to which a survey would have detected an item.

The item is added to the real soundings, at each place, at depth after depth and in every orientation. To be listed, it
must pass the engine's test against the noise, the ground and the sources that were there, and its fitted peak must
reach a share of the threshold in force. What the test asks for is also about the most that those errors can take from
the peak. So it counts as detected where it is as strong as both ask for, added together.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.spatial import KDTree

from rtdaq.arrays import Floats, Integers, Records
from rtdaq.tracking.survey.engine import Engine
from rtdaq.tracking.survey.fit import Fit
from rtdaq.tracking.survey.refit import Refit
from rtdaq.tracking.survey.selection import learn
from rtdaq.tracking.survey.window import Disc

# Between two of these a signal is taken to fall as a power of the range.
DEPTHS_M = (0.0, 0.12, 0.3, 0.55, 0.9, 1.4, 2.1, 3.0, 4.3, 6.0)
_LIKENESS = 0.8  # The least share of its modelled peak that an item is taken to show.
_TILE_WIDTHS = 0.8  # The side of the square whose cells share one window.


def detection_depths(
    like: Engine, soundings: Records, amounts: Floats, cell_m: float, progress: Callable[[float], None] = lambda _: None
) -> tuple[Integers, Floats]:
    """Cells (n, 2), counted east and north from the grid's origin, and the depth of the item's centre at each.

    `amounts` has a row for each orientation of the item. A depth is 0 where even an item on the surface could have been
    missed. Cells that no sounding came near are left out.
    """
    if not len(soundings):
        return np.zeros((0, 2), np.int64), np.zeros(0)
    trial = _Trial(like, soundings, lambda share: progress(share / 2))
    tiles, depths_m = list(trial.tiles(cell_m)), []
    for done, (cells, height_m) in enumerate(tiles):
        progress(0.5 + done / len(tiles) / 2)
        depths_m.append(trial.depths_m((cells + 0.5) * cell_m, height_m, amounts))
    return np.concatenate([np.zeros((0, 2), np.int64), *(cells for cells, _ in tiles)]), np.hstack([[], *depths_m])


class _Trial(Refit):
    """Once it has fitted a survey, it knows the sources and the ground against which a further item must show."""

    def tiles(self, cell_m: float) -> Iterator[tuple[Integers, float]]:
        """The cells within reach of the soundings, and the sensors' height, in the order in which they were passed."""
        places, heights_m = self.soundings["position"][:, :2], -self.soundings["foot_m"][:, 2]
        width_m = self._windows.width_m(float(np.median(heights_m)))
        side, reach_m = max(round(_TILE_WIDTHS * width_m / cell_m), 1), self.policy.reach_widths * width_m
        own = np.floor(places / (side * cell_m)).astype(np.int64)
        own = own[np.sort(np.unique(own, axis=0, return_index=True)[1])]
        near = (own[:, None] + _square(3) - 1).reshape(-1, 2)
        tree = KDTree(places)
        for tile in near[np.sort(np.unique(near, axis=0, return_index=True)[1])]:
            cells = side * tile + _square(side)
            distances_m, nearest = tree.query((cells + 0.5) * cell_m, distance_upper_bound=reach_m)
            if (reached := np.isfinite(distances_m)).any():
                yield cells[reached], float(np.median(heights_m[nearest[reached]]))

    def depths_m(self, places: Floats, height_m: float, amounts: Floats) -> Floats:
        """At places (n, 2) that lie close together. An item must be detected at every lesser depth too."""
        found_m, width_m = np.zeros(len(places)), self._windows.width_m(height_m)
        if (fit := self._fit([Disc(places.mean(axis=0), width_m)], width_m, [])) is None:
            return found_m
        fit.settle(np.zeros((0, 3)), np.zeros((0, self.model.amounts)))
        self._noise = float(np.median(fit.window.records["noise"]))
        peaks = self._least_peaks(fit, places)
        rows, above, clearance_m = np.arange(len(places)), np.zeros(len(places)), max(height_m, DEPTHS_M[1])
        for upper_m, depth_m in zip((0.0, *DEPTHS_M), DEPTHS_M, strict=False):
            positions = np.column_stack([places[rows], np.full(len(rows), -depth_m)])
            margins = self._margins(fit, positions, amounts, peaks[rows])
            shares = np.where(margins < 0, above / np.maximum(above - margins, 1e-9), 1.0)
            growth = (clearance_m + depth_m) / (clearance_m + upper_m)
            found_m[rows] = (clearance_m + upper_m) * growth**shares - clearance_m
            rows, above = rows[margins >= 0], margins[margins >= 0]
            if not len(rows):
                break
        learn(fit)
        return np.maximum(found_m, 0.0)

    def _least_peaks(self, fit: Fit, places: Floats) -> Floats:
        """At which a source is listed. That is lower under a line."""
        policy, window = self.policy, fit.window
        closest_m = np.array([window.distances_m(place - window.origin[:2]).min() for place in places])
        under = closest_m < policy.reach_widths * window.width_m / 2
        return np.asarray(self.threshold * np.where(under, policy.listed_if_placed, policy.listed))

    def _margins(self, fit: Fit, positions: Floats, amounts: Floats, least_peaks: Floats) -> Floats:
        """The logarithm of how many times stronger than it need be the item is, in its worst orientation."""
        model, window, covariance = self.model, fit.window, fit.inversion.covariance
        couplings = model.couplings(model.rough(window.soundings), window.local(positions)) * window.known
        # What an item adds to a whole window alike may be taken for the ground's, so only the rest of its peak counts.
        peaks = model.sizes(np.tensordot(amounts, window.levelled(couplings), (1, 1))).max(axis=-1).min(axis=0)
        basis = covariance.whiten(couplings).reshape(*couplings.shape[:2], -1)
        worst = amounts[np.einsum("oa,pab,ob->po", amounts, basis @ basis.mT, amounts).argmin(axis=1)]
        faintest = (worst[:, None] @ basis)[:, 0]
        residuals = fit.solution.residuals
        gains = covariance.deviances(residuals + faintest) - covariance.deviances(residuals[None])
        needed = self.policy.faint_penalties * self.policy.penalty * (3 + model.amounts)
        of_peak, of_test = least_peaks / np.maximum(peaks, 1e-30), np.sqrt(needed / np.maximum(gains, 1e-6))
        # However quiet the ground, no real item is just like its model.
        return np.asarray(-np.log(np.maximum(of_peak + of_test, of_peak / _LIKENESS)))


def _square(side: int) -> Integers:
    return np.indices((side, side)).reshape(2, -1).T
