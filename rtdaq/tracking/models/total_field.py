"""A dipole under total-field sensors whose readings have been through a low-pass."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from rtdaq.arrays import Floats, Integers
from rtdaq.tracking.inversion.fits import SourceFit, fit_dipole
from rtdaq.tracking.inversion.observations import Observations
from rtdaq.tracking.models.fields import NT_M3_PER_AM2, Source

_MOST_ROUNDS = 12
_SETTLED_M = 0.002
_TURNS_RAD = (0.16, 0.03)  # The first and the finest step of the search for a direction.
_MOST_TURNS = 16


def earth_direction(inclination_deg: float, declination_deg: float) -> Floats:
    dip, bearing = math.radians(inclination_deg), math.radians(declination_deg)
    return np.array((math.cos(dip) * math.sin(bearing), math.cos(dip) * math.cos(bearing), -math.sin(dip)))


def anomaly_nt(source: Source, points: Floats, earth_nt: Floats) -> Floats:
    """|B + b| − |B|. Taking only b's part along B would be 2% off at 2000 nT."""
    total = source.field(points) + earth_nt
    return np.asarray(np.sqrt(np.einsum("...i,...i", total, total)) - np.linalg.norm(earth_nt))


def equivalent_size_m(moment_am2: Floats, earth_nt: Floats) -> float:
    """The diameter of the solid steel ball in which the Earth's field induces this moment."""
    return 2 * math.cbrt(NT_M3_PER_AM2 * math.hypot(*moment_am2) / math.hypot(*earth_nt))


def angle_deg(moment_am2: Floats, earth_nt: Floats) -> float:
    """Large for an item with a permanent moment, which fired ordnance has mostly lost."""
    return math.degrees(math.atan2(math.hypot(*np.cross(moment_am2, earth_nt)), moment_am2 @ earth_nt))


@dataclass(frozen=True, slots=True)
class Patch:
    """Readings around one place. Each trace, one sensor's on one pass, has an unknown level and slope."""

    points: Floats  # (n, 3)
    steps_m: Floats  # (n, 3): how far the sensor moved from one input of the filter to the next.
    fields_nt: Floats
    weights: Floats
    traces: Integers  # Numbered from 0, with none left out.
    along_m: Floats  # From the middle of its trace.
    earth_nt: Floats
    taps: Floats

    def modelled(self, sources: Iterable[Source]) -> Floats:
        """What the sources add to the readings, filter included."""
        total, reach = np.zeros(len(self.points)), len(self.taps) // 2
        for source in sources:
            total += anomaly_nt(source, self.points, self.earth_nt)
            if not reach:
                continue
            # Further off than twice the filter's reach, a field is too smooth for the filter to change it.
            ranges_m = np.linalg.norm(self.points - source.position, axis=1)
            near = ranges_m < 2 * reach * np.linalg.norm(self.steps_m, axis=1)
            paths = self.points[near, None] + self.steps_m[near, None] * np.arange(-reach, reach + 1)[:, None]
            unfiltered = source.readings(paths.reshape(-1, 3), self._directions(paths.size // 3)).reshape(
                paths.shape[:2]
            )
            total[near] += unfiltered @ self.taps - unfiltered[:, reach]
        return total

    def levelled(self, values_nt: Floats) -> Floats:
        """Less each trace's straight line."""
        levels = np.bincount(self.traces, values_nt) / np.bincount(self.traces)
        slopes = np.bincount(self.traces, values_nt * self.along_m) / (
            np.bincount(self.traces, self.along_m**2) + 1e-12
        )
        return np.asarray(values_nt - levels[self.traces] - slopes[self.traces] * self.along_m)

    def fit(self, values_nt: Floats, start: Source | None, below: float) -> SourceFit:
        """A filter widens an anomaly, which then seems too deep. Each round puts back what it took from the model.

        It also puts back the field's part across the Earth's. A lone line can leave that part free, and the rounds then
        run away. So they end at a source that explains less than none does, and the one before it stands.
        """
        directions = self._directions(len(values_nt))
        background = np.column_stack((np.ones(len(values_nt)), self.along_m))
        source, modelled_nt, best = start, self.modelled([start] if start else []), None
        unexplained = self._energy(values_nt)
        for _ in range(_MOST_ROUNDS):
            restored = values_nt + (source.readings(self.points, directions) - modelled_nt if source else 0)
            observations = Observations(self.points, directions, restored, self.weights, background, self.traces)
            fit = fit_dipole(observations, start=source.position if source else None, below=below)
            if fit.source is None or self._energy(values_nt - (new_nt := self.modelled([fit.source]))) > unexplained:
                break
            settled = source and math.dist(source.position, fit.source.position) < _SETTLED_M
            source, modelled_nt, best = fit.source, new_nt, fit
            if settled:
                break
        if best is None:
            return SourceFit(None, flags=("not_converged",))
        if best.covariance is not None:
            best.covariance *= self._correlation_length(self.levelled(values_nt - modelled_nt))
        return best

    def likeliest_direction(self, values_nt: Floats, source: Source) -> Floats:
        """Of the Earth's field, by the shape of a source's anomaly; the given one unless another fits far better."""
        patch, first = self, self.fit(values_nt, source, math.inf)
        best, step_rad = first, _TURNS_RAD[0]
        for _ in range(_MOST_TURNS):
            across = np.linalg.svd(patch.earth_nt[None])[2][1:] * np.linalg.norm(patch.earth_nt) * math.sin(step_rad)
            turned = [replace(patch, earth_nt=patch.earth_nt * math.cos(step_rad) + way) for way in (*across, *-across)]
            fits = [each.fit(values_nt, best.source, math.inf) for each in turned]
            which = int(np.argmin([fit.cost for fit in fits]))
            if fits[which].cost < best.cost:
                best, patch = fits[which], turned[which]
            elif (step_rad := step_rad / 2) < _TURNS_RAD[1]:
                break
        earth_nt = patch.earth_nt if best.cost < 0.8 * first.cost else self.earth_nt
        return earth_nt / math.hypot(*earth_nt)

    def _energy(self, values_nt: Floats) -> float:
        weighted = self.levelled(values_nt) * self.weights
        return float(weighted @ weighted)

    def _correlation_length(self, residuals_nt: Floats) -> float:
        """How many readings in a row share one error, as they do after a filter and over geology."""
        ordered = residuals_nt[np.argsort(self.traces, kind="stable")]
        alike = max(float(ordered[1:] @ ordered[:-1]) / (float(ordered @ ordered) + 1e-30), 0.0)
        return (1 + alike) / (1 - alike)

    def _directions(self, count: int) -> Floats:
        return np.broadcast_to(self.earth_nt / np.linalg.norm(self.earth_nt), (count, 3))
