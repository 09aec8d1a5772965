"""An induction survey's shots, kept by place, and the part of them that lies around one spot."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rtdaq.arrays import Floats, Integers
from rtdaq.tracking.models.induction import Coils, Shots
from rtdaq.tracking.polarizability import evenly
from rtdaq.tracking.survey.store import ReadingStore

MOST_SHOTS = 120

_CAPACITY = 40_000  # About 2.5 km of driving.
_SPACING_M = 0.05  # Between the shots that are kept of one drive.
_NEW_PASS_S = 1.5
# Less movement than this during a shot changes no reading by 0.3%, and would double the work.
_LEAST_SWEEP_M = 0.03
# A fix's error is mostly slow, so a pass shares it. What changes from shot to shot is mostly the cart's rocking.
_OWN_SHARE = 0.4
_MOST_OWN_M = 0.02
_MOST_SHARED_M = 0.1  # Beyond this, a reading is nothing like linear in the error.
_GROUND_M = (0.002, 0.007)  # Its roughness: from shot to shot, and from pass to pass.
_TILT_RAD = (0.004, 0.004)
_HEADING_RAD = (0.01, 0.015)
_SCALARS = 6
_PAIRED_M = 0.3
_PAIRED_RAD = 0.05


@dataclass(frozen=True, slots=True)
class Shot:
    """One drive's readings. `values` is column × channel, with NaN where a channel is missing or has clipped."""

    sample: int
    time_s: float  # From any origin.
    drive: int
    pose: Floats  # A row from `pose_rows`. Its height is ignored.
    uncertainty_m: float
    heading_error_rad: float  # Beyond what is usual, as in a turn.
    values: Floats
    noise: float  # Of the first column.
    era: int = 0  # Shots whose zero is not yet known for sure share a number above 0.
    clipped: bool = False


@dataclass(frozen=True, slots=True)
class Window:
    """Positions count from `origin`, on the ground."""

    origin: Floats
    shots: Shots
    values: Floats  # Column × shot × channel; 0 where unknown.
    known: Floats  # Shot × channel: 1 or 0.
    noise: Floats
    passes: Integers
    uncertainty_m: Floats
    pose_errors: Floats
    zero_known: bool
    clipped: bool

    def distances_m(self, position: Floats) -> Floats:
        distances: Floats = np.hypot(*(self.shots.positions[:, :2] - position[:2]).T)
        return distances


class ShotStore:
    def __init__(self, coils: Coils, columns: int, height_m: float, zero_of: Callable[[int], Floats | None]) -> None:
        """`zero_of` gives what is still to be subtracted from an era's values: drive × column × channel."""
        self._shape, self._height_m, self._zero_of = (columns, coils.channels), height_m, zero_of
        self._store = ReadingStore(1 + _SCALARS + 12 + columns * coils.channels, spacing_m=0.0, capacity=_CAPACITY)
        self._last = [(math.inf, math.inf)] * coils.drives
        self.unsure_eras: set[int] = set()

    def add(self, shot: Shot) -> bool:
        """False if it was passed over, since the cart has hardly moved."""
        east, north = shot.pose[:2].tolist()
        if math.dist((east, north), self._last[shot.drive]) < _SPACING_M:
            return False
        self._last[shot.drive] = east, north
        scalars = shot.drive, shot.time_s, shot.uncertainty_m, shot.heading_error_rad, shot.noise, shot.era
        row = np.concatenate([(*scalars, shot.clipped), shot.pose[3:], shot.values.ravel()])
        self._store.add(np.array([shot.sample]), np.array([[east, north, 0.0]]), row[None])
        return True

    def track(self, centre: Floats, radius_m: float) -> Floats:
        """Eastings and northings along every pass so far, about as far apart as one drive's shots."""
        return self._store.places(centre, radius_m)[:: len(self._last)]

    def around(self, centre: Floats, radius_m: float) -> Window | None:
        """From every pass so far, thinned evenly to what a fit can afford."""
        positions, rows = self._store.around(centre, radius_m)
        if not len(rows):
            return None
        passes = np.cumsum(np.abs(np.diff(rows[:, 1], prepend=rows[0, 1])) > _NEW_PASS_S).astype(np.int64)
        if len(rows) > 1.5 * MOST_SHOTS:
            positions, rows, passes = _paired(positions, rows, passes)
        chosen = evenly(rows[:, 0].astype(np.int64), MOST_SHOTS)
        origin, rows = np.array([centre[0], centre[1], 0.0]), rows[chosen]
        drives, eras = rows[:, 0].astype(np.int64), rows[:, 5].astype(np.int64)
        uncertainty_m, heading_rad, noise, clipped = rows[:, (2, 3, 4, 6)].T
        poses = np.concatenate([positions[chosen] - origin, rows[:, 7:19]], axis=1)
        # The wheels follow the ground better than a receiver does. It slopes as the cart does on average.
        up = poses[:, (5, 8, 11)].mean(axis=0)
        poses[:, 2] = (self._height_m - poses[:, :2] @ up[:2]) / up[2] if up[2] > 0.5 else self._height_m
        if np.abs(poses[:, 12:]).max() < _LEAST_SWEEP_M:
            poses[:, 12:] = 0

        values = rows[:, 19:].reshape(-1, *self._shape)
        present = set(eras.tolist()) - {0}
        for era in present:
            zero, of_era = self._zero_of(era), eras == era
            values[of_era] -= 0.0 if zero is None else zero[drives[of_era]]
        known = np.asarray(np.isfinite(values).all(axis=1))
        values = np.ascontiguousarray(np.where(known[:, None], values, 0.0).transpose(1, 0, 2))

        errors = np.empty((2, len(rows), 6))
        errors[0, :, :2] = np.minimum(_OWN_SHARE * uncertainty_m, _MOST_OWN_M)[:, None]
        errors[1, :, :2] = np.minimum(uncertainty_m, _MOST_SHARED_M)[:, None]
        errors[:, :, 2:] = np.array([_GROUND_M, _TILT_RAD, _TILT_RAD, _HEADING_RAD]).T[:, None]
        errors[0, :, 5] += heading_rad
        return Window(
            origin,
            Shots(drives, poses),
            values,
            known.astype(float),
            noise,
            passes[chosen],
            uncertainty_m,
            errors,
            present.isdisjoint(self.unsure_eras),
            bool(clipped.any()),
        )


def _paired(positions: Floats, rows: Floats, passes: Integers) -> tuple[Floats, Floats, Integers]:
    """Joins successive shots of a drive into one with a longer sweep, so that thinning costs a faint item less."""
    order = np.argsort(rows[:, 0], kind="stable")
    first, second = order[:-1:2], order[1::2]
    steps = positions[second] - positions[first]
    lengths_m = np.linalg.norm(steps, axis=1)
    alike = (
        (rows[first][:, (0, 5)] == rows[second][:, (0, 5)]).all(axis=1)
        & (passes[first] == passes[second])
        & (lengths_m < _PAIRED_M)
        & (np.abs(rows[first, 7:16] - rows[second, 7:16]).max(axis=1) < _PAIRED_RAD)
    )
    first, second, steps, lengths_m = first[alike], second[alike], steps[alike], lengths_m[alike]
    positions, rows = positions.copy(), rows.copy()
    positions[first] += steps / 2
    rows[first] = (rows[first] + rows[second]) / 2
    rows[first, 4] /= math.sqrt(2)
    # One even sweep that is as widely spread as the two.
    rows[first, 16:19] = steps * np.sqrt(3 + np.square(rows[first, 16:19]).sum(axis=1) / lengths_m**2)[:, None]
    return np.delete(positions, second, axis=0), np.delete(rows, second, axis=0), np.delete(passes, second)
