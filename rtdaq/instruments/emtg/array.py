"""The coils' geometry: the tensor that the cubes give, and what they read of a dipole. All is in the body frame."""

import math
from dataclasses import dataclass

import numpy as np

from rtdaq.arrays import Floats, Mask
from rtdaq.dsp.tensor import Gradiometer
from rtdaq.instruments.emtg.layout import CUBES
from rtdaq.instruments.emtg.settings import CoilSettings
from rtdaq.tracking.models.fields import NT_M3_PER_AM2, Source

_CROSS = np.array([(0, 0, 0), (0, 1, 0), (1, 0, 0), (0, -1, 0), (-1, 0, 0)], float)
_OPPOSITE = [0, 3, 4, 1, 2]


@dataclass(frozen=True, slots=True)
class Tensor:
    gradient: Floats
    magnitude: float
    field: Floats


class Array:
    def __init__(self, coils: CoilSettings) -> None:
        self.coils = coils
        self.centres_m = coils.baseline_m / 2 * _CROSS
        self.positions_m = np.repeat(self.centres_m, 3, axis=0)
        self.axes = np.tile(np.eye(3), (CUBES, 1))
        self._cross = Gradiometer(self.positions_m[3:], self.axes[3:])
        self._receivers = [Source(np.zeros(3), axis, side_m=coils.cube_side_m) for axis in np.eye(3)]
        moment_am2 = np.array([0, 0, coils.loop_turns * coils.loop_side_m**2])
        self._transmitter = Source(np.zeros(3), moment_am2, side_m=coils.loop_side_m)

    def tensor(self, fields_nt: Floats, dead: Mask) -> Tensor | None:
        """From differences across the cross, and the field at its centre.

        A dead receiver is filled in from the two in line with it. None if one of those is dead too.
        """
        cubes = np.where(dead, np.nan, fields_nt).reshape(CUBES, 3)
        if dead.any():
            in_line = 2 * cubes[0] - cubes[_OPPOSITE]
            in_line[0] = cubes[1:].mean(axis=0)
            cubes = np.where(np.isnan(cubes), in_line, cubes)
            if np.isnan(cubes).any():
                return None
        gradients, invariants = self._cross.tensors(cubes[1:].reshape(1, -1))
        return Tensor(gradients[0], float(invariants[0, 2]), cubes[0])

    def coupling(self, position: Floats) -> Floats:
        """Receiver × 3: the mean field over each loop, in nT, of a unit moment there along each axis.

        By reciprocity that is the field which the loop would make at the dipole, if its own moment were 1.
        """
        offsets = position - self.centres_m
        return np.stack([loop.field(offsets) for loop in self._receivers], axis=1).reshape(-1, 3)

    def primary(self, positions: Floats) -> Floats:
        """The transmitter's H, in A/m for one ampere."""
        return self._transmitter.field(positions) / (4 * math.pi * NT_M3_PER_AM2)
