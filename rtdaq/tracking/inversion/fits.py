"""Least-squares fits of a source to the individual sensors, for any geometry and at any scale."""

import math
from collections.abc import Iterable

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking._fits import Problem
from rtdaq.tracking.inversion.observations import Observations
from rtdaq.tracking.inversion.quality import (
    POOR_MISFIT,
    SourceFit,
    best_of,
    curved,
    judge,
    refusal,
    rules_out,
    significant,
    variance,
    with_rival,
)
from rtdaq.tracking.models.fields import Kind, Source, axial_form, moment_vector

__all__ = ["POOR_MISFIT", "TOLERANCE", "SourceFit", "fit_dipole", "fit_transmitter", "refine_two_poles"]

TOLERANCE = 1e-8  # A fit ends when a further step would gain less than this fraction of the sum of squares.

_DIPOLE = Kind.DIPOLE
_POLISHED = 6


def fit_dipole(
    observations: Observations,
    *,
    start: Floats | None = None,
    below: float | None = None,
    noise_nt: float | None = None,
) -> SourceFit:
    """The point dipole that fits best; from a `start` position, the nearest one downhill.

    `below` is the highest that the source can be. The covariance comes from `noise_nt`, or else from the residuals.
    """
    problem = observations.problem()
    if refused := refusal(problem, 6):
        return refused
    top = math.inf if below is None else below
    if start is not None:
        return _descend_dipole(problem, start, top, noise_nt)
    minima = _searchable(observations, problem).search(top)
    # A minimum that is far worse on part of the readings will not be the best on all of them.
    hopeful = minima[minima[:, 6] <= 30 * minima[:1, 6] + 1e-6 * problem.energy][:_POLISHED]
    return best_of(problem, (_descend_dipole(problem, row[:3], top, noise_nt) for row in hopeful), noise_nt)


def refine_two_poles(
    observations: Observations,
    fit: SourceFit,
    *,
    max_length_m: float = 0.5,
    below: float | None = None,
    noise_nt: float | None = None,
) -> SourceFit:
    """Two opposite poles in place of a dipole fitted to the same readings, if they fit significantly better."""
    if fit.source is None or fit.freedom < 2 or max_length_m <= 0:
        return fit
    problem = observations.problem()
    tilt = axial_form(fit.source.moment)[:2]
    start = (*fit.source.position, *tilt, (max_length_m / 4) ** 2)
    shapes = ((max_length_m / 100) ** 2, max_length_m**2)
    top = math.inf if below is None else below
    poles = _descend_axial(problem, Kind.TWO_POLES, start, top, noise_nt, 0.0, 0.0, shapes)
    # Errors of position are shared by many readings, so among thousands any small gain would pass for significant.
    if poles.cost < 0.8 * fit.cost and significant(problem, poles, fit, noise_nt):
        return with_rival(poles, fit.rival)
    return fit


def fit_transmitter(
    observations: Observations,
    *,
    side_m: float = 0.0,
    moment_am2: float | None = None,
    yaw_rad: float | None = None,
    start: Source | None = None,
    below: float | None = None,
    noise_nt: float | None = None,
) -> SourceFit:
    """A square loop by Biot–Savart, or a point if `side_m` is 0, with any tilt and a known or free moment.

    A loop's yaw shows only within a few sides of it. Unless given, it is fitted where that is significantly better,
    and is otherwise the start's, or 0, with the flag `yaw_assumed` if another would move the position.
    """
    if not (0 <= side_m < math.inf and (moment_am2 is None or 0 < moment_am2 < math.inf)):
        raise ValueError("a transmitter's side and moment must be positive")
    if not side_m and moment_am2 is None:
        position = start.position if start else None
        return fit_dipole(observations, start=position, below=below, noise_nt=noise_nt)
    problem = observations.problem()
    if refused := refusal(problem, 5 if moment_am2 else 6):
        return refused
    top = math.inf if below is None else below
    kind = Kind.LOOP if side_m else Kind.AXIAL_DIPOLE

    def descend(source: Source, yaw: float, play: float = 0.0, readings: Problem = problem) -> SourceFit:
        tilt_x, tilt_y, size = axial_form(source.moment)
        known = math.copysign(moment_am2, size) if moment_am2 else 0.0
        parameters = (*source.position.tolist(), tilt_x, tilt_y, yaw)
        return _descend_axial(readings, kind, parameters, top, noise_nt, side_m, known, (yaw - play, yaw + play))

    yaw = yaw_rad if yaw_rad is not None else start.yaw_rad if start else 0.0
    if start:
        held = [descend(start, yaw)]
    else:
        few = _searchable(observations, problem)
        held = _leading(few, (descend(each, yaw, 0.0, few) for each in _transmitter_starts(few, top, moment_am2)))
        if few is not problem:
            held = [descend(fit.source, yaw) for fit in held if fit.source]
    best = held[0] if start else best_of(problem, held, noise_nt)
    if yaw_rad is not None or not side_m or best.freedom < 2:
        return best
    # The square's pattern repeats every 90°, and one of these turns is within 15° of it.
    sources = [fit.source for fit in held if fit.source]
    turns = (0.0,) if start else (0.0, math.pi / 6, -math.pi / 6)
    turned = best_of(problem, (descend(each, yaw + turn, math.inf) for each in sources for turn in turns), noise_nt)
    if significant(problem, turned, best, noise_nt):
        return turned
    if best.source and best.covariance is not None:
        others = [descend(best.source, yaw + turn) for turn in (-math.pi / 8, math.pi / 8, math.pi / 4)]
        open_turns = [each.source for each in others if each.source and not rules_out(problem, best, each, noise_nt)]
        shifts = [each.position - best.source.position for each in open_turns]
        if any(shift @ np.linalg.pinv(best.covariance) @ shift > 9 for shift in shifts):
            best.flags += ("yaw_assumed",)
    return best


def _searchable(observations: Observations, problem: Problem) -> Problem:
    few = observations.thinned()
    searched = problem if few is observations else few.problem()
    return problem if refusal(searched, 12) else searched


def _leading(problem: Problem, fits: Iterable[SourceFit]) -> list[SourceFit]:
    """The best few, one for each minimum that they reached."""
    kept: list[SourceFit] = []
    for fit in sorted(fits, key=lambda fit: fit.cost):
        others = [each.source.position for each in kept if each.source]
        if fit.source and all(math.dist(fit.source.position, each) > 1e-3 * problem.extent for each in others):
            kept.append(fit)
    return kept[:_POLISHED]


def _transmitter_starts(problem: Problem, top: float, moment_am2: float | None) -> Iterable[Source]:
    """The dipoles that fit; with a known moment, each also moved to the range at which that moment would do."""
    for row in problem.search(top)[: 2 * _POLISHED]:
        position, moment = row[:3], row[3:6]
        yield Source(position, moment)
        if moment_am2 and (size := math.hypot(*moment)):
            middle = problem.middle
            yield Source(middle + (position - middle) * (moment_am2 / size) ** (1 / 3), moment)


def _descend_dipole(problem: Problem, start: Floats, top: float, noise_nt: float | None) -> SourceFit:
    outcome = problem.descend(_DIPOLE, start, top, TOLERANCE)
    return judge(problem, Source(outcome[0][6, :3], outcome[0][6, 3:]), outcome, 6, noise_nt)


def _descend_axial(
    problem: Problem,
    kind: Kind,
    start: tuple[float, ...],
    top: float,
    noise_nt: float | None,
    side_m: float,
    known_am2: float,
    shapes: tuple[float, float],
) -> SourceFit:
    for restarts_left in range(3, -1, -1):
        outcome = problem.descend(kind, start, top, TOLERANCE, side_m, known_am2, *shapes)
        solution = outcome[0]
        x, y, z, tilt_x, tilt_y, shape, *free = solution[-1].tolist()
        square = tilt_x * tilt_x + tilt_y * tilt_y
        if square <= 1 or not restarts_left:
            break
        # The axis has tipped past the horizontal, towards the tilt's singularity: go on from its other end.
        start = (x, y, z, -tilt_x / square, -tilt_y / square, _mirrored(kind, tilt_x, tilt_y, shape))
        known_am2 = -known_am2
    source = Source(solution[-1, :3], moment_vector(tilt_x, tilt_y, known_am2 or free[0]), side_m=side_m)
    if side_m:
        source.yaw_rad = math.remainder(shape if square <= 1 else _mirrored(kind, tilt_x, tilt_y, shape), math.pi / 2)
    else:
        source.length_m = math.sqrt(shape) if kind == Kind.TWO_POLES else 0.0
    fit = judge(problem, source, outcome, 5 + len(free) + (shapes[0] < shapes[1]), noise_nt)
    if fit.covariance is not None:
        spread = (solution.item(3, 3) + solution.item(4, 4)) * variance(fit, noise_nt)
        fit.tilt_uncertainty_rad = 2 * math.sqrt(abs(spread)) / (1 + square)
        if known_am2:
            fit.covariance = curved(fit.covariance, source.position - problem.middle)
    return fit


def _mirrored(kind: Kind, tilt_x: float, tilt_y: float, shape: float) -> float:
    """The shape of the same source seen from its axis's other end: a loop's yaw is mirrored about the hinge."""
    return 2 * math.atan2(tilt_y, tilt_x) - shape if kind == Kind.LOOP else shape
