"""Finding a transmitter with no start, and the sensors that spoil a fit."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking.beacon.coil_starts import cube_starts, loop_starts, searched_starts
from rtdaq.tracking.beacon.coils import MOMENT, POSITION, TILT, CoilFit, CoilReadings

SENSORS_PER_STATION = 12
FEWEST_SENSORS = 8

_RIVAL_CHI2 = 25.0
_USUAL_TILT = 0.15  # Of a Gibbs vector: 17°. It only ranks the solutions, and moves none.
_DOUBTFUL_MISFIT, _DOUBTFUL_CHI2 = 0.03, 10.0


@dataclass(frozen=True, slots=True)
class Found:
    fit: CoilFit
    sign: float  # What the readings were multiplied by,
    shift: int = 0  # and what was added to their coils' numbers.
    ambiguous: bool = False


def doubtful(misfit: float, chi2: float, freedom: int) -> bool:
    """Whether a fit is worse than noise and a rough calibration explain."""
    return misfit > _DOUBTFUL_MISFIT and chi2 > _DOUBTFUL_CHI2 * max(freedom, 1)


def labelled(readings: CoilReadings, sign: float, shift: int) -> CoilReadings:
    return replace(readings, values=sign * readings.values, coils=(readings.coils + shift) % len(readings.corners))


def search(readings: CoilReadings, mean: Floats, sigmas: Floats) -> Found | None:
    """The readings' sign is open, and so is which belong to the first coil. The prior is `CoilReadings.fit`'s."""
    stations = readings.sensors // SENSORS_PER_STATION
    station = readings.take(stations == np.bincount(stations, readings.values**2).argmax())
    moment_am2 = math.exp(mean[MOMENT])
    if len(readings.corners) > 1:
        if (starts := cube_starts(station, moment_am2)) is None:
            return None
        shift, sign, carts = starts
        readings = labelled(readings, sign, shift)
        return _best(Found(readings.fit(cart, mean, sigmas), sign, shift) for cart in carts)

    def descend(cart: Floats, sign: float) -> Found:
        return Found(labelled(readings, sign, 0).fit(cart, mean, sigmas), sign)

    tries = [descend(*start) for start in loop_starts(station, moment_am2)]
    if all(doubtful(each.fit.misfit, each.fit.cost, each.fit.freedom) for each in tries):
        tries += [descend(*start) for start in searched_starts(readings)]
    return _best(tries)


def without_fault(readings: CoilReadings, found: Found, mean: Floats, sigmas: Floats) -> tuple[Found, list[int]]:
    """The search without the one sensor or the one head, if any, whose absence mends a doubtful fit; and those."""
    sensors = np.unique(readings.sensors)
    # A sensor that reads nothing is the likeliest fault, and each try is a whole search.
    weakest = sensors[np.argsort(np.bincount(readings.sensors, readings.values**2)[sensors], kind="stable")]
    heads = dict.fromkeys((weakest // 3).tolist())
    groups = [[sensor] for sensor in weakest[:SENSORS_PER_STATION].tolist()]
    groups += [list(range(3 * head, 3 * head + 3)) for head in list(heads)[:4]]
    for group in groups:
        rest = readings.take(~np.isin(readings.sensors, group))
        if len(np.unique(rest.sensors)) >= FEWEST_SENSORS and (other := search(rest, mean, sigmas)):
            fit = other.fit
            if fit.cost < found.fit.cost / 30 and not doubtful(3 * fit.misfit, 3 * fit.cost, fit.freedom):
                return other, group
    return found, []


def _best(tries: Iterable[Found]) -> Found | None:
    ranked = sorted((each for each in tries if each.fit.covariance is not None), key=_rank)
    if not ranked:
        return None
    best = ranked[0].fit
    assert best.covariance is not None
    for other in ranked[1:]:
        apart = other.fit.cart[POSITION] - best.cart[POSITION]
        close = _rank(other) - _rank(ranked[0]) < _RIVAL_CHI2 * max(best.cost / max(best.freedom, 1), 1)
        if close and apart @ apart > 0.25 and (apart @ apart) ** 2 > 16 * apart @ best.covariance[:3, :3] @ apart:
            return replace(ranked[0], ambiguous=True)
    return ranked[0]


def _rank(found: Found) -> float:
    return found.fit.cost + float(np.square(found.fit.cart[TILT] / _USUAL_TILT).sum())
