"""Dipoles from the field and its gradient tensor at one point, with no iteration.

They are exact for a true gradient. One taken from differences between sensors biases them, badly within a few
baselines of the source: a fit to the sensors themselves (`rtdaq.tracking.inversion.fits`) has no such bias.
"""

from dataclasses import dataclass

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking._closed_form import decompose
from rtdaq.tracking.models.fields import NT_M3_PER_AM2

# Past this ratio of eigenvalues, a tensor's last digits decide where Nara's inverse points.
_WORST_CONDITION = 1e6


@dataclass(frozen=True, slots=True)
class Candidates:
    """Possible sources, a row each, placed from the sensor. With the flag `singular` there is none."""

    positions: Floats
    moments: Floats
    misfits: Floats | None = None  # How far each is from explaining the field, relative to it; None with no field.
    flags: tuple[str, ...] = ()


_SINGULAR = Candidates(np.empty((0, 3)), np.empty((0, 3)), np.empty(0), ("singular",))


def nara(field: Floats, gradient: Floats) -> Candidates:
    """The one solution of Euler's relation G·r = −3B. Singular where the moment is square to the line of sight."""
    values, vectors, _, _ = decompose(np.asarray(gradient, float))
    if not (abs(values[1]) * _WORST_CONDITION > values[0] - values[2] and 0 < np.linalg.norm(field) < np.inf):
        return _SINGULAR
    offset = -3 * (vectors @ field / values) @ vectors
    distance = np.linalg.norm(offset)
    moment = (1.5 * (offset @ field) * offset - distance**2 * np.asarray(field)) * distance / NT_M3_PER_AM2
    return Candidates(-offset[None], moment[None])


def wilson(gradient: Floats, moment_am2: float) -> Candidates:
    """The four sources of known strength that give this tensor, the most upright first.

    They come in pairs, mirrored through the sensor with the moment reversed.
    """
    values, _, bearings, scaled = decompose(np.asarray(gradient, float))
    if not 0 < values[0] < np.inf:
        return _SINGULAR
    strength = np.linalg.norm(scaled[0])
    distance = (3 * NT_M3_PER_AM2 * moment_am2 / strength) ** 0.25
    order = np.argsort(-scaled[:, 2], kind="stable")
    return Candidates(-distance * bearings[order], moment_am2 / strength * scaled[order])


def possible_bearings(gradient: Floats) -> Floats:
    """The four unit vectors along which this tensor's source can lie, of any strength; none if it is singular."""
    values, _, from_source, _ = decompose(np.asarray(gradient, float))
    return from_source if 0 < values[0] < np.inf else _SINGULAR.positions  # They come in opposite pairs.


def frahm_wynn(field: Floats, gradient: Floats) -> Candidates:
    """The tensor's four bearings, each at the range that Euler's relation gives, the best fit to the field first.

    A ghost gives the right tensor but the wrong field, so its misfit shows it.
    """
    values, vectors, bearings, scaled = decompose(np.asarray(gradient, float))
    size = np.linalg.norm(field)
    if not (0 < values[0] < np.inf and 0 < size < np.inf):
        return _SINGULAR
    fields_per_metre = -(bearings @ vectors.T * values) @ vectors / 3
    distance = size / np.linalg.norm(fields_per_metre[0])  # The same along every bearing.
    misfits = np.linalg.norm(distance * fields_per_metre - field, axis=1) / size
    order = np.argsort(misfits, kind="stable")
    return Candidates(-distance * bearings[order], scaled[order] * distance**4 / (3 * NT_M3_PER_AM2), misfits[order])
