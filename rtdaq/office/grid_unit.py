"""Messages are in metres. Hand-off files have eastings and northings in the grid's own unit, and say so."""

import re
from typing import NamedTuple

from rtdaq.timing.projection import Projection


class GridUnit(NamedTuple):
    name: str = "metre"
    metres: float = 1.0

    @classmethod
    def of(cls, epsg: int | None) -> "GridUnit":
        """A local grid is in metres."""
        if not epsg:
            return cls()
        projection = Projection(epsg)
        return cls(projection.unit, projection.unit_m)

    @property
    def columns(self) -> tuple[str, str]:
        """Which kind of foot it is follows from the EPSG code."""
        symbol = "m" if self.metres == 1 else "ft" if "foot" in self.name else re.sub(r"\W+", "_", self.name).strip("_")
        return f"easting_{symbol}", f"northing_{symbol}"

    @property
    def words(self) -> str:
        return "metres" if self.metres == 1 else f"the grid's unit, the {self.name} ({self.metres:.10g} m)"


def grid_name(epsg: int | None) -> str:
    """The coordinate system, in words."""
    if not epsg:
        return "a local grid"
    import pyproj

    return f"EPSG:{epsg} ({pyproj.CRS.from_epsg(epsg).name})"
