"""The forward model of an induction instrument whose transmitters and receivers are square loops."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtdaq.arrays import Floats, Phasors
from rtdaq.tracking import _polarizability
from rtdaq.tracking.models.forward import Soundings, pose_rows

MU0 = 4e-7 * math.pi

GAIN_ERROR = 0.03  # Of one transmitter and one receiver together, before any calibration.
_FOOTPRINT_M, _CELL_M = 2.1, 0.07  # The ground that is summed, to each side.
_LEAST_CLEARANCE_M = 0.1
_WAYS = np.array([way for way in itertools.product((-2, -1, 0, 1, 2), repeat=3) if way > (0, 0, 0)], float)
_ALONG = (
    _WAYS[:, (0, 1, 2, 0, 0, 1)]
    * _WAYS[:, (0, 1, 2, 1, 2, 2)]
    * (1, 1, 1, 2, 2, 2)
    / np.square(_WAYS).sum(axis=1)[:, None]
)
_TRACE = np.array([1.0, 1, 1, 0, 0, 0])
_ELEMENT_AT = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])


@dataclass(frozen=True, slots=True)
class Loop:
    """In the body's frame, with its sides along the body's axes."""

    centre_m: tuple[float, float, float]
    normal: int  # 0, 1 or 2, for x, y or z.
    side_m: float
    turns: float  # Signed, and times any gain.


Coil = Sequence[Loop]


@dataclass(frozen=True, slots=True)
class Drive:
    """A transmitter, and the receivers that are read while it is driven.

    A receiver reads hᵀ·P·H of a polarizability P in m³, where h and H are the two coils' fields for one ampere. So µ0
    and the current belong in the transmitter's turns.
    """

    transmitter: Coil
    receivers: Sequence[Coil]


class Coils:
    """A source's amounts are the elements xx, yy, zz, xy, xz and yz of its polarizability, in the world's frame."""

    amounts, falloff, rings = 6, 6, 8
    # No metal answers against the field: not along any direction, in any plane, or over all three.
    bounds = np.vstack([_ALONG, _TRACE - _ALONG, _TRACE])

    def __init__(self, drives: Sequence[Drive], height_m: float) -> None:
        self.drives, self._height_m = len(drives), height_m
        self.channels = max(len(drive.receivers) for drive in drives)
        self.windings = np.array(
            [
                (number, channel, *loop.centre_m, loop.normal, loop.side_m, loop.turns)
                for number, drive in enumerate(drives)
                for channel, coil in enumerate((drive.transmitter, *drive.receivers), -1)
                for loop in coil
            ],
            float,
        )

    def couplings(self, soundings: Soundings, places: Floats) -> Floats:
        places = np.ascontiguousarray(places, float).reshape(-1, 3)
        return _polarizability.couplings(self.windings, self.channels, soundings.drives, soundings.poses, places)

    def rough(self, soundings: Soundings) -> Soundings:
        return Soundings(soundings.drives, pose_rows(soundings.positions, soundings.rotations))

    def nonlinear(self, soundings: Soundings, places: Floats, amounts: Floats) -> float:
        return 0.0

    def ground(self, rad_per_m: Floats) -> Phasors:
        """Of the soil's viscosity at all depths, and of bumps in its surface. Soil answers alike in all directions."""
        clearance_m = max(self._height_m + self.windings[:, 4].min(), _LEAST_CLEARANCE_M)
        steps_m = np.arange(-_FOOTPRINT_M, _FOOTPRINT_M + 1e-6, _CELL_M)
        right, forward = (each.ravel() for each in np.meshgrid(steps_m, steps_m, indexing="ij"))
        level = np.broadcast_to(np.eye(3), (len(right), 3, 3))
        poses = pose_rows(np.column_stack([-right, -forward, np.full(len(right), self._height_m)]), level)
        nodes, weights = np.polynomial.legendre.leggauss(6)  # Mapped on to all depths.
        depths_m = np.append(0, clearance_m * (1 + nodes) / (1 - nodes)) + max(_LEAST_CLEARANCE_M - self._height_m, 0)
        kinds = np.array([np.append(0, weights / (1 - nodes) ** 2), np.arange(len(depths_m)) == 0])
        phases = np.exp(1j * rad_per_m[:, :, None] * steps_m)
        answers = []
        for drive in range(self.drives):
            grid = Soundings(np.full(len(poses), drive), poses)
            layers = np.array([self.couplings(grid, np.array([0, 0, -depth]))[0, :3].sum(axis=0) for depth in depths_m])
            footprints = np.tensordot(kinds, layers, 1).reshape(len(kinds), len(steps_m), -1)
            across = (phases[:, 0] @ footprints).reshape(len(kinds), len(phases), len(steps_m), -1)
            answers.append((phases[:, 1, None] @ across)[:, :, 0])
        return np.stack(answers, axis=2)

    def calibration_errors(self, soundings: Soundings, places: Floats, amounts: Floats, signal: Floats) -> Floats:
        """The gain of each drive's each channel."""
        each = np.eye(self.drives * self.channels).reshape(-1, self.drives, self.channels)
        return np.asarray(GAIN_ERROR * each[:, soundings.drives] * signal)

    def sizes(self, values: Floats) -> Floats:
        return np.asarray(np.abs(values).max(axis=-1))

    def width_m(self, range_m: float) -> float:
        return 0.6 + 0.7 * range_m

    def length_m(self, amounts: Floats) -> float:
        """A steel rod of four diameters has about twice its volume as its polarizability."""
        return 2.2 * math.cbrt(math.hypot(*amounts.tolist()))


def tensors_of(elements: Floats) -> Floats:
    return elements[..., _ELEMENT_AT]


def elements_of(tensors: Floats) -> Floats:
    return tensors[..., (0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)]
