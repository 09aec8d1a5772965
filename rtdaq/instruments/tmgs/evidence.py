"""The readings of a survey, kept by place, in the form that fits take them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from rtdaq.arrays import Floats, Mask
from rtdaq.dsp.tensor import Gradiometer
from rtdaq.instruments.tmgs.stretch import Stretch
from rtdaq.tracking.inversion.observations import Observations
from rtdaq.tracking.models.fields import Source
from rtdaq.tracking.survey.store import ReadingStore

# The share of a known source's magnitude that is put down to errors of position. A gradient changes by 2 to 4% a
# centimetre. The cap keeps a poor fix from hiding items, since a false target costs less than a missed one.
MOST_ALLOWANCE = 0.04

_SPACING_M = 0.06
_FOCUS_INSTANTS = 48
_NEIGHBOUR_INSTANTS = 20
_RTK_M = 0.02
_UNKNOWN_M = 100.0


@dataclass(frozen=True, slots=True)
class Patch:
    """Some instants' readings. Heights are above the ground, which the wheels follow better than a receiver does."""

    array: Gradiometer
    centres: Floats  # (n, 3)
    positions: Floats  # (12 n, 3)
    directions: Floats
    values_nt: Floats  # (12 n,)
    uncertainty_m: Floats  # (n,)

    def modelled(self, sources: Iterable[Source]) -> Floats:
        total = np.zeros(len(self.values_nt))
        for source in sources:
            total += source.readings(self.positions, self.directions)
        return total

    def magnitudes(self, values_nt: Floats) -> Floats:
        return self.array.tensors(values_nt.reshape(-1, 12))[1][:, 2]

    def excess(self, values_nt: Floats, modelled_nt: Floats) -> Floats:
        """Each instant's magnitude that the model leaves, less what errors of position could account for."""
        allowance = np.minimum(0.01 + self.uncertainty_m, MOST_ALLOWANCE) * self.magnitudes(modelled_nt)
        return self.magnitudes(values_nt - modelled_nt) - allowance

    def noise_nt(self, floor_nt: float) -> Floats:
        """Of each instant. Errors of position make it grow with the signal, and in turns they are larger."""
        usual_m = max(_RTK_M, sorted(self.uncertainty_m.tolist())[len(self.centres) // 2])
        signal_nt = np.sqrt(np.square(self.values_nt).reshape(-1, 12).sum(axis=1) / 9)
        noise_nt: Floats = np.hypot(floor_nt, 0.02 * signal_nt * np.maximum(1, self.uncertainty_m / usual_m))
        return noise_nt

    def misfit(self, residual_nt: Floats, own_nt: Floats, window: Mask) -> float:
        """What is left in some instants, over what there is once all other sources are out."""
        left = residual_nt.reshape(-1, 12)[window]
        rest, whole = self.array.split(np.concatenate((left, left + own_nt.reshape(-1, 12)[window])))[1].reshape(2, -1)
        return math.sqrt(float(rest @ rest) / max(float(whole @ whole), 1e-30))

    def observations(self, values_nt: Floats, window: Mask | None = None) -> Observations:
        """The Earth's field is a new unknown at each instant."""
        instants = np.arange(len(values_nt)) // 12
        everything = Observations(self.positions, self.directions, values_nt, None, self.directions, instants)
        return everything if window is None else everything.take(np.repeat(window, 12).nonzero()[0])

    def distances_m(self, position: Floats) -> Floats:
        distances: Floats = np.hypot(self.centres[:, 0] - position[0], self.centres[:, 1] - position[1])
        return distances


class Evidence:
    def __init__(self, array: Gradiometer, height_m: float) -> None:
        self._array, self._height_m = array, height_m
        self._store = ReadingStore(22, spacing_m=0.0)
        self._last = [math.inf, math.inf]

    def select(self, stretch: Stretch) -> Stretch | None:
        """One placed reading every few centimetres, with its height above the ground."""
        kept = []
        headings = stretch.rotation[:, 0, 0].tolist()
        for row, place in enumerate(stretch.position[:, :2].tolist()):
            if math.dist(place, self._last) >= _SPACING_M and math.isfinite(place[0] + headings[row]):
                kept.append(row)
                self._last = place
        if not kept:
            return None
        selection = stretch.take(np.array(kept))
        selection.position[:, 2] = self._height_m
        np.fmin(selection.uncertainty_m, _UNKNOWN_M, out=selection.uncertainty_m)
        return selection

    def patch(self, selection: Stretch) -> Patch:
        return self._patch(selection.position, selection.readings_nt, selection.rotation, selection.uncertainty_m)

    def add(self, selection: Stretch, readings_nt: Floats) -> None:
        rows = np.column_stack((readings_nt, selection.rotation.reshape(-1, 9), selection.uncertainty_m))
        self._store.add(selection.samples, selection.position, rows)

    def over(self, windows: Sequence[tuple[Floats, float]]) -> Patch:
        """From every line so far, within each centre's radius, thinned for a fit. The first window gets most."""
        middle = windows[0][0]
        reach_m = max(math.dist(middle[:2], centre[:2]) + radius_m for centre, radius_m in windows)
        centres, rows = self._store.around(middle, reach_m)
        chosen = np.zeros(len(rows), bool)
        for number, (centre, radius_m) in enumerate(windows):
            inside = (np.hypot(centres[:, 0] - centre[0], centres[:, 1] - centre[1]) <= radius_m).nonzero()[0]
            step = max(1, -(-len(inside) // (_NEIGHBOUR_INSTANTS if number else _FOCUS_INSTANTS)))
            chosen[inside[step // 2 :: step]] = True
        rows = rows[chosen]
        return self._patch(centres[chosen], rows[:, :12], rows[:, 12:21].reshape(-1, 3, 3), rows[:, 21])

    def _patch(self, centres: Floats, readings_nt: Floats, rotation: Floats, uncertainty_m: Floats) -> Patch:
        to_world = rotation.transpose(0, 2, 1)
        positions = (centres[:, None] + self._array.positions_m @ to_world).reshape(-1, 3)
        directions = (self._array.axes @ to_world).reshape(-1, 3)
        return Patch(self._array, centres, positions, directions, readings_nt.ravel(), uncertainty_m)
