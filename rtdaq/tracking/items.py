"""A fitted item, and what it adds to an induction instrument's readings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking.models.induction import Coils, Shots

DEEPEST_M = 2.5
SEPARABLE_M = 0.2  # Two items that are nearer than this, seen from above, are one hole to dig.
OVERLAP_M = 0.6
UNDER_M = 0.6  # An item this near to a shot has been under the coils.
GROUP_M = 0.9  # Items this near to a spot are fitted with it; others are subtracted as they are.
# What errors of pose leave of an item that is subtracted and not fitted. Further off, that falls with the range.
NEIGHBOUR_SHARE, _CLOSE_M = 0.15, 0.9


@dataclass(frozen=True, slots=True)
class Trigger:
    """Two shots must show an item at the `level`, or at so many times the noise if that is more."""

    threshold: float  # As the user set it.
    share: float = 1.0
    noise_margin: float = 6.0

    @property
    def level(self) -> float:
        return self.share * self.threshold


@dataclass(eq=False, slots=True)
class Item:
    position: Floats  # Easting, northing, and height above the ground.
    elements: Floats  # Column × element. The first column was fitted; gates follow, and then any static part.
    covariance: Floats | None = None  # Of the position, then the first column's elements.
    gate_noise: Floats = field(default_factory=lambda: np.zeros((6, 6)))
    static_share: tuple[float, float] | None = None  # Of the first column, and its uncertainty.
    misfit: float = 0.0
    peak: float = 0.0
    closest_m: float = math.inf  # The nearest of the shots that it was fitted to.
    passes: int = 0
    pose_uncertainty_m: float = 0.0
    flags: tuple[str, ...] = ()


def modelled(coils: Coils, shots: Shots, origin: Floats, items: Sequence[Item]) -> tuple[Floats, Floats]:
    """What the items add (item × column × shot × channel), and the share of that which may be wrong (item × shot)."""
    places = np.array([item.position for item in items]) - origin
    elements = np.array([item.elements for item in items])
    couplings = coils.couplings(shots, places)
    each = (elements @ couplings.reshape(len(items), 6, -1)).reshape(len(items), -1, len(shots), coils.channels)
    offsets = shots.positions - places[:, None]
    across_m = np.hypot(offsets[..., 0], offsets[..., 1])
    shares = NEIGHBOUR_SHARE / np.maximum(np.hypot(across_m, offsets[..., 2]) / _CLOSE_M, 1)
    # An item that was seen only from the side says little of the ground that is nearer to it.
    closest_m, misfits = np.array([(item.closest_m, min(item.misfit, 0.5)) for item in items]).T[:, :, None]
    shares += np.minimum(np.maximum(closest_m - across_m, 0) / 0.6, 0.7) + misfits
    return each, shares


def doubt_of(each: Floats, shares: Floats) -> Floats:
    """From `modelled`: how far each shot's first column may be wrong once the items are subtracted."""
    return np.asarray((shares * np.abs(each[:, 0]).max(axis=2)).sum(axis=0))
