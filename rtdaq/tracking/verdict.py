"""From a fitted item to what the dig list says of it."""

import math

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking.classify.description import describe
from rtdaq.tracking.classify.library import Library, priority
from rtdaq.tracking.items import UNDER_M, Item, Trigger
from rtdaq.tracking.models.gates import Gates
from rtdaq.tracking.models.induction import tensors_of
from rtdaq.tracking.static import is_ferrous
from rtdaq.tracking.survey.targets import Estimate

REACH_M = 1.0  # No item is a target before the coils have come this near.

# Under the coils, anything is worth a look. Further off, a loose fit is more likely a blend of items that no line has
# reached yet.
_LOOSE_MISFIT = 0.1
_SURE_SHARE = 0.8  # Of the threshold: the least peak that is fitted to an item which reaches it.
_VAGUEST_M = 0.15
_UNKNOWN = (
    *("polarizability", "polarizability_uncertainty", "gates_s", "decay_s", "ferrous", "shape", "shape_confidence"),
    *("azimuth_deg", "dip_deg", "axis_uncertainty_deg", "match"),
)
_SHARED_BY_PASSES = 0.7  # Of a fix's error: the part that lasts from one pass to the next.
_WANDER_M = 0.03  # Beyond this, the error is a datum's, a lag's or a poor solution's, and more passes do not lessen it.


def is_target(item: Item, trigger: Trigger, *, kept: bool) -> bool:
    """One that is to be `kept` on the list need only be within reach."""
    shown = item.closest_m <= UNDER_M or (item.closest_m <= REACH_M and (kept or item.misfit <= _LOOSE_MISFIT))
    # A hole in the wrong place would pass for a cleared one, so one well under the threshold must be placed too.
    placed = item.covariance is not None and item.covariance[0, 0] + item.covariance[1, 1] < _VAGUEST_M**2
    return shown and item.peak >= trigger.level and bool(placed or item.peak >= _SURE_SHARE * trigger.threshold)


def estimate(item: Item, gates: Gates, library: Library) -> Estimate:
    flags, elements = item.flags, item.elements
    if np.linalg.eigvalsh(tensors_of(elements[0])).max() < 0.1 * np.abs(elements[0, :3].sum()):
        # No metal does this along every axis. The receivers or the current are wired the other way round.
        flags, elements = (*flags, "reversed_polarity"), -elements
    gate_elements = elements[1 : 1 + len(gates.times_s)]
    covariance = np.eye(6) * np.square(elements[0]).sum() if item.covariance is None else item.covariance[3:, 3:]
    description = describe(
        elements[0],
        covariance,
        gate_elements,
        item.gate_noise,
        gates,
        is_ferrous(item.static_share, gate_elements[:, :3].sum(axis=1)),
    )
    flags += description.flags
    fields = description.fields()
    if "poor_fit" in flags and description.shape:
        fields.update(shape=None, shape_confidence=0.0)
        flags += ("shape_unknown",)
    matches = library.matches(description)
    fields |= {
        "match": matches[0].fields() if matches else None,
        "priority": priority(fields["shape"], matches, flags),
        "peak_v": item.peak,
        "closest_m": item.closest_m,
        "passes": item.passes,
    }
    return Estimate(
        item.position,
        -float(item.position[2]),
        None if item.covariance is None else item.covariance[:3, :3],
        item.misfit,
        fields,
        flags,
        _shared_m(item.pose_uncertainty_m),
    )


def _shared_m(pose_uncertainty_m: float) -> float:
    return math.sqrt(pose_uncertainty_m**2 - (1 - _SHARED_BY_PASSES**2) * min(pose_uncertainty_m, _WANDER_M) ** 2)


def unfitted(position: Floats, peak: float) -> Estimate:
    """An anomaly with too few usable readings for a fit is dug all the same."""
    flags = ("unfitted", "shape_unknown", "ferrous_unknown", "no_axis")
    fields = dict.fromkeys(_UNKNOWN) | {"priority": priority(None, [], flags), "peak_v": peak, "closest_m": None}
    return Estimate(position, None, None, None, fields, flags)
