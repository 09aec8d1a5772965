"""Where on Earth the survey is. World coordinates are UTM easting and northing, and height above the mean ground."""

from typing import Annotated

import numpy as np
from msgspec import Meta
from pyproj import Proj

from hil_sim.arrays import Floats
from rtdaq.files.schema import Section


class SiteSettings(Section, frozen=True):
    """The place. The default is in the desert of Arizona."""

    latitude: Annotated[float, Meta(ge=-80, le=84, description="Of the antenna at the start, in degrees.")] = 32.9
    longitude: Annotated[float, Meta(ge=-180, le=180, description="Of the antenna at the start, in degrees.")] = -114.3
    height_m: Annotated[float, Meta(ge=-500, le=9000, description="The mean ground above the ellipsoid.")] = 120.0
    geoid_m: Annotated[float, Meta(ge=-120, le=120, description="The geoid above the ellipsoid.")] = -32.5
    mains_hz: Annotated[float, Meta(ge=10, le=400, description="Frequency of the power lines.")] = 60.0
    field_nt: Annotated[float, Meta(ge=0, le=100_000, description="Strength of the Earth's field.")] = 48_000.0
    inclination_deg: Annotated[float, Meta(ge=-90, le=90, description="Its dip below the horizontal.")] = 58.0
    declination_deg: Annotated[float, Meta(ge=-180, le=180, description="Its bearing from true north.")] = 11.0


class Site:
    def __init__(self, settings: SiteSettings) -> None:
        self.settings = settings
        zone = int((settings.longitude + 180) // 6) % 60 + 1
        south = settings.latitude < 0
        self.epsg = (32700 if south else 32600) + zone
        self._projection = Proj(proj="utm", zone=zone, south=south, ellps="WGS84")
        self.origin = np.array([*self._projection(settings.longitude, settings.latitude), 0.0])
        dip = np.radians(settings.inclination_deg)
        bearing = np.radians(settings.declination_deg - self.convergence_deg(self.origin))
        direction = np.array([np.cos(dip) * np.sin(bearing), np.cos(dip) * np.cos(bearing), -np.sin(dip)])
        self.earth_field_nt: Floats = settings.field_nt * direction

    def geographic(self, positions: Floats) -> tuple[Floats, Floats]:
        """Latitudes and longitudes in degrees."""
        longitude, latitude = self._projection(positions[..., 0], positions[..., 1], inverse=True)
        return latitude, longitude

    def grid(self, latitudes: Floats, longitudes: Floats) -> Floats:
        """Eastings and northings, (n, 2)."""
        return np.column_stack(self._projection(longitudes, latitudes))

    def convergence_deg(self, positions: Floats) -> Floats:
        """The true bearing of grid north: add it to a grid bearing to get a true one."""
        latitude, longitude = self.geographic(positions)
        return np.asarray(self._projection.get_factors(longitude, latitude).meridian_convergence)
