"""What a polarizability says of an item: its principal values, its axis, its decay and its shape."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking.classify.non_ferrous import non_ferrous_shape
from rtdaq.tracking.classify.patterns import likeliest_pattern
from rtdaq.tracking.models.gates import Gates
from rtdaq.tracking.models.induction import tensors_of

_CONFIDENCE = 0.8
_VAGUEST_AXIS_DEG = 25.0
# Every combination of signs: a fixed sample whose covariance is exactly the unit matrix.
_DRAWS = np.array(list(itertools.product((-1.0, 1.0), repeat=6)))


@dataclass(frozen=True, slots=True)
class Description:
    """What the data cannot tell is None, and a flag says so (see docs/classification.md)."""

    polarizability_m3: Floats  # 3 × gates, the largest first.
    uncertainty_m3: Floats  # The same shape.
    gates_s: Floats
    decay_s: list[float | None]
    ferrous: bool | None
    shape: str | None
    shape_confidence: float
    axis: Floats | None  # East, north, up; it points downwards.
    axis_uncertainty_deg: float | None
    flags: tuple[str, ...]

    def fields(self) -> dict[str, Any]:
        azimuth = dip = None
        if self.axis is not None:
            east, north, up = self.axis.tolist()
            azimuth = math.degrees(math.atan2(east, north)) % 360
            dip = math.degrees(math.atan2(-up, math.hypot(east, north)))
        return {
            "polarizability": self.polarizability_m3,
            "polarizability_uncertainty": self.uncertainty_m3,
            "gates_s": self.gates_s,
            "decay_s": self.decay_s,
            "ferrous": self.ferrous,
            "shape": self.shape,
            "shape_confidence": self.shape_confidence,
            "azimuth_deg": azimuth,
            "dip_deg": dip,
            "axis_uncertainty_deg": self.axis_uncertainty_deg,
        }


@dataclass(frozen=True, slots=True)
class _Tensor:
    elements: Floats
    covariance: Floats
    axes: Floats
    pattern: str
    confidence: float

    @classmethod
    def of(cls, elements: Floats, covariance: Floats) -> "_Tensor":
        values, axes = _principal(elements)
        projection = _projection(axes)
        return cls(elements, covariance, axes, *likeliest_pattern(values, projection.T @ covariance @ projection))


def describe(
    elements: Floats,
    covariance: Floats,
    gate_elements: Floats,
    gate_noise: Floats,
    gates: Gates,
    ferrous: bool | None = None,
) -> Description:
    """From the fitted tensor's six `elements` with their `covariance`, and each gate's elements (gate × 6).

    `gate_noise` is the covariance that noise alone gives the elements of one gate. One set of axes serves
    for every gate, since noise would pull the principal values of a late gate apart.
    """
    telling = _Tensor.of(elements, covariance)
    if telling.pattern == "ball" or telling.confidence < _CONFIDENCE:
        # A thick steel rod answers nearly as a ball at first. Its long axis outlasts the others.
        late = gate_elements[len(gate_elements) // 2 :].mean(axis=0)
        later = _Tensor.of(late, covariance * (late @ late) / (elements @ elements + 1e-300) + gate_noise)
        telling = later if later.confidence >= _CONFIDENCE else telling
    axes, pattern, confidence = telling.axes, telling.pattern, telling.confidence
    variances, directions = np.linalg.eigh(telling.covariance)
    _, drawn_axes = _principal(telling.elements + _DRAWS @ (directions * np.sqrt(np.maximum(variances, 0))).T)

    projection = _projection(axes)
    values, curves = elements @ projection, (gate_elements @ projection).T
    spread, noise = (
        np.sqrt(np.abs((projection * (each @ projection)).sum(axis=0))) for each in (covariance, gate_noise)
    )
    strength = np.abs(curves).sum(axis=0) / max(np.abs(values).sum(), 1e-300)
    uncertainty = np.hypot(spread[:, None] * strength, noise[:, None])
    time_constants_s = [form.time_constant_s for form in gates.forms(curves, noise)]
    measured = (curves > 3 * uncertainty).sum(axis=1) >= 2

    flags: tuple[str, ...] = () if ferrous is not None else ("ferrous_unknown",)
    # No metal answers against the field, so the fit has bent to something that is not one item.
    if values[2] < -(4 * spread[2] + 0.1 * abs(values[0])):
        flags, confidence = (*flags, "unphysical"), 0.0
    if values[0] < 2 * spread[0]:  # Most of a deep item's spread is of its size, on which no shape depends.
        confidence = 0.0
    shape: str | None = pattern
    unique = 2 if shape == "disk" else 0
    if not ferrous:
        shape = non_ferrous_shape(pattern, values, curves, noise, gates, no_static=ferrous is False) or shape
    if confidence < _CONFIDENCE:
        shape, flags = None, (*flags, "shape_unknown")

    turns = np.arccos(np.minimum(np.abs(drawn_axes[:, :, unique] @ axes[:, unique]), 1))
    turn_deg = math.degrees(math.sqrt(np.square(turns).mean()))
    has_axis = pattern != "ball" and turn_deg < _VAGUEST_AXIS_DEG and "unphysical" not in flags
    order = np.argsort(-curves, axis=0, kind="stable")
    return Description(
        np.take_along_axis(curves, order, axis=0),
        np.take_along_axis(uncertainty, order, axis=0),
        gates.times_s,
        [seconds if known else None for seconds, known in zip(time_constants_s, measured, strict=True)],
        ferrous,
        shape,
        confidence,
        axes[:, unique] * (-1 if axes[2, unique] > 0 else 1) if has_axis else None,
        turn_deg if has_axis else None,
        flags if has_axis else (*flags, "no_axis"),
    )


def _projection(axes: Floats) -> Floats:
    """How each principal value follows from the six elements."""
    x, y, z = axes
    return np.array([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z])


def _principal(elements: Floats) -> tuple[Floats, Floats]:
    values, axes = np.linalg.eigh(tensors_of(elements))
    return values[..., ::-1], axes[..., ::-1]
