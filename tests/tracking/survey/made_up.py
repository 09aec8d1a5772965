"""Soundings that go straight to the engine, from physics that is not the engine's."""

from dataclasses import dataclass, replace
from functools import cache

import magpylib
import numpy as np

from rtdaq.instruments.alltem.channels import AXES
from rtdaq.instruments.alltem.gating import Gating
from rtdaq.instruments.alltem.geometry import cube
from rtdaq.instruments.alltem.profile import PROFILE
from rtdaq.tracking.classify.induced import Induced
from rtdaq.tracking.classify.library import Library
from rtdaq.tracking.classify.magnetized import UnderTotalField
from rtdaq.tracking.models.magnetic import TotalField
from rtdaq.tracking.survey.engine import Engine
from rtdaq.tracking.survey.policy import Policy
from rtdaq.tracking.survey.store import blank_soundings
from tests.instruments.alltem.buried import BALL, DISK, ROD, SCRAP, Item, turned
from tests.instruments.alltem.signals import RATE_HZ

GATING = Gating(PROFILE, RATE_HZ)
EARTH_NT = np.array([4_800.0, 25_000, -40_700])
_TURN_S = 4.0


@dataclass
class Viscous(Item):
    """Its time constants are spread evenly over seven decades. `static` is what follows the field at once."""

    def waveforms(self):
        modes = [Item(time_constants_s=(each,) * 3).waveforms() for each in np.geomspace(1e-6, 10, 57)]
        return np.mean(modes, axis=0) + self.static


@dataclass
class Dipole:
    x: float
    y: float
    depth: float
    moment: tuple = (0.02, 0.1, -0.2)


class Instrument:
    """Lines along y, there and back, with a pause and no soundings between them."""

    def track(self, lines, length_m, speed_m_per_s=0.9):
        along = np.arange(0, length_m, speed_m_per_s * self.interval_s)
        line, step = np.divmod(np.arange(len(lines) * len(along)), len(along))
        track = blank_soundings(len(line), *self.shape)
        track["sample"] = RATE_HZ * (np.arange(len(line)) * self.interval_s + line * _TURN_S)
        track["position"][:, 0], track["position"][:, 2] = np.array(lines)[line], self.height_m
        track["position"][:, 1] = along[np.where(line % 2, -1 - step, step)]
        track["rotation"], track["drive"] = turned(np.pi * line), np.arange(len(line)) % self.drives
        track["foot_m"], track["uncertainty_m"], track["noise"] = (0, 0, -self.height_m), 0.014, self.noise
        return track

    def read(self, track, items, seed=0, ground=0.0, gps_m=0.01):
        """With noise, a zero for each channel, and errors of position that are mostly shared by a line."""
        random, soundings = np.random.default_rng(seed), track.copy()
        zeros = random.normal(0, 20 * self.threshold, (self.drives, *self.shape))[track["drive"]]
        noise = random.normal(0, self.noise, track["values"].shape)
        soundings["values"] = sum(self.signal(track, item) for item in items) + ground + zeros + noise
        line = np.unique(track["position"][:, 0], return_inverse=True)[1]
        shared, own = random.normal(0, gps_m, (2, len(track), 3))
        soundings["position"] += shared[line] + own / 3
        return soundings

    def sizes(self, track, item):
        """Of the item's own anomaly at each sounding, in thresholds."""
        return np.nanmax(np.abs(self.signal(track, item)[:, 0]), axis=1) / self.threshold

    def with_peak(self, item, thresholds):
        """As a line straight over it would read it."""
        return self.scaled(item, thresholds / self.sizes(self.track([item.x], item.y + 2), item).max())


class Cube(Instrument):
    drives, shape, interval_s = 3, (len(GATING.weights), 7), 0.133
    height_m, width_m, threshold, noise = 0.7, 1.3, 5e-4, 4e-5

    def engine(self, **policy):
        policy = Policy("em", RATE_HZ, self.threshold, columns=self.shape[0], **{"capacity": 2000} | policy)
        return Engine(cube(PROFILE, RATE_HZ), policy, Induced(GATING.gates, Library([], GATING.gates)))

    def item(self, x, y, depth, random=None):
        if random is None:
            return Item(x, y, depth)
        return Item(x, y, depth, (ROD, DISK, BALL, SCRAP)[random.integers(4)], *random.uniform(0, (360, 90)))

    def scaled(self, item, factor):
        return replace(item, litres=tuple(factor * each for each in item.litres))

    def signal(self, track, item):
        values, columns = np.full(track["values"].shape, np.nan), item.waveforms() @ GATING.weights.T
        for drive, axis in enumerate(AXES):
            rows = track["drive"] == drive
            each = item.couplings(axis, track["position"][rows], track["rotation"][rows]) @ columns
            values[rows, :, : each.shape[1]] = each.mT
        return values

    def soil(self, track, thresholds, seed):
        """It reads this much on average, and varies by a third in patches from 1 m across."""
        random, (cells, footprints) = np.random.default_rng(seed), _footprints()
        angles, phases = random.uniform(0, 2 * np.pi, (2, 12))
        waves = 2 * np.pi / np.geomspace(2, 12, 12) * np.array([np.cos(angles), np.sin(angles)])
        places = track["position"][:, None, :2] + cells @ track["rotation"][:, :2, :2].mT
        patches = np.exp(0.35 * np.sin(places @ waves + phases).sum(axis=-1) / 6**0.5)
        read = np.einsum("sp,spc->sc", patches, footprints[track["drive"]])
        columns = GATING.weights @ Viscous(static=6.0).waveforms()[0]
        return (
            thresholds
            * self.threshold
            / np.abs(read).max(axis=1)[2::3].mean()
            * (columns[:, None] / abs(columns[0]) * read[:, None])
        )


@cache
def _footprints():
    """Columns of soil around the cube, and what each adds (drive × column × channel)."""
    cells = np.reshape(np.meshgrid(*[np.linspace(-1.8, 1.8, 25)] * 2), (2, -1)).T
    positions, level = np.column_stack([-cells, np.full(len(cells), Cube.height_m)]), turned(np.zeros(len(cells)))
    footprints = np.zeros((3, len(cells), 7))
    for drive, axis in enumerate(AXES):
        for depth, thickness in ((0.04, 0.08), (0.16, 0.16), (0.4, 0.32), (0.88, 0.64)):
            each = Item(0, 0, depth, (thickness,) * 3).couplings(axis, positions, level).sum(axis=-1)
            footprints[drive, :, : each.shape[1]] += each
    return cells, footprints


class Magnetometer(Instrument):
    drives, shape, interval_s = 1, (1, 1), 0.1
    height_m, width_m, threshold, noise = 0.3, 1.4, 10.0, 0.3

    def engine(self, **policy):
        model = TotalField(1)
        model.strength_nt = float(np.linalg.norm(EARTH_NT))
        model.direction = EARTH_NT / model.strength_nt
        policy = Policy("mag", RATE_HZ, self.threshold, "staff", drifts=True, **{"capacity": 2000} | policy)
        return Engine(model, policy, UnderTotalField("mag", model, abreast=False))

    def item(self, x, y, depth, random=None):
        return Dipole(x, y, depth) if random is None else Dipole(x, y, depth, random.normal((0, 0.1, -0.2), 0.1))

    def scaled(self, item, factor):
        return replace(item, moment=tuple(factor * each for each in item.moment))

    def signal(self, track, item):
        dipole = magpylib.misc.Dipole(position=(item.x, item.y, -item.depth), moment=item.moment)
        total_nt = np.linalg.norm(EARTH_NT + 1e9 * dipole.getB(track["position"]), axis=1)
        return (total_nt - np.linalg.norm(EARTH_NT))[:, None, None]
