"""Areas on the survey's grid, as shapely holds them. Coordinates are eastings and northings in metres."""

from collections.abc import Iterable

import shapely
from shapely import MultiPolygon, Polygon
from shapely.geometry.base import BaseGeometry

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
