import json
import sys

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely

from rtdaq.errors import InputError
from rtdaq.site.boundary import Boundary
from rtdaq.site.boundary_files import read_boundary

UTM, FEET = 32616, 2240
CORNER = np.array([752_540.0, 3_643_430.0])
FIELD = CORNER + np.array([(0, 0), (30, 0), (30, 20), (0, 20)])
POND = CORNER + np.array([(5, 5), (9, 5), (9, 10), (5, 10)])


def moved(ring, epsg=4326):
    return np.column_stack(pyproj.Transformer.from_crs(UTM, epsg, always_xy=True).transform(*ring.T))


def feature(*rings, **properties):
    coordinates = [[*ring.tolist(), ring[0].tolist()] for ring in rings]
    return {"type": "Feature", "properties": properties, "geometry": {"type": "Polygon", "coordinates": coordinates}}


def geojson(*features, **more):
    return json.dumps({"type": "FeatureCollection", "features": features, **more})


def table(header, *labelled):
    return "\n".join([header, *(f"{label}{a!r},{b!r}" for label, ring in labelled for a, b in ring.tolist())])


def saved(folder, text, name="boundary.txt", encoding="utf-8"):
    (folder / name).write_text(text, encoding)
    return folder / name


def assert_is_the_field(boundary):
    assert boundary.epsg == UTM
    assert boundary.ground.symmetric_difference(shapely.Polygon(FIELD, [POND])).area < 0.01
    assert boundary.keep_outs.area == pytest.approx(20, abs=0.01)


CORNERS = table("name,easting,northing", ("Église,", FIELD), ("keep-out 1,", POND))
FILES = {
    "a hole": (geojson(feature(moved(FIELD), moved(POND))), None),
    "a named keep-out": (geojson(feature(moved(POND), name="Keep out: pond"), feature(moved(FIELD))), None),
    "a stated grid": (geojson(feature(FIELD, POND), crs={"properties": {"name": "urn:ogc:def:crs:EPSG::32616"}}), None),
    "the site's grid": (geojson(feature(FIELD, POND)), UTM),
    "corners": (CORNERS, UTM),
    "names on first rows": (
        table("part,x,y", ("A,", FIELD[:1]), (",", FIELD[1:]), ("No-go,", POND[:1]), (",", POND[1:])),
        UTM,
    ),
    "numbered corners": (
        table("name,x,y", *((f"{'keepout' * (n > 3)}{n},", at[None]) for n, at in enumerate([*FIELD, *POND]))),
        UTM,
    ),
    "a spreadsheet's": (CORNERS.replace(",", ";").replace(".", ","), UTM),
    "degrees": (table("Kind,Lat,Lon", (",", moved(FIELD)[:, ::-1]), ("exclusion,", moved(POND)[:, ::-1])), None),
}


@pytest.mark.parametrize("case", FILES)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_every_way_to_write_a_boundary_gives_the_same_ground(tmp_path, case, encoding):
    text, epsg = FILES[case]
    assert_is_the_field(read_boundary(saved(tmp_path, text, encoding=encoding), epsg))


@pytest.mark.parametrize(("name", "epsg"), [("b.kml", 4326), ("b.shp", UTM), ("b.gpkg", FEET)])
def test_the_office_reads_what_a_gis_saves(tmp_path, name, epsg, monkeypatch):
    shapes = shapely.to_wkb([shapely.Polygon(moved(ring, epsg)) for ring in (FIELD, POND)])
    names = [np.array(["field", "keep-out"], object)]
    options = {"geometry_type": "Polygon", "crs": f"EPSG:{epsg}", "driver": "KML" if "kml" in name else None}
    pyogrio.raw.write(tmp_path / name, shapes, names, ["Name"], **options)
    boundary = read_boundary(tmp_path / name, UTM)
    assert boundary.ground.area == pytest.approx(580, abs=0.01)
    assert boundary.outline.hausdorff_distance(shapely.Polygon(FIELD)) < 0.01
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(InputError, match=r"pip install 'rtdaq\[office\]'"):
        read_boundary(tmp_path / name)


def test_corners_may_have_names_and_keep_outs_a_file_of_their_own(tmp_path):
    corners = table("name,x,y", *((f"{name},", FIELD[[row]]) for row, name in enumerate("ABCD")))
    pond = saved(tmp_path, geojson(feature(moved(POND))), "pond.geojson")
    boundary = read_boundary(saved(tmp_path, corners), UTM, [pond])
    assert_is_the_field(Boundary.from_wkb(boundary.to_wkb(), UTM))
    assert boundary.contains(np.add(CORNER, [(1, 1), (6, 6), (-1, 0)])).tolist() == [True, False, False]


def test_corners_on_a_grid_in_feet_become_metres(tmp_path):
    boundary = read_boundary(saved(tmp_path, table("easting,northing", ("", moved(FIELD, FEET)))), FEET)
    assert boundary.on_grid(UTM).outline.hausdorff_distance(shapely.Polygon(FIELD)) < 0.01


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table("x,y", ("", FIELD[[0, 1, 3, 2]])), "crosses itself at 752555, 3643440"),
        (geojson(feature(moved(FIELD[[0, 1, 3, 2]]), name="North")), "'North' crosses itself"),
        (table("x,y", ("", FIELD[:2])), "fewer than three corners"),
        ("x,y\n0,0\n1,1\n2,2", "on one line"),
        ("x,y\n0,0\n1,1\n2,east", "line 4"),
        (table("x,y", ("", FIELD)).replace("3643450", "36434500", 1), "mistyped"),
        (table("x,y", ("", moved(FIELD))), "in degrees"),
        (geojson(feature(moved(FIELD) + np.array([0, 100]))), "swapped"),
        (geojson(feature(FIELD, keep_out=True)), "only keep-outs"),
        (geojson(feature(POND), feature(FIELD, kind="keepout")), "leave no ground"),
        (geojson(feature(FIELD * np.nan)), "no position"),
        ('{"type": "Point", "coordinates": [1, 2]}', "holds no polygon"),
        ('{"type": "Polygon", "coordinates": [1, 2]}', "not GeoJSON"),
        ('{"type": ', "not JSON"),
        ("", "nor a table"),
    ],
    ids=range(15),
)
def test_a_bad_boundary_is_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_boundary(saved(tmp_path, text))


def test_a_boundary_far_from_a_run_is_refused(tmp_path):
    boundary = read_boundary(saved(tmp_path, CORNERS))
    boundary.check_near("the run", FIELD + 100)
    with pytest.raises(InputError, match=r"lies 5\.0 km from the run"):
        boundary.check_near("the run", FIELD + np.array([5030, 0]))
