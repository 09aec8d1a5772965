"""Areas on the survey's grid, as shapely holds them. Coordinates are eastings and northings in metres."""

from collections.abc import Iterable

import shapely
from shapely import MultiPolygon, Polygon
from shapely.geometry.base import BaseGeometry

from rtdaq.arrays import Floats, Mask

NOWHERE = MultiPolygon()


def polygons(shape: BaseGeometry) -> list[Polygon]:
    """Its parts that have an area. Where two shapes only touch, their intersection also has points and lines."""
    if isinstance(shape, Polygon):
        return [] if shape.is_empty else [shape]
    return [polygon for part in getattr(shape, "geoms", ()) for polygon in polygons(part)]


def area_of(shape: BaseGeometry) -> MultiPolygon:
    return shape if isinstance(shape, MultiPolygon) else MultiPolygon(polygons(shape))


def joined(shapes: Iterable[BaseGeometry]) -> MultiPolygon:
    return area_of(shapely.union_all(list(shapes)))


def within(shape: BaseGeometry, places: Floats) -> Mask:
    """Whether each of (n, 2) places lies in the shape, or on its edge."""
    shapely.prepare(shape)
    return shapely.intersects_xy(shape, places[:, 0], places[:, 1])
