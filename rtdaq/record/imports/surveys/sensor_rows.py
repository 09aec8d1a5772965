"""Tables with a row for each sensor of each reading, as rtdaq's own exports are."""

import re

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.record.imports.surveys.names import MOST_SENSORS
from rtdaq.record.imports.surveys.rows import Rows
from rtdaq.record.imports.surveys.source import Source


def gather_sensors(source: Source, rows: Rows) -> tuple[float, ...] | None:
    """Make one row of each reading, at its sensors' middle. Returns how far each of them is to the right of that."""
    columns, codes = rows.columns, rows.columns.pop("sensor")
    sensors, which = np.unique(codes, return_inverse=True)
    if len(sensors) == 1 or columns["fields"].shape[1] > 1:
        return None
    if len(sensors) > MOST_SENSORS:
        raise source.error(f"it has {len(sensors):,} sensors, and the limit is {MOST_SENSORS}")
    each = [np.flatnonzero(which == sensor) for sensor in range(len(sensors))]
    if len(set(map(len, each))) == 1:
        chosen = np.column_stack(each)
    else:
        times, reading = np.unique(columns.get("time", np.zeros(len(codes))), return_inverse=True)
        chosen = np.full((len(times), len(sensors)), -1)
        chosen[reading, which] = np.arange(len(codes))
        if (chosen >= 0).sum() < len(codes):
            raise source.error("its sensors do not have a row each for every reading; give each sensor a column")
    for ours, values in columns.items():
        if ours in ("x", "y", "fields", "heights"):
            columns[ours] = np.where(chosen >= 0, values.ravel()[chosen], np.nan)
        else:
            columns[ours] = values[chosen[np.arange(len(chosen)), (chosen >= 0).argmax(axis=1)]]
    x, y = columns["x"], columns["y"]
    columns["x"], columns["y"] = x.mean(axis=1), y.mean(axis=1)
    if "line" in columns and all(re.fullmatch(r"\d+\.\d+", rows.labels[code]) for code in np.unique(columns["line"])):
        # Line 3.2 is the second sensor on line 3.
        names = [label.partition(".")[0] for label in rows.labels]
        columns["line"] = np.array([names.index(name) for name in names])[columns["line"]]
        rows.labels[:] = names
    return _across(x, y)


def _across(x: Floats, y: Floats) -> tuple[float, ...] | None:
    east, north = np.diff(x.mean(axis=1))[:, None], np.diff(y.mean(axis=1))[:, None]
    steps = np.nan_to_num(np.hypot(east, north)[:, 0])
    moving = (steps > 0) & (steps >= np.percentile(steps, 90) / 2) if len(steps) else steps > 0
    if not moving.any():
        return None
    right = (x - x.mean(axis=1, keepdims=True))[1:] * north - (y - y.mean(axis=1, keepdims=True))[1:] * east
    return tuple(np.median(right[moving] / np.hypot(east, north)[moving], axis=0).round(3).tolist())
