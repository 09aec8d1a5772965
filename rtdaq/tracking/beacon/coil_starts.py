"""Where a transmitter may be, in closed form from one station. These treat it as a point, and a fit follows."""

import math
from collections.abc import Iterator

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking.beacon.coils import MOMENT, PARAMETERS, POSITION, TILT, CoilReadings, cart_at
from rtdaq.tracking.inversion.closed_form import wilson
from rtdaq.tracking.inversion.fits import fit_dipole
from rtdaq.tracking.inversion.observations import Observations
from rtdaq.tracking.models.fields import NT_M3_PER_AM2, axial_form

# A gradient is symmetric and has no trace, so it is a sum of these five.
_TENSORS = np.array(
    [
        [(1, 0, 0), (0, 0, 0), (0, 0, -1)],
        [(0, 0, 0), (0, 1, 0), (0, 0, -1)],
        [(0, 1, 0), (1, 0, 0), (0, 0, 0)],
        [(0, 0, 1), (0, 0, 0), (1, 0, 0)],
        [(0, 0, 0), (0, 0, 1), (0, 1, 0)],
    ],
    float,
)


def field_and_gradient(readings: CoilReadings, middle: Floats) -> tuple[Floats, Floats]:
    """At `middle`, by least squares, as if the gradient were the same at every sensor."""
    slopes = np.einsum("ni,tij,nj->nt", readings.directions, _TENSORS, readings.positions - middle)
    terms = np.linalg.lstsq(np.hstack([readings.directions, slopes]), readings.values, rcond=None)[0].astype(float)
    return terms[:3], np.tensordot(terms[3:], _TENSORS, 1)


def loop_starts(station: CoilReadings, moment_am2: float) -> Iterator[tuple[Floats, float]]:
    """Wilson's four solutions, each with the sign by which the readings are those of a moment that points up."""
    middle = station.positions.mean(axis=0)
    found = wilson(field_and_gradient(station, middle)[1], moment_am2)
    for position, moment in zip(found.positions, found.moments, strict=True):
        yield _upright(middle + position, moment)


def searched_starts(readings: CoilReadings) -> Iterator[tuple[Floats, float]]:
    """For a loop so near, or sensors so few, that the gradient says little."""
    source = fit_dipole(Observations(readings.positions, readings.directions, readings.values)).source
    if source and source.moment.any():
        yield _upright(source.position, source.moment)


def cube_starts(station: CoilReadings, moment_am2: float) -> tuple[int, float, list[Floats]] | None:
    """From bursts that are labelled in the right cyclic order: what to add to the labels, their sign, and two carts.

    The three fields are the columns of k (3uuᵀ − I) R, for the direction u and the cube's rotation R. Its determinant
    is positive, which gives the sign, and the cube is upright, which says where its sequence starts. Only the
    differences between the heads can tell the cart at u from its mirror image at −u.
    """
    middle = station.positions.mean(axis=0)
    fields = np.transpose([field_and_gradient(station.take(station.coils == coil), middle)[0] for coil in range(3)])
    sign = float(np.sign(np.linalg.det(fields)))
    if not sign:
        return None
    squares, directions = np.linalg.eigh(fields @ fields.T)
    bearing, strength = directions[:, 2], math.sqrt(squares.sum() / 6)
    left, _, right = np.linalg.svd((1.5 * np.outer(bearing, bearing) - np.eye(3)) @ fields * sign)
    rotation = left @ right
    shift = 2 - int(rotation[2].argmax())
    rotation = np.roll(rotation, shift, axis=1)
    offset = bearing * (NT_M3_PER_AM2 * moment_am2 / strength) ** (1 / 3)
    return shift, sign, [cart_at(middle + side * offset, rotation, moment_am2) for side in (1, -1)]


def _upright(position: Floats, moment: Floats) -> tuple[Floats, float]:
    *tilt, size = axial_form(moment)
    cart = np.zeros(PARAMETERS)
    cart[POSITION], cart[TILT], cart[MOMENT] = position, tilt, math.log(abs(size))
    return cart, math.copysign(1, size)
