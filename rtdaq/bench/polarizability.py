"""The polarizability fit beside SciPy's, on three lines of the cube, from the same start and to the same tolerance."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import least_squares

from rtdaq.arrays import Floats
from rtdaq.bench.timing import Comparison, compare
from rtdaq.errors import RtdaqError
from rtdaq.instruments.alltem.geometry import cube
from rtdaq.instruments.alltem.profile import PROFILE
from rtdaq.tracking.inversion.covariance import Covariance, Scales
from rtdaq.tracking.inversion.sources import TOLERANCE, Inversion
from rtdaq.tracking.models.forward import Soundings, pose_rows
from rtdaq.tracking.models.induction import Coils, elements_of

LIMITS = np.array([[-3.0, -3.0, -2.5], [3.0, 3.0, 0.1]])

_SQUARE = np.array([[0.5, 0.5, 0], [-0.5, 0.5, 0], [-0.5, -0.5, 0], [0.5, -0.5, 0], [0.5, 0.5, 0]])
_NEXT, _AFTER_NEXT = np.array([1, 2, 0]), np.array([2, 0, 1])


def comparisons() -> Iterator[Comparison]:
    """Both sides solve the tensor at each trial position, and take the poses as they are stated."""
    random = np.random.default_rng(1)
    coils, soundings = cube(PROFILE, PROFILE.daq.rate_hz), lines(120)
    tensor = 1e-3 * (0.35 * np.eye(3) + 1.6 * np.outer([0.6, 0.64, -0.48], [0.6, 0.64, -0.48]))
    exact = np.tensordot(elements_of(tensor), coils.couplings(soundings, np.array([0.1, -0.05, -0.4]))[0], 1)
    readings, covariance = (
        exact + random.normal(0, 1e-4, exact.shape),
        Covariance(np.where(exact, 1e-4, np.inf), [], Scales({})),
    )
    model, start = NumpyModel(coils, soundings), np.array([0.0, 0.1, -0.3])

    def residuals(position: Floats) -> Floats:
        basis = (model.couplings(position) / covariance.noise).reshape(6, -1)
        values = (readings / covariance.noise).ravel()
        return np.asarray(np.linalg.solve(basis @ basis.T, basis @ values) @ basis - values)

    def theirs() -> Floats:
        return np.asarray(least_squares(residuals, start, method="lm", ftol=TOLERANCE).x)

    def ours() -> Floats:
        return Inversion(coils, soundings, readings, covariance).fit(start[None], LIMITS).places

    if not np.allclose(ours(), theirs(), atol=1e-4):
        raise RtdaqError("polarizability_fit and its baseline disagree, so their times mean nothing")
    return compare("polarizability_fit", ours, {"scipy.optimize.least_squares(lm)": theirs}, rounds=10)


def lines(count: int, number: int = 3) -> Soundings:
    """There and back over the origin, 0.5 m apart, with the drives in turn."""
    line, step = np.divmod(np.arange(count), -(-count // number))
    forward = 1 - 2 * (line % 2)
    along = forward * 2.6 * (step / step.max() - 0.5)
    positions = np.column_stack([0.5 * (line - (number - 1) / 2), along, np.full(count, PROFILE.height_m)])
    rotations = np.array([np.diag([sign, sign, 1.0]) for sign in forward])
    return Soundings(np.arange(count) % 3, pose_rows(positions, rotations))


class NumpyModel:
    """`Coils.couplings` for coils that stand still, over all of a drive's soundings and wires at once."""

    def __init__(self, coils: Coils, soundings: Soundings) -> None:
        self._shape = 6, len(soundings), coils.channels
        self._drives = []
        for drive in range(coils.drives):
            loops, rows = coils.windings[coils.windings[:, 0] == drive], np.flatnonzero(soundings.drives == drive)
            corners = np.array([loop[2:5] + loop[6] * np.roll(_SQUARE, int(loop[5]) + 1, axis=1) for loop in loops])
            wiring = (loops[:, 1] == np.arange(-1, coils.channels)[:, None]) * loops[:, 7] / (4 * np.pi)
            rotations = soundings.poses[rows, 3:12].reshape(-1, 3, 3)
            # The corners in the world's frame do not depend on the item: sounding × loop × corner × 3.
            placed = corners @ rotations.mT[:, None] + soundings.positions[rows, None, None]
            self._drives.append((rows, np.ascontiguousarray(np.moveaxis(placed, (3, 2), (0, 1))), wiring.T))

    def couplings(self, position: Floats) -> Floats:
        out = np.empty(self._shape)
        for rows, corners, wiring in self._drives:
            arms = corners - position[:, None, None, None]
            lengths = np.sqrt((arms * arms).sum(axis=0))
            a, b, product = arms[:, :4], arms[:, 1:], lengths[:4] * lengths[1:]
            factors = (lengths[:4] + lengths[1:]) / (product * (product + (a * b).sum(axis=0)))
            fields = ((a[_NEXT] * b[_AFTER_NEXT] - a[_AFTER_NEXT] * b[_NEXT]) * factors).sum(axis=1) @ wiring
            sent, sensed = fields[..., :1], fields[..., 1:]
            out[:3, rows] = sent * sensed
            out[3:, rows] = sent[[0, 0, 1]] * sensed[[1, 2, 2]] + sent[[1, 2, 2]] * sensed[[0, 0, 1]]
        return out
