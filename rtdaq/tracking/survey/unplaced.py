"""Anomalies in soundings that cannot be fitted, since their position or their heading is unknown."""

from collections.abc import Iterator

import numpy as np

from rtdaq.arrays import Records
from rtdaq.dsp.running import running_median
from rtdaq.tracking.models.forward import Model

_LONGEST_S = 10.0


class Unplaced:
    def __init__(self, model: Model, rate_hz: float) -> None:
        self._model, self._longest = model, _LONGEST_S * rate_hz
        self._spell: list[Records] = []

    def add(self, soundings: Records, threshold: float) -> Iterator[tuple[np.void, float]]:
        """A long spell is searched in parts."""
        self._spell.append(soundings)
        if soundings["sample"][-1] - self._spell[0]["sample"][0] > self._longest:
            yield from self.end(threshold)

    def end(self, threshold: float) -> Iterator[tuple[np.void, float]]:
        """The strongest sounding of each anomaly in the spell, with its size. The strongest anomaly comes first."""
        if not self._spell:
            return
        spell, self._spell = np.concatenate(self._spell), []
        values = spell["values"][:, 0].copy()
        for rows in (spell["drive"] == drive for drive in np.unique(spell["drive"])):
            values[rows] -= running_median(values[rows], int(rows.sum()))
        sizes = self._model.sizes(np.nan_to_num(values))
        # One sounding alone may be a spike. Each drive sees an item differently, so a cycle of them counts as one.
        cycle = np.lib.stride_tricks.sliding_window_view(np.pad(sizes, self._model.drives), 2 * self._model.drives + 1)
        loud = np.flatnonzero(np.sort(cycle, axis=1)[:, -2] >= threshold)
        runs = np.split(loud, np.flatnonzero(np.diff(loud) > 1) + 1) if len(loud) else []
        for peak in sorted((run[sizes[run].argmax()] for run in runs), key=lambda row: -sizes[row]):
            yield spell[peak], float(sizes[peak])
