"""Simple items under a cube, worked out from the published geometry with none of the daemon's code."""

from dataclasses import dataclass, field, replace

import numpy as np

from rtdaq.instruments.alltem.axis import Reading
from rtdaq.instruments.alltem.chain import Chain
from rtdaq.instruments.alltem.channels import AXES, COMBINATIONS
from rtdaq.instruments.alltem.dig_list import DigList
from rtdaq.instruments.alltem.mending import Mending
from rtdaq.timing.poses import Poses
from tests.instruments.alltem.signals import PERIOD, RATE_HZ, SLOT, armed, profile
from tests.tracking.survey.streams import live_targets

ORIGIN = np.array([500_000.0, 4_000_000.0, 0.0])
VOLTS_PER_M3 = 4e-7 * np.pi * 63 * 32 * RATE_HZ / PERIOD
TIMES_S = np.arange(PERIOD // 2) / RATE_HZ
ROD, DISK, BALL, SCRAP = (2.0, 0.4, 0.35), (0.15, 1.0, 1.0), (0.8, 0.8, 0.8), (1.5, 0.7, 0.2)

_SQUARE = np.array([[1, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0], [1, 1, 0]]) / 2


def square(centre, normal, side):
    return np.array(centre) + side * np.roll(_SQUARE, normal + 1, axis=1)


def receiver(name, axis):
    """Each loop's corners, and its signed gain × turns."""
    if name == "M":
        return [(square((0, 0, s * 0.513), 2, 0.942), s * 220.7 * 50) for s in (1, -1)]
    if name in "EFGH":
        x, y = {"E": (1, 1), "F": (-1, 1), "G": (-1, -1), "H": (1, -1)}[name]
        return [(square(s * np.array([x / 4, y / 4, 0.5]), 2, 0.285), s * 40020) for s in (1, -1)]
    normal = "XY".index(name[0])
    out, up = 0.523 * np.eye(3)[normal], np.array([0, 0, 0.292])
    places = [(out - up, 1), (-out - up, -1)]
    if axis == "Z":
        places = [(out - up, 1), (-out - up, 1), (out + up, -1), (-out + up, -1)]
    return [(square(centre, normal, 0.285), sign * 40020) for centre, sign in places]


def wire_field(corners, points):
    """H of one ampere, by the angles under which each wire's ends are seen."""
    starts, ends = corners[:-1] - points[:, None], corners[1:] - points[:, None]
    along = np.diff(corners, axis=0) / np.linalg.norm(corners[1] - corners[0])
    cosines = [(arm * along).sum(-1) / np.linalg.norm(arm, axis=-1) for arm in (starts, ends)]
    around = np.cross(starts, along)
    return (around * ((cosines[1] - cosines[0]) / (around**2).sum(-1))[..., None]).sum(1) / (4 * np.pi)


def turned(heading_rad, pitch_rad=0.0):
    (sh, ch), (sp, cp) = ((np.sin(angle), np.cos(angle)) for angle in np.broadcast_arrays(heading_rad, pitch_rad))
    rows = [[ch, sh * cp, -sh * sp], [-sh, ch * cp, -ch * sp], [0 * sh, sp, cp]]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


@dataclass
class Item:
    """One decay for each principal axis. The first axis has the azimuth and the dip."""

    x: float = 0.1
    y: float = 4.0
    depth: float = 0.35
    litres: tuple = ROD
    azimuth_deg: float = 40.0
    dip_deg: float = 25.0
    time_constants_s: tuple = (2e-3, 1e-3, 1e-3)
    static: float = 1.0  # As a share of the decay's amplitude.

    @property
    def axes(self):
        return turned(np.radians(self.azimuth_deg), -np.radians(self.dip_deg))[:, [1, 0, 2]]

    def couplings(self, axis, positions, rotations):
        """Burst × receiver × principal axis: volts for a moment that changes as the amplitude times the field does."""
        points = np.einsum("ni,nij->nj", np.array([self.x, self.y, -self.depth]) - positions, rotations)
        axes = rotations.mT @ self.axes
        sent = wire_field(square((0, 0, 0), AXES.index(axis), 1.0), points)[:, None] @ axes
        coils = [receiver(name, axis) for name in COMBINATIONS[axis].values()]
        sensed = np.stack([sum(gain * wire_field(loop, points) for loop, gain in coil) for coil in coils], axis=1)
        return VOLTS_PER_M3 * (sensed @ axes) * sent * np.array(self.litres) / 1000

    def waveforms(self):
        rates = 1 / np.array(self.time_constants_s)[:, None]
        return self.static - 2 * np.exp(-TIMES_S * rates) / (1 + np.exp(-PERIOD / 2 / RATE_HZ * rates))


@dataclass
class Drive:
    """Lines along y, there and back, with a pause and no readings between them."""

    items: list = field(default_factory=lambda: [Item()])
    lines: tuple = (0.0,)
    start_m: float = 0.0
    end_m: float = 6.5
    speed_m_per_s: float = 0.5
    noise_v: float = 1.2e-4
    gps_m: float = 0.0  # Along each axis: so much is shared by a line, and a third of it is each reading's own.
    rocking_deg: float = 0.0  # Which the daemon is not told of.
    slope_deg: float = 0.0  # Rising with y, through the first item's place.
    seed: int = 0

    def bursts(self):
        """Each as (reading, sample, poses)."""
        random, found, slot = np.random.default_rng(self.seed), [], 0
        step_m = self.speed_m_per_s * SLOT / RATE_HZ
        for number, x in enumerate(self.lines):
            ys = np.arange(self.start_m, self.end_m, step_m)[:: -1 if number % 2 else 1]
            slots = slot + np.arange(len(ys))
            forward, slope = (-1) ** number, np.radians(self.slope_deg)
            stated = turned(np.full(len(ys), np.pi * number), forward * slope)
            stated[:, 2, 0] = 1e-12 * self.slope_deg  # On a slope the roll is measured too.
            rotations = turned(np.pi * number, forward * slope + np.radians(self.rocking_deg) * np.sin(2.43 * slots))
            ground = np.column_stack([np.full(len(ys), x), ys, np.tan(slope) * (ys - 4)])
            positions = ground + 0.7 * rotations[:, :, 2]
            errors = self.gps_m * (random.normal(size=3) + random.normal(size=(len(ys), 3)) / 3)
            reported = ORIGIN + ground + 1.7 * rotations[:, :, 2] - stated[:, :, 2] + errors
            volts = [None] * len(ys)
            for drive, axis in enumerate(AXES):
                rows = np.flatnonzero(slots % 3 == drive)
                waves = random.normal(0, self.noise_v * 2.5, (len(rows), len(COMBINATIONS[axis]), len(TIMES_S)))
                for item in self.items:
                    for part in (-1 / 3, 0, 1 / 3):  # The cube moves during a burst.
                        moved = positions[rows] + (0, part * 0.75 * step_m, 0)
                        waves += item.couplings(axis, moved, rotations[rows]) @ item.waveforms() / 3
                for row, wave in zip(rows, waves, strict=True):
                    volts[row] = wave
            for row, each in enumerate(slots.tolist()):
                uncertainty = np.array([max(self.gps_m, 0.014)])
                poses = Poses([None], reported[row : row + 1], stated[row : row + 1], uncertainty, [()])
                found.append((self._reading(AXES[each % 3], volts[row]), each * SLOT, poses))
            slot = slots[-1] + 31
        return with_background(found)

    def _reading(self, axis, volts):
        none, noise = np.zeros(len(volts)), np.full(len(volts), 1.4 * self.noise_v)
        return Reading(
            axis, tuple(COMBINATIONS[axis]), volts, volts, 1 / RATE_HZ, none, none, none, noise, 8.0, (), (), ()
        )


def with_background(bursts):
    backgrounds = {axis: np.mean([each[0].whole for each in bursts[n:12:3]], axis=0) for n, axis in enumerate(AXES)}
    early = [(replace(each, flags=("no_background", "taking_background")), *rest) for each, *rest in bursts[:12]]
    return early + [(replace(each, volts=each.whole - backgrounds[each.axis]), *rest) for each, *rest in bursts[12:]]


class Dig:
    """What the dig list makes of some bursts. Targets have `x` and `y` in the items' frame."""

    def __init__(self, bursts, **table):
        settings = profile(**table)
        mending = Mending(Chain(settings, armed().channels, RATE_HZ), 0.0, 0.0)
        dig_list = DigList(settings, RATE_HZ, mending.mend)
        results = [result for reading, *rest in bursts for result in dig_list.add(mending.read(reading), *rest)]
        results += dig_list.engine.finish()
        self.events = [each.fields for each in results if each.topic == "event" and each.fields["level"] != "info"]
        self.messages = [
            {
                **each.fields,
                "flags": each.flags,
                "sample": each.sample,
                "x": each.fields["easting"] - ORIGIN[0],
                "y": each.fields["northing"] - ORIGIN[1],
            }
            for each in results
            if each.topic == "target"
        ]
        latest = {each["id"]: each for each in self.messages}
        self.targets = sorted((latest[each] for each in live_targets(results)), key=lambda target: target["y"])


def error_m(target, item):
    return np.linalg.norm([target["x"] - item.x, target["y"] - item.y, target["depth"] - item.depth])
