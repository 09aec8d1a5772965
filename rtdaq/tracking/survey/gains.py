"""The gains of an induction instrument's coils, from what the fit of one item leaves."""

import copy
from collections.abc import Iterator, Sequence

import numpy as np

from rtdaq.arrays import Floats, Integers, Mask
from rtdaq.tracking.inversion.sources import STEP_M, Inversion, signals
from rtdaq.tracking.models.induction import Coils
from rtdaq.tracking.survey.fit import Fit

OPEN_ERROR = 0.02  # An uncalibrated coil is about this good, so a poorer estimate would do harm.
_ANY_GAIN = 0.3  # Only to give the gain that all coils share, which is the item's size, a solution.
_LOOP_M, _LOOP_GAIN = 0.003, 0.003  # How far each loop is taken to be from its drawing, and from its coil's gain.


def estimate_gains(fit: Fit, groups: Sequence[Mask]) -> tuple[Floats, Floats]:
    """Each coil's gain over the mean of its group, and the standard error; 1 and NaN for one that is left open.

    A group (coil × winding of the model) holds coils whose common gain cannot be told from the item's size.
    """
    model, soundings, places = fit.model, fit.window.soundings, fit.solution.places
    assert isinstance(model, Coils)
    # These two terms stand for errors of each channel, which are here traced to the coils and loops that cause them.
    covariance = fit.covariance_without("calibration", "pose sensors")
    solution = Inversion(model, soundings, fit.values[0], covariance).fit(places, fit.limits(places), 0)
    coils, changed = np.vstack(groups), copy.copy(model)

    def signal(change: Floats | float) -> Floats:
        changed.windings = model.windings + STEP_M * change
        return np.asarray(signals(changed, soundings, places[:, None], fit.solution.amounts).sum(axis=(0, 1)))

    changes = [*(_ANY_GAIN * _scaled(model, coil) for coil in coils), *_loop_errors(model)]
    effects = (np.array([signal(change) for change in changes]) - signal(0.0)) / STEP_M
    rows = covariance.whiten(effects)
    free = np.linalg.qr(solution.jacobian.reshape(-1, rows.shape[1]).T).Q
    rows -= rows @ free @ free.T
    inverse = np.linalg.inv(rows @ rows.T + np.eye(len(rows)))
    multiples = inverse @ rows @ solution.residuals
    cost = solution.cost - multiples @ rows @ solution.residuals
    variance = max(cost / (len(free) - free.shape[1]), 1.0)
    count = len(coils)
    group_of = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    return _relative(_ANY_GAIN * multiples[:count], variance * _ANY_GAIN**2 * inverse[:count, :count], group_of)


def _relative(excess: Floats, covariance: Floats, group_of: Integers) -> tuple[Floats, Floats]:
    """An open gain would spoil its group's mean, so the worst is left out of it until the rest are good."""
    known = np.ones(len(excess), bool)
    while True:
        peers = (group_of[:, None] == group_of) & known
        contrasts = known[:, None] * (np.eye(len(known)) - peers / np.maximum(peers.sum(axis=1), 1)[:, None])
        errors = np.sqrt(np.abs((contrasts @ covariance * contrasts).sum(axis=1)))
        if errors.max() <= OPEN_ERROR:
            return 1 + contrasts @ excess, np.where(known & (peers.sum(axis=1) > 1), errors, np.nan)
        known[errors.argmax()] = False


def _scaled(model: Coils, windings: Mask) -> Floats:
    """The change of the model's table that doubles these windings' turns."""
    return np.asarray(model.windings * np.outer(windings, np.eye(8)[7]))


def _loop_errors(model: Coils) -> Iterator[Floats]:
    """One standard deviation each. A loop serves several channels, and the three loops of a cube move together."""
    table = model.windings
    transmitter = np.where(table[:, 1] < 0, table[:, 0], -1)
    for loop in _alike(np.column_stack([transmitter, table[:, 2:7]])):
        yield _LOOP_GAIN * _scaled(model, loop)
    for former in _alike(np.column_stack([transmitter, table[:, 2:5], table[:, 6]])):
        yield from (_LOOP_M * np.outer(former, axis) for axis in np.eye(8)[2:5])


def _alike(rows: Floats) -> Mask:
    return np.asarray((np.unique(rows, axis=0)[:, None] == rows).all(axis=2))
