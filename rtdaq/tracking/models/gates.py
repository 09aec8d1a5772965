"""The times at which an instrument reads a decay."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtdaq.arrays import Floats

_TRIED_S = np.geomspace(2e-5, 0.1, 800)


@dataclass(frozen=True, slots=True)
class Form:
    """A decay beside the single exponential that is nearest to it. Errors are standard deviations."""

    time_constant_s: float
    log_error: float  # Of the time constant's logarithm.
    breadth: float  # The share of the curve that shows a spread of time constants; 0 for a single one.
    breadth_error: float


@dataclass(frozen=True, eq=False)
class Gates:
    """A gate is a weighted sum of the moment that is left at `sample_times_s` after a steady field is switched off."""

    times_s: Floats  # Each gate's middle.
    sample_times_s: Floats
    weights: Floats  # Gate × sample.
    half_period_s: float  # The drive reverses this often, and what is left of earlier decays is still there.
    on_s: float = 0.0  # For a pulse, its length. 0 for a triangle, whose slope is never off.

    def respond(self, time_constants_s: Floats) -> Floats:
        """Gate × mode: what is read of a decay of 1 m³ with each time constant."""
        rates = 1 / np.asarray(time_constants_s, float)
        built = -np.expm1(-self.on_s * rates) if self.on_s else 1.0
        decays = self.weights @ np.exp(-np.outer(self.sample_times_s, rates))
        return np.asarray(decays * built / (1 + np.exp(-self.half_period_s * rates)))

    def forms(self, curves: Floats, noise: Floats) -> list[Form]:
        """Of each row of `curves`, given its noise in one gate."""
        shapes, slopes, bends = self._shapes
        found = []
        for curve, error in zip(curves, noise.tolist(), strict=True):
            overlaps = curve @ shapes
            best = int(overlaps.argmax())
            size = max(float(overlaps[best]), 1e-150)
            breadth = float(curve @ bends[:, best]) / size
            found.append(Form(float(_TRIED_S[best]), error / size / float(slopes[best]), breadth, error / size))
        return found

    @cached_property
    def soil_decay(self) -> Floats:
        """What each gate reads of viscous soil, whose time constants are spread evenly over the decades."""
        return np.asarray(np.abs(self.respond(np.geomspace(1e-6, 10.0, 100)).sum(axis=1)))

    @cached_property
    def steel_decay(self) -> Floats:
        """Thick steel decays as 1 / √t along any axis but a long one, whatever its size and its alloy."""
        time_constants_s = np.geomspace(1e-5, 1.0, 60)
        return np.asarray(self.respond(time_constants_s) @ time_constants_s**-0.5)

    @cached_property
    def steel_form(self) -> Form:
        return self.forms(self.steel_decay[None], np.zeros(1))[0]

    @cached_property
    def _shapes(self) -> tuple[Floats, Floats, Floats]:
        """For each time constant: its unit curve, how fast that changes with log τ, and which way a spread bends it."""
        shapes = _units(self.respond(_TRIED_S))
        slopes = np.gradient(shapes, np.log(_TRIED_S), axis=1)
        bends = np.gradient(slopes, axis=1)
        for other in (shapes, _units(slopes)):
            bends -= other * (other * bends).sum(axis=0)
        return shapes, np.maximum(np.linalg.norm(slopes, axis=0), 1e-9), _units(bends)


def _units(columns: Floats) -> Floats:
    return np.asarray(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-150))
