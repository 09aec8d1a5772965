"""A receiver's position on the survey's grid, and what the way there adds to its error."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from rtdaq.messages import Result, alarm, cleared, notice
from rtdaq.timing.datum import Shift
from rtdaq.timing.heading import Point
from rtdaq.timing.nmea import Sentence
from rtdaq.timing.nmea.fields import DEGREE_M
from rtdaq.timing.projection import Projection, utm_epsg
from rtdaq.timing.settings import GpsSettings

_MODERN_M = 5.0  # How far from WGS 84 a datum that bases use may lie.
_NO_GEOID = (
    "The receiver's heights may be above the geoid and not the ellipsoid, which differ by up to 100 m. Depths and "
    "positions are not affected. Set `gps.geoid_m`, or `gps.heights` to `ellipsoid` if they are above that."
)


class Place(NamedTuple):
    geographic: tuple[float, float] | None
    point: Point | None
    height: float | None  # Above the ellipsoid.
    up: float | None  # That, or the height on the receiver's own grid.
    distortion: tuple[float, float]  # See `Projection.distortion`.
    shift: Shift
    flags: tuple[str, ...]


def datum_notice(epsg: int | None, shift: Shift, remedy: str) -> Result:
    details = {"transformation": shift.name, "accuracy_m": shift.accuracy_m, "files": list(shift.missing_files)}
    text = f"Positions reach EPSG:{epsg} by {shift.name}, which is good to {shift.accuracy_m:.2g} m."
    rough = shift.accuracy_m > 0.05
    text += f" To do better, {remedy}." if rough else ""
    return Result("event", {"kind": "datum", "level": "warning" if rough else "info", "text": text, **details})


class SurveyGrid:
    def __init__(self, gps: GpsSettings, epsg: int) -> None:
        self._gps = gps
        self._projection = Projection(epsg or gps.grid_epsg, gps.datum_epsg) if epsg or gps.grid_epsg else None
        self._receivers = Projection(gps.grid_epsg, gps.datum_epsg) if gps.grid_epsg else None
        self._told: set[str] = set()
        self._unnamed = False

    @property
    def epsg(self) -> int | None:
        return self._projection.epsg if self._projection else None

    def choose(self, latitude: float, longitude: float) -> Result:
        self._projection = Projection(utm_epsg(latitude, longitude, self._gps.datum_epsg), self._gps.datum_epsg)
        return notice("grid", f"Positions are on EPSG:{self.epsg}, the zone of the first fix.", epsg=self.epsg)

    def place(self, position: Sentence) -> Place:
        projection, receivers, own = self._projection, self._receivers, position.grid
        geographic = receivers.geographic(*own[:2]) if own and receivers else position.geographic
        point, distortion, shift = None, (math.nan, 1.0), Shift()
        if geographic and projection:
            if point := projection.grid(*geographic):
                distortion, shift = projection.distortion(*geographic, point), projection.shift or shift
        elif own and projection is None:
            point = own[:2]
        if own and point and receivers and projection:
            if receivers.epsg == projection.epsg:
                point = own[:2]
            if receivers.grid_datum == projection.grid_datum:
                shift = Shift()  # The way back undoes the way there.
            elif receivers.shift and receivers.shift.accuracy_m > shift.accuracy_m:
                shift = receivers.shift
        height, flags = self._height(position)
        if own:
            flags = ("grid_height",) if geographic else ("local_grid",)
        up = own[2] if own else height
        return Place(geographic, point, height, up, distortion, shift, flags + ("no_height",) * (up is None))

    def _height(self, position: Sentence) -> tuple[float | None, tuple[str, ...]]:
        heights, geoid_m = self._gps.heights, self._gps.geoid_m
        if position.height is None or heights == "ellipsoid" or (heights == "auto" and not position.no_geoid):
            return position.height, ()
        return position.height + geoid_m, () if geoid_m else ("no_geoid",)

    def news(self, position: Sentence, place: Place) -> Iterator[Result]:
        """What the operator has not yet been told of how positions are placed."""
        shift = place.shift
        if shift.steps and "datum" not in self._told:
            self._told.add("datum")
            yield datum_notice(self.epsg, shift, self.remedy(place))
        if "no_geoid" in place.flags and "height" not in self._told:
            self._told.add("height")
            yield notice("no_geoid", _NO_GEOID, level="warning")
        if (unnamed := bool(position.grid) and place.point is None and self._receivers is None) != self._unnamed:
            self._unnamed = unnamed
            text = f"The receiver's {position.kind} is on a grid of its own: name it in `gps.grid_epsg`, and restart."
            yield (
                alarm("gps", "unnamed_grid", text) if unnamed else cleared("gps", "unnamed_grid", "Fixes have a grid.")
            )

    def remedy(self, place: Place) -> str:
        """What would make the shift more accurate."""
        shift, steps = place.shift, []
        if not self._gps.datum_epsg and self._projection and place.geographic:
            steps.append("set `gps.datum_epsg` to the base's datum")
            # Only a modern datum is offered. To name an old one would hide an error of 100 m.
            lonlat, own = place.geographic[::-1], self._projection.grid_datum
            if math.dist(shift.apply(*lonlat), lonlat) * DEGREE_M < _MODERN_M:
                steps[0] += f" ({own.to_epsg()} if that is {own.name})"
        if shift.missing_files:
            files = " and ".join(shift.missing_files)
            steps.append(f"install PROJ's grid file {files} (`pyproj sync --file NAME`)")
        if self._gps.datum_epsg or not steps:
            steps.append("set `pose.epsg` to a grid on the receiver's own datum")
        return (", or " if self._gps.datum_epsg else ", and if need be ").join(steps)
