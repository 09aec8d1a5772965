"""A window of induction readings, less the items around it that stay as they are; and the items fitted to that."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking.inversion.quality import POOR_MISFIT
from rtdaq.tracking.items import DEEPEST_M, GROUP_M, NEIGHBOUR_SHARE, OVERLAP_M, Item, Trigger, doubt_of, modelled
from rtdaq.tracking.models.induction import Coils
from rtdaq.tracking.polarizability import MOST_ITEMS, Evidence, TensorFit, fit_gates
from rtdaq.tracking.static import static_shares
from rtdaq.tracking.window import Window

WORST_MISFIT = 0.6  # Even of an item at the level of the noise.

_HIGHEST_M = 0.1  # Above the ground.
_SIDE_REACH_M = 2.0
_FLANK_SHARE = 0.3  # What a fix that is 7 cm off leaves of a flank.


class Remainder:
    def __init__(
        self, coils: Coils, window: Window, fixed: Sequence[Item], trigger: Trigger, *, has_static: bool
    ) -> None:
        self.coils, self.window, self.fixed, self.level = coils, window, fixed, trigger.level
        self._has_static = has_static
        # Each shot has its own, so that a noisy line does not take back what a quiet one found.
        self.thresholds = np.maximum(trigger.level, trigger.noise_margin * window.noise)
        self.fixed_places = np.reshape([item.position for item in fixed], (-1, 3)) - window.origin
        self._columns, self.doubt = window.values, np.zeros(len(window.shots))
        self.fixed_signals, self.fixed_shares = np.zeros((0, *window.known.shape)), np.zeros(0)
        if fixed:
            each, shares = modelled(coils, window.shots, window.origin, fixed)
            self._columns, self.doubt = (window.values - each.sum(axis=0)) * window.known, doubt_of(each, shares)
            self.fixed_signals, self.fixed_shares = each[:, 0], shares.max(axis=1)
        self.values = self._columns[0]
        lowest, highest = window.shots.positions.min(axis=0), window.shots.positions.max(axis=0)
        self.limits = np.array([lowest - _SIDE_REACH_M, highest + _SIDE_REACH_M])
        self.limits[:, 2] = -DEEPEST_M, min(_HIGHEST_M, lowest[2] / 2)

    def can_be_fitted(self, items: int = 1) -> bool:
        return bool(self.window.known.sum() >= 9 * items + 6)

    def sizes(self, values: Floats) -> Floats:
        """Each shot's largest."""
        return np.asarray((np.abs(values) * self.window.known).max(axis=1))

    def evidence(self, errors: Floats, offset_share: float) -> Evidence:
        """With an error for each shot. A zero that is known is good to this share of the trigger's level."""
        window, coils = self.window, self.coils
        spread = offset_share * self.level if window.zero_known else max(self.level, np.abs(self.values).max())
        offsets, weights = np.full((coils.drives, coils.channels), spread), window.known / errors[:, None]
        return Evidence(coils, window.shots, self.values, weights, offsets, window.passes, window.pose_errors)

    def signals(self, fit: TensorFit) -> Floats:
        """Item × shot × channel."""
        return np.asarray(np.einsum("ie,iesc->isc", fit.elements, self.coils.couplings(fit.shots, fit.positions)))

    def residuals(self, evidence: Evidence, signals: Floats) -> Floats:
        return evidence.without_errors(self.values - signals.sum(axis=0)) * self.window.known

    def is_on_flank(self, item: Item) -> bool:
        """Whether the fixed items read so much above it that a large error of pose could be all there is to it."""
        nearest = np.argsort(self.window.distances_m(item.position - self.window.origin), kind="stable")
        around = np.abs(self.fixed_signals[:, nearest[: self.coils.drives]].sum(axis=0)).max()
        return bool(item.peak < _FLANK_SHARE * around)

    def items(
        self, evidence: Evidence, fit: TensorFit, doubt: Floats, *, crowded: bool = False
    ) -> Iterator[tuple[Item, Floats]]:
        """Each of a fit's, with its signal. `doubt` is what the fit allowed for the fixed items, in each shot."""
        window, count = self.window, len(fit.positions)
        couplings = self.coils.couplings(fit.shots, fit.positions)
        signals = np.einsum("ie,iesc->isc", fit.elements, couplings) * window.known
        residuals = self.residuals(evidence, signals)
        decays = self._columns[1 : -1 if self._has_static else None]
        gates, gate_noise = fit_gates(evidence, couplings, decays, np.hypot(window.noise, doubt / 2))
        statics = static_shares(window, signals, self._columns[-1]) if self._has_static else None
        variance = fit.variance
        energies = np.square(signals).sum(axis=2)
        for index, position in enumerate(fit.positions):
            # A shot counts towards an item's misfit as far as that item is what it shows.
            shares = energies[index] / (energies.sum(axis=0) + np.square(self.doubt / NEIGHBOUR_SHARE) + 1e-300)
            misfit = math.sqrt(shares @ np.square(residuals).sum(axis=1) / (shares @ energies[index] + 1e-300))
            others = np.vstack([np.delete(fit.positions, index, axis=0), self.fixed_places])
            others_m = np.hypot(*(others - position)[:, :2].T)
            heaped = np.count_nonzero(others_m < GROUP_M) >= MOST_ITEMS  # Too many to be fitted together.
            conditions = {
                "poor_fit": heaped
                or variance > 4
                or (misfit > POOR_MISFIT and variance > 1.5)
                or misfit > WORST_MISFIT,
                "overlapping": crowded or (others_m < OVERLAP_M).any(),
                "at_limit": (position <= self.limits[0]).any() or (position >= self.limits[1]).any(),
                "singular": fit.covariance is None,
                "clipped": window.clipped,
            }
            own = np.r_[3 * index : 3 * index + 3, 3 * count + 6 * index : 3 * count + 6 * index + 6]
            six = slice(6 * index, 6 * index + 6)
            columns = [fit.elements[index], *gates[:, index]]
            if statics is not None:
                columns.append(statics[index][0] * fit.elements[index])
            distances_m = window.distances_m(position)
            item = Item(
                position + window.origin,
                np.array(columns),
                None if fit.covariance is None else fit.covariance[np.ix_(own, own)] * max(variance, 0.5),
                gate_noise[six, six] * max(variance, 1.0),
                None if statics is None else statics[index],
                misfit,
                float(self.sizes(signals[index]).max()),
                float(distances_m.min()),
                len(set(window.passes[distances_m < distances_m.min() + 0.8].tolist())),
                float(window.uncertainty_m[distances_m.argmin()]),
                tuple(flag for flag, holds in conditions.items() if holds),
            )
            yield item, signals[index]
