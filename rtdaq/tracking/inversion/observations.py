"""What a source is fitted to."""

from dataclasses import dataclass

import numpy as np

from rtdaq.arrays import Floats, Integers
from rtdaq.tracking._fits import Problem

# The search costs some thousand evaluations of every reading, and this many show where the source is.
_SEARCHED_READINGS = 150
_LARGEST_WHOLE_GROUP = 30


@dataclass(slots=True)
class Observations:
    """Scalar readings, each with its own place and direction, in any one frame whose z is up.

    A row with a NaN in it was not measured. Each group of readings may hold its own unknown multiple of each column of
    `background`: give `directions` there for an unknown uniform field, or a column of ones for an offset.
    """

    positions: Floats  # (n, 3) m
    directions: Floats  # (n, 3) unit vectors; for a total-field sensor, that of the Earth's field.
    values: Floats  # (n,) nT
    weights: Floats | None = None  # (n,): a reading's noise is the fit's `noise_nt` over its weight.
    background: Floats | None = None  # (n, 1 to 4)
    groups: Integers | None = None  # (n,) labels; without them all readings are one group.

    @classmethod
    def of_vectors(cls, positions: Floats, fields: Floats) -> "Observations":
        """From three-axis sensors along x, y and z; both arrays are (sensors, 3)."""
        directions = np.tile(np.eye(3), (len(positions), 1))
        return cls(np.repeat(np.asarray(positions, float), 3, axis=0), directions, np.asarray(fields, float).ravel())

    def take(self, rows: Integers) -> "Observations":
        return Observations(
            self.positions[rows],
            self.directions[rows],
            self.values[rows],
            None if self.weights is None else self.weights[rows],
            None if self.background is None else self.background[rows],
            None if self.groups is None else self.groups[rows],
        )

    def problem(self) -> Problem:
        """These readings as the kernels take them."""
        groups = None if self.groups is None else np.asarray(self.groups, np.int64)
        if groups is not None and len(groups) == len(self.values) and (groups[1:] < groups[:-1]).any():
            return self.take(np.argsort(groups, kind="stable")).problem()
        return Problem(self.positions, self.directions, self.values, self.weights, self.background, groups)

    def thinned(self) -> "Observations":
        """Few enough readings to search quickly: half chosen by strength, half evenly. Small groups stay whole."""
        if len(self.values) <= 2 * _SEARCHED_READINGS:
            return self
        ordered = self if self.groups is None else self.take(np.argsort(self.groups, kind="stable"))
        rows, signal = ordered.problem().signal()
        units = np.arange(len(rows))
        if ordered.groups is not None and ordered.background is not None:
            _, group_of_row, sizes = np.unique(ordered.groups[rows], return_inverse=True, return_counts=True)
            if sizes.max() <= _LARGEST_WHOLE_GROUP:
                units = group_of_row
        strengths = np.sqrt(np.bincount(units, signal**2))
        shares = np.cumsum(strengths + strengths.mean())
        wanted = max(_SEARCHED_READINGS * len(strengths) // len(rows), 16)
        # Golden-ratio steps, since even ones could fall in step with the sensors and see only one of them.
        chosen = np.searchsorted(shares, (np.arange(wanted) * 0.6180339887498949 + 0.5) % 1 * shares[-1])
        return ordered.take(rows[np.isin(units, chosen)])
