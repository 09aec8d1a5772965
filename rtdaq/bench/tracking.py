"""The source fits beside SciPy's, on 12 noisy readings, from the same start and to the same tolerance."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
from scipy.optimize import least_squares

from rtdaq.arrays import Floats
from rtdaq.bench.timing import Comparison, compare
from rtdaq.errors import RtdaqError
from rtdaq.tracking.inversion.fits import TOLERANCE, SourceFit, fit_dipole, fit_transmitter
from rtdaq.tracking.inversion.observations import Observations
from rtdaq.tracking.models.fields import NT_M3_PER_AM2, Source

# Four heads 0.6 m apart.
TRIPOD = 0.6 / np.sqrt(8) * np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])

_BASELINE = "scipy.optimize.least_squares(lm)"
_CORNERS = np.array([[0.5, 0.5, 0], [-0.5, 0.5, 0], [-0.5, -0.5, 0], [0.5, -0.5, 0], [0.5, 0.5, 0]])
_NEXT, _AFTER_NEXT = np.array([1, 2, 0]), np.array([2, 0, 1])
_IDENTITY = np.eye(3)


def comparisons(*, with_jacobian: bool = False) -> Iterator[Comparison]:
    """`with_jacobian` adds a baseline that is handed the dipole's derivatives in place of taking differences."""
    random = np.random.default_rng(1)
    template = Observations.of_vectors(TRIPOD, np.zeros((4, 3)))

    def observed(fields: Floats) -> Observations:
        return Observations(template.positions, template.directions, fields)

    dipole = (dipole_model(np.array([0.4, -0.3, -1.2, 0.2, 0.5, -0.8])) + random.normal(0, 0.2, (4, 3))).ravel()
    guess = np.array([0.2, -0.1, -1.0, 0.0, 0.3, -0.5])
    position = guess[:3]
    baselines = {_BASELINE: partial(_scipy_fit, dipole_model, dipole, guess)}
    if with_jacobian:
        baselines[f"{_BASELINE}, given the Jacobian"] = partial(_scipy_fit, dipole_model, dipole, guess, _jacobian)
    yield from _compare("dipole_fit", lambda: fit_dipole(observed(dipole), start=position), baselines)

    loop = (loop_model(np.array([3.0, 2.5, -0.4, 30, -20, 440])) + random.normal(0, 0.65, (4, 3))).ravel()
    guess = np.array([2.8, 2.7, -0.3, 0, 0, 420])
    start = Source(guess[:3], guess[3:])
    baselines = {_BASELINE: partial(_scipy_fit, loop_model, loop, guess)}
    yield from _compare(
        "loop_fit", lambda: fit_transmitter(observed(loop), side_m=1.0, yaw_rad=0.0, start=start), baselines
    )


def dipole_model(parameters: Floats) -> Floats:
    offsets, moment = TRIPOD - parameters[:3], parameters[3:]
    squares = (offsets * offsets).sum(axis=1)[:, None]
    return np.asarray(NT_M3_PER_AM2 * (3 * (offsets @ moment)[:, None] * offsets / squares - moment) / squares**1.5)


def loop_model(parameters: Floats) -> Floats:
    """A 1 m square, over all heads and sides at once; np.cross would take longer than all the rest."""
    current = np.sqrt(parameters[3:] @ parameters[3:])
    x, y, z = parameters[3:] / current
    k = 1 / (1 + z)
    turned = _CORNERS @ np.array([[1 - k * x * x, -k * x * y, -x], [-k * x * y, 1 - k * y * y, -y], [x, y, z]])
    arms = turned + parameters[:3] - TRIPOD[:, None]
    lengths = np.sqrt((arms * arms).sum(axis=2))
    a, b, product = arms[:, :4], arms[:, 1:], lengths[:, :4] * lengths[:, 1:]
    factors = (lengths[:, :4] + lengths[:, 1:]) / (product * (product + (a * b).sum(axis=2)))
    normals = a.take(_NEXT, 2) * b.take(_AFTER_NEXT, 2) - a.take(_AFTER_NEXT, 2) * b.take(_NEXT, 2)
    return np.asarray(NT_M3_PER_AM2 * current * (normals * factors[:, :, None]).sum(axis=1))


def _jacobian(parameters: Floats) -> Floats:
    offsets, moment = TRIPOD - parameters[:3], parameters[3:]
    squares = (offsets * offsets).sum(axis=1)[:, None, None]
    outer, mixed = offsets[:, :, None] * offsets[:, None] / squares, offsets[:, :, None] * moment
    by_position = -3 * (mixed + mixed.mT + (offsets @ moment)[:, None, None] * (_IDENTITY - 5 * outer)) / squares
    both = np.concatenate([by_position, 3 * outer - _IDENTITY], axis=2)
    return np.asarray(both * (NT_M3_PER_AM2 / squares**1.5)).reshape(12, 6)


def _scipy_fit(
    model: Callable[[Floats], Floats],
    fields: Floats,
    start: Floats,
    jacobian: Callable[[Floats], Floats] | str = "2-point",
) -> Floats:
    result = least_squares(
        lambda parameters: model(parameters).ravel() - fields, start, jacobian, method="lm", ftol=TOLERANCE
    )
    return np.asarray(result.x)


def _compare(
    name: str, ours: Callable[[], SourceFit], baselines: Mapping[str, Callable[[], Floats]]
) -> Iterator[Comparison]:
    source = ours().source
    for baseline, theirs in baselines.items():
        if source is None or not np.allclose([*source.position, *source.moment], theirs(), rtol=1e-4, atol=1e-5):
            raise RtdaqError(f"{name} and {baseline} disagree, so their times mean nothing")
    return compare(name, ours, baselines)
