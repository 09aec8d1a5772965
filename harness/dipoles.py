"""Random layouts of sensors around a simulated source, and how well the fits recover it."""

from collections.abc import Callable

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.bench import tracking
from rtdaq.tracking.fits import fit_dipole, fit_transmitter
from rtdaq.tracking.models.fields import Source
from rtdaq.tracking.observations import Observations

Random = np.random.Generator
# Sensors with no values yet, where the source is, and the height that it is known to be below.
Layout = tuple[Observations, Floats, float | None]

CROSS = np.array([[0, 0.25, 0], [0.25, 0, 0], [0, -0.25, 0], [-0.25, 0, 0]])


def direction(random: Random) -> Floats:
    vector = random.normal(size=3)
    return vector / np.linalg.norm(vector)


def _heads(positions: Floats) -> Observations:
    return Observations.of_vectors(positions, np.zeros_like(positions))


def _outside(random: Random, nearest: float, farthest: float) -> Floats:
    return np.asarray(direction(random) * nearest * (farthest / nearest) ** random.random())


def _buried(random: Random) -> Floats:
    return random.uniform([-1.5, -1.5, -2.2], [1.5, 1.5, -0.67])


def tripod(random: Random) -> Layout:
    return _heads(tracking.TRIPOD), _outside(random, 0.6, 50), None


def planar_cross(random: Random) -> Layout:
    return _heads(CROSS), _outside(random, 0.35, 10), None


def cross_in_unknown_field(random: Random) -> Layout:
    sensors = _heads(CROSS)
    sensors.positions = sensors.positions * np.tile([0.88, 0.76, 1.0], 4)[:, None]
    sensors.background = sensors.directions
    return sensors, _buried(random), -0.67


def planar_grid(random: Random) -> Layout:
    grid = np.array([[x, y, 0.0] for x in range(4) for y in range(4)])
    return _heads(grid), random.uniform([-2, -2, 0.3], [5, 5, 6]) * [1, 1, random.choice([-1, 1])], None


def scattered_axes(random: Random) -> Layout:
    """Single-axis sensors, with the source among them or outside."""
    count = int(random.integers(12, 30))
    positions = random.uniform(-1, 1, (count, 3))
    while np.linalg.norm(positions - (source := _outside(random, 0.2, 20)), axis=1).min() < 0.25:
        pass
    return Observations(positions, np.array([direction(random) for _ in range(count)]), np.zeros(count)), source, None


def total_field_lines(random: Random) -> Layout:
    positions = np.array([[x, y, 0.0] for x in np.arange(-3, 4) * 0.5 for y in np.arange(-30, 31) * 0.1])
    count = len(positions)
    sensors = Observations(positions, np.tile(direction(random), (count, 1)), np.zeros(count))
    sensors.background = np.ones((count, 1))
    return sensors, random.uniform([-1.5, -2, -2.5], [1.5, 2, -0.3]), -0.25


def moving_cross(random: Random) -> Layout:
    sensors = _heads(np.concatenate([CROSS + np.array([0, y, 0]) for y in np.arange(-20, 21) * 0.08]))
    sensors.background, sensors.groups = sensors.directions, np.arange(len(sensors.values)) // 12
    return sensors, _buried(random), -0.67


LAYOUTS = (tripod, planar_cross, cross_in_unknown_field, planar_grid, scattered_axes, total_field_lines, moving_cross)


def recovery_error(layout: Callable[[Random], Layout], random: Random) -> float:
    """Of one noiseless dipole, relative to its range, with the layout moved, and scaled by 0.003 to 30."""
    sensors, position, below = layout(random)
    scale = 10 ** random.uniform(-2.5, 1.5)
    origin = random.uniform(-100, 100, 3) * scale
    sensors.positions, position = sensors.positions * scale + origin, position * scale + origin
    source = Source(position, direction(random) * 10 ** random.uniform(-3, 3))
    sensors.values = source.readings(sensors.positions, sensors.directions)
    if sensors.background is not None:
        groups = np.zeros(len(sensors.values), np.int64) if sensors.groups is None else sensors.groups
        levels = random.normal(size=(groups.max() + 1, sensors.background.shape[1])) * 1e3 * sensors.values.std()
        sensors.values += (sensors.background * levels[groups]).sum(axis=1)
    fit = fit_dipole(sensors, below=None if below is None else below * scale + origin[2])
    if fit.source is None:
        return np.inf
    return float(np.linalg.norm(fit.source.position - position) / np.linalg.norm(position - origin))


def loop_recovery_error(random: Random, known: bool) -> float:
    """Of one noiseless 1 m loop in any attitude, 1.5 to 30 m from the tripod, relative to its range."""
    source = Source(_outside(random, 1.5, 30), 440 * direction(random), side_m=1, yaw_rad=random.uniform(-3, 3))
    sensors = Observations.of_vectors(tracking.TRIPOD, source.field(tracking.TRIPOD))
    fit = fit_transmitter(sensors, side_m=1, moment_am2=440 if known else None)
    if fit.source is None:
        return np.inf
    return float(np.linalg.norm(fit.source.position - source.position) / np.linalg.norm(source.position))


# Cart positions A, I, L, V and SS of the CSIRO trial (SERDP MM-1643, appendix A), from 2.9 to 9.7 m.
TRIAL = np.array(
    [[-0.02, 2.83, 0.39], [-3.97, -0.28, 0.44], [-6.92, -0.35, 0.47], [-6.92, -4.35, 0.36], [0, -9.7, 0.39]]
)


def noisy_loop_errors(position: Floats, random: Random, count: int, known: bool = True) -> tuple[Floats, Floats]:
    """Errors and stated covariances for an upright 1 m loop of 440 A·m², seen by the tripod with 0.65 nT of noise."""
    clean = Source(position, np.array([0, 0, 440.0]), side_m=1).field(tracking.TRIPOD)
    errors, covariances = [], []
    for _ in range(count):
        sensors = Observations.of_vectors(tracking.TRIPOD, clean + random.normal(0, 0.65, clean.shape))
        fit = fit_transmitter(sensors, side_m=1, moment_am2=440 if known else None, noise_nt=0.65)
        assert fit.source is not None
        errors.append(fit.source.position - position)
        covariances.append(fit.covariance)
    return np.array(errors), np.array(covariances)


def chi_squared(errors: Floats, covariances: Floats) -> Floats:
    return np.asarray((errors * np.linalg.solve(covariances, errors[..., None])[..., 0]).sum(axis=1))
