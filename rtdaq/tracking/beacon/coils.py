"""A transmitter's coils on a moving cart, fitted to fixed sensors by Biot–Savart.

The cart is 11 numbers: its position; the tilt of its z axis, as in `fields.axial_form`; its turn about that axis,
anticlockwise from above; the logarithm of its moment in A·m²; its velocity; and its rate of turn.
"""

import math
from dataclasses import dataclass

import numpy as np

from rtdaq.arrays import Floats, Integers, Mask
from rtdaq.tracking import _coils
from rtdaq.tracking.models.fields import axial_form

PARAMETERS = 11
POSITION, TILT, TURN, MOMENT, VELOCITY, TURN_RATE = slice(0, 3), slice(3, 5), 5, 6, slice(7, 10), 10

# How far one fit may move each, which only stops one that runs away.
_PLAY = np.array([1e3] * 3 + [2.0] * 2 + [10.0, 10.0] + [30.0] * 3 + [10.0])


def flat_loop(width_m: float, length_m: float) -> Floats:
    """Coil × corner × 3, in the cart's frame."""
    x, y = width_m / 2, length_m / 2
    return np.array([[(x, y, 0), (-x, y, 0), (-x, -y, 0), (x, -y, 0)]], float)


def cube(side_m: float) -> Floats:
    """The X, Y and Z coils."""
    return np.concatenate([np.roll(flat_loop(side_m, side_m), shift, axis=2) for shift in (1, 2, 0)])


def rotation_of(cart: Floats) -> Floats:
    """From the cart's frame to the sensors'."""
    x, y = cart[TILT].tolist()
    cross = np.array([(0, 0, y), (0, 0, -x), (-y, x, 0)])
    cos, sin = math.cos(cart[TURN]), math.sin(cart[TURN])
    tilt = np.eye(3) + 2 * (cross + cross @ cross) / (1 + x * x + y * y)
    return np.asarray(tilt @ np.array([(cos, -sin, 0), (sin, cos, 0), (0, 0, 1)]))


def cart_at(position: Floats, rotation: Floats, moment_am2: float) -> Floats:
    """At rest. The rotation must leave it upright, more or less."""
    cart = np.zeros(PARAMETERS)
    cart[POSITION], cart[TILT], cart[MOMENT] = position, axial_form(rotation[:, 2])[:2], math.log(moment_am2)
    turn = rotation_of(cart).T @ rotation
    cart[TURN] = math.atan2(turn[1, 0], turn[0, 0])
    return cart


@dataclass(frozen=True, slots=True)
class CoilFit:
    cart: Floats
    covariance: Floats | None  # Of all 11 numbers; None if the readings leave one open.
    cost: float  # χ², with the prior's part.
    misfit: float
    freedom: int
    lasting: Floats | float = 0.0  # The part of the position's covariance that further pulses would not average out.


@dataclass(frozen=True, slots=True)
class CoilReadings:
    """One row for each reading of one coil by one sensor."""

    corners: Floats
    positions: Floats
    directions: Floats  # Their length is the sensor's gain.
    coils: Integers
    times_s: Floats  # From the instant at which the cart is wanted.
    values: Floats  # nT
    noise: Floats
    sensors: Integers

    def take(self, rows: Mask) -> "CoilReadings":
        columns = (self.positions, self.directions, self.coils, self.times_s, self.values, self.noise, self.sensors)
        return CoilReadings(self.corners, *(column[rows] for column in columns))  # type: ignore[arg-type]

    def linearised(self, cart: Floats) -> tuple[Floats, Floats]:
        """What would be read of this cart, and the derivatives as parameter × reading; both in units of the noise."""
        directions = self.directions / self.noise[:, None]
        return _coils.linearised(self.corners, self.positions, directions, self.coils, self.times_s, cart)

    def fit(self, start: Floats, mean: Floats, sigmas: Floats) -> CoilFit:
        """Each parameter is known beforehand to be `mean` ± `sigmas`: exactly for 0, and not at all for infinity."""
        held = sigmas == 0
        root = np.diag(1 / np.where(held, np.inf, sigmas))
        values, directions = self.values / self.noise, self.directions / self.noise[:, None]
        rows = (self.corners, self.positions, directions, self.coils, self.times_s)
        start = np.where(held, mean, start)
        cart, covariance, cost, converged, regular = _coils.fit(*rows, values, start, mean, root, _PLAY * ~held)
        own = max(cost - float(np.square(root @ (cart - mean)).sum()), 0.0)
        freedom = len(values) - int(np.isinf(sigmas).sum())
        misfit = math.sqrt(own / (float(values @ values) or 1.0))
        return CoilFit(cart, covariance if converged and regular else None, cost, misfit, freedom)
