"""A fit's result, and the statistics that say how far to trust it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking._fits import Problem
from rtdaq.tracking.models.fields import Source

POOR_MISFIT = 0.1

_ROUNDING = 1e-18  # Sums of squares below this fraction of the signal's are all alike.
_RIVAL_CHI2 = 9.2  # Another minimum is ruled out once it is 100 times less likely.
_SIGNIFICANT_CHI2 = 10.8  # Noise alone lets one more parameter gain this much once in 1000 fits.


@dataclass(slots=True)
class SourceFit:
    """A fitted source and how far to trust it. What is unknown is None, and a flag says why (see docs/tracking.md)."""

    source: Source | None
    covariance: Floats | None = None  # Of the position, m².
    misfit: float | None = None  # |residuals| / |readings|, both weighted and without their background.
    rms_nt: float | None = None
    flags: tuple[str, ...] = ()
    tilt_uncertainty_rad: float | None = None  # Of a loop's axis, or a known moment's: rms over both directions.
    rival: Floats | None = None  # With the flag `ambiguous`: another position that fits about as well.
    cost: float = math.inf  # Sum of squares of the weighted residuals.
    freedom: int = 0  # Independent readings less fitted parameters.

    @property
    def position(self) -> Floats | None:
        return None if self.source is None else self.source.position

    @property
    def moment(self) -> Floats | None:
        return None if self.source is None else self.source.moment

    @property
    def length_m(self) -> float:
        return 0.0 if self.source is None else self.source.length_m

    def predict(self, positions: Floats, directions: Floats) -> Floats:
        """What sensors would read of the source; nothing, if none was found."""
        return np.zeros(len(positions)) if self.source is None else self.source.readings(positions, directions)


def refusal(problem: Problem, unknowns: int) -> SourceFit | None:
    if problem.independent < unknowns:
        return SourceFit(None, flags=("too_few_readings",))
    if not problem.energy:
        return SourceFit(None, flags=("no_signal",))
    if not (0 < problem.extent < math.inf and problem.energy < math.inf):
        return SourceFit(None, flags=("singular",))
    return None


def judge(
    problem: Problem,
    source: Source,
    outcome: tuple[Floats, float, bool, bool, bool],
    unknowns: int,
    noise_nt: float | None,
) -> SourceFit:
    solution, cost, converged, limited, regular = outcome
    if cost == math.inf:
        return SourceFit(None, flags=("singular",))
    readings = problem.independent
    misfit = math.sqrt(cost / problem.energy)
    fit = SourceFit(source, None, misfit, math.sqrt(cost / readings), (), None, None, cost, readings - unknowns)
    if not regular:
        fit.flags += ("singular",)
    elif fit.freedom or noise_nt:
        fit.covariance = solution[:3, :3] * variance(fit, noise_nt)
    if not fit.freedom:
        fit.flags += ("no_redundancy",)
    if not converged:
        fit.flags += ("not_converged",)
    if limited:
        fit.flags += ("at_limit",)
    if misfit > POOR_MISFIT:
        fit.flags += ("poor_fit",)
    if noise_nt and fit.freedom and cost > noise_nt * noise_nt * _chi2_limit(fit.freedom):
        fit.flags += ("above_noise",)
    return fit


def variance(fit: SourceFit, noise_nt: float | None) -> float:
    return noise_nt * noise_nt if noise_nt else fit.cost / max(fit.freedom, 1)


def _chi2_limit(freedom: int) -> float:
    """What noise exceeds once in 10,000 fits (Wilson and Hilferty's approximation)."""
    spread = 2 / (9 * freedom)
    return freedom * (1 - spread + 3.72 * math.sqrt(spread)) ** 3


def significant(problem: Problem, richer: SourceFit, plainer: SourceFit, noise_nt: float | None) -> bool:
    """Whether one more parameter gains more than noise would: by χ², or by F in Wallace's approximation."""
    floor = _ROUNDING * problem.energy
    if richer.covariance is None or not floor > 0:
        return False
    if noise_nt and "above_noise" not in richer.flags:
        return plainer.cost - richer.cost > _SIGNIFICANT_CHI2 * noise_nt * noise_nt + floor
    return (richer.freedom - 0.5) * math.log((plainer.cost + floor) / (richer.cost + floor)) > _SIGNIFICANT_CHI2


def best_of(problem: Problem, fits: Iterable[SourceFit], noise_nt: float | None) -> SourceFit:
    """The best fit, flagged if another is about as good and lies outside what its covariance allows."""
    best, *others = sorted(fits, key=lambda fit: fit.cost) or [SourceFit(None, flags=("singular",))]
    if best.source is None:
        return best
    for other in others:
        if other.source is None or rules_out(problem, best, other, noise_nt):
            break
        apart = other.source.position - best.source.position
        spread = 0.0 if best.covariance is None else apart @ best.covariance @ apart
        # More than four standard deviations apart, along the line between them.
        if apart @ apart > (0.01 * problem.extent) ** 2 and (apart @ apart) ** 2 > 16 * spread:
            return with_rival(best, other.source.position)
    return best


def with_rival(fit: SourceFit, rival: Floats | None) -> SourceFit:
    if rival is not None:
        fit.rival = rival
        fit.flags += ("ambiguous",)
    return fit


def rules_out(problem: Problem, best: SourceFit, other: SourceFit, noise_nt: float | None) -> bool:
    noise = max(variance(best, noise_nt), variance(best, None))
    return other.cost > best.cost + _RIVAL_CHI2 * noise + _ROUNDING * problem.energy


def curved(covariance: Floats, offset: Floats) -> Floats:
    """Widen a covariance for errors that follow a sphere about the sensors, `offset` away, and not its tangent plane.

    A known moment fixes the range far better than the bearing, and then the sphere's sag can exceed the range's error.
    """
    square = offset @ offset
    if not 0 < 1e-5 * square < covariance.trace():
        return covariance
    along = np.outer(offset, offset) / square
    across = covariance - along @ covariance
    return np.asarray(covariance + along * (across.trace() ** 2 + 2 * (across * across.T).sum()) / (4 * square))
