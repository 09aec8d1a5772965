"""What the survey engine asks of an instrument."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rtdaq.arrays import Floats, Integers, Phasors


@dataclass(frozen=True, slots=True)
class Soundings:
    """Where readings were taken. A sounding is one drive's channels, read from one pose."""

    drives: Integers
    poses: Floats  # (n, 15), from `pose_rows`.

    def __len__(self) -> int:
        return len(self.drives)

    @property
    def positions(self) -> Floats:
        return self.poses[:, :3]

    @property
    def rotations(self) -> Floats:
        return self.poses[:, 3:12].reshape(-1, 3, 3)

    @property
    def sweeps(self) -> Floats:
        return self.poses[:, 12:]


def pose_rows(positions: Floats, rotations: Floats, sweeps: Floats | None = None) -> Floats:
    """Rotations turn the body's frame into the world's. A sweep is how far the sensors moved during the sounding."""
    moves = np.zeros_like(positions) if sweeps is None else sweeps
    return np.concatenate([positions, np.reshape(rotations, (-1, 9)), moves], axis=1)


class Model(Protocol):
    """A forward model. A source is a place and some *amounts*, such as a moment's parts, in which it is linear."""

    drives: int  # Transmitters, or sensors that each have a place of their own.
    channels: int
    amounts: int
    falloff: int  # The power of the range with which a source's signal falls.
    rings: int  # Of wavelengths in the ground that the sensors can tell apart, up to 8.
    bounds: Floats  # Bound × amount. No real item makes any of these sums negative.

    def couplings(self, soundings: Soundings, places: Floats) -> Floats:
        """Place × amount × sounding × channel: what is read of one unit of each amount."""

    def rough(self, soundings: Soundings) -> Soundings:
        """The same, or some whose couplings are quicker to work out and nearly the same."""

    def nonlinear(self, soundings: Soundings, places: Floats, amounts: Floats) -> Floats | float:
        """What these sources add to the readings besides."""

    def ground(self, rad_per_m: Floats) -> Phasors:
        """Kind × wave × drive × channel: what is read of ground that varies as exp(i·k·x) in the body's frame.

        Only the ratios within one kind and one wavelength count. The sizes are learned from the survey.
        """

    def calibration_errors(self, soundings: Soundings, places: Floats, amounts: Floats, signal: Floats) -> Floats:
        """Error × sounding × channel: what one standard deviation of each does to the `signal` of these sources."""

    def sizes(self, values: Floats) -> Floats:
        """Of (..., sounding, channel): the one number of each sounding to which the threshold applies."""

    def width_m(self, range_m: float) -> float:
        """The radius of the anomaly of a source this far below the sensors."""

    def length_m(self, amounts: Floats) -> float:
        """How long an item with these amounts is likely to be."""
