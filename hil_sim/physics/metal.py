"""How a conducting, permeable body answers a uniform field: moment = polarizability × H."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hil_sim.arrays import Floats, Phasors
from hil_sim.physics.fields import MU0

_MODES = 600
_PART_M = 0.05  # An extended body has a part for so much of its half length.
_MOST_PARTS = 64


@dataclass(frozen=True)
class Material:
    conductivity_s_per_m: float
    permeability: float  # Relative.


MATERIALS = {
    # With these a 60 mm mortar round answers about five times as much along its axis as across it, as at Yuma.
    "steel": Material(7e6, 40.0),
    "aluminium": Material(2.5e7, 1.0),
    "brass": Material(1.5e7, 1.0),
    "copper": Material(5.8e7, 1.0),
}


@dataclass(frozen=True)
class Response:
    """One principal polarizability. After H steps up by 1 the moment is static − Σ amplitude × exp(−t / τ)."""

    static_m3: float
    amplitudes_m3: Floats
    time_constants_s: Floats

    def decay_m3(self, times_s: ArrayLike) -> Floats:
        """The moment that is left at these times after a steady H of 1 is switched off."""
        left: Floats = np.exp(-np.divide.outer(np.asarray(times_s, float), self.time_constants_s))
        return left @ self.amplitudes_m3

    def spectrum_m3(self, hz: ArrayLike) -> Phasors:
        """The polarizability for a field that goes as exp(+iωt)."""
        s_tau = 2j * np.pi * np.multiply.outer(np.asarray(hz, float), self.time_constants_s)
        spectrum: Phasors = self.static_m3 - (s_tau / (1 + s_tau)) @ self.amplitudes_m3
        return spectrum


def viscous_response(at_1_khz: float, fall_per_decade: float) -> Response:
    """Fine magnetic grains, whose time constants are spread evenly over the decades (Néel).

    Their susceptibility falls as the logarithm of the frequency, so after a step the field's slope decays as 1 / t.
    """
    time_constants_s = np.logspace(-8, 2, 41)
    amplitudes = np.full(len(time_constants_s), fall_per_decade / 4)
    lost = -Response(0.0, amplitudes, time_constants_s).spectrum_m3(1e3).real
    return Response(at_1_khz + float(lost), amplitudes, time_constants_s)


def ellipsoid_parts(semi_axes_m: Floats) -> tuple[Floats, Floats]:
    """Places (part × axis) and shares of the dipoles that stand for an ellipsoid.

    From outside, a uniformly magnetized one looks exactly like dipoles on its focal ellipse, with a density of
    √(1 − x² − y²) (Maclaurin). These are the nodes of Gauss's rule for that density.
    """
    order = np.argsort(-semi_axes_m, kind="stable")
    focal_m = np.sqrt(semi_axes_m[order[:2]] ** 2 - semi_axes_m.min() ** 2)
    along, across = (1 if each < _PART_M / 2 else min(2 + int(each / _PART_M), _MOST_PARTS) for each in focal_m)
    legendre = np.polynomial.Legendre.basis(along + 1)
    x, angles = legendre.deriv().roots().real, np.pi * np.arange(1, across + 1) / (across + 1)
    shares = np.outer((1 - x**2) / legendre(x) ** 2, np.sin(angles) ** 2).ravel()
    places = np.zeros((len(shares), 3))
    places[:, order[0]] = focal_m[0] * np.repeat(x, across)
    places[:, order[1]] = focal_m[1] * np.outer(np.sqrt(1 - x**2), np.cos(angles)).ravel()
    return places, shares / shares.sum()


def demagnetizing_factors(semi_axes_m: Floats) -> Floats:
    """N_i = (abc / 2) ∫ ds / ((s + a_i²) √((s + a²)(s + b²)(s + c²))), summed in equal steps of log s."""
    squares = (semi_axes_m / semi_axes_m.max())[:, None] ** 2
    s = np.exp(np.arange(-45, 25, 0.5))
    integrals = (s / (s + squares) / np.sqrt((s + squares).prod(0))).sum(1)
    factors: Floats = integrals / integrals.sum()  # The three add up to 1.
    return factors


def ellipsoid_static_m3(semi_axes_m: Floats, material: Material) -> Floats:
    susceptibility = material.permeability - 1
    volume = 4 / 3 * np.pi * semi_axes_m.prod()
    static: Floats = volume * susceptibility / (1 + demagnetizing_factors(semi_axes_m) * susceptibility)
    return static


def ellipsoid_responses(semi_axes_m: Floats, material: Material) -> tuple[Response, ...]:
    """The response along each axis. It is exact for a sphere, and for any ellipsoid at both ends of the spectrum.

    In between, eddy currents are taken to screen the inside as they do in a sphere of the body's cross-section.
    With a demagnetizing factor N, the modes are then those of a sphere whose permeability is μ × 2N / (1 − N).
    """
    volume = 4 / 3 * np.pi * semi_axes_m.prod()
    statics = ellipsoid_static_m3(semi_axes_m, material)
    responses = []
    for axis, factor in enumerate(demagnetizing_factors(semi_axes_m)):
        p, q = np.delete(semi_axes_m, axis) ** 2
        # A plate that faces the field holds less metal than the sphere, so its currents die sooner.
        radius_squared = 2 * p * q / (p + q) * min(1.0, 1.5 * (1 - factor))
        diffusion_s = material.permeability * MU0 * material.conductivity_s_per_m * radius_squared
        shares, roots = _sphere_modes(material.permeability * 2 * factor / (1 - factor))
        swing = statics[axis] + volume / (1 - factor)  # At the first instant, the body shuts the field out.
        responses.append(Response(float(statics[axis]), swing * shares, diffusion_s / roots**2))
    return tuple(responses)


def _sphere_modes(mu: float) -> tuple[Floats, Floats]:
    """Each mode's share of the decay, and its root of tan ξ = (μ − 1) ξ / (μ − 1 + ξ²) (Wait and Spies)."""
    turns = np.pi * np.arange(1, _MODES + 1)
    roots = turns
    for _ in range(16):
        roots = turns + np.arctan((mu - 1) * roots / (mu - 1 + roots**2))
    shares = 2 * (mu + 2) / ((mu + 2) * (mu - 1) + roots**2)
    # One last mode stands for all the faster ones, with their mean time constant.
    return np.append(shares, 1 - shares.sum()), np.append(roots, roots[-1] * 3**0.5)
