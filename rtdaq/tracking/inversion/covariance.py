"""The covariance of a window's readings, as a sum of terms whose sizes can be learned from the survey."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import blas, lapack

from rtdaq.arrays import Floats

_NEGLIGIBLE = 1e-3  # A term that is expected to add less to the sum of squares shows nothing of its size.
_PRIOR_FREEDOM = 4.0  # So many readings' worth of belief that a window is like the rest of the survey.
_LEAST_NOISE = 0.7  # Of the learned variance.
_ROUNDING = 1e-11  # Of the largest variance. Less would be lost in the arithmetic.
_PROBES = 8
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

    def __init__(self, noise: Floats, terms: Sequence[Term], scales: Scales, base: "Covariance | None" = None) -> None:
        """`noise` (sounding × channel) is each reading's own standard deviation; infinite for one that is missing.

        The terms are added to those of a `base` of the same readings, which saves working that one's out again.
        """
        self.noise, self._scales, self._known = noise, scales, np.flatnonzero(known := np.isfinite(noise))
        self.terms: list[Term] = [*(base.terms if base else ()), *terms]

        def stacked(own: bool, patchy: bool = False) -> Floats:
            parts = [t.effects * scales[t.name] ** 0.5 for t in terms if (t.own, t.patchy) == (own, patchy)]
            return np.concatenate([np.zeros((0, *noise.shape)), *parts])

        patchy, steady = (
            stacked(False, each).reshape(-1, noise.size).take(self._known, axis=1) for each in (True, False)
        )
        own = stacked(own=True).transpose(1, 2, 0)
        # Only its lower half is filled.
        self._matrix: Floats = base._matrix.copy("F") if base else np.zeros((len(self._known),) * 2, order="F")
        for rows in (each for each in (patchy, steady) if each.size):
            blas.dsyrk(1.0, rows.T, 1.0, self._matrix, lower=True, overwrite_c=True)
        blocks, self._patchy, self._steady = own @ own.mT, [patchy], [steady]
        self._variances: Floats = np.einsum("scc->sc", blocks)  # A view.
        self._variances += _ROUNDING * self._matrix.diagonal().max(initial=0) + (
            0 if base else np.where(known, noise, 0) ** 2
        )
        place, (sounding, a, b) = (
            np.cumsum(known).reshape(noise.shape) - 1,
            np.nonzero(known[:, :, None] & known[:, None]),
        )
        self._matrix[place[sounding, a], place[sounding, b]] += blocks[sounding, a, b]
        if base:
            self._variances = self._variances + base._variances
            self._patchy, self._steady = self._patchy + base._patchy, self._steady + base._steady

    @cached_property
    def _root(self) -> Floats:
        """The Cholesky factor."""
        root, failed = lapack.dpotrf(self._matrix, lower=True, clean=False)
        if failed:
            raise np.linalg.LinAlgError("the covariance is not positive definite")
        return np.asarray(root)

    def _solved(self, rows: Floats, *, back: bool) -> Floats:
        """Forward substitution whitens, and back substitution then gives the pulls."""
        if rows.size == len(self._known):
            return np.reshape(blas.dtrsv(self._root, rows.ravel(), lower=True, trans=back), rows.shape)
        return np.asarray(blas.dtrsm(1.0, self._root, rows.T, lower=True, trans_a=back).T)

    @cached_property
    def _probed(self) -> Floats:
        """The pulls of made-up residuals that have exactly this covariance."""
        return self._solved(_probes()[:, : len(self._known)], back=True)

    @cached_property
    def _freedom(self) -> tuple[float, float]:
        """How much of the sum of squares is expected of each sounding's own errors, and of the patchy ones."""
        patchy, steady = (float(squares.mean()) for squares in self._squares(self._probed))
        return max(len(self._known) - patchy - steady, 0.0), patchy

    @property
    def precisions(self) -> Floats:
        """Sounding × channel: one over each reading's variance, if the shared errors were known."""
        return np.asarray(1 / np.where(np.isfinite(self.noise), self._variances, np.inf))

    def whiten(self, columns: Floats) -> Floats:
        """From (..., sounding, channel) to rows in which every error is independent and of size 1."""
        return self._solved(columns.reshape(-1, self.noise.size).take(self._known, axis=1), back=False)

    def pulls(self, whitened: Floats) -> Floats:
        """Row × sounding × channel: the inverse of the covariance times whatever was whitened."""
        return self._spread(self._solved(whitened, back=True))

    def deviances(self, whitened: Floats) -> Floats:
        """Twice the negative log-likelihood of each row of residuals, less a constant.

        With errors of just the learned sizes, that is their sum of squares. But ground and noise differ from place to
        place, so each has a scale of its own in every window, which is fitted here (Student's t).
        """
        patchy, total = self._squares(self._solved(whitened, back=True))
        own = np.maximum(np.square(whitened).sum(axis=1) - patchy - total, 0.0)
        for squares, freedom, least in zip((own, patchy), self._freedom, (_LEAST_NOISE, 0.0), strict=True):
            scale = np.maximum((squares + _PRIOR_FREEDOM) / (freedom + _PRIOR_FREEDOM), least)
            total += (squares + _PRIOR_FREEDOM) / scale + (freedom + _PRIOR_FREEDOM) * np.log(scale)
        return total

    def amounts(self, term: Term, pulls: Floats) -> Floats:
        """The likeliest multiple of each effect of a shared term, from the `pulls` of the residuals."""
        return np.asarray(self._scales[term.name] * term.effects.reshape(-1, pulls.size) @ pulls.ravel())

    def shared_part(self, pulls: Floats) -> Floats:
        """What all shared errors together most likely add to the residuals."""
        flat = pulls.ravel()[self._known]
        return np.asarray(
            self._spread(np.sum([rows @ flat @ rows for rows in self._patchy + self._steady], axis=0)[None])[0]
        )

    def learn(self, whitened: Floats) -> None:
        """One step towards the likeliest scales for these residuals (MacKay's update)."""
        pulls = self._spread(np.vstack([self._solved(whitened, back=True), self._probed]))
        flat, by_sounding = pulls.reshape(len(pulls), -1), pulls.transpose(1, 0, 2)
        for term in self.terms:
            if self._scales.learns(term.name):
                if term.own:
                    shown = np.square(by_sounding @ term.effects.transpose(1, 2, 0)).sum(axis=(0, 2))
                else:
                    shown = np.square(flat @ term.effects.reshape(-1, self.noise.size).T).sum(axis=1)
                if (expected := float(shown[1:].sum()) / _PROBES) * self._scales[term.name] > _NEGLIGIBLE:
                    self._scales.update(term.name, float(shown[0]) / expected)

    def _squares(self, pulls: Floats) -> list[Floats]:
        """For each row: the sum of squares of the likeliest patchy errors, and that of the other shared ones."""
        parts = self._patchy, self._steady
        return [np.square(np.vstack([rows @ pulls.T for rows in part])).sum(axis=0) for part in parts]

    def _spread(self, rows: Floats) -> Floats:
        whole = np.zeros((len(rows), self.noise.size))
        whole[:, self._known] = rows
        return whole.reshape(-1, *self.noise.shape)


@cache
def _probes() -> Floats:
    """They are the same in every run, so that a replay is exact."""
    return np.random.default_rng(0).standard_normal((_PROBES, 2048))
