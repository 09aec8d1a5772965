"""What the dig list says of a source that an induction instrument has fitted."""

from dataclasses import replace
from typing import Any

import numpy as np

from rtdaq.messages import Result
from rtdaq.tracking.classify.description import describe
from rtdaq.tracking.classify.library import Library
from rtdaq.tracking.classify.static import is_ferrous, is_rock, static_shares
from rtdaq.tracking.models.gates import Gates
from rtdaq.tracking.models.induction import tensors_of
from rtdaq.tracking.survey.fit import Fit
from rtdaq.tracking.survey.sources import FittedSource
from rtdaq.tracking.survey.targets import GROUND

_UNKNOWN = (
    *("polarizability", "polarizability_uncertainty", "gates_s", "decay_s", "ferrous", "shape", "shape_confidence"),
    *("azimuth_deg", "dip_deg", "axis_uncertainty_deg", "match", "closest_m"),
)
_OPEN_SHARE = 0.125  # So that twice the uncertainty is at most a quarter of the largest value.


class Induced:
    """The columns are the one that is fitted, then each gate, and then any static part."""

    def __init__(self, gates: Gates, library: Library) -> None:
        self.gates, self._library = gates, library

    def unfitted(self, peak: float) -> tuple[dict[str, Any], tuple[str, ...]]:
        return dict.fromkeys(_UNKNOWN) | {"peak_v": peak}, ("shape_unknown", "ferrous_unknown", "no_axis")

    def describe(self, source: FittedSource, fit: Fit, index: int) -> list[Result]:
        gates, elements, flags, static = self.gates, source.amounts, source.flags, None
        if len(elements) > 1 + len(gates.times_s):
            static = static_shares(fit.window, fit.signals(fit.solution), fit.values[-1])[index]
            elements[-1] = static[0] * elements[0]
        if np.linalg.eigvalsh(tensors_of(elements[0])).max() < 0.1 * np.abs(elements[0, :3].sum()):
            # No metal does this along every axis. The receivers or the current are wired the other way round.
            flags, elements = (*flags, "reversed_polarity"), -elements
        decays = elements[1 : 1 + len(gates.times_s)]
        decay, noise = decays[:, :3].sum(axis=1), float(source.noise_covariance[:3, :3].sum()) ** 0.5
        ferrous = is_ferrous(static, decay)
        description = describe(elements[0], source.covariance[3:, 3:], decays, source.noise_covariance, gates, ferrous)
        flags, fields = flags + description.flags, description.fields()
        if "poor_fit" in flags and description.shape:
            fields.update(shape=None, shape_confidence=0.0)
            flags += ("shape_unknown",)
        matches = self._library.matches(description)
        values, errors = description.polarizability_m3.sum(axis=1), description.uncertainty_m3.sum(axis=1)
        # One transmitter lights an item from one direction at a time, and never from the side of a line over it.
        partial = fit.model.drives == 1 and errors.max() > _OPEN_SHARE * (values - errors).max()
        ranked = replace(description, shape=None) if partial and description.shape != "rod" else description
        source.flags = (
            flags
            + ("partial_polarizability",) * bool(partial)
            + (GROUND,) * is_rock(static, description.shape, decay, noise, gates)
        )
        source.fields = fields | {
            "match": matches[0].fields() if matches and not partial else None,
            "priority": self._library.priority(ranked, matches, flags),
            "peak_v": source.peak,
            "closest_m": source.closest_m,
        }
        return []
