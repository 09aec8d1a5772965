"""Single wild values in a stream of readings."""

import numpy as np

from rtdaq.arrays import Floats, Mask

NEIGHBOURS = 2  # On either side, for telling a wrong digit from a peak.


def spikes(values: Floats, least: float, contrast: Floats | float = 2.0) -> Mask:
    """Values that stand out from their neighbours by `least`, plus `contrast` times what those differ by.

    The first and last rows are only neighbours, and get no answer.
    """
    shifts = [values[shift : len(values) - 2 * NEIGHBOURS + shift] for shift in range(2 * NEIGHBOURS + 1)]
    middle = shifts.pop(NEIGHBOURS)
    low, high = np.fmin.reduce(shifts), np.fmax.reduce(shifts)
    enough = np.isfinite(shifts).sum(axis=0) > NEIGHBOURS
    return np.asarray(enough & (np.maximum(middle - high, low - middle) > least + contrast * (high - low)))
