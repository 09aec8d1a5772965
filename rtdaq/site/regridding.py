"""What a run found on one grid, brought to another."""

import math
from dataclasses import replace

import numpy as np
import shapely
from msgspec import structs

from rtdaq.arrays import Floats
from rtdaq.errors import InputError
from rtdaq.site.harvest import Findings, Version, bounds_of, corners, pieces_of
from rtdaq.site.packing import pack_source, unpack_records, unpack_source
from rtdaq.site.shapes import area_of
from rtdaq.site.swaths import Swaths
from rtdaq.timing.projection import Projection
from rtdaq.tracking.models.induction import elements_of, tensors_of

_STEP_M = 10.0


class _Regridding:
    """Places go by way of latitude and longitude on the receiver's datum, as its fixes would have.

    Directions turn by the angle between the two grids' norths, which hardly changes over a site.
    """

    def __init__(self, from_epsg: int, to_epsg: int, datum_epsg: int, middle: Floats) -> None:
        self._from, self._to = Projection(from_epsg, datum_epsg), Projection(to_epsg, datum_epsg)
        south, north = self.places(middle + np.array([(0, 0), (0, _STEP_M)]))
        self._clockwise = angle = math.atan2(*(north - south))
        cos, sin = math.cos(angle), math.sin(angle)
        self.turn = np.array([(cos, sin, 0), (-sin, cos, 0), (0, 0, 1)])

    def places(self, places: Floats) -> Floats:
        moved = self._to.places_from(self._from, places)
        if np.isnan(moved).any():
            raise InputError(f"the run lies where the site's grid, EPSG:{self._to.epsg}, cannot show it")
        return moved

    def near(self, places: Floats) -> Floats:
        """The same for places within a tile or so, over which the grids differ by a linear map."""
        origin, east, north = self.places(places[0] + np.array([(0, 0), (_STEP_M, 0), (0, _STEP_M)]))
        return np.asarray(origin + (places - places[0]) @ (np.array([east, north]) - origin) / _STEP_M)

    def swaths(self, swaths: Swaths) -> Swaths:
        covered, lines = (area_of(shapely.make_valid(shapely.transform(each, self.places))) for each in swaths[1:])
        return Swaths(swaths.swath_m, covered, lines)

    def version(self, version: Version) -> Version:
        message = dict(version.message)
        place = self.places(np.array([(message["easting"], message["northing"])]))[0]
        message["easting"], message["northing"] = place.tolist()
        if message.get("moment") is not None:
            message["moment"] = self.turn @ message["moment"]
        if message.get("azimuth_deg") is not None:
            message["azimuth_deg"] = (message["azimuth_deg"] + math.degrees(self._clockwise)) % 360
        if version.source is None:
            return Version(message, None)
        source = unpack_source(version.source)
        source.position[:2] = place
        if source.amounts.shape[1] == 3:
            source.amounts = source.amounts @ self.turn.T
        else:
            source.amounts = elements_of(self.turn @ tensors_of(source.amounts) @ self.turn.T)
        return Version(message, pack_source(source))


def on_grid(findings: Findings, epsg: int, datum_epsg: int) -> Findings:
    """Its `epsg` stays the one that the run was recorded on."""
    if findings.bounds is None or findings.epsg is None:
        return findings
    box = np.array(corners(findings.bounds))
    grids = _Regridding(findings.epsg, epsg, datum_epsg, box.mean(axis=0))
    pieces = []
    for piece in findings.pieces:
        soundings = unpack_records(piece.body)
        soundings["position"][:, :2] = grids.near(soundings["position"][:, :2])
        soundings["rotation"], soundings["sweep"] = (
            grids.turn @ soundings["rotation"],
            soundings["sweep"] @ grids.turn.T,
        )
        pieces += pieces_of(piece.device, soundings)
    setups = {
        device: structs.replace(setup, earth_nt=setup.earth_nt and tuple((grids.turn @ setup.earth_nt).tolist()))
        for device, setup in findings.setups.items()
    }
    return replace(
        findings,
        bounds=bounds_of([(east, north) for east, north in grids.places(box).tolist()]),
        setups=setups,
        pieces=pieces,
        swaths=[(device, grids.swaths(each)) for device, each in findings.swaths],
        versions={name: grids.version(version) for name, version in findings.versions.items()},
    )
