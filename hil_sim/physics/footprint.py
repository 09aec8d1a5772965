"""How much each part of weakly magnetic ground couples a transmitter to a receiver.

By reciprocity, and to first order in the susceptibility χ, the flux that the ground sends through a receiver is
μ0 ∫ χ H_t·H_r dV, where H_t and H_r are the fields of one ampere in each loop. The ground is cut into columns on a grid
that moves with the coils. Each column's integral is worked out once, as a polynomial in the height of its top.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, legendre

from hil_sim.arrays import Floats
from hil_sim.physics.fields import MU0

_INNER_M = 0.7  # The grid is even out to here, beyond every wire, and then ever coarser.
_OUTER_M = 8.0
_GROWTH = 0.3
_TERMS = 8
_DEEP_NODES = 14
_LEAST_CLEARANCE_M = 0.08


class Footprint:
    def __init__(self, product: Callable[[Floats], Floats], height_m: float, lowest_m: float) -> None:
        """`product(points)` is H_t·H_r, point × channel, about the coils' centre. That rides `height_m` above level
        ground, and the lowest wire is `lowest_m` below it.
        """
        self.height_m = max(height_m, lowest_m + _LEAST_CLEARANCE_M)
        clearance_m = self.height_m - lowest_m
        self.steps_m, widths_m = _grid(min(clearance_m / 2, 0.1))
        right, forward = (each.ravel() for each in np.meshgrid(self.steps_m, self.steps_m, indexing="ij"))
        beyond_m = np.maximum(np.maximum(np.abs(right), np.abs(forward)) - _INNER_M, 0)
        self._range_m = 0.7 * clearance_m + 0.3 * beyond_m  # How far a column's top may rise or fall.

        def at(rises_m: Floats) -> Floats:
            return product(np.column_stack([right, forward, rises_m - self.height_m]))

        nodes = chebyshev.chebpts1(_TERMS - 1)
        shallow = np.array([at(node * self._range_m) * self._range_m[:, None] for node in nodes])
        series = chebyshev.chebint(chebyshev.chebfit(nodes, shallow.reshape(len(nodes), -1), _TERMS - 2), lbnd=-1)
        table = series.reshape(_TERMS, *shallow.shape[1:])
        scale_m = clearance_m + self._range_m + beyond_m
        for node, weight in zip(*legendre.leggauss(_DEEP_NODES), strict=True):  # Mapped on to all depths below.
            below_m, stretch_m = scale_m * (1 + node) / (1 - node), 2 * scale_m / (1 - node) ** 2
            table[0] += weight * stretch_m[:, None] * at(-self._range_m - below_m)
        table *= MU0 * np.outer(widths_m, widths_m).reshape(-1, 1)
        self._table = table.reshape(-1, table.shape[-1])

    def flux(self, susceptibility: Floats, rises_m: Floats) -> Floats:
        """Webers for one ampere, (..., channel). Both are (..., right, forward) on the grid, and broadcast.

        `rises_m` is how far the ground stands above the plane on which it would be if it were level.
        """
        shares = np.clip(rises_m.reshape(*rises_m.shape[:-2], -1) / self._range_m, -1, 1)
        terms = np.moveaxis(chebyshev.chebvander(shares, _TERMS - 1), -1, -2)
        columns = susceptibility.reshape(*susceptibility.shape[:-2], 1, -1) * terms
        flux: Floats = columns.reshape(*columns.shape[:-2], -1) @ self._table
        return flux


def _grid(step_m: float) -> tuple[Floats, Floats]:
    """Places and their weights. The spacing grows smoothly, which keeps the trapezoid rule's accuracy."""
    numbers = np.arange(-200, 201)
    bend = 2 * step_m / _GROWTH * np.exp(-_GROWTH * (_INNER_M / step_m + 3))
    places_m = step_m * numbers + bend * np.sinh(_GROWTH * numbers)
    widths_m = step_m + bend * _GROWTH * np.cosh(_GROWTH * numbers)
    inside = np.abs(places_m) < _OUTER_M
    return places_m[inside], widths_m[inside]
