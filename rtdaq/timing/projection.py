"""Latitude and longitude to a grid, and back."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.timing.datum import WGS84, Shift, choose_shift

if TYPE_CHECKING:
    from pyproj import CRS

_NORTH_STEP_DEG = 1e-5
_CONVERGENCE_REACH_M = 50.0  # Over this distance the convergence changes by under 0.001° at mid latitudes.


def utm_epsg(latitude: float, longitude: float, datum_epsg: int = 0) -> int:
    """The UTM zone that holds a point, or the polar grid beyond UTM's reach. On the datum, if it has one."""
    if not -80 <= latitude <= 84:
        return 32661 if latitude > 0 else 32761
    zone = int((longitude + 180) // 6) % 60 + 1
    if datum_epsg not in (0, WGS84):
        from pyproj.database import query_crs_info
        from pyproj.enums import PJType

        name = f"{_crs('datum_epsg', datum_epsg).name} / UTM zone {zone}{'N' if latitude >= 0 else 'S'}"
        for grid in query_crs_info("EPSG", [PJType.PROJECTED_CRS]):
            if grid.name == name:
                return int(grid.code)
    return (32600 if latitude >= 0 else 32700) + zone


def check_grid(key: str, epsg: int) -> None:
    """Raise ValueError unless the code is 0, or a grid whose axes are east and north."""
    if not epsg:
        return
    crs = _crs(key, epsg)
    if not crs.is_projected:
        raise ValueError(f"{key}: EPSG:{epsg} ({crs.name}) is not a grid in metres or feet")
    if {axis.name for axis in crs.axis_info[:2]} != {"Easting", "Northing"}:
        raise ValueError(f"{key}: the axes of EPSG:{epsg} ({crs.name}) are not easting and northing")


def check_datum(key: str, epsg: int) -> None:
    """Raise ValueError unless the code is 0, or a system that a receiver's latitudes and longitudes can be in."""
    if not epsg:
        return
    crs = _crs(key, epsg)
    if not crs.is_geographic or crs.axis_info[0].unit_name != "degree":
        own = crs.geodetic_crs.to_epsg() if crs.is_projected and crs.geodetic_crs else None
        hint = f"; that grid's own is {own}" if own else ""
        raise ValueError(f"{key}: EPSG:{epsg} ({crs.name}) is not a system of latitude and longitude in degrees{hint}")


def _crs(key: str, epsg: int) -> "CRS":
    # Every command loads the settings, and most never project: they should not wait for PROJ.
    import pyproj

    try:
        return pyproj.CRS.from_epsg(epsg).to_2d()
    except pyproj.exceptions.CRSError:
        raise ValueError(f"{key}: EPSG:{epsg} is not a known coordinate system") from None


class Projection:
    """Eastings and northings are in metres, whatever the grid's own unit.

    Latitudes and longitudes are on `datum_epsg`, or on WGS 84 if that is 0. The first point chooses the `shift`.
    """

    def __init__(self, epsg: int, datum_epsg: int = 0) -> None:
        import pyproj

        grid = _crs("epsg", epsg)
        self.epsg, self.name = epsg, grid.name
        self.unit: str = grid.axis_info[0].unit_name
        self.unit_m: float = grid.axis_info[0].unit_conversion_factor
        self.datum, self.grid_datum = _crs("datum_epsg", datum_epsg or WGS84), grid.geodetic_crs or grid
        self.shift: Shift | None = None
        self._project = pyproj.Transformer.from_crs(self.grid_datum, grid, always_xy=True).transform
        self._north_at = (math.inf, math.inf)
        self._distortion = (0.0, 1.0)
        self._geod = pyproj.Geod(ellps="WGS84")

    def grid(self, latitude: float, longitude: float) -> tuple[float, float] | None:
        """Easting and northing; None for a point that this grid cannot show."""
        if not math.isfinite(latitude + longitude):
            return None
        easting, northing = self._forward(self._shift_at(latitude, longitude), latitude, longitude)
        return (easting, northing) if math.isfinite(easting + northing) else None

    def places_from(self, source: "Projection", places: Floats) -> Floats:
        """(n, 2) places of another grid, by way of latitude and longitude. NaN where either grid cannot show one."""
        geographic = np.array([source.geographic(*place) or (np.nan, np.nan) for place in places.tolist()])
        return np.column_stack(self.grids(*geographic.reshape(-1, 2).T))

    def grids(self, latitudes: Floats, longitudes: Floats) -> tuple[Floats, Floats]:
        """Eastings and northings; NaN for the points that this grid cannot show."""
        latitudes, longitudes = np.asarray(latitudes, float), np.asarray(longitudes, float)
        known = np.isfinite(latitudes + longitudes)
        shift = self._shift_at(float(latitudes[known][0]), float(longitudes[known][0])) if known.any() else Shift()
        points = np.array(self._forward(shift, latitudes, longitudes))
        eastings, northings = np.where(np.isfinite(points).all(axis=0), points, np.nan)
        return eastings, northings

    def geographic(self, easting: float, northing: float) -> tuple[float, float] | None:
        own = self._project(easting / self.unit_m, northing / self.unit_m, direction="INVERSE")
        if not math.isfinite(sum(own)):
            return None
        if self.shift is None:
            import pyproj

            # The grid's own datum may count in grads, or from another meridian.
            rough = pyproj.Transformer.from_crs(self.grid_datum, self.datum, always_xy=True).transform(*own)
            self.shift = self._shift_at(*rough[::-1])
        longitude, latitude = self.shift.apply(*own, inverse=True)
        return (latitude, longitude) if math.isfinite(latitude + longitude) else None

    def distortion(self, latitude: float, longitude: float, grid: tuple[float, float]) -> tuple[float, float]:
        """The grid bearing of true north, to add to a true heading, and the grid's metres for one on the ground."""
        if math.dist(grid, self._north_at) > _CONVERGENCE_REACH_M:
            ends = max(latitude - _NORTH_STEP_DEG, -90), min(latitude + _NORTH_STEP_DEG, 90)
            south, north = (self._forward(self._shift_at(latitude, longitude), end, longitude) for end in ends)
            ground_m = self._geod.inv(longitude, ends[0], longitude, ends[1])[2]
            bearing_rad = math.atan2(north[0] - south[0], north[1] - south[1])
            self._north_at, self._distortion = grid, (bearing_rad, math.dist(south, north) / ground_m)
        return self._distortion

    def _shift_at(self, latitude: float, longitude: float) -> Shift:
        if self.shift is None:
            self.shift = choose_shift(self.datum, self.grid_datum, latitude, longitude)
        return self.shift

    def _forward(self, shift: Shift, latitudes: Any, longitudes: Any) -> tuple[Any, Any]:
        eastings, northings = self._project(*shift.apply(longitudes, latitudes))
        return eastings * self.unit_m, northings * self.unit_m
