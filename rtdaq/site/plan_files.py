"""A plan for other programs: the simulator, an autopilot or a GIS."""

import csv
import io
import json

from shapely import MultiPolygon

from rtdaq.errors import InputError
from rtdaq.office.grid_unit import GridUnit
from rtdaq.site.plan import Plan
from rtdaq.timing.projection import Projection


def plan_csv(plan: Plan, keep_outs: MultiPolygon, epsg: int | None) -> str:
    """The points to drive through, in order. One with no `line` is on a way around a keep-out."""
    unit, grid, text = GridUnit.of(epsg), Projection(epsg) if epsg else None, io.StringIO()
    writer = csv.writer(text)
    writer.writerow(("line", *unit.columns, *(("epsg", "latitude", "longitude") if grid else ())))
    for number, corners in plan.route(keep_outs):
        for corner in corners.tolist():
            degrees = (epsg, *(f"{each:.9f}" for each in _geographic(grid, corner))) if grid else ()
            writer.writerow((number, *(f"{metres / unit.metres:.3f}" for metres in corner), *degrees))
    return text.getvalue()


def plan_geojson(plan: Plan, epsg: int) -> str:
    grid = Projection(epsg)
    features = [
        {
            "type": "Feature",
            "properties": {"line": number, "length_m": round(line.length, 2)},
            "geometry": {
                "type": "LineString",
                "coordinates": [[round(each, 9) for each in _geographic(grid, [*at])[::-1]] for at in line.coords],
            },
        }
        for number, line in enumerate(plan.lines, 1)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}) + "\n"


def _geographic(grid: Projection, place: list[float]) -> tuple[float, float]:
    if (geographic := grid.geographic(*place)) is None:
        raise InputError(f"the plan lies where EPSG:{grid.epsg} has no latitudes and longitudes")
    return geographic
