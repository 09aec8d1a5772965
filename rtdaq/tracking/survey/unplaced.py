"""Anomalies in soundings that cannot be fitted, since their position or their heading is unknown."""

import numpy as np

from rtdaq.arrays import Integers, Records
from rtdaq.dsp.running import running_median
from rtdaq.tracking.models.forward import Model

_PART_S, _MOST_PARTS = 8.0, 4


class Unplaced:
    """Both methods return the strongest sounding of each anomaly with its size, the strongest anomaly first."""

    def __init__(self, model: Model, rate_hz: float) -> None:
        self._model, self._part = model, _PART_S * rate_hz
        self._spell: list[Records] = []
        self._first, self._parts = 0.0, 1

    def add(self, sounding: Records, sample: float, threshold: float) -> list[tuple[np.void, float]]:
        """A long spell is searched in parts, which do not end on an anomaly if that can be helped."""
        if not self._spell:
            self._first, self._parts = sample, 1
        self._spell.append(sounding)
        if sample - self._first < self._parts * self._part:
            return []
        self._parts += 1
        return self.end(threshold, patient=self._parts <= _MOST_PARTS)

    def end(self, threshold: float, *, patient: bool = False) -> list[tuple[np.void, float]]:
        if not self._spell:
            return []
        spell, reach = np.concatenate(self._spell, dtype=self._spell[0].dtype), self._model.drives
        values = spell["values"][:, 0].copy()
        for rows in (spell["drive"] == drive for drive in np.unique(spell["drive"])):
            values[rows] -= running_median(values[rows], int(rows.sum()))
        sizes = self._model.sizes(np.nan_to_num(values))
        # One sounding alone may be a spike. Each drive sees an item differently, so a cycle of them counts as one.
        cycles = np.lib.stride_tricks.sliding_window_view(np.pad(sizes, reach), 2 * reach + 1)
        loud: Integers = np.flatnonzero(np.sort(cycles, axis=1)[:, -2] >= threshold)
        if patient and len(loud) and loud[-1] == len(spell) - 1:
            self._spell = [spell]
            return []
        self._spell = []
        runs = np.split(loud, np.flatnonzero(np.diff(loud) > 1) + 1) if len(loud) else []
        peaks = sorted((run[sizes[run].argmax()] for run in runs), key=lambda row: -sizes[row])
        return [(spell[peak], float(sizes[peak])) for peak in peaks]
