"""Latitude and longitude to a grid in metres, and back."""

import math

import numpy as np

from rtdaq.arrays import Floats

_NORTH_STEP_DEG = 1e-5
_CONVERGENCE_REACH_M = 50.0  # Over this distance the convergence changes by under 0.001° at mid latitudes.


def utm_epsg(latitude: float, longitude: float) -> int:
    """The UTM zone that holds a point, or the polar grid beyond UTM's reach."""
    if not -80 <= latitude <= 84:
        return 32661 if latitude > 0 else 32761
    return (32601 if latitude >= 0 else 32701) + int((longitude + 180) // 6) % 60


def check_grid(key: str, epsg: int) -> None:
    """Raise ValueError unless the code is 0, or a grid whose axes are east and north."""
    if not epsg:
        return
    # Every command loads the settings, and most never project: they should not wait for PROJ.
    import pyproj

    try:
        crs = pyproj.CRS.from_epsg(epsg)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"{key}: EPSG:{epsg} is not a known coordinate system") from None
    axes = crs.axis_info[:2]
    if not crs.is_projected:
        raise ValueError(f"{key}: EPSG:{epsg} ({crs.name}) is not a grid")
    if {axis.name for axis in axes} != {"Easting", "Northing"}:
        raise ValueError(f"{key}: the axes of EPSG:{epsg} ({crs.name}) are not easting and northing")


class Projection:
    """Eastings and northings are in metres, whatever the grid's own unit."""

    def __init__(self, epsg: int) -> None:
        import pyproj

        self.epsg = epsg
        self.unit_m: float = pyproj.CRS.from_epsg(epsg).axis_info[0].unit_conversion_factor
        self._transform = pyproj.Transformer.from_crs(4326, epsg, always_xy=True).transform
        self._north_at = (math.inf, math.inf)
        self._distortion = (0.0, 1.0)
        self._geod = pyproj.Geod(ellps="WGS84")

    def grid(self, latitude: float, longitude: float) -> tuple[float, float] | None:
        """Easting and northing; None for a point that this grid cannot show."""
        easting, northing = self._transform(longitude, latitude)
        return (easting * self.unit_m, northing * self.unit_m) if math.isfinite(easting + northing) else None

    def grids(self, latitudes: Floats, longitudes: Floats) -> tuple[Floats, Floats]:
        """Eastings and northings; NaN for the points that this grid cannot show."""
        points = self.unit_m * np.array(self._transform(np.asarray(longitudes, float), np.asarray(latitudes, float)))
        eastings, northings = np.where(np.isfinite(points).all(axis=0), points, np.nan)
        return eastings, northings

    def geographic(self, easting: float, northing: float) -> tuple[float, float] | None:
        longitude, latitude = self._transform(easting / self.unit_m, northing / self.unit_m, direction="INVERSE")
        return (latitude, longitude) if math.isfinite(latitude + longitude) else None

    def distortion(self, latitude: float, longitude: float, grid: tuple[float, float]) -> tuple[float, float]:
        """The grid bearing of true north, to add to a true heading, and the grid's metres for one on the ground."""
        if math.dist(grid, self._north_at) > _CONVERGENCE_REACH_M:
            ends = max(latitude - _NORTH_STEP_DEG, -90), min(latitude + _NORTH_STEP_DEG, 90)
            south, north = (self._transform(longitude, end) for end in ends)
            ground_m = self._geod.inv(longitude, ends[0], longitude, ends[1])[2]
            bearing_rad = math.atan2(north[0] - south[0], north[1] - south[1])
            self._north_at, self._distortion = grid, (bearing_rad, self.unit_m * math.dist(south, north) / ground_m)
        return self._distortion
