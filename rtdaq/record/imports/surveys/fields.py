"""Telling a total field in nT from whatever else a column may hold."""

from collections.abc import Sequence

import numpy as np

from rtdaq.arrays import Floats, Mask
from rtdaq.record.imports.surveys.source import Source

_EARTH_NT = (18_000, 80_000)  # With room for the geology.
_MEASURABLE_NT = (1_000, 250_000)
_DUMMIES = (0, 9999, 88888, 99999, 999999)
_JUDGED = 100_000
_UNITS = {"µT": 1e3, "gauss": 1e5, "mT": 1e6, "tesla": 1e9, "milligauss": 100, "tenths of nT": 0.1, "pT": 1e-3}


def is_field(values: Floats, *, still: bool = False) -> bool:
    """The field at a sensor that stands `still` may rise as evenly as a counter."""
    given = _given(values)
    return len(given) > 0 and _like_earth(given).mean() >= 0.5 and (still or not _counts(values))


def total_fields(
    source: Source, columns: Floats, titles: Sequence[str], *, still: bool = False
) -> tuple[Floats, list[int]]:
    """Reading × sensor with NaN for dropouts, changed in place; and which sensors are there at all."""
    present = [sensor for sensor, values in enumerate(columns.T) if len(_given(values))]
    if not present:
        raise source.error(f"{titles[0]} has no reading, only dropouts")
    for sensor in present:
        values = columns[:, sensor]
        if not is_field(values, still=still):
            raise source.error(f"{titles[sensor]} is not a total field in nT: {_what_else(values)}")
        values[(values < _MEASURABLE_NT[0]) | (values > _MEASURABLE_NT[1]) | _dummy(values)] = np.nan
    return columns if len(present) == columns.shape[1] else columns[:, present], present


def _dummy(values: Floats) -> Mask:
    dummy: Mask = (values > 1e30) | (values < -1e30) | (values == 0)
    for value in _DUMMIES[1:]:
        dummy |= ((values >= value) & (values < value + 1)) | ((values <= -value) & (values > -value - 1))
    return dummy


def _given(values: Floats) -> Floats:
    """An even sample of what is no dropout."""
    given = values[~(np.isnan(values) | _dummy(values))]
    return given[:: len(given) // _JUDGED + 1].copy()


def _like_earth(values: Floats) -> Mask:
    return (values >= _EARTH_NT[0]) & (values <= _EARTH_NT[1])


def _counts(values: Floats) -> bool:
    steps = np.diff(values[:_JUDGED])
    if len(steps) < 20:
        return False
    step = np.median(np.nan_to_num(steps))
    return bool(step >= 1 and step % 1 == 0 and np.mean(steps == step) > 0.9)


def _what_else(values: Floats) -> str:
    other = "name the column of the total field with --map field=COLUMN"
    if _counts(values):
        return f"it rises in equal steps, like a counter; {other}"
    given = _given(values)
    size = f"its values are about {np.median(given):.6g}, and the Earth's field is 20,000 to 70,000 nT"
    for unit, factor in _UNITS.items():
        if _like_earth(given * factor).mean() > 0.9:
            return f"{size}. If they are in {unit}, multiply them by {factor:,.10g}; or {other}"
    return f"{size}. If it is an anomaly, add back the field that was taken off; or {other}"
