"""Transmitters and receivers of square loops, and the poses from which they read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtdaq.arrays import Floats, Integers
from rtdaq.tracking import _polarizability

MU0 = 4e-7 * math.pi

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


@dataclass(frozen=True, slots=True)
class Shots:
    """A shot is one drive's readings from one pose. Shots are in order of time."""

    drives: Integers
    poses: Floats  # (n, 15), from `pose_rows`.

    def __len__(self) -> int:
        return len(self.drives)

    @property
    def positions(self) -> Floats:
        return self.poses[:, :3]


def pose_rows(positions: Floats, rotations: Floats, sweeps: Floats | None = None) -> Floats:
    """Rotations turn the body's frame into the world's. A sweep is how far the coils moved during the shot."""
    moves = np.zeros_like(positions) if sweeps is None else sweeps
    return np.concatenate([positions, np.reshape(rotations, (-1, 9)), moves], axis=1)


class Coils:
    def __init__(self, drives: Sequence[Drive]) -> None:
        self.drives = len(drives)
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

    def couplings(self, shots: Shots, positions: Floats) -> Floats:
        """Item × element × shot × channel: what is read of 1 m³ in each element of a tensor at each position.

        The elements are xx, yy, zz, xy, xz and yz, in the world's frame.
        """
        places = np.ascontiguousarray(positions, float).reshape(-1, 3)
        return _polarizability.couplings(self.windings, self.channels, shots.drives, shots.poses, places)

    def readings(self, shots: Shots, position: Floats, tensor: Floats) -> Floats:
        """Shot × channel, of one item whose polarizability is the 3 × 3 `tensor`."""
        return np.tensordot(elements_of(tensor), self.couplings(shots, position)[0], 1)


def tensors_of(elements: Floats) -> Floats:
    return elements[..., _ELEMENT_AT]


def elements_of(tensors: Floats) -> Floats:
    return tensors[..., (0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)]
