"""The soundings around a place, from every line so far, as a fit takes them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtdaq.arrays import Floats, Integers, Mask, Records
from rtdaq.tracking.models.forward import Model, Soundings, pose_rows
from rtdaq.tracking.survey.policy import Policy
from rtdaq.tracking.survey.store import SoundingStore
from rtdaq.tracking.survey.surface import Ground, Surface

_USUAL_DEPTH_M = 0.3
_MOST_SOUNDINGS = 260
_SURFACE_SOUNDINGS = 64
_SURFACE_WIDTHS = 2.0
_NEW_PASS_S = 1.0


class Disc(NamedTuple):
    place: Floats
    radius_m: float


@dataclass(frozen=True, slots=True)
class Window:
    """Places count from `origin`. The soundings are in order of time, and lie on the surface."""

    origin: Floats
    width_m: float
    records: Records
    soundings: Soundings
    surface: Surface
    heights_m: Floats  # Above the ground.
    passes: Integers
    groups: Mask  # Group × sounding. In a group each channel has one zero.
    known: Mask  # Sounding × channel.
    values: Floats  # Column × sounding × channel; 0 where unknown.

    def distances_m(self, place: Floats) -> Floats:
        return np.asarray(np.hypot(*(self.soundings.positions[:, :2] - place[:2]).T))

    def levelled(self, values: Floats, spikes: Mask | None = None) -> Floats:
        """Of (..., sounding, channel): less each channel's mean in each group, but for spikes; 0 where unknown."""
        member, used = self.groups.astype(float), self.known if spikes is None else self.known & ~spikes[:, None]
        means = member @ (values * used) / np.maximum(member @ used, 1)
        return np.asarray((values - member.T @ means) * self.known)

    def local(self, positions: Floats) -> Floats:
        """From eastings, northings and heights above the ground."""
        places = positions - self.origin
        places[:, 2] += self.surface.at(places)[0]
        return places

    def on_map(self, places: Floats) -> Floats:
        """The inverse of `local`."""
        positions = places + self.origin
        positions[:, 2] -= self.surface.at(places)[0]
        return positions


class Windows:
    def __init__(self, model: Model, policy: Policy, store: SoundingStore) -> None:
        self._model, self._policy, self._store = model, policy, store
        self._ground = Ground()

    def width_m(self, height_m: float, depth_m: float = _USUAL_DEPTH_M) -> float:
        return self._model.width_m(max(height_m, 0.0) + min(max(depth_m, _USUAL_DEPTH_M), 4 * _USUAL_DEPTH_M))

    def around(self, discs: Sequence[Disc], width_m: float, *, learn: bool = False) -> Window | None:
        """Within any of these discs. None if there is too little for a fit."""
        policy, origin = self._policy, np.array([*discs[0][0][:2], 0.0])
        centres, radii_m = np.array([place[:2] for place, _ in discs]) - origin[:2], np.array([r for _, r in discs])
        reach_m = max(float((np.hypot(*centres.T) + radii_m).max()), _SURFACE_WIDTHS * width_m)
        wanted = math.ceil(policy.fewest_readings / self._model.channels)
        for widest_m in (reach_m, 3 * reach_m):
            slots, offsets = self._store.around(origin, widest_m)
            shares = (np.linalg.norm(offsets[:, None] - centres, axis=2) / radii_m).min(axis=1)
            if len(slots) >= wanted:
                break
        widening = min(max(float(np.sort(shares)[:wanted].max(initial=1.0)), 1.0), 3.0)
        inside = slots[shares <= widening]
        most = min(policy.most_readings // self._model.channels, _MOST_SOUNDINGS)
        records = self._store.take(inside[_evenly(len(inside), most)])
        known = np.isfinite(records["values"]).all(axis=1)
        if known.sum() < 2 * (3 + self._model.amounts):
            return None
        wide = self._store.take(slots[_evenly(len(slots), _SURFACE_SOUNDINGS)])
        tilts, diameter_m = policy.carriage == "wheels", 2.4 * _SURFACE_WIDTHS * width_m
        surface = self._ground.surface(wide, self._passes(wide), origin, diameter_m, tilts=tilts, learn=learn)
        soundings, heights_m = self._on_surface(records, origin, surface)
        values = np.where(known[:, None], records["values"], 0.0).transpose(1, 0, 2)
        passes = self._passes(records)
        zeros = (passes if policy.drifts else records["epoch"]) * self._model.drives + soundings.drives
        groups = zeros == np.unique(zeros)[:, None]
        return Window(origin, widening * width_m, records, soundings, surface, heights_m, passes, groups, known, values)

    def _passes(self, records: Records) -> Integers:
        steps = np.diff(records["sample"], prepend=records["sample"][0])
        usual = np.sort(steps[steps > 0])
        pause = max(_NEW_PASS_S * self._policy.rate_hz, 3 * usual[len(usual) // 2] if len(usual) else 0)
        return np.cumsum(np.abs(steps) > pause)

    def _on_surface(self, records: Records, origin: Floats, surface: Surface) -> tuple[Soundings, Floats]:
        """Wheels follow the ground better than a receiver does. A cart with no tilt sensor leans as the ground does."""
        positions, rotations, sweeps = records["position"] - origin, records["rotation"], records["sweep"].copy()
        feet, antennas = (records[key][:, :, None] for key in ("foot_m", "antenna_m"))
        if self._policy.carriage == "wheels":
            level = rotations
            rises = (surface.at(positions)[1][:, None] @ level[:, :2, :2])[:, 0] * (level[:, 2, :2] == 0)
            rotations = level @ _leaning(rises)
            positions += ((level - rotations) @ antennas)[..., 0]
        to_feet = (rotations @ feet)[..., 0]
        following_m = surface.at(positions + to_feet)[0] - to_feet[:, 2]
        flying = self._policy.carriage == "air"
        positions[:, 2] = np.where(np.isfinite(positions[:, 2]) & flying, positions[:, 2], following_m)
        return Soundings(records["drive"].copy(), pose_rows(positions, rotations, sweeps)), -feet[:, 2, 0]


def _leaning(rises: Floats) -> Floats:
    """The rotations by which the x and y axes come to rise by these slopes."""
    x, y = rises.T
    cross = np.zeros((len(x), 3, 3))
    cross[:, 2, 0], cross[:, 2, 1], cross[:, 0, 2], cross[:, 1, 2] = x, y, -x, -y
    root = np.sqrt(1 + x * x + y * y)[:, None, None]
    return np.asarray(np.eye(3) + cross / root + cross @ cross / (root * (1 + root)))


def _evenly(count: int, most: int) -> Integers:
    """Steps of the golden ratio, since even ones could fall in step with the drives and keep only one of them."""
    return np.flatnonzero(np.arange(count) * 0.6180339887498949 % 1 * count < most)
