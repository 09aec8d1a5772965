"""Magnetic fields of sources, in nT, at points of shape (..., 3). Positions are in metres and moments in A·m²."""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking import _fits

NT_M3_PER_AM2 = 100.0  # µ0 / 4π


class Kind(IntEnum):
    """The kernels' models; ext/tracking/sources.pxi lists the parameters of each."""

    DIPOLE = 0
    AXIAL_DIPOLE = 1
    LOOP = 2
    TWO_POLES = 3


@dataclass(slots=True)
class Source:
    """A point dipole; with `length_m`, two opposite poles that far apart; with `side_m`, a square loop.

    A level loop has its sides along x and y, turned anticlockwise from above by `yaw_rad`. It is then tilted by the
    shortest arc that brings its axis along the moment.
    """

    position: Floats
    moment: Floats
    length_m: float = 0.0
    side_m: float = 0.0
    yaw_rad: float = 0.0

    @property
    def tilt_rad(self) -> float:
        """Of the moment's line from the vertical, whichever way it points: a pulsed loop drives both."""
        return math.atan2(math.hypot(self.moment[0], self.moment[1]), abs(self.moment[2]))

    def readings(self, positions: Floats, directions: Floats) -> Floats:
        """What sensors at `positions` (n, 3) read along their `directions` (n, 3)."""
        if self.side_m or self.length_m:
            kind, shape = (Kind.LOOP, self.yaw_rad) if self.side_m else (Kind.TWO_POLES, self.length_m**2)
            tilt_x, tilt_y, strength = axial_form(self.moment)
            parameters = [*self.position, tilt_x, tilt_y, shape, strength]
        else:
            kind, parameters = Kind.DIPOLE, [*self.position, *self.moment]
        positions, directions = np.asarray(positions, float), np.asarray(directions, float)
        return _fits.predict(kind, positions, directions, np.array(parameters, float), self.side_m)

    def field(self, points: Floats) -> Floats:
        flat = np.reshape(points, (-1, 3))
        return self.readings(np.repeat(flat, 3, axis=0), np.tile(np.eye(3), (len(flat), 1))).reshape(np.shape(points))


def dipole_field(points: Floats, position: Floats, moment: Floats) -> Floats:
    return Source(position, moment).field(points)


def dipole_gradient(points: Floats, position: Floats, moment: Floats) -> Floats:
    """∂B_i/∂x_j in nT/m, of shape (..., 3, 3)."""
    offsets = np.subtract(points, position)
    distance = np.linalg.norm(offsets, axis=-1)[..., None, None]
    column, row = offsets[..., :, None] / distance, offsets[..., None, :] / distance
    along = row @ np.reshape(moment, (3, 1))
    shape = column * moment + np.reshape(moment, (3, 1)) * row + along * (np.eye(3) - 5 * column * row)
    return np.asarray(3 * NT_M3_PER_AM2 * shape / distance**4)


def axial_form(moment: Floats) -> tuple[float, float, float]:
    """The kernels' form of a moment: the Gibbs vector (x, y) that tilts z onto its line, and its signed size.

    The line is taken upwards, which keeps it far from the form's one singularity, straight down.
    """
    x, y, z = np.asarray(moment, float).tolist()
    size = math.hypot(x, y, z) * (-1 if z < 0 else 1)
    return (-y / (size + z), x / (size + z), size) if size else (0.0, 0.0, 0.0)


def moment_vector(tilt_x: float, tilt_y: float, size: float) -> Floats:
    """The inverse of `axial_form`."""
    scale = 2 * size / (1 + tilt_x * tilt_x + tilt_y * tilt_y)
    return np.array((scale * tilt_y, -scale * tilt_x, scale - size))
