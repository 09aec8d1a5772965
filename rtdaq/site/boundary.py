"""The ground that is to be searched: an outline, less the keep-outs in it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from shapely import MultiPolygon
from shapely.geometry.base import BaseGeometry

from rtdaq.arrays import Floats, Mask
from rtdaq.errors import InputError
from rtdaq.site.shapes import NOWHERE, area_of, within
from rtdaq.timing.projection import Projection

FAR_M = 500.0  # A verification strip may lie beside the site, but not further off than this.


@dataclass(frozen=True)
class Boundary:
    """In metres on the grid `epsg`. With None, it is on whichever grid the runs are."""

    outline: MultiPolygon
    keep_outs: MultiPolygon = NOWHERE
    epsg: int | None = None

    @cached_property
    def ground(self) -> MultiPolygon:
        return area_of(self.outline.difference(self.keep_outs))

    def contains(self, places: Floats) -> Mask:
        """Whether each of (n, 2) places is on the ground that is to be searched."""
        return within(self.ground, places)

    def kept_out(self, places: Floats) -> Mask:
        return shapely.contains_xy(self.keep_outs, places[:, 0], places[:, 1])

    def check_near(self, what: str, where: Floats | BaseGeometry) -> None:
        """Raise InputError if all of (n, 2) places, or all of a shape, are far from the outline."""
        shape = where if isinstance(where, BaseGeometry) else shapely.MultiPoint(where[np.isfinite(where).all(axis=1)])
        if not shape.is_empty and (apart_m := self.outline.distance(shape)) > FAR_M:
            raise InputError(
                f"the boundary lies {apart_m / 1000:,.1f} km from {what}, which is too far for one site. "
                "Is it on another grid or in another unit, or are its two coordinates swapped?"
            )

    def on_grid(self, epsg: int | None) -> "Boundary":
        if not epsg or not self.epsg or epsg == self.epsg:
            return Boundary(self.outline, self.keep_outs, epsg or self.epsg)
        return Boundary(_regridded(self.outline, self.epsg, epsg), _regridded(self.keep_outs, self.epsg, epsg), epsg)

    def to_wkb(self) -> bytes:
        """A collection of two multipolygons: the outline, and the keep-outs."""
        return shapely.GeometryCollection([self.outline, self.keep_outs]).wkb

    @classmethod
    def from_wkb(cls, data: bytes, epsg: int | None) -> "Boundary":
        outline, keep_outs = map(area_of, shapely.get_parts(shapely.from_wkb(data)))
        return cls(outline, keep_outs, epsg)


def _regridded(shape: MultiPolygon, from_epsg: int, to_epsg: int) -> MultiPolygon:
    """The same ground on another grid, reached as a receiver's fixes reach it."""
    source, target = Projection(from_epsg), Projection(to_epsg)

    def moved(places: Floats) -> Floats:
        places = target.places_from(source, places)
        if np.isnan(places).any():
            raise InputError(f"ground on EPSG:{from_epsg} lies where EPSG:{to_epsg} ({target.name}) cannot show it")
        return places

    return area_of(shapely.make_valid(shapely.transform(shape, moved)))
