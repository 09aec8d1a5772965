"""The dipole that explains one instant's 12 readings."""

import math

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.dsp.tensor import Gradiometer
from rtdaq.instruments.tracks import ABOVE_GROUND_M
from rtdaq.tracking.inversion.closed_form import possible_bearings
from rtdaq.tracking.inversion.fits import SourceFit, fit_dipole
from rtdaq.tracking.inversion.observations import Observations

_WORST_MISFIT = 0.05
_WORST_SPREAD_M = 0.2
_FARTHEST_M = 1.5  # Sideways. Beyond it, a blend of several items passes for one.
_FIRST_DEPTH_M = 0.3
_GHOST_CHI2 = 4.0
_NOISE_NT = 0.3  # Noise after averaging is 0.1 nT; what levelling leaves is larger.
_MODEL_ERROR_M = 0.001  # Times the magnitude, since real items are not points, nor alone.


def bearings_below(gradient: Floats, height_m: float) -> list[Floats]:
    """Where the tensor's downward bearings reach a likely depth, from the array; flat ones are cut short."""
    drop_m = height_m + _FIRST_DEPTH_M
    starts = []
    for x, y, z in possible_bearings(gradient).tolist():
        if z < 0:
            scale = min(drop_m / -z, _FARTHEST_M / max(math.hypot(x, y), 1e-30))
            starts.append(np.array([x * scale, y * scale, -drop_m]))
    return starts


class Tracker:
    """The tensor allows four bearings. Two point up, and one of the others is a ghost. Euler's relation cannot tell
    which, since the source's own field is lost in the Earth's; the field's curvature across the heads can, and also
    gives the range. So the sensors are fitted from both bearings, and one fit must be clearly the better.
    """

    def __init__(self, array: Gradiometer, height_m: float) -> None:
        self._array, self._height_m = array, height_m

    def solve(self, readings_nt: Floats) -> SourceFit | None:
        """In the body frame. The Earth's field is an unknown common to the heads, which leaves 9 readings."""
        array, below = self._array, ABOVE_GROUND_M - self._height_m
        gradients, invariants = array.tensors(readings_nt[None])
        noise_nt = math.hypot(_NOISE_NT, _MODEL_ERROR_M * invariants.item(2))
        observations = Observations(array.positions_m, array.axes, readings_nt, None, array.axes)
        starts = bearings_below(gradients[0], self._height_m)
        near = [start for start in starts if math.hypot(*start.tolist()[:2]) < 0.999 * _FARTHEST_M]
        fits = [fit_dipole(observations, start=start, below=below, noise_nt=noise_nt) for start in near]
        if not fits:
            return None
        best, *ghosts = sorted(fits, key=lambda fit: fit.cost)
        if best.source is None or best.covariance is None or not (best.misfit or 0) <= _WORST_MISFIT:
            return None
        position = best.source.position.tolist()
        if "at_limit" in best.flags or math.hypot(*position[:2]) > _FARTHEST_M:
            return None
        rivals = [fit.source for fit in ghosts if fit.source and fit.cost < best.cost + _GHOST_CHI2 * noise_nt**2]
        if any(math.dist(rival.position.tolist(), position) > _WORST_SPREAD_M for rival in rivals):
            return None
        return best if best.covariance.trace() <= _WORST_SPREAD_M**2 else None
