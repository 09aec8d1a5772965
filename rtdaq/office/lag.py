"""The lag of positions behind readings, from passes in opposite directions over one target.

A lag moves the anomaly backwards on every pass. The right lag is the one that puts all passes on one smooth curve. That
curve is a Gaussian process, because the cube's readings are too far apart to interpolate one pass or to find its peak.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from rtdaq.arrays import Floats, Integers
from rtdaq.errors import InputError
from rtdaq.office.series import Series
from rtdaq.readings import READINGS
from rtdaq.tracking.survey.passes import velocity

LIMIT_S = 1.0
CORRIDOR_M = 0.3  # How far to the side of one pass the others may run.

_REACH_M = 2.0  # To each side of the target, besides what the lag may add.
_SLOWEST_M_S = 0.1
_CONTRAST = 5.0  # Of a target's peak over the quietest readings around it.
_CANDIDATES = 20
_PASSES = 12
_POINTS = 50  # Of each pass and group; more are averaged.
_MISFIT_LIMIT = 0.25


@dataclass(frozen=True)
class Lag:
    lag_s: float
    uncertainty_s: float
    passes: int
    speed_m_s: float
    easting: float
    northing: float
    misfit: float  # What the passes do not share, over the anomaly's size.


class _Pass(NamedTuple):
    rows: Integers
    along_m: Floats
    speed_m_s: Floats  # Negative on the way back.


class _Curve(NamedTuple):
    """One group's readings from every pass."""

    along_m: Floats
    speed_m_s: Floats
    values: Floats


def find_lag(series: Series, position_sigma_m: float) -> Lag:
    """The lag that is left in these positions, from the strongest target that was crossed both ways."""
    usable = ~np.isnan(series.places[:, 0] + series.signal)
    if usable.sum() < 10:
        raise InputError("too few readings have a position")
    velocities = velocity(series.seconds, series.places)
    usable &= np.nan_to_num(np.hypot(*velocities.T)) > _SLOWEST_M_S
    strength = np.where(usable, np.abs(series.signal), -1.0)
    for _ in range(_CANDIDATES):
        if strength[peak := int(strength.argmax())] <= 0:
            break
        passes = list(_passes(series, velocities, usable, peak))
        out, back = ([each for each in passes if sign * each.speed_m_s[0] > 0][: _PASSES // 2] for sign in (1, -1))
        if out and back:
            return _fit(series, sorted(out + back, key=lambda each: each.rows[0]), peak, position_sigma_m)
        strength[np.hypot(*(series.places - series.places[peak]).T) < _REACH_M / 2] = -1.0
    raise InputError(
        f"no clear target was crossed in both directions within {CORRIDOR_M:g} m of one path; "
        f"drive back and forth over one item, and turn at least {_REACH_M + 1:g} m beyond it"
    )


def _passes(series: Series, velocities: Floats, usable: np.ndarray, peak: int) -> Iterator[_Pass]:
    speed_m_s = float(np.hypot(*velocities[peak]))
    forward = velocities[peak] / speed_m_s
    offsets = series.places - series.places[peak]
    along_m, across_m, speeds = offsets @ forward, offsets @ (forward[1], -forward[0]), velocities @ forward
    near = (np.abs(along_m) < _REACH_M + LIMIT_S * speed_m_s) & (np.abs(across_m) < CORRIDOR_M)
    rows = np.flatnonzero(usable & near & (np.abs(speeds) > 0.98 * np.hypot(*velocities.T)))
    breaks = (np.diff(series.seconds[rows]) > 1.0) | (np.diff(np.sign(speeds[rows])) != 0)
    for run in np.split(rows, np.flatnonzero(breaks) + 1):
        signal = np.abs(series.signal[run])
        if len(run) < 6 or signal.max() < max(abs(series.signal[peak]) / 3, _CONTRAST * np.quantile(signal, 0.1)):
            continue
        top = int(signal.argmax())
        # A pass that ends on the anomaly does not show where that is.
        if max(signal[: top + 1].min(), signal[top:].min()) < signal[top] / 2:
            yield _Pass(run, along_m[run], speeds[run])


def _fit(series: Series, passes: Sequence[_Pass], peak: int, position_sigma_m: float) -> Lag:
    speed_m_s = float(np.mean([np.abs(each.speed_m_s).mean() for each in passes]))
    start_s, width_m = _rough(series, passes)
    start = np.array([start_s, math.log(width_m), math.log(0.05)])
    # A reading with a sign may change it when the cart turns round.
    curves = [
        min((curve, curve._replace(values=curve.values * np.sign(curve.speed_m_s))), key=lambda c: _cost(start, [c]))
        for curve in _curves(series, passes)
    ]
    step_s = 0.05 * width_m / speed_m_s
    best = minimize(
        _cost,
        start,
        args=(curves,),
        method="Nelder-Mead",
        bounds=[(None, None), (start[1] - 3, start[1] + 3), (math.log(5e-3), math.log(10))],
        options={"initial_simplex": [start, *(start + np.diag([step_s, 0.3, -0.7]))], "xatol": 2e-3, "fatol": 2e-3},
    )
    lag_s, misfit, step = float(best.x[0]), math.exp(best.x[2]), np.array([step_s / 10, 0, 0])
    curvature = (_cost(best.x + step, curves) - 2 * best.fun + _cost(best.x - step, curves)) / step[0] ** 2
    if misfit > _MISFIT_LIMIT or curvature <= 0 or abs(lag_s) > LIMIT_S:
        raise InputError(
            f"no lag within ±{LIMIT_S:g} s makes the {len(passes)} passes over the strongest target agree; "
            "drive the same path each way, over one large item that lies clear of others"
        )
    # A pass shares one error of position, and the curve takes that for lag.
    back = sum(each.speed_m_s[0] < 0 for each in passes)
    shared_s = position_sigma_m / (2 * speed_m_s) * math.sqrt(1 / back + 1 / (len(passes) - back))
    row = series.rows(series.seconds[peak] + lag_s, math.inf).start
    place = series.places[row] if row < len(series) and not np.isnan(series.places[row, 0]) else series.places[peak]
    uncertainty_s = math.hypot(curvature**-0.5, shared_s)
    return Lag(lag_s, uncertainty_s, len(passes), speed_m_s, float(place[0]), float(place[1]), misfit)


def _rough(series: Series, passes: Sequence[_Pass]) -> tuple[float, float]:
    """A first lag, from where each pass has the middle of its anomaly; and the anomaly's width."""
    middles, widths = [], []
    for each in passes:
        weights = series.signal[each.rows] ** 2
        weights[weights < 0.1 * weights.max()] = 0.0
        middles.append(np.average(each.along_m, weights=weights))
        widths.append(np.sqrt(np.average((each.along_m - middles[-1]) ** 2, weights=weights)))
    slope = np.polyfit([each.speed_m_s.mean() for each in passes], middles, 1)[0]
    return -float(slope), max(2 * float(np.median(widths)), 0.3)


def _curves(series: Series, passes: Sequence[_Pass]) -> Iterator[_Curve]:
    rows = np.concatenate([each.rows for each in passes])
    for group in np.unique(series.groups[rows]):
        chosen = [series.groups[each.rows] == group for each in passes]
        values = _signed(series, rows[series.groups[rows] == group])
        parts = []
        for each, mask, own in zip(
            passes, chosen, np.split(values, np.cumsum([m.sum() for m in chosen])), strict=False
        ):
            table = np.column_stack([each.along_m[mask], each.speed_m_s[mask], own])
            parts += [part.mean(axis=0) for part in np.array_split(table, min(len(table), _POINTS) or 1) if len(part)]
        if len(parts) > 5 and np.ptp(values):
            yield _Curve(*np.array(parts).T)


def _signed(series: Series, rows: Integers) -> Floats:
    """The signal. Where that is the size of one column, the column itself: it has no kink where it crosses zero."""
    signal = series.signal[rows]
    columns = READINGS[series.topic].columns
    table = np.array([list(columns(reading).values()) for reading in series.read(rows.tolist())], float)
    for column in table.T:
        if np.allclose(np.abs(column) * np.abs(signal).max(), np.abs(signal) * np.abs(column).max(), 1e-6, 0):
            return np.asarray(column if column.any() else signal)
    return signal


def _cost(parameters: Floats, curves: Sequence[_Curve]) -> float:
    """Minus the log likelihood of a lag, a width and a noise, with each curve's size at its best."""
    lag_s, width_m, noise = parameters[0], *np.exp(parameters[1:])
    total = 0.0
    for curve in curves:
        along = (curve.along_m + lag_s * curve.speed_m_s) / width_m
        # A buried source's field has a spectrum that falls off exponentially, and so does this kernel.
        covariance = (1 + np.subtract.outer(along, along) ** 2) ** -3 + noise**2 * np.eye(len(along))
        factor = cho_factor(covariance, overwrite_a=True, check_finite=False)
        size = curve.values @ cho_solve(factor, curve.values, check_finite=False)
        total += len(along) / 2 * math.log(size) + np.log(factor[0].diagonal()).sum()
    return float(total)
