"""The forward models of magnetometers. A source's amounts are its moment east, north and up, in A·m²."""

import math
from functools import lru_cache

import numpy as np

from rtdaq.arrays import Floats, Phasors
from rtdaq.dsp.tensor import Gradiometer
from rtdaq.tracking import _dipoles
from rtdaq.tracking.models.forward import Soundings

DIRECTION_ERROR_RAD = 0.01  # Of the Earth's field at a site, from a model's.
_TAPS = 11  # A smooth low-pass passes nothing that so many of its taps cannot follow.
_ONE_TAP = np.ones(1)


def earth_direction(inclination_deg: float, declination_deg: float) -> Floats:
    dip, bearing = math.radians(inclination_deg), math.radians(declination_deg)
    return np.array((math.cos(dip) * math.sin(bearing), math.cos(dip) * math.cos(bearing), -math.sin(dip)))


def angle_deg(one: Floats, other: Floats) -> float:
    return math.degrees(math.atan2(math.hypot(*np.cross(one, other)), one @ other))


@lru_cache(4)
def _across(*direction: float) -> Floats:
    return np.linalg.svd(np.array([direction]))[2][1:]


def _length_m(moment_am2: Floats) -> float:
    """The Earth's field induces about 0.5 A·m² in a steel rod of 81 by 300 mm."""
    return 0.38 * math.cbrt(math.hypot(*moment_am2.tolist()))


class TotalField:
    """Each sensor is a drive with one channel. Its readings have been through `taps`, one sweep apart."""

    channels, amounts, falloff, rings, bounds = 1, 3, 3, 6, np.zeros((0, 3))

    def __init__(self, sensors: int, taps: Floats = _ONE_TAP) -> None:
        self.drives = sensors
        self.direction, self.strength_nt = np.array([0.0, 0.0, -1.0]), 50_000.0  # Of the Earth's field.
        self._stride = max(len(taps) // (_TAPS - 1), 1)
        kept = taps[len(taps) // 2 % self._stride :: self._stride]
        self._taps = kept / kept.sum()

    def across(self) -> Floats:
        """Two unit vectors at right angles to the Earth's field and to each other."""
        return _across(*self.direction.tolist())

    def couplings(self, soundings: Soundings, places: Floats) -> Floats:
        return self._along(self.direction, soundings, places)

    def rough(self, soundings: Soundings) -> Soundings:
        return soundings

    def nonlinear(self, soundings: Soundings, places: Floats, amounts: Floats) -> Floats:
        """A sensor reads |B + b|. Taking only b's part along B would be 2% off at 2000 nT."""
        return np.asarray(np.square(self._sideways(soundings, places, amounts)).sum(axis=0) / (2 * self.strength_nt))

    def ground(self, rad_per_m: Floats) -> Phasors:
        return np.ones((1, len(rad_per_m), self.drives, 1), complex)

    def calibration_errors(self, soundings: Soundings, places: Floats, amounts: Floats, signal: Floats) -> Floats:
        """Turns of the Earth's field towards each of `across`."""
        return DIRECTION_ERROR_RAD * self._sideways(soundings, places, amounts)

    def sizes(self, values: Floats) -> Floats:
        return np.abs(values[..., 0])

    def width_m(self, range_m: float) -> float:
        return 0.2 + 2 * range_m

    def length_m(self, amounts: Floats) -> float:
        return _length_m(amounts)

    def _sideways(self, soundings: Soundings, places: Floats, amounts: Floats) -> Floats:
        couplings = [self._along(way, soundings, places) for way in self.across()]
        return np.array([np.einsum("pa,pasc->sc", amounts, each) for each in couplings])

    def _along(self, direction: Floats, soundings: Soundings, places: Floats) -> Floats:
        rows = soundings.positions.copy(), np.tile(direction, (len(soundings), 1)), self._stride * soundings.sweeps
        return _dipoles.couplings(*rows, self._taps, np.ascontiguousarray(places))[..., None]


class Fluxgates:
    """The Earth's field is common to the heads, and unknown. The channels are the mixtures that it does not reach."""

    drives, amounts, falloff, rings, bounds = 1, 3, 4, 6, np.zeros((0, 3))

    def __init__(self, array: Gradiometer) -> None:
        self._array = array
        self.mixing = np.linalg.svd(array.axes)[0][:, 3:]  # Sensor × channel.
        self.channels = self.mixing.shape[1]

    def couplings(self, soundings: Soundings, places: Floats) -> Floats:
        to_world = soundings.rotations.mT
        positions = (soundings.positions[:, None] + self._array.positions_m @ to_world).reshape(-1, 3)
        directions = (self._array.axes @ to_world).reshape(-1, 3)
        each = _dipoles.couplings(positions, directions, directions, _ONE_TAP, np.ascontiguousarray(places))
        return np.asarray(each.reshape(-1, len(self.mixing)) @ self.mixing).reshape(
            len(places), 3, len(soundings), self.channels
        )

    def rough(self, soundings: Soundings) -> Soundings:
        return soundings

    def nonlinear(self, soundings: Soundings, places: Floats, amounts: Floats) -> float:
        return 0.0

    def ground(self, rad_per_m: Floats) -> Phasors:
        """Above its sources a field is the gradient of waves that fade upwards as exp(−|k|·z)."""
        waves = np.column_stack([1j * rad_per_m, -np.hypot(*rad_per_m.T)])
        readings = (waves @ self._array.axes.T) * np.exp(waves @ self._array.positions_m.T)
        return np.asarray(readings @ self.mixing)[None, :, None]

    def calibration_errors(self, soundings: Soundings, places: Floats, amounts: Floats, signal: Floats) -> Floats:
        """None that matter: gains that were not good to 0.1% would let the Earth's field swamp every item."""
        return np.zeros((0, *signal.shape))

    def sizes(self, values: Floats) -> Floats:
        """The tensor's magnitude, in nT/m."""
        invariants = self._array.tensors(values.reshape(-1, self.channels) @ self.mixing.T)[1]
        return invariants[:, 2].reshape(values.shape[:-1])

    def width_m(self, range_m: float) -> float:
        return 0.25 + 1.1 * range_m

    def length_m(self, amounts: Floats) -> float:
        return _length_m(amounts)
