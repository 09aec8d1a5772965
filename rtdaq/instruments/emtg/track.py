"""Dipole mapping: the one dipole that explains a reading."""

import math

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.instruments.emtg.array import Array
from rtdaq.instruments.emtg.front_end import Reading
from rtdaq.instruments.tracks import ABOVE_GROUND_M
from rtdaq.tracking.inversion.closed_form import frahm_wynn
from rtdaq.tracking.inversion.fits import SourceFit, fit_dipole
from rtdaq.tracking.inversion.observations import Observations
from rtdaq.tracking.inversion.quality import best_of

_GAIN_ERROR = 0.003  # Of a receiver's own reading.
_MODEL_ERROR = 0.001  # Of the receivers' rms: their alignment, and the cart's movement during a stack.
_WORST_SPREAD_M = 0.15
_SIZE_STEPS = 2
_REJECTED = frozenset({"ambiguous", "at_limit", "not_converged", "poor_fit"})


class Tracker:
    """The tensor's closed form gives four sources. Two are above the array, and one of the others is a ghost.

    Both of those start a fit to the 15 receivers. That takes out the bias of differences, and shows the ghost up,
    since it has the right gradient but neither the right field nor the right curvature.
    """

    def __init__(self, array: Array, height_m: float) -> None:
        self._array = array
        self._below = min(ABOVE_GROUND_M - height_m, -array.coils.cube_side_m)
        # Three more rows say that the uniform part of the noise is near zero, and how near.
        self._positions = np.concatenate([array.positions_m, np.zeros((3, 3))])
        self._directions = np.concatenate([array.axes, np.zeros((3, 3))])
        self._uniform = np.concatenate([array.axes, np.eye(3)])

    def solve(self, reading: Reading) -> SourceFit | None:
        """In the body frame. None unless one dipole, and no other, fits well."""
        fields_nt = np.where(reading.clipped | reading.dead, np.nan, reading.locating_nt)
        if reading.tensor is None or np.isnan(fields_nt).all():
            return None
        noises_nt = receiver_noises_nt(fields_nt, reading.own_noise_nt)
        if not (noise_nt := float(np.nanmean(noises_nt))):
            return None
        weights = noise_nt / np.append(noises_nt, [max(reading.common_noise_nt, 0.1 * noise_nt)] * 3)

        def observations(values_nt: Floats) -> Observations:
            values_nt = np.concatenate([values_nt, np.zeros(3)])
            return Observations(self._positions, self._directions, values_nt, weights, self._uniform)

        def descend(values_nt: Floats, start: Floats | None) -> SourceFit:
            return fit_dipole(observations(values_nt), start=start, below=self._below, noise_nt=noise_nt)

        starts = frahm_wynn(reading.tensor.field, reading.tensor.gradient).positions
        fits = [descend(fields_nt, start) for start in starts if start[2] < 0]
        fit = best_of(observations(fields_nt).problem(), fits, noise_nt)
        if not _credible(fit) and "ambiguous" not in fit.flags:
            fit = descend(fields_nt, None)  # Within a baseline or two, the closed form can be too far out.
        if "ambiguous" in fit.flags:
            return None
        for _ in range(_SIZE_STEPS):
            if (source := fit.source) is None:
                return None
            # The solver's sensors are points. A loop reads the mean over its area, 3% off at a range of four sides.
            loops_nt = self._array.coupling(source.position) @ source.moment
            points_nt = source.readings(self._array.positions_m, self._array.axes)
            fit = descend(fields_nt - loops_nt + points_nt, source.position)
        if fit.source is None or not _credible(fit):
            return None
        # With the position known, the main gate's moment and the uniform noise are linear.
        used = np.append(np.isfinite(fields_nt), [True] * 3)
        coupling = np.concatenate([self._array.coupling(fit.source.position), np.zeros((3, 3))])
        design = np.hstack([coupling, self._uniform]) * weights[:, None]
        wanted = np.append(reading.fields_nt, np.zeros(3)) * weights
        fit.source.moment = np.linalg.lstsq(design[used], wanted[used])[0][:3]
        return fit

    def is_induced(self, fit: SourceFit) -> bool:
        """Eddy currents keep up the field that was switched off, so a real item's moment never opposes it."""
        assert fit.source is not None
        return bool(fit.source.moment @ self._array.primary(fit.source.position) > 0)


def receiver_noises_nt(fields_nt: Floats, own_noise_nt: float) -> Floats:
    """How far each receiver may be from a dipole's field, apart from what all cubes share."""
    floor_nt = math.hypot(own_noise_nt, _MODEL_ERROR * math.sqrt(np.nanmean(fields_nt**2)))
    noises_nt: Floats = np.hypot(floor_nt, _GAIN_ERROR * fields_nt)
    return noises_nt


def _credible(fit: SourceFit) -> bool:
    if fit.covariance is None or not _REJECTED.isdisjoint(fit.flags):
        return False
    return bool(fit.covariance.trace() <= _WORST_SPREAD_M**2)
