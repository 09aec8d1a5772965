"""What the ground around a window may add to its readings: errors of the known items, and items not yet reached.

Each function gives error × shot × channel, for one standard deviation of each of its independent errors.
"""

import numpy as np

from rtdaq.arrays import Floats, Mask
from rtdaq.tracking.remainder import Remainder

_STEP_M = 1e-4
_PROBES_M = _STEP_M * np.vstack([np.zeros(3), np.eye(3)])
# For a neighbour that may be wholly wrong: the error of its place, and of each element as a share of the largest.
_PLACE_M, _ELEMENT_SHARE = 0.25, 1 / 3

# A row of sources this far from the nearest shot stands for anything beyond it. A nearer one is fitted as an item.
_SHORE_M = (1.6, 1.95)
SHORE_SEEN_M = 2.55  # From the window.
_PITCH_M = 0.35
_APART_M = 0.9
_DEPTH_M = 0.4
_UNEVEN_SHARE = 0.4  # Metal answers alike in all directions, but for about this share in each element.


def neighbour_errors(remainder: Remainder, shown: Mask) -> Floats:
    """Of the place and tensor of each fixed item that is `shown`, and of each pass's place among them."""
    window = remainder.window
    shape = (-1, *window.known.shape)
    if not shown.any():
        return np.zeros((0, *shape[1:]))
    elements = np.array([item.elements[0] for item in remainder.fixed])[shown]
    couplings = remainder.coils.couplings(window.shots, remainder.fixed_places[shown, None] + _PROBES_M)
    couplings = couplings.reshape(len(elements), len(_PROBES_M), 6, -1)
    signals = (elements[:, None, None] @ couplings)[:, :, 0]
    slopes = (signals[:, 1:] - signals[:, :1]) / _STEP_M
    tensors = _ELEMENT_SHARE * np.abs(elements).max(axis=1)[:, None, None] * couplings[:, 0]
    own = np.concatenate([_PLACE_M * slopes, tensors], axis=1) * remainder.fixed_shares[shown, None, None]
    shifts = slopes.sum(axis=0).reshape(shape) * window.pose_errors[1, :, :3].T[:, :, None]
    of_pass = window.passes == np.arange(window.passes[0], window.passes[-1] + 1)[:, None]
    return np.concatenate([own.reshape(shape), (of_pass[:, None, :, None] * shifts).reshape(shape)])


def unreached_errors(remainder: Remainder, track: Floats, size: float) -> Floats:
    """Of sources beyond the edge of the `track` so far, any of which may read about `size`."""
    window = remainder.window
    places = _shore(window.shots.positions[:, :2], track - window.origin[:2])
    if not places:
        return np.zeros((0, *window.known.shape))
    couplings = remainder.coils.couplings(window.shots, np.array([(z.real, z.imag, -_DEPTH_M) for z in places]))
    even = couplings[:, :3].sum(axis=1, keepdims=True)
    errors = np.concatenate([even, _UNEVEN_SHARE * couplings], axis=1)
    errors *= size / np.abs(even).max(axis=(1, 2, 3), keepdims=True)
    return errors.reshape(-1, *window.known.shape)


def _shore(shots: Floats, track: Floats) -> list[complex]:
    lowest, highest = shots.min(axis=0) - SHORE_SEEN_M, shots.max(axis=0) + SHORE_SEEN_M
    grid = np.stack(np.meshgrid(*map(np.arange, lowest, highest, (_PITCH_M, _PITCH_M))), axis=-1).reshape(-1, 2)
    from_shots = _least_m(grid, shots)
    order = np.argsort(from_shots, kind="stable")
    grid = grid[order[(from_shots[order] >= _SHORE_M[0]) & (from_shots[order] <= SHORE_SEEN_M)]]
    from_track = _least_m(grid, track)
    chosen: list[complex] = []
    for east, north in grid[(from_track >= _SHORE_M[0]) & (from_track <= _SHORE_M[1])].tolist():
        if all(abs(complex(east, north) - other) >= _APART_M for other in chosen):
            chosen.append(complex(east, north))
    return chosen


def _least_m(places: Floats, others: Floats) -> Floats:
    squares = (np.square(others).sum(axis=1) - 2 * places @ others.T).min(axis=1) + np.square(places).sum(axis=1)
    return np.asarray(np.sqrt(np.maximum(squares, 0)))
