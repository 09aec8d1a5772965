"""Fitting sources of any forward model to soundings of any covariance."""

from dataclasses import dataclass

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking._solver import minimise
from rtdaq.tracking.inversion.covariance import Covariance
from rtdaq.tracking.models.forward import Model, Soundings

TOLERANCE = 1e-3  # A descent ends when a further step would gain less than this share of the sum of squares.
STEP_M = 1e-5  # For derivatives.
_ITERATIONS = 12
_SHORTLIST = 2


@dataclass(frozen=True, slots=True)
class Solution:
    """Sources that were fitted together, a row each."""

    places: Floats
    amounts: Floats
    residuals: Floats  # Whitened.
    jacobian: Floats  # Source × (place, then amounts) × whitened reading.
    inverse: Floats  # Of the normal matrix, in the same order: the covariance, if the errors are as stated.

    def __len__(self) -> int:
        return len(self.places)

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)

    def covariance(self, index: int) -> Floats:
        size = self.jacobian.shape[1]
        return self.inverse[index * size : (index + 1) * size, index * size : (index + 1) * size]

    def gain(self, index: int) -> float:
        """How much the sum of squares would rise without this source, once the others had made up for it."""
        own, others = self.amounts[index] @ self.jacobian[index, 3:], np.delete(self.jacobian, index, axis=0)
        left = _without(others.reshape(-1, len(own)), own[None])[0]
        return float(left @ left)


class Inversion:
    def __init__(self, model: Model, soundings: Soundings, values: Floats, covariance: Covariance) -> None:
        self.covariance = covariance
        self._model, self._soundings = model, soundings
        self._values = covariance.whiten(values)[0]

    def fit(self, starts: Floats, limits: Floats, iterations: int = _ITERATIONS) -> Solution:
        """The nearest minimum downhill from a place for each source. `limits` are the lowest and the highest places."""
        model, count, readings = self._model, len(starts), len(self._values)
        if not count:
            none = np.zeros((0, 3 + model.amounts, readings))
            return Solution(starts, none[:, 3:, 0], self._values, none, np.zeros((0, 0)))
        latest: dict[str, Floats] = {}

        def basis(places: Floats) -> Floats:
            latest["couplings"] = model.couplings(self._soundings, places.reshape(-1, 3))
            latest["basis"] = self.covariance.whiten(latest["couplings"])
            return latest["basis"]

        def slopes(parameters: Floats) -> Floats:
            places, amounts = parameters[: 3 * count].reshape(-1, 3), parameters[3 * count :].reshape(count, -1)
            moved = signals(model, self._soundings, places[:, None] + STEP_M * np.eye(3), amounts)
            rows = self.covariance.whiten((moved - _weighted(amounts, latest["couplings"][:, None])) / STEP_M)
            parts = rows.reshape(count, 3, readings), latest["basis"].reshape(count, -1, readings)
            latest["jacobian"] = np.concatenate(parts, axis=1)
            return rows

        bounds = np.ascontiguousarray(np.broadcast_to(limits.reshape(2, -1, 3), (2, count, 3))).reshape(2, -1)
        found, _ = minimise(
            basis, slopes, self._values, starts.ravel(), bounds, count * model.amounts, TOLERANCE, iterations
        )
        places, amounts = found[: 3 * count].reshape(-1, 3), found[3 * count :].reshape(count, -1)
        jacobian = latest["jacobian"]
        residuals = self._values - np.tensordot(amounts, jacobian[:, 3:], 2)
        rows = jacobian.reshape(-1, readings)
        return Solution(places, amounts, residuals, jacobian, _inverse(rows @ rows.T))

    def best_start(self, solution: Solution, grid: Floats) -> tuple[Floats, float]:
        """Where in a grid (level × place × 3) one more source explains most, and how much that is.

        Whitening a whole grid would take too long, so a lower bound first picks the best few on each level.
        """
        flat = grid.reshape(-1, 3)
        couplings = self._model.couplings(self._soundings, flat)
        columns, pulls = couplings.reshape(*couplings.shape[:2], -1), self.covariance.pulls(solution.residuals[None])
        bounds = _explained((columns * self.covariance.precisions.ravel()) @ columns.mT, columns @ pulls.ravel())
        best = np.argsort(-bounds.reshape(grid.shape[:2]), axis=1, kind="stable")[:, :_SHORTLIST]
        best = (best + grid.shape[1] * np.arange(len(grid))[:, None]).ravel()
        rows = _without(solution.jacobian.reshape(-1, len(self._values)), self.covariance.whiten(couplings[best]))
        rows = rows.reshape(len(best), -1, len(self._values))
        gains = _explained(rows @ rows.mT, rows @ solution.residuals)
        return flat[best[gains.argmax()]], float(gains.max())

    def estimate(self, solution: Solution, effects: Floats) -> tuple[Floats, Floats]:
        """The multiple of each further effect that the residuals hold, with the sources free, and its standard error."""
        rows = _without(solution.jacobian.reshape(-1, len(self._values)), self.covariance.whiten(effects))
        inverse = _inverse(rows @ rows.T)
        return inverse @ rows @ solution.residuals, np.sqrt(np.abs(inverse.diagonal()))

    def estimator(self, solution: Solution) -> Floats:
        """Source × amount × sounding × channel: with the places known, the amounts are linear in any readings."""
        rows = solution.jacobian[:, 3:].reshape(solution.amounts.size, -1)
        return self.covariance.pulls(_inverse(rows @ rows.T) @ rows).reshape(*solution.amounts.shape, -1, self._model.channels)


def signals(model: Model, soundings: Soundings, places: Floats, amounts: Floats) -> Floats:
    """Source × try × sounding × channel, of sources that are each tried at several places (source × try × 3)."""
    couplings = model.couplings(soundings, places.reshape(-1, 3))
    return _weighted(amounts, couplings.reshape(*places.shape[:2], *couplings.shape[1:]))


def _weighted(amounts: Floats, couplings: Floats) -> Floats:
    flat = amounts[:, None, None] @ couplings.reshape(*couplings.shape[:3], -1)
    return flat.reshape(*couplings.shape[:2], *couplings.shape[3:])


def _inverse(normal: Floats) -> Floats:
    """What the readings leave open comes out very large."""
    scales = 1 / np.sqrt(np.diagonal(normal, axis1=-2, axis2=-1) + 1e-100)
    scales = scales[..., None] * scales[..., None, :]
    return np.asarray(np.linalg.inv(normal * scales + 1e-10 * np.eye(normal.shape[-1])) * scales)


def _explained(normal: Floats, products: Floats) -> Floats:
    return np.asarray(np.einsum("pa,pab,pb->p", products, _inverse(normal), products))


def _without(basis: Floats, rows: Floats) -> Floats:
    return rows - rows @ basis.T @ _inverse(basis @ basis.T) @ basis if len(basis) else rows
