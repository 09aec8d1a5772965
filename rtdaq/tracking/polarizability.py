"""Least-squares fits of polarizable points, for any coils, with the errors of pose and of zero in the model."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtdaq.arrays import Floats, Integers
from rtdaq.tracking._polarizability import Problem
from rtdaq.tracking.models.induction import Coils, Shots

MOST_ITEMS = 3
TOLERANCE = 3e-4  # A descent ends when a further step would gain less than this fraction of the sum of squares.

_ROUNDS = 3
# In a round, for one, two and three items. With the number of shots, these bound the time that a fit can take.
_ITERATIONS = (8, 5, 3)
_SEARCHED_SHOTS = 36
_FAINT_SIGMAS = 12
_MOST_NUISANCES = 40
_LEAST_NUISANCE = 2.0  # What one adds to the sum of squares, on average.
# The search's grid, in depths of the box: to each side of the anomaly, and down from the top.
_ACROSS = np.array([-0.4, -0.13, 0.0, 0.13, 0.4])
_DOWN = np.array([0.04, 0.12, 0.28, 0.55])


@dataclass(frozen=True, slots=True)
class Evidence:
    """The readings that a fit is made to. Errors are standard deviations."""

    coils: Coils
    shots: Shots
    values: Floats  # Shot × channel. Where the weight is 0, any finite number.
    weights: Floats  # One over each value's own error.
    offsets: Floats | None = None  # Drive × channel: the error of its zero.
    passes: Integers | None = None  # For each shot, a number that changes where a new pass begins.
    # (2, shots, 6): the errors of pose that are a shot's own, then those that its whole pass shares. Each has a shift
    # east, north and up in metres, then a turn about the body's x, y and z in radians.
    pose_errors: Floats | None = None
    # Error × shot × channel: what one standard deviation of each further error adds. Set by `allowing_for`.
    nuisances: Floats | None = None

    def problem(self) -> Problem:
        count = len(self.shots)
        passes = np.zeros(count, np.int64) if self.passes is None else self.passes
        starts = np.flatnonzero(np.diff(passes)) + 1
        return Problem(
            self.coils.windings,
            self.shots.drives,
            self.shots.poses,
            np.ascontiguousarray(self.values),
            np.ascontiguousarray(self.weights),
            np.zeros((self.coils.drives, self.coils.channels)) if self.offsets is None else self.offsets,
            np.array([0, *starts, count], np.int64),
            np.zeros((2, count, 6)) if self.pose_errors is None else np.ascontiguousarray(self.pose_errors),
            np.zeros((0, self.values.size)) if self.nuisances is None else self.nuisances.reshape(-1, self.values.size),
        )

    def allowing_for(self, errors: Floats) -> "Evidence":
        """With further errors (error × shot × channel), reduced to the mixtures of them that the noise lets show."""
        rows = errors.reshape(-1, self.values.size)
        pulls = (self.without_offsets(errors) * np.square(self.weights)).reshape(rows.shape)
        squares, mixtures = np.linalg.eigh(pulls @ rows.T)
        kept = mixtures[:, squares > _LEAST_NUISANCE][:, -_MOST_NUISANCES:]
        return replace(self, nuisances=(kept.T @ rows).reshape(-1, *self.values.shape) if kept.size else None)

    def persistence(self, residuals: Floats) -> float:
        """How far they run on from each shot to its drive's next, as part of the sum of squares. Noise does not."""
        ordered = (residuals * self.weights)[np.argsort(self.shots.drives, kind="stable")]
        return float((ordered[1:] * ordered[:-1]).sum())

    def rough(self) -> "Evidence":
        """A part of the shots, with weights that forgive a start that is far off."""
        varying = np.abs(self.without_offsets(self.values))
        faint = (varying * self.weights).max() < _FAINT_SIGMAS  # In a part of the shots, noise would mislead.
        rows = evenly(self.shots.drives, len(self.shots) if faint else _SEARCHED_SHOTS)
        poses, values, weights = self.shots.poses[rows], self.values[rows], self.weights[rows]
        poses[:, 12:] = 0
        sizes = (varying * (self.weights > 0)).max(axis=1)
        slack = 0.1 * sizes[rows, None] + 0.02 * sizes.max()
        shots = Shots(self.shots.drives[rows], poses)
        return Evidence(self.coils, shots, values, weights / np.hypot(1, slack * weights), self.offsets)

    def without_offsets(self, columns: Floats) -> Floats:
        """Of (..., shot, channel): less each channel's likeliest offset."""
        if self.offsets is None:
            return columns
        member = (self.shots.drives == np.arange(self.coils.drives)[:, None]).astype(float)
        squares, variances = np.square(self.weights), np.square(self.offsets)
        found = member @ (squares * columns) * (variances / (1 + variances * (member @ squares)))
        return np.asarray(columns - member.T @ found)

    def without_errors(self, columns: Floats) -> Floats:
        """Less the likeliest nuisances as well."""
        left = self.without_offsets(columns)
        if self.nuisances is None:
            return left
        varying = self.without_offsets(self.nuisances).reshape(len(self.nuisances), -1)
        pulls = varying * np.square(self.weights).ravel()
        # `allowing_for` has made them independent.
        amounts = (
            columns.reshape(-1, self.values.size)
            @ pulls.T
            / (1 + (pulls * self.nuisances.reshape(pulls.shape)).sum(axis=1))
        )
        return np.asarray(left - (amounts @ varying).reshape(left.shape))


@dataclass(frozen=True, slots=True)
class TensorFit:
    """Items fitted together, a row each."""

    positions: Floats
    elements: Floats  # Of the polarizability, in m³: xx, yy, zz, xy, xz, yz.
    covariance: Floats | None  # Of all positions and then all elements, if errors are as stated; None if singular.
    cost: float  # Sum of squares of the whitened residuals.
    freedom: int
    converged: bool
    shots: Shots  # With the poses that the fit found likeliest.

    @property
    def variance(self) -> float:
        """Of the whitened residuals: 1 if the errors are as stated."""
        return self.cost / max(self.freedom, 1)

    def polarity(self) -> int:
        """1 or −1 if every item answers with that sign, or else 0."""
        traces = self.elements[:, :3].sum(axis=1)
        return int(traces.min() > 0) - int(traces.max() < 0)

    def least_apart_m(self) -> float:
        """Seen from above."""
        return min(
            itertools.starmap(math.dist, itertools.combinations(self.positions[:, :2].tolist(), 2)), default=math.inf
        )


def fit_tensors(evidence: Evidence, starts: Floats, limits: Floats) -> TensorFit:
    """The nearest minimum downhill from a start for each item. `limits` are a box's lowest and highest corner."""
    rounds = 0 if evidence.pose_errors is None else _ROUNDS
    starts = np.clip(np.reshape(starts, (-1, 3)), *limits)
    iterations = _ITERATIONS[min(len(starts), MOST_ITEMS) - 1]
    solution, covariance, cost, converged, poses = evidence.problem().descend(
        starts, limits, rounds, iterations * (1 if rounds else _ROUNDS), TOLERANCE
    )
    positions, elements = solution[: starts.size].reshape(-1, 3), solution[starts.size :].reshape(-1, 6)
    freedom = int(np.count_nonzero(evidence.weights)) - solution.size
    return TensorFit(positions, elements, covariance, cost, freedom, converged, replace(evidence.shots, poses=poses))


def search(evidence: Evidence, limits: Floats, hints: Iterable[Floats] = ()) -> Floats:
    """Where one item explains most, with no starting guess. `hints` are tried besides the best of a grid."""
    rough = evidence.rough()
    problem = rough.problem()
    sizes = np.square(rough.without_offsets(rough.values) * (rough.weights > 0)).sum(axis=1)
    middle = np.average(rough.shots.positions, axis=0, weights=sizes + 1e-300)
    # The box reaches as far below the ground as the coils can see, so it sets the grid's scale too.
    top, height = limits[1, 2], limits[1, 2] - limits[0, 2]
    axes = (middle[0] + _ACROSS * height, middle[1] + _ACROSS * height, top - _DOWN * height)
    grid = np.clip(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(_DOWN), 3), *limits)
    costs = problem.costs(grid.reshape(-1, 3)).reshape(grid.shape[:2])
    # The false minima lie above and below the true one, so every level has its say.
    best = grid[costs.argmin(axis=0), np.arange(len(_DOWN))]
    return _best_descent(problem, (*best, *hints), limits).ravel()


def best_start(evidence: Evidence, starts: Iterable[Floats], limits: Floats) -> Floats:
    """Of several starts for the same number of items, where the most promising one leads."""
    return _best_descent(evidence.problem(), starts, limits)


def richer_starts(fit: TensorFit, place: Floats, hints: Sequence[Floats], split_m: float) -> list[Floats]:
    """For one item more: at the `place` that best explains the residuals, at the `hints`, or split from another."""
    starts = [np.vstack([fit.positions, place])]
    if len(hints) > len(fit.positions):
        starts.append(np.array(hints[: len(fit.positions) + 1]))
    # One item fitted to two lies between them, and deeper.
    split = int(np.argmin(np.linalg.norm(fit.positions - place, axis=1)))
    for step in split_m * np.eye(3)[:2]:
        middle = fit.positions[split] * (1, 1, 0.7)
        starts.append(np.vstack([np.delete(fit.positions, split, axis=0), middle + step, middle - step]))
    return starts


def fit_gates(evidence: Evidence, couplings: Floats, values: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """With the positions known, each gate's tensors are linear in its `values` (gate × shot × channel).

    Returns gate × item × element, and the covariance that each shot's `noise` gives one gate's elements. Errors of
    pose and of gain are left out of it, since they are the same in every gate.
    """
    basis = couplings.reshape(-1, *evidence.values.shape)
    pulls = (evidence.without_errors(basis) * np.square(evidence.weights)).reshape(len(basis), -1)
    normal = pulls @ basis.reshape(len(basis), -1).T
    scales = 1 / np.sqrt(np.maximum(normal.diagonal(), 1e-300))
    scales = np.outer(scales, scales)
    solver = (np.linalg.inv(normal * scales + 1e-12 * np.eye(len(basis))) * scales) @ pulls
    elements = values.reshape(len(values), -1) @ solver.T
    spread = solver * np.repeat(noise, evidence.coils.channels)
    return elements.reshape(len(values), -1, 6), spread @ spread.T


def evenly(drives: Integers, most: int) -> Integers:
    """At most so many shots, spread over time and over the drives alike."""
    if len(drives) <= most:
        return np.arange(len(drives))
    chosen = []
    for drive in range(int(drives.max()) + 1):
        rows = np.flatnonzero(drives == drive)
        count = len(rows) * most // len(drives)
        chosen.append(rows[(2 * np.arange(count) + 1) * len(rows) // (2 * count or 1)])
    return np.sort(np.concatenate(chosen))


def _best_descent(problem: Problem, starts: Iterable[Floats], limits: Floats) -> Floats:
    ends = [problem.descend(np.clip(start.reshape(-1, 3), *limits), limits, 0, 12, 3e-3) for start in starts]
    solution = min(ends, key=lambda end: end[2])[0]
    return solution[: len(solution) // 3].reshape(-1, 3)
