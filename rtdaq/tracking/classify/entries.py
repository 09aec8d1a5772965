"""Making library entries, from a model of a solid rod or from measured curves. The daemon does not import this."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls
from scipy.special import ive

from rtdaq.arrays import Floats
from rtdaq.tracking.classify.library import Entry
from rtdaq.tracking.models.gates import Gates
from rtdaq.tracking.models.induction import MU0

STEEL_S_PER_M = 5e6
STEEL_PERMEABILITY = 70.0

_TIME_CONSTANTS_S = np.array([1e-5, 3e-5, 1e-4, 2e-4, 4e-4, 8e-4, 1.6e-3, 3.2e-3, 6.4e-3, 0.013, 0.03, 0.08, 0.25])
_RAD_PER_S = np.geomspace(1, 5e4, 120)


def spheroid_spectra_m3(
    diameter_m: float, length_m: float, s_per_m: float, permeability: float, rad_per_s: Floats
) -> NDArray[np.complex128]:
    """A long spheroid's polarizability along its axis and across it, for a field that goes as exp(+iωt).

    Eddy currents are taken to screen the inside as they do in an endless cylinder whose skin holds the same share
    of it. That gives an apparent permeability, on which the spheroid's demagnetizing factors act. Both ends of the
    spectrum are exact.
    """
    eccentricity = math.sqrt(1 - (diameter_m / length_m) ** 2)
    along = (eccentricity**-2 - 1) * (math.atanh(eccentricity) / eccentricity - 1)
    volume = math.pi / 6 * diameter_m**2 * length_m
    # The surface, weighted by the square of the part of each field that lies along it.
    heights, weights = np.polynomial.legendre.leggauss(64)
    sideways, upward = length_m**2 * (1 - heights**2), (diameter_m * heights) ** 2
    areas = math.pi / 2 * diameter_m * np.sqrt(sideways + upward) * weights
    level = sideways / (sideways + upward)
    radii_m = np.array([[2 * volume / (areas @ level)], [volume / (areas @ (1 - level / 2))]])
    x = radii_m * np.sqrt(1j * rad_per_s * MU0 * permeability * s_per_m)
    axial, transverse = ive(1, x) / (x * ive(0, x))
    susceptibilities = permeability * np.array([2 * axial, transverse / (1 - transverse)]) - 1
    return np.asarray(volume * susceptibilities / (1 + np.array([[along], [(1 - along) / 2]]) * susceptibilities))


def modelled_entry(
    name: str,
    diameter_m: float,
    length_m: float,
    s_per_m: float = STEEL_S_PER_M,
    permeability: float = STEEL_PERMEABILITY,
) -> Entry:
    spectra = spheroid_spectra_m3(diameter_m, length_m, s_per_m, permeability, np.append(1e-9, _RAD_PER_S))
    turns = 1j * np.outer(_RAD_PER_S, _TIME_CONSTANTS_S)
    modes = turns / (1 + turns)
    rows = []
    for spectrum in spectra:
        lost = spectrum[0].real - spectrum[1:]
        weights = 1 / (np.abs(lost) + 0.05 * np.abs(lost).max())
        weighted, wanted = modes * weights[:, None], lost * weights
        rows.append(nnls(np.vstack([weighted.real, weighted.imag]), np.append(wanted.real, wanted.imag))[0])
    note = (
        f"Solid spheroid, {diameter_m * 1e3:g} by {length_m * 1e3:g} mm, {s_per_m:g} S/m, permeability {permeability:g}"
    )
    return Entry(name, "modelled", *_modes([rows[0], rows[1], rows[1]]), ferrous=permeability > 1.5, note=note)


def measured_entry(
    name: str, curves_m3: Floats, gates: Gates, *, ordnance: bool, ferrous: bool | None, note: str
) -> Entry:
    """Decays that give these curves (3 × gates). They say nothing of times outside the gates."""
    responses = gates.respond(_TIME_CONSTANTS_S)
    # Modes that the gates hardly see could take any amplitude.
    responses[:, np.abs(responses).max(axis=0) < 0.02] = 0
    rows = []
    for curve in curves_m3:
        weights = 1 / (np.abs(curve) + 0.01 * np.abs(curves_m3).max())
        rows.append(nnls(responses * weights[:, None], curve * weights)[0])
    return Entry(name, "measured", *_modes(rows), ordnance, ferrous, note)


_Row = tuple[float, ...]


def _modes(rows: list[Floats]) -> tuple[_Row, tuple[_Row, _Row, _Row]]:
    used = np.any(rows, axis=0)
    first, second, third = (tuple(row[used].tolist()) for row in rows)
    return tuple(_TIME_CONSTANTS_S[used].tolist()), (first, second, third)
