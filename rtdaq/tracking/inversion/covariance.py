"""The covariance of a window's readings, as a sum of terms whose sizes can be learned from the survey."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from rtdaq.arrays import Floats

_NEGLIGIBLE = 0.1  # An error that adds less than this to the sum of squares is left out.
_PRIOR_FREEDOM = float(__import__("os").environ.get("NU",4))  # So many readings' worth of belief that a window is like the rest of the survey.
_LEAST_NOISE = 0.7  # Of the learned variance.
_PROBES = 6
_MOST_GROWTH = 4.0  # Of a variance by one window, so that an item which was not fitted teaches little.
_MEMORY = 12  # Windows.


@dataclass(frozen=True, slots=True)
class Term:
    """Independent errors. Each row of `effects` (error × sounding × channel) is one standard deviation of one."""

    name: str
    effects: Floats
    own: bool = False  # Each sounding has such errors of its own. Otherwise all share them.
    patchy: bool = False  # Its size differs from window to window.


class Scales:
    """What the variance of each term is multiplied by. Those that have `limits` are learned, and the others stay 1."""

    def __init__(self, limits: dict[str, tuple[float, float]]) -> None:
        """By the first word of a term's name: the least and the most."""
        self._limits = limits
        self._known: dict[str, tuple[float, int]] = {}

    def __getitem__(self, name: str) -> float:
        return self._known.get(name, (max(self._limits.get(name, (1.0, 1.0))[0], 1.0), 0))[0]

    def learns(self, name: str) -> bool:
        return name.partition(" ")[0] in self._limits

    def update(self, name: str, ratio: float) -> None:
        """`ratio` is how much of the term the residuals showed, over how much was expected."""
        (least, most), scale, count = self._limits[name.partition(" ")[0]], self[name], self._known.get(name, (0, 0))[1]
        step = 1 + (min(ratio, _MOST_GROWTH) - 1) / min(1.1 + count / 4, _MEMORY)
        scale *= step if step > 1 or count > 3 else step**2  # The first sizes err on the large side.
        self._known[name] = min(max(scale, least), most), count + 1


class Covariance:
    """Whitening by it is the same as fitting every error along with the sources, each held by its expected size."""

    def __init__(self, noise: Floats, terms: Sequence[Term], scales: Scales) -> None:
        """`noise` (sounding × channel) is each reading's own standard deviation; infinite for one that is missing."""
        self.weights, self._terms, self._scales = 1 / noise, terms, scales
        count, channels = noise.shape

        def stacked(own: bool) -> Floats:
            parts = [term.effects * scales[term.name] ** 0.5 for term in terms if term.own == own]
            return np.concatenate([np.zeros((0, count, channels)), *parts])

        own = (stacked(True) * self.weights).transpose(1, 2, 0)
        self._roots = np.linalg.inv(np.linalg.cholesky(np.eye(channels) + own @ own.mT)) * self.weights[:, None]
        shared = stacked(False)
        kept = np.square(shared).reshape(-1, noise.size) @ self.precisions.ravel() > _NEGLIGIBLE
        self._effects = shared[kept]
        self._shared = rows = self._whiten_own(self._effects)
        normal = rows @ rows.T
        normal.flat[:: len(rows) + 1] += 1
        self._inner = _lower_inverse(np.linalg.cholesky(normal))

        patchy = np.concatenate([[], *(np.full(len(t.effects), t.patchy) for t in terms if not t.own)])[kept] > 0
        self._patchy, fitted = noise.size + np.flatnonzero(patchy), 1 - np.square(self._inner).sum(axis=0)
        self._freedom = float(np.count_nonzero(self.weights) - fitted.sum()), float(fitted[patchy].sum())

    @property
    def precisions(self) -> Floats:
        """Sounding × channel: one over each reading's variance, if the shared errors were known."""
        return np.asarray(np.square(self._roots).sum(axis=1))

    def whiten(self, columns: Floats) -> Floats:
        """From (..., sounding, channel) to rows whose sums of squares count every error at its worth.

        A row has what is left of each reading once the shared errors are fitted, and then those errors.
        """
        return self._without_shared(self._whiten_own(columns))

    def pulls(self, whitened: Floats) -> Floats:
        """Row × sounding × channel: the inverse of the covariance times whatever was whitened."""
        rows = whitened[:, : self.weights.size].reshape(-1, *self.weights.shape)
        return np.asarray(rows.transpose(1, 0, 2) @ self._roots).transpose(1, 0, 2)

    def deviance(self, whitened: Floats) -> float:
        """Twice the negative log-likelihood of some residuals, less a constant.

        With errors of just the learned sizes, that is their sum of squares. But ground and noise differ from place to
        place, so each has a scale of its own in every window, which is fitted here (Student's t).
        """
        own, patchy = (float(part @ part) for part in (whitened[: self.weights.size], whitened[self._patchy]))
        total = float(whitened @ whitened) - own - patchy
        for squares, freedom, least in zip((own, patchy), self._freedom, (_LEAST_NOISE, 0.0), strict=True):
            scale = max((squares + _PRIOR_FREEDOM) / (freedom + _PRIOR_FREEDOM), least)
            total += (squares + _PRIOR_FREEDOM) / scale + (freedom + _PRIOR_FREEDOM) * math.log(scale)
        return total

    def amounts(self, term: Term, pulls: Floats) -> Floats:
        """The likeliest multiple of each effect of a shared term, from the `pulls` of the residuals."""
        return self._scales[term.name] * np.tensordot(term.effects, pulls, 2)

    def shared_part(self, pulls: Floats) -> Floats:
        """What all shared errors together most likely add to the residuals."""
        return np.tensordot(np.tensordot(self._effects, pulls, 2), self._effects, 1)

    def learn(self, whitened: Floats) -> None:
        """One step towards the likeliest scales for these residuals (MacKay's update).

        What is expected of each term is measured on made-up residuals that have exactly this covariance.
        """
        size = self.weights.size
        probes = self._without_shared(_probes()[:, :size] + _probes()[:, size : whitened.size] @ self._shared)
        pulls = self.pulls(np.vstack([whitened, probes]))
        flat, by_sounding = pulls.reshape(len(pulls), -1), pulls.transpose(1, 0, 2)
        for term in self._terms:
            if self._scales.learns(term.name):
                if term.own:
                    shown = np.square(by_sounding @ term.effects.transpose(1, 2, 0)).sum(axis=(0, 2))
                else:
                    shown = np.square(flat @ term.effects.reshape(-1, size).T).sum(axis=1)
                if (expected := float(shown[1:].sum()) / _PROBES) * self._scales[term.name] > 1e-3:
                    self._scales.update(term.name, float(shown[0]) / expected)

    def _without_shared(self, rows: Floats) -> Floats:
        errors = rows @ self._shared.T @ self._inner.T @ self._inner
        return np.hstack([rows - errors @ self._shared, errors])

    def _whiten_own(self, columns: Floats) -> Floats:
        columns = columns.reshape(-1, *self.weights.shape)
        if self.weights.shape[1] == 1:
            return np.asarray(columns[..., 0] * self._roots[:, 0, 0])
        rows = np.empty(columns.shape)
        np.matmul(columns.transpose(1, 0, 2), self._roots.mT, out=rows.transpose(1, 0, 2))
        return rows.reshape(len(rows), self.weights.size)


def _lower_inverse(lower: Floats) -> Floats:
    """By halves, which takes a fifth of the time that NumPy's general inverse does."""
    if (half := len(lower) // 2) < 20:
        return np.asarray(np.linalg.inv(lower), float)
    inverse = np.zeros(lower.shape)
    inverse[:half, :half], inverse[half:, half:] = _lower_inverse(lower[:half, :half]), _lower_inverse(lower[half:, half:])
    inverse[half:, :half] = -inverse[half:, half:] @ lower[half:, :half] @ inverse[:half, :half]
    return inverse


@cache
def _probes() -> Floats:
    """They are the same in every run, so that a replay is exact."""
    return np.random.default_rng(0).standard_normal((_PROBES, 8192))
