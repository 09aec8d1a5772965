"""How many sources a window holds. One test of the penalised likelihood adds, drops and merges them."""

import itertools
import math

import numpy as np

from rtdaq.arrays import Floats, Mask
from rtdaq.tracking.inversion.sources import Solution
from rtdaq.tracking.survey.fit import Fit

# The search for one more source, in widths: a patch of 19 places on each of three levels, wider with depth.
_PATCH = np.array([(a + b / 2, b * 0.866, 0) for a in range(-2, 3) for b in range(-2, 3) if abs(a + b) <= 2])
_GRID = np.array([step * _PATCH - (0, 0, depth) for step, depth in ((0.28, 0.07), (0.5, 0.28), (0.8, 0.7))])


def choose(fit: Fit, hint: Floats | None = None) -> None:
    """Add the sources that pass the test, and then drop those that fail it."""
    for _ in range(2):
        for _ in range(fit.policy.most_sources):
            if (found := richer(fit, hint)) is None:
                break
            hint = None
            fit.settle(found.places, found.amounts)
        count = len(fit.solution)
        while any(_drop(fit, index) for index in _suspects(fit)):
            pass
        if len(fit.solution) == count:
            return


def richer(fit: Fit, hint: Floats | None = None) -> Solution | None:
    """With one more source, if that passes the test. It is looked for on a grid, and at the `hint`.

    Failing that, with the nearest source moved there, if that fits better. One that was first seen from a single line
    may have settled on the wrong side of it.
    """
    solution, count = fit.solution, len(fit.solution) + 1
    if fit.freedom(count) < 3 + fit.model.amounts:
        return None
    grid = _GRID * fit.window.width_m
    grid[..., 2] += fit.window.surface.at(grid.reshape(-1, 3))[0].reshape(grid.shape[:2])
    start, left = fit.inversion.best_start(solution, grid)
    starts = [start] * bool(_gains_to(fit, left)[0] > fit.policy.grid_share) + ([] if hint is None else [hint])
    tries = (fit.descend(np.vstack([solution.places, each])) for each in starts)
    found = min(tries, key=lambda each: each.cost, default=None)
    if found is None or not _passes(fit, found, -1) or _is_faint(fit, found)[-1]:
        return _moved(fit, start) if solution and left @ left < fit.policy.kept * solution.cost else None
    fit.crowded = count > fit.policy.most_sources
    return None if fit.crowded else found


def _moved(fit: Fit, start: Floats) -> Solution | None:
    places = fit.solution.places.copy()
    places[np.linalg.norm(places - start, axis=1).argmin()] = start
    found = fit.descend(places)
    return found if found.cost < fit.policy.kept * fit.solution.cost else None


def learn(fit: Fit) -> None:
    """What a fit shows of the whole survey."""
    fit.inversion.covariance.learn(fit.solution.residuals)
    if len(fit.solution) == 1 and _gains(fit)[0] > fit.policy.clear_penalties:
        fit.errors.polarity = int(np.sign(fit.solution.amounts[0] @ fit.model.bounds.sum(axis=0)))


def _passes(fit: Fit, more: Solution, added: int, share: float = 1.0) -> bool:
    """The test, of a solution that has one source more than the fit's, against the errors of the fit's."""
    unphysical = _unphysical(fit, more).sum() - _unphysical(fit, fit.solution).sum()
    physical = 1 - max(unphysical, 0) / max(fit.solution.cost - more.cost, 1e-9)
    gain = max(_gains_to(fit, more.residuals)[0], 0) * physical
    return bool(gain > share * _penalties(fit, more)[added])


def _gains_to(fit: Fit, *residuals: Floats) -> Floats:
    """From the fit's residuals to each of these, in penalties."""
    deviances = fit.inversion.covariance.deviances(np.array([fit.solution.residuals, *residuals]))
    return np.asarray((deviances[0] - deviances[1:]) / (fit.policy.penalty * (3 + fit.model.amounts)))


def _gains(fit: Fit) -> Floats:
    """Of each source, as far as the fit is linear."""
    return -_gains_to(fit, *map(fit.solution.without, range(len(fit.solution))))


def _penalties(fit: Fit, solution: Solution) -> Floats:
    """Errors that grow with the signal are only nearly linear, so under a stronger source the penalty doubles."""
    own, policy = np.square(fit.signals(solution)).sum(axis=2), fit.policy
    others = (own * (own.sum(axis=0) - own + fit.of_others)).sum(axis=1)
    covered = others / (others + np.square(own).sum(axis=1) + 1e-300)
    faint = fit.peaks(solution) < policy.listed * policy.threshold
    return np.asarray((1 + covered) * np.where(faint, policy.faint_penalties, 1))


def _unphysical(fit: Fit, solution: Solution) -> Floats:
    """For each source: how much of the sum of squares it explains by amounts that no item could have, at the least."""
    bounds, owed = fit.model.bounds, []
    for index, amounts in enumerate(solution.amounts):
        sums = bounds @ amounts
        beyond = np.minimum(sums * (fit.errors.polarity or np.sign(sums.sum())), 0)
        owed.append((beyond**2 / ((bounds @ solution.covariance(index)[3:, 3:]) * bounds).sum(axis=1)).max(initial=0))
    return np.array(owed)


def _is_faint(fit: Fit, solution: Solution, share: float = 1.0) -> Mask:
    return fit.peaks(solution) < share * fit.policy.faintest * fit.policy.threshold


def _close_pairs(fit: Fit) -> list[list[int]]:
    places, apart_m = fit.solution.places[:, :2].tolist(), fit.policy.merged_widths * fit.window.width_m
    pairs = itertools.combinations(range(len(places)), 2)
    return [[a, b] for a, b in pairs if math.dist(places[a], places[b]) < apart_m]


def _suspects(fit: Fit) -> list[int]:
    """Those that seem to explain little, or may be part of a long item beside them. The weakest is first."""
    if not (solution := fit.solution):
        return []
    gains, penalty = _gains(fit), fit.policy.penalty * (3 + fit.model.amounts)
    doubtful = gains - _unphysical(fit, solution) / penalty < _penalties(fit, solution) / fit.policy.kept
    doubtful |= _is_faint(fit, solution, fit.policy.kept)
    for pair in _close_pairs(fit):
        doubtful[min(pair, key=gains.__getitem__)] = True
    return [index for index in np.argsort(gains).tolist() if doubtful[index]]


def _drop(fit: Fit, index: int) -> bool:
    """Unless it passes the test. Its nearest neighbour starts from between them, with the amounts of both."""
    kept = *_, solution = fit.of_signal, fit.misplaced, fit.inversion, fit.solution
    starts, amounts, rest = solution.places.copy(), solution.amounts.copy(), np.arange(len(solution)) != index
    for pair in [each for each in _close_pairs(fit) if index in each][:1]:
        shares = np.sqrt(np.abs(_gains(fit)[pair])) + 1e-9
        starts[pair], amounts[pair] = shares @ starts[pair] / shares.sum(), amounts[pair].sum(axis=0)
    fit.settle(starts[rest], amounts[rest])
    if _is_faint(fit, solution, fit.policy.kept)[index] or not _passes(
        fit, fit.descend(solution.places), index, fit.policy.kept
    ):
        return True
    fit.of_signal, fit.misplaced, fit.inversion, fit.solution = kept
    return False
