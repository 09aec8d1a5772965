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
# Amounts that a lone line cannot see, or that cancel each other, are held to about this many times the largest reading.
_MOST_HIDDEN = 10.0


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

    def without(self, index: int) -> Floats:
        """The residuals if this source were left out, and the others made up for it as far as they could."""
        own, others = self.amounts[index] @ self.jacobian[index, 3:], np.delete(self.jacobian, index, axis=0)
        return np.asarray(self.residuals + _without(others.reshape(-1, len(own)), own[None])[0])


class Inversion:
    def __init__(self, model: Model, soundings: Soundings, values: Floats, covariance: Covariance) -> None:
        self.covariance = covariance
        self._model, self._soundings = model, soundings
        self._values, self._largest = covariance.whiten(values)[0], float(np.abs(values).max()) or 1.0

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
            if "prior" not in latest:
                strongest = np.abs(latest["couplings"]).reshape(count, -1).max(axis=1)
                latest["prior"] = np.repeat(strongest / (_MOST_HIDDEN * self._largest), model.amounts)
            return np.hstack([latest["basis"], np.diag(latest["prior"])])

        def slopes(parameters: Floats) -> Floats:
            places, amounts = parameters[: 3 * count].reshape(-1, 3), parameters[3 * count :].reshape(count, -1)
            moved = signals(model, self._soundings, places[:, None] + STEP_M * np.eye(3), amounts)
            rows = self.covariance.whiten((moved - _weighted(amounts, latest["couplings"][:, None])) / STEP_M)
            parts = rows.reshape(count, 3, readings), latest["basis"].reshape(count, -1, readings)
            latest["jacobian"] = np.concatenate(parts, axis=1)
            return np.hstack([rows, np.zeros((len(rows), amounts.size))])

        bounds = np.ascontiguousarray(np.broadcast_to(limits.reshape(2, -1, 3), (2, count, 3))).reshape(2, -1)
        values = np.append(self._values, np.zeros(linear := count * model.amounts))
        found, _ = minimise(basis, slopes, values, starts.ravel(), bounds, linear, TOLERANCE, iterations)
        places, amounts = found[: 3 * count].reshape(-1, 3), found[3 * count :].reshape(count, -1)
        jacobian = latest["jacobian"]
        residuals = self._values - np.tensordot(amounts, jacobian[:, 3:], 2)
        rows = jacobian.reshape(-1, readings)
        prior = np.hstack([np.zeros((count, 3)), latest["prior"].reshape(count, -1)]).ravel()
        return Solution(places, amounts, residuals, jacobian, _inverse(rows @ rows.T + np.diag(prior**2)))

    def best_start(self, solution: Solution, grid: Floats) -> tuple[Floats, Floats]:
        """Where in a grid (level × place × 3) one more source explains most, and the residuals that it would leave.

        Whitening a whole grid would take too long, so a lower bound first picks the best few on each level.
        """
        flat = grid.reshape(-1, 3)
        couplings = self._model.couplings(self._model.rough(self._soundings), flat)
        columns, pulls = couplings.reshape(*couplings.shape[:2], -1), self.covariance.pulls(solution.residuals[None])
        weighted = columns * np.sqrt(self.covariance.precisions.ravel())
        bounds = _explained(weighted @ weighted.mT, columns @ pulls.ravel())
        best = np.argsort(-bounds.reshape(grid.shape[:2]), axis=1, kind="stable")[:, :_SHORTLIST]
        best = (best + grid.shape[1] * np.arange(len(grid))[:, None]).ravel()
        rows = _without(solution.jacobian.reshape(-1, len(self._values)), self.covariance.whiten(couplings[best]))
        rows = rows.reshape(len(best), -1, len(self._values))
        which = _explained(rows @ rows.mT, rows @ solution.residuals).argmax()
        return flat[best[which]], _without(rows[which], solution.residuals[None])[0]

    def estimate(self, solution: Solution, effects: Floats) -> tuple[Floats, Floats]:
        """The multiple of each further effect in the residuals, with the sources free, and its standard error."""
        rows = _without(solution.jacobian.reshape(-1, len(self._values)), self.covariance.whiten(effects))
        inverse = _inverse(rows @ rows.T)
        return inverse @ rows @ solution.residuals, np.sqrt(np.abs(inverse.diagonal()))

    def estimator(self, solution: Solution) -> Floats:
        """Source × amount × sounding × channel: with the places known, the amounts are linear in any readings."""
        rows = solution.jacobian[:, 3:].reshape(solution.amounts.size, -1)
        return self.covariance.pulls(_inverse(rows @ rows.T) @ rows).reshape(
            *solution.amounts.shape, -1, self._model.channels
        )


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
