"""A library item in every orientation, as the amounts of a forward model."""

import math

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking.classify.library import Entry
from rtdaq.tracking.models.gates import Gates
from rtdaq.tracking.models.induction import MU0, elements_of

_STEP_DEG = 22.5
_ROLLS = 4
_QUICKEST_S = 1e-5
_ROUND = 1.05  # Two principal values within this ratio make an item round, so that rolling it changes nothing.


def polarizabilities(entry: Entry, gate: Gates) -> Floats:
    """Orientation × element, in m³, as the first of these gates reads it."""
    return elements_of(_turned(np.array(entry.amplitudes_m3) @ gate.respond(np.array(entry.time_constants_s))[0]))


def moments(entry: Entry, earth_nt: Floats) -> Floats:
    """Orientation × (east, north, up), in A·m²: what the Earth's field induces. Remanence cannot be counted on."""
    return np.asarray(_turned(static_m3(entry)) @ earth_nt * 1e-9 / MU0)


def static_m3(entry: Entry) -> Floats:
    """The principal polarizabilities in a steady field, of which an item that is not known to be ferrous has none.

    Along an axis whose demagnetizing factor is N, steel keeps 1 − N of all that decays, and N goes inversely as what it
    keeps. A measured entry lacks the decays that are over before the first gate, so it comes out too small.
    """
    # Early decays go as √τ, so the quickest that a modelled entry lists has as much again beyond it.
    weights = 1 + (np.array(entry.time_constants_s) <= _QUICKEST_S)
    kept_m3 = decaying_m3 = np.array(entry.amplitudes_m3) @ weights + 1e-30
    for _ in range(8):
        kept_m3 = (kept_m3 + decaying_m3 * (1 - 1 / kept_m3 / (1 / kept_m3).sum())) / 2
    return np.asarray(kept_m3 * bool(entry.ferrous))


def _turned(principal: Floats) -> Floats:
    """Orientation × 3 × 3, with the largest value's axis pointing all over a hemisphere."""
    values = np.sort(np.abs(principal))[::-1]
    rolls = np.arange(1 if values[1] <= _ROUND * values[2] else _ROLLS) * math.pi / _ROLLS
    tensors = []
    for dip in np.radians(np.arange(0, 91, _STEP_DEG)).tolist():
        count = max(round(360 / _STEP_DEG * math.cos(dip)), 1)
        for azimuth in np.arange(count if dip else count // 2) * math.tau / count:
            level = np.array([math.cos(azimuth), -math.sin(azimuth), 0.0])
            axis = np.array([math.sin(azimuth) * math.cos(dip), math.cos(azimuth) * math.cos(dip), -math.sin(dip)])
            for roll in rolls:
                second = math.cos(roll) * level + math.sin(roll) * np.cross(axis, level)
                axes = np.array([axis, second, np.cross(axis, second)])
                tensors.append(axes.T * values @ axes)
    return np.array(tensors)
