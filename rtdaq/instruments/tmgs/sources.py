"""The buried sources that together explain a survey. Anomalies overlap, so neighbours are fitted together."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rtdaq.arrays import Floats, Mask
from rtdaq.instruments.tmgs.evidence import Evidence, Patch
from rtdaq.instruments.tmgs.settings import TargetSettings
from rtdaq.instruments.tmgs.stale import Stale
from rtdaq.instruments.tmgs.track import bearings_below
from rtdaq.instruments.tracks import ABOVE_GROUND_M
from rtdaq.tracking.cluster import fit_cluster
from rtdaq.tracking.inversion.fits import fit_dipole, refine_two_poles
from rtdaq.tracking.models.fields import Source
from rtdaq.tracking.survey.grid import ByPlace, apart_m

WINDOW_M = 1.0  # A fit takes in this much track to either side of the closest approach.

_STEEPEST_NT_PER_M = 735.0  # The largest magnitude of a dipole's gradient, at 1 m and for each A·m².
_CELL_M = 4.0
_REACH_M = 8.0
_CLUSTER_M = 2.6
_LARGEST_CLUSTER = 6
_FARTHEST_M = 3.5  # A solution further than this from every reading is a trend in the background, not an item.
_NEGLIGIBLE_NT_PER_M = 0.3
_NOISE_NT = 0.5
_OFFSET_NT = 1.0  # What levelling may leave.
_SIGNIFICANT_CHI2 = 100.0  # High, because neighbouring readings share their errors of position and of level.
_LENGTH_SHOWS_NT_PER_M = 100.0
_CAPACITY = 50_000
_MOVED_M = 0.1  # Less is what errors of position do from one fit to the next.
# A share of a source's peak. A neighbour that is weaker at the edge of its window cannot mislead it.
_DISTURBING = 0.05


@dataclass(slots=True, eq=False)
class Item:
    source: Source
    closest_m: float  # How near the array has come, seen from above.
    covariance: Floats | None = None
    misfit: float = 1.0
    peak_nt_per_m: float = 0.0
    pose_uncertainty_m: float = 0.0
    passes: int = 1
    alive: bool = True

    @property
    def window_m(self) -> float:
        """The radius within which its readings are fitted."""
        return math.hypot(self.closest_m, WINDOW_M)

    def reach_m(self, nt_per_m: float) -> float:
        """The range beyond which its gradient is weaker than this."""
        return math.pow(_STEEPEST_NT_PER_M * math.hypot(*self.source.moment.tolist()) / nt_per_m, 0.25)

    def window(self, patch: Patch) -> Mask:
        return patch.distances_m(self.source.position) <= self.window_m + 0.2


class Sources:
    def __init__(self, evidence: Evidence, settings: TargetSettings) -> None:
        self._evidence, self._settings = evidence, settings
        # Neighbours that are fitted without a source soak up much of it, so less than the threshold is followed up.
        self._faintest_nt_per_m = 0.4 * settings.threshold_nt_per_m
        self._items: ByPlace[Item] = ByPlace(_CELL_M)
        self.stale: Stale[Item] = Stale()
        self._follow_ups = 0  # Of whatever the fit in hand disturbs: 0 unless that is the fit of a stale source.

    def all(self) -> list[Item]:
        return list(self._items)

    def near(self, position: Floats, radius_m: float) -> list[Item]:
        """Those within a horizontal radius of here, and those whose field matters within it."""
        found = []
        x, y = position[:2].tolist()
        for item in self._items.around(position, _REACH_M):
            east, north, _ = item.source.position.tolist()
            beyond_m = math.hypot(east - x, north - y) - radius_m
            if beyond_m < 0 or item.reach_m(_NEGLIGIBLE_NT_PER_M) > beyond_m:
                found.append(item)
        return found

    def explain(self, position: Floats) -> list[Item]:
        """Account for an anomaly, by better fits of the known sources or else by a new one. Returns what changed."""
        if self._unexplained(position, self._faintest_nt_per_m) is None:
            return []
        changed, _ = self.refit(position)
        return changed + self.add(position)

    def leave_an_anomaly(self, position: Floats) -> bool:
        """Whether the readings around here are above the threshold with all known sources out."""
        return self._unexplained(position, self._settings.threshold_nt_per_m) is not None

    def add(self, position: Floats) -> list[Item]:
        """A new source for what the others leave here, if they leave enough. Returns what changed."""
        if (left := self._unexplained(position, self._faintest_nt_per_m)) is None:
            return []
        patch, residual = left
        source = self._first_fit(patch, residual)
        if source is None or (closest_m := float(patch.distances_m(source.position).min())) > _FARTHEST_M:
            return []
        self._place(item := Item(source, closest_m))
        changed, _ = self.refit(source.position)
        if item.alive:
            self._disturb(item)
        return changed

    def improve(self, item: Item, follow_ups: int = 0) -> list[Item]:
        """Fit around a source again, and follow up what that uncovers. Returns what changed."""
        self._follow_ups = follow_ups
        changed, unexplained = self.refit(item.source.position)
        if unexplained is not None:
            changed += self.add(unexplained)
        self._follow_ups = 0
        return changed

    def refit(self, position: Floats) -> tuple[list[Item], Floats | None]:
        """Fit the sources around here together, and drop those that are not needed.

        Returns them all, and the place where most is left unexplained if that is enough to follow up: a source that
        was poorly known may have hidden a small one.
        """
        nearby = self.near(position, _CLUSTER_M + WINDOW_M)
        nearby.sort(key=lambda item: apart_m(item.source.position, position))
        changed = [item for item in nearby[:_LARGEST_CLUSTER] if apart_m(item.source.position, position) < _CLUSTER_M]
        if not changed:
            return [], None
        windows = [(item.source.position, item.window_m) for item in changed]
        patch = self._evidence.over(windows)
        if not len(patch.centres):
            return [], None
        fixed_nt = patch.modelled(item.source for item in nearby[len(changed) :])
        free, before = changed.copy(), [replace(item) for item in changed]
        residual = patch.values_nt - fixed_nt
        while free:
            residual, needless = self._fit(free, patch, patch.values_nt - fixed_nt)
            if needless is None:
                break
            free.remove(needless)
            self._drop(needless)
            residual = patch.values_nt - fixed_nt
        for item in free:
            self._place(item)
        self.stale.discard(changed[0])
        for old, item in zip(before, changed, strict=True):
            if item.alive and math.dist(old.source.position, item.source.position) > _MOVED_M:
                self._disturb(old)
                self._disturb(item)
            elif not item.alive and old.covariance is not None:
                self._disturb(old)
        excess = patch.excess(patch.values_nt, patch.values_nt - residual)
        worst = int(excess.argmax())
        return changed, patch.centres[worst] if excess[worst] >= self._faintest_nt_per_m else None

    def _disturb(self, cause: Item) -> None:
        """A source has come to this place or left it, so the fits of those that feel it are out of date."""
        position = cause.source.position
        for item in self.near(position, _CLUSTER_M):
            edge_m = max(apart_m(item.source.position, position) - item.window_m, 0.0)
            felt_nt_per_m = _DISTURBING * max(item.peak_nt_per_m, self._faintest_nt_per_m)
            if math.hypot(edge_m, position[2]) < cause.reach_m(felt_nt_per_m):
                self.stale.add(item, self._follow_ups)

    def _first_fit(self, patch: Patch, residual: Floats) -> Source | None:
        """From the tensor's own bearings where it is strongest. The search costs ten times as much, and is kept for
        a real anomaly that those do not fit."""
        gradients, invariants = patch.array.tensors(residual.reshape(-1, 12))
        strongest = int(invariants[:, 2].argmax())
        centre, axes = patch.centres[strongest], patch.directions[12 * strongest : 12 * strongest + 12]
        to_world = patch.array.axes.T @ axes / 4
        starts = [centre + offset @ to_world for offset in bearings_below(gradients[strongest], centre[2])]
        observations = patch.observations(residual)
        fits = [fit_dipole(observations, start=start, below=ABOVE_GROUND_M) for start in starts]
        strong = invariants[strongest, 2] >= self._settings.threshold_nt_per_m
        if strong and not any(fit.source and (fit.misfit or 0) < 0.8 for fit in fits):
            fits.append(fit_dipole(observations, below=ABOVE_GROUND_M))
        return min(fits, key=lambda fit: fit.cost).source if fits else None

    def _unexplained(self, position: Floats, least_nt_per_m: float) -> tuple[Patch, Floats] | None:
        patch = self._evidence.over([(position, WINDOW_M)])
        if not len(patch.centres):
            return None
        modelled = patch.modelled(item.source for item in self.near(position, WINDOW_M))
        if patch.excess(patch.values_nt, modelled).max() < least_nt_per_m:
            return None
        return patch, patch.values_nt - modelled

    def _fit(self, items: list[Item], patch: Patch, values_nt: Floats) -> tuple[Floats, Item | None]:
        """Updates the items, of which the first is the focus. Returns the residuals, and an item to do without."""
        # The cluster's fit is of dipoles, so what a source's length adds to its field is held as it was.
        long = [item.source for item in items if item.source.length_m]
        if long:
            values_nt = values_nt - patch.modelled(long) + patch.modelled(replace(each, length_m=0.0) for each in long)
        start = dipoles_of(items)
        fit = fit_cluster(
            patch.positions,
            patch.directions,
            values_nt,
            patch.noise_nt(_NOISE_NT),
            start,
            offset_nt=_OFFSET_NT,
            below=ABOVE_GROUND_M,
        )
        for item, dipole, covariance in zip(items, fit.dipoles, fit.covariances, strict=True):
            item.source, item.covariance = Source(dipole[:3], dipole[3:], item.source.length_m), covariance
            nearest_m = float(patch.distances_m(dipole).min())
            # The patch is thinned, so it can miss the nearest reading by a little.
            item.closest_m = min(max(item.closest_m, nearest_m - 0.2), nearest_m)
        residual = (fit.residuals_nt - fit.offsets_nt).ravel()
        for item in items:
            _assess(item, patch, residual)
        if (longer := self._two_poles(items[0], patch, fit.residuals_nt.ravel())) is not None:
            residual = fit.residuals_nt.ravel() + patch.modelled([items[0].source]) - patch.modelled([longer])
            items[0].source = longer
            _assess(items[0], patch, residual)
        return residual, self._needless(items, fit.significance.tolist())

    def _two_poles(self, item: Item, patch: Patch, residual: Floats) -> Source | None:
        """A better source for the item, if its length should change."""
        # From the side, or when faint, a source's length cannot be told from its neighbours' fields.
        visible = item.closest_m < 0.75 and item.peak_nt_per_m > _LENGTH_SHOWS_NT_PER_M and item.misfit > 0.005
        if not (self._settings.two_pole_m and (visible or item.source.length_m)):
            return None
        observations = patch.observations(residual + patch.modelled([item.source]), item.window(patch))
        dipole = fit_dipole(observations, start=item.source.position, below=ABOVE_GROUND_M)
        poles = refine_two_poles(observations, dipole, max_length_m=self._settings.two_pole_m, below=ABOVE_GROUND_M)
        if poles.cost < 0.5 * dipole.cost:
            return poles.source
        return dipole.source if item.source.length_m else None

    def _needless(self, items: list[Item], significance: list[float]) -> Item | None:
        for chi2, item in sorted(zip(significance, items, strict=True), key=lambda pair: pair[0]):
            faint = not item.peak_nt_per_m >= self._faintest_nt_per_m
            twin = any(
                other is not item and apart_m(other.source.position, item.source.position) < self._settings.merge_m
                for other in items
            )
            # Alone, a source is kept however badly it fits: something is there.
            if faint or twin or item.closest_m > _FARTHEST_M or (len(items) > 1 and not chi2 >= _SIGNIFICANT_CHI2):
                return item
        return None

    def _place(self, item: Item) -> None:
        self._items.put(item, item.source.position)
        if len(self._items) > _CAPACITY:
            self._items.discard(oldest := next(iter(self._items)))
            self.stale.discard(oldest)

    def _drop(self, item: Item) -> None:
        item.alive = False
        self.stale.discard(item)
        self._items.discard(item)


def dipoles_of(items: list[Item]) -> Floats:
    return np.array([(item.source.position, item.source.moment) for item in items]).reshape(-1, 6)


def _assess(item: Item, patch: Patch, residual: Floats) -> None:
    own = patch.modelled([item.source])
    magnitudes = patch.magnitudes(own)
    strongest = int(magnitudes.argmax())
    item.misfit = patch.misfit(residual, own, item.window(patch))
    item.peak_nt_per_m, item.pose_uncertainty_m = float(magnitudes[strongest]), float(patch.uncertainty_m[strongest])
