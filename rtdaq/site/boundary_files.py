"""Boundaries and keep-outs from users' files: GeoJSON, a CSV of corners, and what GDAL reads."""

import json
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby, pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from unicodedata import normalize

import numpy as np
import shapely
from shapely import Polygon

from rtdaq.arrays import Floats
from rtdaq.errors import InputError
from rtdaq.files.table import LIMIT_BYTES, name_key, possible_headers, read_table
from rtdaq.files.text import read_text
from rtdaq.site.boundary import Boundary
from rtdaq.site.shapes import joined, polygons
from rtdaq.timing.datum import WGS84
from rtdaq.timing.projection import Projection, check_grid, utm_epsg

if TYPE_CHECKING:
    from pyproj import CRS

MOST_CORNERS = 100_000
WIDEST_M = 20_000.0
LARGEST_M2 = 10e6

_GDAL = (".kml", ".kmz", ".shp", ".zip", ".gpkg")
_KEEP_OUT = re.compile(r"keep[\s_-]*out|exclusion|no[\s_-]*go\b", re.IGNORECASE)
_LABELS = ("polygon", "part", "area", "kind", "type", "role", "layer", "name")
_GEOGRAPHIC = (("longitude", "latitude"), ("lon", "lat"), ("long", "lat"), ("lng", "lat"))
_ON_GRID = (("easting", "northing"), ("east", "north"), ("x", "y"), ("e", "n"))
_UNITS = {"": ""} | {form.format(unit): unit for unit in ("m", "ft", "deg") for form in ("_{}", " ({})", " [{}]")}
_FOOT_M = 0.3048


class _Shape(NamedTuple):
    name: str  # For messages.
    rings: list[Floats]  # The outside, and then any holes, as the file has them.
    is_keep_out: bool
    crs: "CRS | None"  # None for the site's own grid.
    unit: str = ""  # On the site's grid: "m", "ft", or "" for the grid's own.


def read_boundary(path: Path, epsg: int | None = None, keep_outs: Sequence[Path] = ()) -> Boundary:
    """On the grid `epsg`. With None, that is the file's own grid, or the UTM zone of its latitudes and longitudes.

    A hole is a keep-out, and so are a polygon whose name says so and all that the files `keep_outs` hold.
    """
    shapes = _read(path) + [shape._replace(is_keep_out=True) for other in keep_outs for shape in _read(other)]
    if all(shape.is_keep_out for shape in shapes):
        raise InputError(f"{path} has only keep-outs, and no boundary around them")
    try:
        check_grid("the site's grid", epsg or 0)
    except ValueError as error:
        raise InputError(str(error)) from None
    epsg = epsg or _own_grid(shapes[0])
    grid = Projection(epsg) if epsg else None
    inside, outside = [], []
    for shape in shapes:
        first, *holes = (_polygon(shape, ring, grid) for ring in shape.rings)
        if shape.is_keep_out:
            outside.append(first.difference(joined(holes)))
        else:
            inside.append((first, joined(holes)))
    outline = joined(first for first, _ in inside)
    # One polygon may lie in another's hole, as an island does in a pond.
    searched = joined(first.difference(holes) for first, holes in inside)
    outside += [holes.difference(searched) for _, holes in inside]
    boundary = Boundary(outline, joined(outside), epsg)
    _check_size(path, boundary)
    for keep_out in polygons(boundary.keep_outs):
        boundary.check_near("one of its keep-outs", keep_out)
    return boundary


def _check_size(path: Path, boundary: Boundary) -> None:
    west, south, east, north = boundary.outline.bounds
    if (width_m := max(east - west, north - south)) > WIDEST_M or boundary.outline.area > LARGEST_M2:
        raise InputError(
            f"{path}: the boundary is {width_m / 1000:,.1f} km across with {boundary.outline.area / 1e6:,.1f} km², "
            f"and a site may have {WIDEST_M / 1000:g} km and {LARGEST_M2 / 1e6:g} km². Is a corner mistyped?"
        )
    if boundary.outline.area < 0.01:
        raise InputError(f"{path}: the boundary holds next to no ground. Are its corners in degrees, and not so named?")
    if boundary.ground.area < 0.01:
        raise InputError(f"{path}: the keep-outs leave no ground inside the boundary")


def _own_grid(shape: _Shape) -> int | None:
    if shape.crs is None:
        return None
    if shape.crs.is_projected and (code := shape.crs.to_epsg()):
        try:
            check_grid("", code)
        except ValueError:
            pass
        else:
            # Web Mercator's metres are no metres on the ground.
            if code != 3857:
                return code
    longitudes, latitudes = _geographic(shape, shape.rings[0])
    return utm_epsg(float(latitudes[0]), float(longitudes[0]))


def _geographic(shape: _Shape, ring: Floats) -> Floats:
    import pyproj

    assert shape.crs
    try:
        places = np.array(pyproj.Transformer.from_crs(shape.crs, WGS84, always_xy=True).transform(*ring.T))
    except pyproj.exceptions.ProjError:
        raise InputError(f"{shape.name}: its coordinate system ({shape.crs.name}) is not tied to the Earth") from None
    if not (np.abs(places.T) <= (360, 90)).all():
        raise InputError(f"{shape.name}: a corner is not on the Earth. Are its two coordinates swapped?")
    return places


def _polygon(shape: _Shape, ring: Floats, grid: Projection | None) -> Polygon:
    if len(np.unique(ring, axis=0)) < 3:
        raise InputError(f"{shape.name} has fewer than three corners")
    if not shapely.LinearRing(ring).is_simple:
        if shapely.MultiPoint(ring).convex_hull.area == 0:
            raise InputError(f"{shape.name} holds no ground: its corners lie on one line")
        at = re.search(r"\[(\S+) (\S+)\]", shapely.is_valid_reason(Polygon(ring)) or "")
        where = f" at {float(at[1]):.10g}, {float(at[2]):.10g}" if at else ""
        raise InputError(f"{shape.name} crosses itself{where}. List its corners in their order around the edge")
    if shape.crs is None:
        own_m = grid.unit_m if grid else 1.0
        places = ring * {"m": 1.0, "ft": own_m if grid and "foot" in grid.unit else _FOOT_M}.get(shape.unit, own_m)
    elif grid is None:
        raise InputError(f"{shape.name} is placed on the Earth, and the boundary is not. Name its grid with --epsg")
    elif shape.crs.to_epsg() == grid.epsg:
        places = ring * grid.unit_m
    else:
        places = np.column_stack(grid.grids(*_geographic(shape, ring)[::-1]))
        if np.isnan(places).any():
            raise InputError(f"{shape.name} lies where EPSG:{grid.epsg} cannot show it. Are its coordinates swapped?")
    return max(polygons(shapely.make_valid(Polygon(places))), key=lambda part: part.area, default=Polygon())


def _read(path: Path) -> list[_Shape]:
    if path.suffix.casefold() in _GDAL:
        shapes = list(_from_gdal(path))
    elif (text := read_text(path, LIMIT_BYTES).strip()).startswith(("{", "[")) or "json" in path.suffix.casefold():
        shapes = _from_geojson(path, text)
    else:
        shapes = list(_from_table(path, text))
    if not shapes:
        raise InputError(f"{path} holds no polygon, and no line that ends where it began")
    rings = [ring for shape in shapes for ring in shape.rings]
    if (corners := sum(map(len, rings))) > MOST_CORNERS:
        raise InputError(f"{path} has {corners:,} corners, and the limit is {MOST_CORNERS:,}")
    if not all((np.abs(ring) < 1e9).all() for ring in rings):
        raise InputError(f"{path}: a corner's coordinate is no position")
    return shapes


def _from_table(path: Path, text: str) -> Iterator[_Shape]:
    headers = [set(map(name_key, cells)) for _, _, cells in possible_headers(text.split("\n", 100))]
    choices = ((pair, suffix) for pair in (*_ON_GRID[:2], *_GEOGRAPHIC, *_ON_GRID[2:]) for suffix in _UNITS)
    for pair, suffix in choices:
        names = [name + suffix for name in pair]
        if any(header.issuperset(map(name_key, names)) for header in headers):
            break
    else:
        raise InputError(f"{path} is not GeoJSON, nor a table with easting and northing, or latitude and longitude")
    table = read_table(path, names, (*_LABELS, "epsg"))
    corners = np.column_stack([table.numbers(name, allow_empty=False) for name in names])
    code = table.texts("epsg")[0] if "epsg" in table else ""
    crs = _named(path, f"EPSG:{WGS84}") if pair in _GEOGRAPHIC else _named(path, code) if code else None
    if crs and crs.is_projected and _UNITS[suffix] == "m":
        corners /= crs.axis_info[0].unit_conversion_factor
    columns = [_polygon_names(table.texts(name)) for name in _LABELS if name in table]
    labels = [" ".join(cells).strip() for cells in zip(*columns, strict=True)] or [""] * len(table)
    for _, group in groupby(range(len(table)), lambda row: name_key(normalize("NFKC", labels[row]))):
        label = labels[(rows := list(group))[0]]
        name = f"{table.where(rows[0])}: the polygon" + (f" '{label[:40]}'" if label else "")
        yield _Shape(name, [corners[rows]], bool(_KEEP_OUT.search(label)), crs, _UNITS[suffix])


def _polygon_names(cells: list[str]) -> list[str]:
    """For each row. A name may stand on a polygon's first row alone, and a column may name each corner instead."""
    named = [row for row, cell in enumerate(cells) if cell]
    if named[:1] == [0] and (np.diff([*named, len(cells)]) >= 3).all():
        return [cells[first] for first, end in pairwise([*named, len(cells)]) for _ in range(first, end)]
    if 2 * len(list(groupby(cells))) <= len(cells):
        return cells
    return [cell.rstrip("0123456789") if _KEEP_OUT.search(cell) else "" for cell in cells]


def _from_geojson(path: Path, text: str) -> list[_Shape]:
    try:
        document = json.loads(text)
        stated = (document.get("crs") or {}).get("properties", {}).get("name")
        shapes = list(_in_geojson(path, document, {}))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: this is not JSON ({error.msg})") from None
    except (AttributeError, KeyError, TypeError, ValueError, IndexError, OverflowError, RecursionError):
        raise InputError(f"{path} is not GeoJSON: a polygon needs a `type`, and `coordinates` in rings") from None
    crs = _named(path, str(stated)) if stated else _unstated(path, shapes)
    return [shape._replace(crs=crs) for shape in shapes]


def _unstated(path: Path, shapes: Sequence[_Shape]) -> "CRS | None":
    """Degrees, as GeoJSON's standard has it, unless the numbers can only be on a grid: no site is a degree wide."""
    corners = np.concatenate([np.empty((0, 2)), *(shape.rings[0] for shape in shapes)])
    on_grid = len(corners) and (np.abs(corners).max() > 360 or np.ptp(corners, axis=0).min() >= 1)
    return None if on_grid else _named(path, f"EPSG:{WGS84}")


def _in_geojson(path: Path, node: Mapping[str, Any], properties: Mapping[str, Any]) -> Iterator[_Shape]:
    kind = node["type"]
    if kind in ("FeatureCollection", "GeometryCollection"):
        for member in node["features" if kind == "FeatureCollection" else "geometries"]:
            yield from _in_geojson(path, member, properties)
    elif kind == "Feature":
        if node["geometry"]:
            yield from _in_geojson(path, node["geometry"], node.get("properties") or {})
    elif kind.removeprefix("Multi") in ("Polygon", "LineString"):
        fields = {name_key(key): value for key, value in properties.items()}
        labels = [value for key in _LABELS if isinstance(value := fields.get(key), str) and value]
        is_keep_out = fields.get("keepout") in (True, "yes", "true") or any(map(_KEEP_OUT.search, labels))
        name = f"{path}: the polygon" + (f" '{labels[-1][:40]}'" if labels else "")
        for part in node["coordinates"] if kind.startswith("Multi") else [node["coordinates"]]:
            if rings := part if kind.endswith("Polygon") else [part] * (len(part) > 3 and part[0] == part[-1]):
                corners = [np.array([(corner[0], corner[1]) for corner in ring], float) for ring in rings]
                yield _Shape(name, [ring.reshape(-1, 2) for ring in corners], is_keep_out, None)


def _from_gdal(path: Path) -> Iterator[_Shape]:
    try:
        import pyogrio
    except ImportError:
        raise InputError(
            f"{path}: KML, shapefiles and GeoPackages need the extra `office`. "
            "Install it with `pip install 'rtdaq[office]'`, or give the boundary as GeoJSON or CSV"
        ) from None
    if not path.is_file():
        raise InputError(f"cannot read {path}: there is no such file")
    try:
        with warnings.catch_warnings(action="ignore"):
            names = [name for name, kind in pyogrio.list_layers(path) if kind and "Point" not in kind]
            layers = {name: pyogrio.raw.read(path, layer=name, max_features=MOST_CORNERS + 1) for name in names}
        for layer, (about, _, geometries, columns) in layers.items():
            shapes: list[_Shape] = []
            for row, geometry in enumerate(shapely.from_wkb(geometries, on_invalid="fix")):
                if geometry is not None:
                    fields = dict(zip(about["fields"], (column[row] for column in columns), strict=True))
                    shapes += _in_geojson(
                        path, geometry.__geo_interface__, {"layer": layer * (len(layers) > 1), **fields}
                    )
            crs = _named(path, about["crs"]) if about["crs"] else _unstated(path, shapes)
            yield from (shape._replace(crs=crs) for shape in shapes)
    except (RuntimeError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(f"cannot read {path}: {str(error).partition(';')[0]}") from None


def _named(path: Path, name: str) -> "CRS | None":
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input(name).to_2d()
    except pyproj.exceptions.CRSError:
        raise InputError(f"{path}: '{name[:60]}' is not a known coordinate system") from None
    return None if crs.is_engineering else crs
