"""Which pattern three uncertain principal values have: all alike, one large, one small, or all different."""

import math
from functools import cache

import numpy as np

from rtdaq.arrays import Floats, Integers

SHAPES = ("ball", "rod", "disk", "irregular")
ALIKE = 1.35  # Principal values within this ratio count as equal. MM-1328's mortar round had 1.14.

_FLOOR = 0.04  # Of the largest value. It is added to each, so two very small ones are alike whatever their ratio.
_STEP = math.log(ALIKE) / 6
_GAPS = np.array([[1.0, -1.0, 0.0], [0.0, 1.0, -1.0]])


def likeliest_pattern(values: Floats, covariance: Floats) -> tuple[str, float]:
    """Of values that have the largest first, and its probability if the four were equally likely beforehand."""
    if not values[0] > 0:
        return "irregular", 0.0
    ratios, patterns, priors = _candidates()
    seen = np.maximum(values, -2 * np.sqrt(np.abs(covariance.diagonal()))) / values[0]
    # No value is taken to be known better than the candidates are spaced.
    errors = covariance / values[0] ** 2 + np.diag(np.square(_STEP / 3 * (np.abs(seen) + _FLOOR)))
    inverse = np.linalg.inv(errors)
    pulls = ratios @ inverse
    norms = (pulls * ratios).sum(axis=1)
    sizes = pulls @ seen / norms
    chi2 = seen @ inverse @ seen - sizes**2 * norms
    # Noise in the elements between two axes pushes their values apart, so a gap follows Rice's distribution.
    products = sizes[:, None] * (ratios @ _GAPS.T) * (_GAPS @ seen) / (_GAPS @ errors @ _GAPS.T).diagonal()
    weights = priors * np.exp((chi2.min() - chi2) / 2) / np.sqrt(norms * (1 + math.tau * np.abs(products)).prod(axis=1))
    totals = np.bincount(patterns, weights)
    return SHAPES[totals.argmax()], float(totals.max() / totals.sum())


@cache
def _candidates() -> tuple[Floats, Integers, Floats]:
    """Triples in even steps of the logarithms of their ratios, each with its pattern and its prior weight."""
    widest, alike = math.log(1 + 1 / _FLOOR), math.log(ALIKE)
    upper, lower = (each.ravel() for each in np.meshgrid(*[np.arange(_STEP / 2, widest, _STEP)] * 2))
    upper, lower = (each[upper + lower < widest + _STEP] for each in (upper, lower))
    ratios = (1 + _FLOOR) * np.exp(-np.column_stack([0 * upper, upper, upper + lower])) - _FLOOR
    patterns = np.select([upper + lower < alike, (upper > lower) & (lower < alike), upper < alike], [0, 1, 2], 3)
    return ratios, patterns, 1 / np.bincount(patterns)[patterns]
