"""Which of a file's positions can be believed."""

import numpy as np
from scipy.ndimage import median_filter

from rtdaq.arrays import Floats, Mask
from rtdaq.record.imports.surveys.source import Source
from rtdaq.record.imports.surveys.survey_file import Coordinates

DEGREE_M = 111_000.0

_PIECE = 200_000
_WILD_M = 2.0  # Less than this off the track may be a receiver's error.
_WILD_STEPS = 10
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


def drop_wild(source: Source, x: Floats, y: Floats, coordinates: Coordinates) -> None:
    """Make NaN, in place, of the zeros that stand for no fix and of positions far from their neighbours."""
    unit_m = DEGREE_M if coordinates == "geographic" else 1.0
    zero = (x == 0) & (y == 0)
    fixed = (x > -1e9) & (x < 1e9) & (y > -1e9) & (y < 1e9) & ~zero
    wild = np.zeros(len(x), bool)
    rows = np.flatnonzero(fixed)
    reach = np.inf
    if len(rows) >= 5:
        some = rows[:: len(rows) // _PIECE + 1]
        pairs = np.arange(0, len(rows) - 1, len(rows) // _PIECE + 1)
        steps = np.hypot(*(values[rows[pairs + 1]] - values[rows[pairs]] for values in (x, y)))
        reach = max(_WILD_M / unit_m, _WILD_STEPS * np.median(steps[steps > 0]) if steps.any() else 0)
        centre = np.median(x[some]), np.median(y[some])
        site = max(_ELSEWHERE_M / unit_m, 20 * _extent(x[some], y[some]))
        for start in range(0, len(rows), _PIECE):
            margin = min(start, 2)
            near = rows[start - margin : start + _PIECE + 2]
            off = np.hypot(*(values[near] - median_filter(values[near], 5, mode="mirror") for values in (x, y)))
            far = np.hypot(x[near] - centre[0], y[near] - centre[1]) > site
            wild[rows[start : start + _PIECE]] = ((off > reach) | far)[margin : margin + _PIECE]
    if coordinates == "local":
        # The grid's corner is a place like any other, if the track leads to it.
        corner = np.flatnonzero(zero)
        beside = [rows[(np.searchsorted(rows, corner) - side).clip(0, len(rows) - 1)] for side in (0, 1) if len(rows)]
        fixed[corner] = True
        if beside:
            wild[corner] = np.minimum(*(np.hypot(x[each], y[each]) for each in beside)) > reach
    elif coordinates == "geographic":
        wild |= fixed & ((y > 90) | (y < -90) | (x > 360) | (x < -180))
    if wild.any():
        first = int(wild.argmax())
        source.warn(f"{wild.sum():,} wild positions are not believed; the first is {x[first]:.10g}, {y[first]:.10g}")
    x[wild | ~fixed] = y[wild | ~fixed] = np.nan


def held(x: Floats, y: Floats, seconds: Floats, coordinates: Coordinates) -> Mask:
    """The rows in which a logger that is faster than its receiver only repeats the last fix."""
    repeats = np.concatenate([[False], (x[1:] == x[:-1]) & (y[1:] == y[:-1])])
    if repeats.mean() < 0.4 or np.count_nonzero(~repeats) < 4:
        return repeats & False
    fixes = np.flatnonzero(~repeats)
    some = fixes[:_PIECE]
    step_m = np.median(np.nan_to_num(np.hypot(np.diff(x[some]), np.diff(y[some]))))
    interval_s = np.median(np.diff(seconds[some]))
    if step_m * (DEGREE_M if coordinates == "geographic" else 1) < _HELD_M or interval_s > _HELD_S:
        return repeats & False
    # A position that stays for longer is a halt.
    brief = np.diff(seconds[fixes], append=seconds[-1]) < 1.5 * interval_s
    return repeats & np.repeat(brief, np.diff(fixes, append=len(x)))


def _extent(x: Floats, y: Floats) -> float:
    return float(np.hypot(*(np.ptp(np.percentile(values, [10, 90])) for values in (x, y))))
