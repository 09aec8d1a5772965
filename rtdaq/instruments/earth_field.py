"""The direction of the Earth's field, for an instrument that measures along it."""

import math
from collections.abc import Iterator
from typing import Annotated

import numpy as np
from msgspec import Meta

from rtdaq.arrays import Floats
from rtdaq.files.schema import Section
from rtdaq.messages import Result, notice
from rtdaq.timing.poses import Poses
from rtdaq.timing.projection import Projection
from rtdaq.tracking.models.geomagnetic import main_field
from rtdaq.tracking.models.magnetic import angle_deg, earth_direction

_TOLERATED_DEG = 2.0
_ASSUMED_DEG = (60.0, 0.0)  # Middle northern latitudes, with the grid's north on the magnetic one.


class TargetSettings(Section, frozen=True):
    """Picks and fits."""

    threshold_nt: Annotated[float, Meta(ge=0.1, le=1e5, description="The smallest anomaly that is picked.")] = 10.0
    inclination_deg: Annotated[
        Annotated[float, Meta(ge=-90, le=90)] | None,
        Meta(description="The dip of the Earth's field below the horizontal. Unset, it is the World Magnetic Model's."),
    ] = None
    declination_deg: Annotated[
        Annotated[float, Meta(ge=-180, le=180)] | None, Meta(description="Its bearing from grid north, likewise.")
    ] = None


class EarthField:
    """As configured, or else from the model, for the place and date of the first reading on a grid."""

    def __init__(self, name: str, settings: TargetSettings) -> None:
        self.direction: Floats | None = None
        self.modelled: Floats | None = None
        self._name, self._given = name, (settings.inclination_deg, settings.declination_deg)
        self._epsg: int | None = None

    def follow(self, poses: Poses, sample: int) -> Iterator[Result]:
        if self.direction is not None and poses.epsg == self._epsg:
            return
        if not len(placed := np.flatnonzero(~np.isnan(poses.position[:, 0]))):
            return
        self._epsg, model = poses.epsg, _modelled_deg(poses, int(placed[0]))
        dip, bearing = (b if a is None else a for a, b in zip(self._given, model or _ASSUMED_DEG, strict=True))
        self.direction, self.modelled = earth_direction(dip, bearing), earth_direction(*model) if model else None
        keys = f"{self._name}.targets.inclination_deg and {self._name}.targets.declination_deg"
        text, level = f"{self._name}: the Earth's field is taken to have {_angles(dip, bearing)}", "warning"
        if model is None and None in self._given:
            text += f", since a local grid does not say where on Earth it is. Targets may be misplaced: set {keys}"
        elif model and (off_deg := angle_deg(self.direction, earth_direction(*model))) > _TOLERATED_DEG:
            text += (
                f", as configured, but that is {off_deg:.0f}° from the World Magnetic Model's {_angles(*model)}. "
                f"Targets may be misplaced: leave {keys} out of the config, or give them those values"
            )
        else:
            text, level = text + (", by the World Magnetic Model" if None in self._given else ", as configured"), "info"
        angles = {"inclination_deg": dip, "declination_deg": bearing}
        yield notice("earth_model", text, level=level, device=self._name, sample=sample, **angles)


def _modelled_deg(poses: Poses, row: int) -> tuple[float, float] | None:
    """Inclination, and declination from grid north. None on a local grid."""
    easting, northing = poses.position[row, :2].tolist()
    projection = Projection(poses.epsg) if poses.epsg else None
    if projection is None or (place := projection.geographic(easting, northing)) is None:
        return None
    field = main_field(*place, None if "date_doubtful" in poses.flags[row] else poses.time_ns[row])
    north_rad = projection.distortion(*place, (easting, northing))[0]
    return field.inclination_deg, math.remainder(field.declination_deg + math.degrees(north_rad), 360)


def _angles(dip: float, bearing: float) -> str:
    return f"inclination {dip:.1f}° and declination {bearing:.1f}° from grid north"
