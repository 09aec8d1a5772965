"""A line of readings made with magpylib from the published description alone, and the stage run over it."""

import magpylib
import numpy as np

from rtdaq.config import load_config
from rtdaq.events import Armed, Block, Channel, Gap
from rtdaq.instruments.stage import Readings
from rtdaq.instruments.tmgs.layout import BINS, ERRORS
from rtdaq.timing.poses import Poses
from tests.dsp.fluxgates import EARTH_NT, LAGS, repeating, to_volts
from tests.tracking.survey.streams import live_targets

ORIGIN = np.array([500_000.0, 3_600_000.0, 120.0])
VOLTS_PER_COUNT = 10 / 2**23
_FORWARD, _RIGHT, _DOWN = np.array([(0, 1, 0), (1, 0, 0), (0, 0, -1)])
_HEADS = ((_FORWARD, _RIGHT), (_RIGHT, -_FORWARD), (-_FORWARD, -_RIGHT), (-_RIGHT, _FORWARD))
_PLACES = np.array([radius * x for x, _ in _HEADS for radius in (0.22, 0.19, 0.25)])
_AXES = np.array([axis for x, y in _HEADS for axis in (x, y, _DOWN)])


def dipole(x, y, depth, moment):
    return magpylib.misc.Dipole(position=(x, y, -depth), moment=moment)


def line_counts(sources, seconds, speed=1.0):
    """Northwards along x = 0 from y = 0."""
    times = np.arange(round(1000 * seconds)) / 1000
    field = np.random.default_rng(0).normal(_AXES @ EARTH_NT, 0.25, (len(times), 12))
    knots = np.arange(0, seconds + 0.01, 0.01)
    for source in sources:
        points = np.outer(speed * knots, _FORWARD)[:, None] + _PLACES + (0, 0, 0.67)
        field += np.transpose([np.interp(times, knots, row) for row in 1e9 * np.sum(source.getB(points) * _AXES, -1).T])
    return np.rint(to_volts(field, repeating(0.8**LAGS)) / VOLTS_PER_COUNT).astype(np.int32)


def armed(names=(*BINS, *ERRORS)):
    return Armed(0, "tmgs", 0, 1000.0, tuple(Channel(n, (0.0, VOLTS_PER_COUNT), (-(2**23), 2**23 - 1)) for n in names))


def blocks(counts, size=100, first=0):
    return [Block(0, "tmgs", first + at, counts[:, at : at + size].copy()) for at in range(0, counts.shape[1], size)]


def run_stage(events, speed=1.0, settings=(), placed=True):
    """The results, and the stage. `placed` may be a function of the sample."""
    stage = load_config(profiles=["tmgs"], overrides=settings).instruments["tmgs"].stage()
    results = []
    for event in [*events, Gap(0, "tmgs", 0, 0, "end")]:
        for output in stage.measure(event):
            if isinstance(output, Readings):
                count = len(output.samples)
                unknown = 0 if (placed(output.samples[0]) if callable(placed) else placed) else np.nan
                position = ORIGIN + np.outer(speed * output.samples / 1000, _FORWARD) + (0, 0, 0.67) + unknown
                rotation = np.tile(np.eye(3), (count, 1, 1)) + unknown
                poses = Poses([None] * count, position, rotation, np.full(count, 0.01 + unknown), [()] * count)
                results += stage.interpret(output, poses)
            else:
                results.append(output)
    return [*results, *stage.finish()], stage


def of(topic, results):
    return [result for result in results if result.topic == topic]


def targets(results):
    """The final dig list as rows of x, y and depth, from south to north."""
    kept = [result.fields for result in live_targets(results).values()]
    rows = [(each["easting"] - ORIGIN[0], each["northing"] - ORIGIN[1], each["depth"]) for each in kept]
    return np.array(sorted(rows, key=lambda row: row[1])).reshape(-1, 3)
