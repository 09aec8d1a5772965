"""The targets in the order in which to dig them, as CSV and as GeoJSON. Every one is listed: none is called safe."""

import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rtdaq.messages import Message
from rtdaq.office.grid_unit import GridUnit, grid_name
from rtdaq.office.run import Run
from rtdaq.office.survey import Survey
from rtdaq.office.tables import csv_file
from rtdaq.office.text import cell, iso_time
from rtdaq.targets import UNRESOLVED_MEANS, dig_order, is_unresolved
from rtdaq.timing.projection import Projection

Row = dict[str, Any]

_FIRST = (
    *("rank", "id", "easting_m", "northing_m", "epsg", "latitude_deg", "longitude_deg", "depth_m"),
    *("position_uncertainty_m", "depth_uncertainty_m", "misfit"),
)
_LAST = ("flags", "time_utc", "run", "remark")
_OF_SITE = ("instrument", "dig_kind", "dig_depth_m", "dig_note", "dig_time_utc", "anomaly")
_SHOWN_OTHERWISE = {"topic", "v", "seq", "sample", "time_ns", "device", "easting", "northing", "depth", *_FIRST, *_LAST}
_SHOWN_OTHERWISE |= {"dig", "anomaly"}
_DECIMALS = {"easting_m": 3, "northing_m": 3, "depth_m": 3, "latitude_deg": 9, "longitude_deg": 9}


def ranked(survey: Survey) -> list[Row]:
    return ranked_rows(survey.targets.values(), survey.epsg, survey.config.gps.datum_epsg)


def ranked_rows(targets: Iterable[Message], epsg: int | None, datum_epsg: int) -> list[Row]:
    """In the order of `dig_order`. Every row has the same keys.

    Lengths are in metres. Latitude and longitude are on the receiver's datum, so that a rover on its base finds them.
    """
    projection = Projection(epsg, datum_epsg) if epsg else None
    rows = [_row(rank, target, projection) for rank, target in enumerate(sorted(targets, key=dig_order), 1)]
    last = (*(_OF_SITE if any("anomaly" in row for row in rows) else ()), *_LAST)
    keys = (*_FIRST, *dict.fromkeys(key for row in rows for key in row if key not in (*_FIRST, *last)), *last)
    return [{key: _rounded(key, row.get(key)) for key in keys} for row in rows]


def unresolved_places(run: Run) -> list[Row]:
    """In the grid's own unit, for the formats that have no dig list."""
    unit = GridUnit.of(run.survey.epsg)
    return [in_unit({"id": name, "easting_m": x, "northing_m": y}, unit) for name, (x, y) in run.unresolved]


def write_rows(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """As CSV, in which text stays text."""
    with csv_file(path, header) as writer:
        writer.writerows([cell(value) if isinstance(value, str) else value for value in row] for row in rows)


def write_dig_csv(rows: Sequence[Row], epsg: int | None, path: Path) -> None:
    unit = GridUnit.of(epsg)
    header = in_unit(rows[0] if rows else dict.fromkeys((*_FIRST, *_LAST), 0.0), unit)
    write_rows(path, list(header), (in_unit(row, unit).values() for row in rows))


def write_geojson(rows: Sequence[Row], epsg: int | None, datum_epsg: int, title: str, path: Path) -> list[str]:
    """RFC 7946: longitude and latitude on WGS 84. Returns any warning, as on a local grid, where there are none."""
    unit, to_wgs84 = GridUnit.of(epsg), Projection(epsg) if epsg and datum_epsg else None
    features = [
        {"type": "Feature", "geometry": _geometry(row, to_wgs84), "properties": in_unit(row, unit)} for row in rows
    ]
    description = f"rtdaq dig list of {title}. {' and '.join(unit.columns)} are on {grid_name(epsg)}"
    description += "." if unit.metres == 1 else f", in {unit.words}."
    collection = {"type": "FeatureCollection", "name": "dig_list", "description": description, "features": features}
    path.write_text(json.dumps(collection, indent=1, allow_nan=False) + "\n", encoding="utf-8")
    local = any(feature["geometry"] is None for feature in features)
    return ["the positions are on a local grid, so the GeoJSON has them as properties only"] * local


def in_unit(row: Row, unit: GridUnit) -> Row:
    names = dict(zip(("easting_m", "northing_m"), unit.columns, strict=True))
    return {
        names.get(key, key): round(value / unit.metres, 3) if key in names and value else value
        for key, value in row.items()
    }


def _geometry(row: Row, to_wgs84: Projection | None) -> dict[str, Any] | None:
    place = (
        to_wgs84.geographic(row["easting_m"], row["northing_m"])
        if to_wgs84
        else (row["latitude_deg"], row["longitude_deg"])
    )
    if place is None or place[0] is None:
        return None
    return {"type": "Point", "coordinates": [round(degrees, 9) for degrees in place[::-1]]}


def _row(rank: int, target: Message, projection: Projection | None) -> Row:
    geographic = projection.geographic(target["easting"], target["northing"]) if projection else None
    row = {
        **{key: target.get(key) for key in _FIRST},
        "rank": rank,
        "easting_m": target["easting"],
        "northing_m": target["northing"],
        "epsg": projection and projection.epsg,
        "latitude_deg": geographic and geographic[0],
        "longitude_deg": geographic and geographic[1],
        "depth_m": target["depth"],
        "flags": " ".join(target["flags"]),
        "time_utc": iso_time(target["time_ns"]) or None,
        "run": target["run"],
        "remark": f"Unresolved: {UNRESOLVED_MEANS}" if is_unresolved(target) else None,
    }
    if "dig" in target:
        dig = target["dig"] or {}
        found = (dig.get("kind"), dig.get("depth"), dig.get("note"), iso_time(dig.get("time_ns")) or None)
        row |= zip(_OF_SITE, (target["device"], *found, target.get("anomaly")), strict=True)
    for key, value in target.items():
        if key not in _SHOWN_OTHERWISE:
            row |= _flattened(key, value, target)
    return row


def _flattened(key: str, value: Any, target: Message) -> Row:
    if value is None:
        return {}
    if key == "moment":
        parts = zip(("east", "north", "up"), np.asarray(value).tolist(), strict=True)
        return {"moment_Am2": float(np.linalg.norm(value)), **{f"moment_{way}_Am2": part for way, part in parts}}
    if key == "polarizability":
        first_gate = np.asarray(value).reshape(3, -1)[:, 0].tolist()
        gates_s = target.get("gates_s")
        gate = {} if gates_s is None else {"gate_s": float(np.mean(gates_s[0]))}
        return {f"polarizability_{axis}_m3": part for axis, part in enumerate(first_gate, 1)} | gate
    if isinstance(value, dict):
        return {f"{key}_{name}": part for name, part in value.items() if isinstance(part, str | int | float)}
    return {key: value} if isinstance(value, str | int | float) else {}


def _rounded(key: str, value: Any) -> Any:
    if not isinstance(value, float):
        return value
    if not math.isfinite(value):
        return None
    return round(value, _DECIMALS[key]) if key in _DECIMALS else float(f"{value:.5g}")
