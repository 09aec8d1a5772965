"""A survey from a table with a row for each reading: MagArrow, MagDrone, Geosoft XYZ, or anyone's own."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtdaq.arrays import Floats, Mask
from rtdaq.record.imports.surveys.clocks import table_time
from rtdaq.record.imports.surveys.fields import total_fields
from rtdaq.record.imports.surveys.layout import Layout
from rtdaq.record.imports.surveys.names import METRES, MOST_SENSORS, columns_named
from rtdaq.record.imports.surveys.positions import check_axes, drop_void, drop_wild, held, in_leaps
from rtdaq.record.imports.surveys.rows import Columns, Rows, read_rows
from rtdaq.record.imports.surveys.sensor_rows import gather_sensors
from rtdaq.record.imports.surveys.sequence import nanoseconds, spread, taken_order
from rtdaq.record.imports.surveys.source import Source
from rtdaq.record.imports.surveys.survey_file import Clock, Coordinates, SurveyFile, lines_of
from rtdaq.record.imports.surveys.track import fill, fill_quality

_COORDINATES: dict[str, Coordinates] = {"x": "local", "easting": "grid", "longitude": "geographic"}
_HIGHEST_M = 10.0  # A plain `height` that is more than this is an elevation.
_USUAL_HZ = 10.0  # Of a logger whose table has no times.


def read_survey_table(source: Source, layout: Layout) -> SurveyFile:
    assert layout.pair
    rows, clock, across_m = read_timed(source, layout, None)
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


def read_timed(
    source: Source, layout: Layout, near_s: float | None
) -> tuple[Rows, Clock | None, tuple[float, ...] | None]:
    """A row for each reading, in order, with sound fields and times; and where the sensors are, if the table says.

    `near_s` is a time that settles a date which could be read in two ways.
    """
    rows = read_rows(source, layout)
    columns = rows.columns
    clock = table_time(source, layout, rows, near_s)
    titles = [f"column '{layout.header.titles[sensor[0]]}'" for sensor in layout.sensors]
    across_m = gather_sensors(source, rows) if "sensor" in columns else None
    if layout.pair and layout.pair[0] == "longitude":
        across_m = None  # They would be in degrees.
    columns["fields"], present = total_fields(source, columns["fields"], titles * MOST_SENSORS, still=not layout.pair)
    if "heights" in columns and columns["heights"].shape[1] > 1:
        columns["heights"] = columns["heights"][:, present]
    if clock:
        order = taken_order(source, columns["time"], clock)
        for ours in columns:
            columns[ours] = np.ascontiguousarray(columns[ours][order])
        spread(columns["time"])
    return rows, clock, across_m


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
    if "quality" in columns:
        x[_without_fix(columns["quality"])] = np.nan
    drop_void(x, y, coordinates)
    may_repeat = coordinates != "local" if timed else coordinates == "geographic"
    if may_repeat and (repeats := held(x, y, seconds if timed else seconds / _USUAL_HZ, coordinates)).any():
        source.warn("its positions repeat until the next fix, so the readings between were placed by interpolation")
        x[repeats] = y[repeats] = np.nan
    drop_wild(source, x, y, coordinates)
    no_fix, leaps = np.isnan(x), in_leaps(x, y, seconds, coordinates)
    if no_fix.all():
        raise source.error(
            f"no reading has a position in '{layout.title(layout.pair[0])}'; did the receiver have a fix?"
        )
    for ours in ("up", "quality"):
        if ours in columns:
            columns[ours][no_fix] = np.nan
            if np.isnan(columns[ours]).all():
                del columns[ours]
    along: list[NDArray[Any]] = [x, y, *([columns["up"]] if "up" in columns else ()), *columns.get("heights", x[:0]).T]
    for values in along:
        fill(seconds, values)
    x[leaps] = y[leaps] = np.nan
    if "quality" in columns and (quality := fill_quality(seconds, columns.pop("quality"))) is not None:
        quality[quality == 0] = 1  # A position that no code vouches for.
        quality[np.isnan(x)] = 0
        columns["quality"] = quality
    if coordinates == "geographic":
        x[x > 180] -= 360


def _without_fix(quality: Floats) -> Mask:
    """The rows from a quality of 0 until the next quality that is given. A column of only zeros says nothing."""
    given = np.flatnonzero(~np.isnan(quality))
    void = quality[given] == 0
    return np.repeat(np.concatenate([[False], void & ~void.all()]), np.diff(given, prepend=0, append=len(quality)))
