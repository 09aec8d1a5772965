"""The times and poses of readings that a survey file has already placed."""

import math
from bisect import bisect_right
from collections.abc import Iterator

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.events import Placed
from rtdaq.messages import Result, notice
from rtdaq.timing.fix_error import typical_m
from rtdaq.timing.nmea.positions import GGA_QUALITY
from rtdaq.timing.poses import Poses
from rtdaq.timing.projection import Projection
from rtdaq.timing.settings import GpsSettings, PoseSettings
from rtdaq.timing.survey_grid import datum_notice
from rtdaq.timing.track import Vector
from rtdaq.tracking.survey.passes import velocity

_MOVING_M_S = 0.1


class FileSource:
    """It stands in for the navigator. The heading is the track's, and the sensors count as level."""

    def __init__(self, gps: GpsSettings, pose: PoseSettings) -> None:
        self._lag_s, self._datum_epsg, self._epsg = gps.lag_s, gps.datum_epsg, pose.epsg or None
        self._error_m = pose.file_error_m
        self._projection: Projection | None = None
        self._samples: list[float] = []
        self._anchors: list[tuple[int | None, float, tuple[str, ...]]] = []  # Time, rate and flags from each sample on.
        self._forward = (math.nan, math.nan)
        self._quality: str | None = None

    @property
    def in_use(self) -> bool:
        return bool(self._samples)

    def handle(self, event: Placed) -> Iterator[Result]:
        if self._epsg and not self.in_use:
            yield notice("grid", f"Positions are on EPSG:{self._epsg}.", epsg=self._epsg)
        if event.geographic and not (self._projection and self._projection.shift):
            self._on_grid(event)
            if self._projection and self._projection.shift and self._projection.shift.steps:
                remedy = "name the file's datum in `gps.datum_epsg`, and use a grid on that datum"
                yield datum_notice(self._projection.epsg, self._projection.shift, remedy)
        times_ns = event.column("time_ns", "<i8")
        self._samples.append(float(event.column("sample")[0]))
        self._anchors.append((None if times_ns is None else int(times_ns[0]), event.rate_hz, event.time_flags))
        codes = event.column("quality", "u1")
        qualities = [] if codes is None else [GGA_QUALITY[code] for code in np.unique(codes) if code in GGA_QUALITY]
        poorest = max(qualities, key=typical_m, default=self._quality)
        if poorest != self._quality:
            self._quality = poorest
            yield notice("gps_quality", f"The receiver's solution is now {poorest}.", quality=poorest)

    def time_of(self, sample: float) -> tuple[int | None, tuple[str, ...]]:
        index = max(bisect_right(self._samples, sample) - 1, 0)
        time_ns, rate_hz, flags = self._anchors[index]
        return time_ns and time_ns + round((sample - self._samples[index]) * 1e9 / rate_hz), flags

    def locate(self, event: Placed, offset_m: Vector) -> Poses:
        """The poses of a point `offset_m` (right, forward, up) from the file's own."""
        seconds, places = event.column("sample") / event.rate_hz, self._on_grid(event)
        velocity_m_s = velocity(seconds, places)
        east, north = self._headings(velocity_m_s).T
        rotation = np.zeros((len(seconds), 3, 3))
        rotation[:, 0, :2], rotation[:, 1, :2] = np.column_stack((north, east)), np.column_stack((-east, north))
        rotation[:, 2, 2] = 1.0
        rotation[np.isnan(east)] = np.nan
        if self._lag_s:
            places = places + self._lag_s * np.nan_to_num(velocity_m_s)
        if any(offset_m[:2]):
            places = places + rotation[:, :2, :2] @ offset_m[:2]
        up_m = event.column("up_m")
        position = np.column_stack((places, np.full(len(seconds), np.nan) if up_m is None else up_m + offset_m[2]))
        position[np.isnan(places).any(axis=1)] = np.nan

        codes = event.column("quality", "u1")
        sigma_m, rough = np.full(len(seconds), self._error_m), np.zeros(len(seconds), bool)
        for code in () if codes is None else np.unique(codes):
            quality = GGA_QUALITY.get(code, "unknown")
            sigma_m[codes == code] = typical_m(quality)
            rough[codes == code] = quality != "fixed"
        sigma_m = np.hypot(sigma_m, np.nan_to_num(np.hypot(*velocity_m_s.T)) * event.time_uncertainty_s / math.sqrt(2))
        if self._projection and self._projection.shift:
            sigma_m = np.hypot(sigma_m, self._projection.shift.accuracy_m)
        sigma_m[np.isnan(position[:, 0])] = np.nan

        usual = event.time_flags + ("local_grid",) * (not self._epsg) + ("stated_position",) * (codes is None)
        lacks = [(*usual, *("no_height",) * low, *("no_rtk",) * poor) for poor in (0, 1) for low in (0, 1)]
        lacks.append((*event.time_flags, "no_position"))
        kinds = np.where(np.isnan(position[:, 0]), 4, 2 * rough + np.isnan(position[:, 2])).tolist()
        times_ns = event.column("time_ns", "<i8")
        times = [None] * len(seconds) if times_ns is None else times_ns.tolist()
        return Poses(times, position, rotation, sigma_m, [lacks[kind] for kind in kinds], self._epsg)

    def _on_grid(self, event: Placed) -> Floats:
        """Eastings and northings in metres."""
        x, y = event.column("x"), event.column("y")
        if not self._epsg:
            return np.column_stack((x, y))
        self._projection = self._projection or Projection(self._epsg, self._datum_epsg)
        if not event.geographic:
            return np.column_stack((x * self._projection.unit_m, y * self._projection.unit_m))
        return np.column_stack(self._projection.grids(y, x))

    def _headings(self, velocity_m_s: Floats) -> Floats:
        """Unit vectors. A stop keeps the heading that came before it."""
        speeds = np.hypot(*velocity_m_s.T)
        moving = np.flatnonzero(speeds > _MOVING_M_S)
        known = np.vstack((self._forward, velocity_m_s[moving] / speeds[moving, None]))
        self._forward = tuple(known[-1])
        return np.asarray(known[moving.searchsorted(np.arange(len(speeds)), "right")])
