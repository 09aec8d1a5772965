"""Which of a file's positions can be believed."""

import numpy as np
from scipy.ndimage import median_filter

from rtdaq.arrays import Floats, Integers, Mask
from rtdaq.record.imports.surveys.source import Source
from rtdaq.record.imports.surveys.survey_file import Coordinates

DEGREE_M = 111_000.0

_PIECE = 200_000
_WILD_M = 2.0  # Less than this off the track may be a receiver's error.
_WILD_STEPS = 10
_NEIGHBOURS = 3  # On either side. So many in a row may be wild.
_ELSEWHERE_M = 50_000.0
_HELD_M = 0.02  # Smaller steps between repeated positions are the rounding of the last digit.
_HELD_S = 2.5


def check_axes(source: Source, x: Floats, y: Floats, pair: tuple[str, str], titles: list[str], sure: bool) -> None:
    """Refuse coordinates that cannot be what they are called. The user may be `sure` of an unusual grid."""
    rows = np.flatnonzero(~(np.isnan(x) | np.isnan(y)) & ((x != 0) | (y != 0)))
    if not len(rows):
        return
    x, y = (values[rows[:: len(rows) // _PIECE + 1]] for values in (x, y))
    east, north = float(np.median(x)), float(np.median(y))
    found = f"'{titles[0]}' is about {east:.8g} and '{titles[1]}' about {north:.8g}"

    def option(names: tuple[str, str]) -> str:
        return f"--map {names[0]}={titles[0]} --map {names[1]}={titles[1]}"

    swap = option((pair[1], pair[0]))
    steps = np.hypot(np.diff(x), np.diff(y))
    step = np.median(steps[steps > 0]) if steps.any() else 0.0
    if pair[0] == "longitude":
        if abs(north) > 180 or abs(east) > 360 or step >= 0.05:
            raise source.error(
                f"{found}, in steps of {step:.3g}: these are not decimal degrees. If they are metres, give "
                f"{option(('easting', 'northing'))}, or x and y for a local grid"
            )
        if abs(north) > 90:
            raise source.error(f"{found}: a latitude is within ±90°, so they seem swapped; give {swap}")
    elif abs(east) <= 360 and abs(north) <= 180 and 0 < step < 5e-4 and _extent(x, y) < min(0.5, abs(north)):
        raise source.error(
            f"{found}, and they hardly change: these are degrees, not metres; give {option(('longitude', 'latitude'))}"
        )
    elif pair[0] == "easting" and not sure and 1e6 < east <= 1e7 and 1e5 < north < 9e5:
        raise source.error(
            f"{found}: in UTM they would be swapped; give {swap}, or {option(pair)} if your grid is really so"
        )


def drop_void(x: Floats, y: Floats, coordinates: Coordinates) -> None:
    """Make NaN, in place, of half a position, of a dummy, and of the zeros that stand for no fix."""
    void = ~((x > -1e9) & (x < 1e9) & (y > -1e9) & (y < 1e9))
    if coordinates != "local":
        void |= (x == 0) & (y == 0)
    x[void] = y[void] = np.nan


def drop_wild(source: Source, x: Floats, y: Floats, coordinates: Coordinates) -> None:
    """Make NaN, in place, of positions far from their neighbours."""
    unit_m = DEGREE_M if coordinates == "geographic" else 1.0
    corner = (x == 0) & (y == 0)
    rows = np.flatnonzero(~(np.isnan(x) | corner))
    wild = (np.abs(y) > 90) | (x > 360) | (x < -180) if coordinates == "geographic" else np.zeros(len(x), bool)
    if len(rows) >= 5:
        some = rows[:: len(rows) // _PIECE + 1]
        centre = np.median(x[some]), np.median(y[some])
        site = max(_ELSEWHERE_M / unit_m, 20 * _extent(x[some], y[some]))
        for start in range(0, len(rows), _PIECE):
            margin = min(start, _NEIGHBOURS)
            near = rows[start - margin : start + _PIECE + _NEIGHBOURS]
            far = np.hypot(x[near] - centre[0], y[near] - centre[1]) > site
            off = _off_track(x[near], y[near], unit_m)
            wild[rows[start : start + _PIECE]] |= (off | far)[margin : margin + _PIECE]
        # A local grid's corner is a place like any other, if the track leads to it.
        zeros = np.flatnonzero(corner)
        before, after = (rows[(np.searchsorted(rows, zeros) - side).clip(0, len(rows) - 1)] for side in (1, 0))
        nearest = np.minimum(np.hypot(x[before], y[before]), np.hypot(x[after], y[after]))
        wild[zeros] = nearest > _reach(np.hypot(np.diff(x[rows[:_PIECE]]), np.diff(y[rows[:_PIECE]])), unit_m)
    if wild.any():
        first = int(wild.argmax())
        source.warn(
            f"wild positions are not believed: {wild.sum():,}, of which the first is {x[first]:.10g}, {y[first]:.10g}"
        )
        x[wild] = y[wild] = np.nan


def held(x: Floats, y: Floats, seconds: Floats, coordinates: Coordinates) -> Mask:
    """The rows in which a logger that is faster than its receiver only repeats the last fix."""
    repeats: Mask = np.concatenate([[False], (x[1:] == x[:-1]) & (y[1:] == y[:-1])])
    if repeats.mean() < 0.4 or np.count_nonzero(~repeats) < 4:
        return np.zeros(len(x), bool)
    fixes = np.flatnonzero(~repeats)
    some = fixes[:: len(fixes) // _PIECE + 1][:-1]
    following = fixes[np.searchsorted(fixes, some) + 1]
    step_m = np.median(np.nan_to_num(np.hypot(x[following] - x[some], y[following] - y[some])))
    interval_s = np.median(seconds[following] - seconds[some])
    if step_m * (DEGREE_M if coordinates == "geographic" else 1) < _HELD_M or interval_s > _HELD_S:
        return np.zeros(len(x), bool)
    # A position that stays for longer is a halt.
    brief = np.diff(seconds[fixes], append=seconds[-1]) < 1.5 * interval_s
    repeats &= np.repeat(brief, np.diff(fixes, append=len(x)))
    return repeats


def in_leaps(x: Floats, y: Floats, seconds: Floats, coordinates: Coordinates) -> Mask:
    """The rows with no position between two that are too far apart for their time, as the ends of two lines are."""
    leaps = np.isnan(x)
    rows = np.flatnonzero(~leaps)
    if len(rows) < 2 or len(rows) == len(x):
        return np.zeros(len(x), bool)

    def moves(first: Integers) -> tuple[Floats, Floats]:
        start, end = rows[first], rows[first + 1]
        metres = np.hypot(x[end] - x[start], y[end] - y[start]) * (DEGREE_M if coordinates == "geographic" else 1)
        return metres, np.maximum(seconds[end] - seconds[start], 1e-6)

    speed = np.percentile(np.divide(*moves(np.arange(0, len(rows) - 1, len(rows) // _PIECE + 1))), 75)
    gaps = np.searchsorted(rows, np.flatnonzero(leaps[1:] & ~leaps[:-1]))
    gaps = gaps[gaps < len(rows) - 1]
    metres, time_s = moves(gaps)
    leaps[:] = False
    for gap in gaps[metres > _WILD_M + _WILD_STEPS * speed * time_s / 2]:
        leaps[rows[gap] + 1 : rows[gap + 1]] = True
    return leaps


def _off_track(x: Floats, y: Floats, unit_m: float) -> Mask:
    steps = np.hypot(np.diff(x, prepend=x[1]), np.diff(y, prepend=y[1]))
    east, north = (values - median_filter(values, 2 * _NEIGHBOURS + 1, mode="mirror") for values in (x, y))
    # The pace here may be far above the usual one, as when a drone has waited long on the ground.
    here = _WILD_STEPS * median_filter(steps, 6 * _NEIGHBOURS + 1, mode="mirror") if len(x) > 20 else 0
    off: Mask = np.hypot(east, north) > np.maximum(_reach(steps, unit_m), here)
    return off


def _reach(steps: Floats, unit_m: float) -> float:
    return max(_WILD_M / unit_m, _WILD_STEPS * float(np.percentile(steps[steps > 0], 40)) if steps.any() else 0)


def _extent(x: Floats, y: Floats) -> float:
    return float(np.hypot(np.ptp(np.percentile(x, [10, 90])), np.ptp(np.percentile(y, [10, 90]))))
