"""A survey from a table with a row for each reading: MagArrow, MagDrone, Geosoft XYZ, or anyone's own."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtdaq.arrays import Floats
from rtdaq.record.imports.surveys.clocks import table_time
from rtdaq.record.imports.surveys.fields import total_fields
from rtdaq.record.imports.surveys.layout import Layout
from rtdaq.record.imports.surveys.names import METRES, MOST_SENSORS, columns_named
from rtdaq.record.imports.surveys.positions import check_axes, drop_wild, held
from rtdaq.record.imports.surveys.rows import Columns, Rows, read_rows
from rtdaq.record.imports.surveys.sequence import nanoseconds, spread, taken_order
from rtdaq.record.imports.surveys.source import Source
from rtdaq.record.imports.surveys.survey_file import Clock, Coordinates, SurveyFile, lines_of
from rtdaq.record.imports.surveys.track import fill, fill_quality

_COORDINATES: dict[str, Coordinates] = {"x": "local", "easting": "grid", "longitude": "geographic"}
_HIGHEST_M = 10.0  # A plain `height` that is more than this is an elevation.


def read_survey_table(source: Source, layout: Layout) -> SurveyFile:
    assert layout.pair
    rows, clock, across_m = read_timed(source, layout)
    columns, coordinates = rows.columns, _COORDINATES[layout.pair[0]]
    seconds = columns["time"] if clock else np.arange(len(columns["x"]), dtype=float)
    _to_metres(source, layout, columns)
    _heights(source, layout, columns)
    _place(source, layout, columns, seconds, timed=clock is not None)
    return SurveyFile(
        layout.form,
        columns["fields"],
        coordinates,
        columns["x"],
        columns["y"],
        nanoseconds(seconds) if clock else None,
        clock,
        up_m=columns.get("up"),
        heights_m=columns.get("heights"),
        quality=columns.get("quality"),
        lines=lines_of(columns["line"], rows.labels) if "line" in columns else (),
        skipped=source.skipped,
        across_m=across_m,
    )


def read_timed(source: Source, layout: Layout) -> tuple[Rows, Clock | None, tuple[float, ...] | None]:
    """A row for each reading, in order, with sound fields and times; and where the sensors are, if the table says."""
    rows = read_rows(source, layout)
    columns = rows.columns
    titles = [f"column '{layout.header.titles[sensor[0]]}'" for sensor in layout.sensors]
    columns["fields"], present = total_fields(source, columns["fields"], titles)
    if len(layout.heights) > 1:
        columns["heights"] = columns["heights"][:, present]
    across_m = _gather_sensors(source, rows) if "sensor" in columns else None
    if clock := table_time(source, layout, rows):
        order = taken_order(source, columns["time"], clock)
        for ours in columns:
            columns[ours] = np.ascontiguousarray(columns[ours][order])
        spread(columns["time"])
    return rows, clock, across_m


def _gather_sensors(source: Source, rows: Rows) -> tuple[float, ...] | None:
    """Make one row of the rows that each sensor has for a reading, as in rtdaq's own exports."""
    columns, codes = rows.columns, rows.columns.pop("sensor")
    sensors = list(dict.fromkeys(codes.tolist()))
    if len(sensors) == 1 or columns["fields"].shape[1] > 1:
        return None
    each = [np.flatnonzero(codes == sensor) for sensor in sensors[: MOST_SENSORS + 1]]
    if len(each) > MOST_SENSORS or len(set(map(len, each))) > 1:
        raise source.error("its sensors do not have a row each for every reading; give each sensor a column")
    chosen = np.column_stack(each)
    x, y = columns["x"][chosen], columns["y"][chosen]
    for ours, values in columns.items():
        columns[ours] = values[chosen, 0] if values.ndim == 2 else values[each[0]]
    columns["x"], columns["y"] = x.mean(axis=1), y.mean(axis=1)
    rows.labels[:] = [re.sub(r"\.1$", "", label) for label in rows.labels]
    return _across(x, y)


def _across(x: Floats, y: Floats) -> tuple[float, ...] | None:
    east, north = np.diff(x.mean(axis=1))[:, None], np.diff(y.mean(axis=1))[:, None]
    moving = np.hypot(east, north)[:, 0] > 0
    if not moving.any():
        return None
    right = (x - x.mean(axis=1, keepdims=True))[1:] * north - (y - y.mean(axis=1, keepdims=True))[1:] * east
    return tuple(np.median(right[moving] / np.hypot(east, north)[moving], axis=0).round(3).tolist())


def _to_metres(source: Source, layout: Layout, columns: Columns) -> None:
    assert layout.pair
    indices = {"x": layout.columns[layout.pair[0]], "y": layout.columns[layout.pair[1]], "up": layout.columns.get("up")}
    for ours, index in (indices | {"heights": next(iter(layout.heights), None)}).items():
        if ours in columns and index is not None and (metres := METRES.get(layout.names[index].unit, 1.0)) != 1:
            columns[ours] *= metres
            source.warn(f"column '{layout.header.titles[index]}' was multiplied by {metres:.10g} to give metres")


def _heights(source: Source, layout: Layout, columns: Columns) -> None:
    for ours in ("heights", "up"):
        if ours in columns:
            columns[ours][np.abs(columns[ours]) > 9000] = np.nan
            if np.isnan(columns[ours]).all():
                del columns[ours]
    if "heights" not in columns or "height" in layout.mapped or layout.names[layout.heights[0]].key != "height":
        return
    if not 0 <= (usual := np.nanmedian(columns["heights"])) <= _HIGHEST_M:
        title = layout.header.titles[layout.heights[0]]
        source.warn(
            f"'{title}' is about {usual:.4g} m, so it is taken as an elevation; "
            f"if it is the height above the ground, give --map height={title}"
        )
        columns.setdefault("up", columns.pop("heights")[:, 0])


def _place(source: Source, layout: Layout, columns: Columns, seconds: Floats, *, timed: bool) -> None:
    assert layout.pair
    x, y, coordinates = columns["x"], columns["y"], _COORDINATES[layout.pair[0]]
    east = layout.columns[layout.pair[0]]
    sure = layout.mapped.get("easting") in columns_named("easting", layout.names) or "ft" in layout.names[east].unit
    check_axes(source, x, y, layout.pair, [layout.title(ours) for ours in layout.pair], sure)
    if "quality" in columns and np.nanmax(columns["quality"], initial=0) > 0:
        x[columns["quality"] == 0] = np.nan
    drop_wild(source, x, y, coordinates)
    if timed and coordinates != "local" and (repeats := held(x, y, seconds, coordinates)).any():
        source.warn("its positions repeat until the next fix, so the readings between were placed by interpolation")
        x[repeats] = y[repeats] = np.nan
    no_fix = np.isnan(x)
    if no_fix.all():
        raise source.error(
            f"no reading has a position in '{layout.title(layout.pair[0])}'; did the receiver have a fix?"
        )
    for ours in ("up", "quality"):
        if ours in columns:
            columns[ours][no_fix] = np.nan
    along: list[NDArray[Any]] = [x, y, *([columns["up"]] if "up" in columns else ()), *columns.get("heights", x[:0]).T]
    for values in along:
        fill(seconds, values)
    if "quality" in columns and (quality := fill_quality(seconds, columns.pop("quality"))) is not None:
        columns["quality"] = quality
    if coordinates == "geographic":
        x[x > 180] -= 360
