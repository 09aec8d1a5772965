"""A locator's solutions as the cart's track, in place of a receiver's fixes.

The track is kept on the cart's monotonic clock, since neither end may know UTC. Where both do, a solution is placed
on it by its UTC. Otherwise it is placed by the promptest arrival of the station's messages.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from rtdaq.events import Armed, Beacon, Block, Event, Gap, Tick
from rtdaq.messages import Result, alarm, cleared, notice
from rtdaq.timing.clock import Clock
from rtdaq.timing.heading import Heading, TrackHeading
from rtdaq.timing.naming import HostLink
from rtdaq.timing.nmea import SECOND_NS
from rtdaq.timing.settings import PoseSettings
from rtdaq.timing.track import NOWHERE, Node, Pose, Track, Vector

_PATIENCE_NS = 3 * SECOND_NS
_OUTAGE_NS = 0.7 * SECOND_NS  # Longer than an EM63's longest pause.
_ROUGH_M = 0.05
_UNUSABLE = frozenset({"ambiguous", "poor_fit"})
_UNSURE_TIME = frozenset(
    {"serial_only", "stated_time", "second_ambiguous", "time_slewed", "date_from_host", "date_doubtful"}
)
# The delay of the promptest message cannot be measured. It is taken to be nothing, give or take this.
_ARRIVAL_SIGMA_S = 0.01
_CREDIBLE_DELAY_S = (-0.05, 0.4)  # A UTC that implies another is wrong at one end.


class BeaconSource:
    def __init__(self, pose: PoseSettings, clocks: Mapping[str, Clock]) -> None:
        self._settings, self._clocks = pose.beacon, clocks
        self.epsg, self._max_gap_ns = pose.epsg or None, pose.max_gap_s * SECOND_NS
        self._track, self._track_heading = Track(pose), TrackHeading(0.0)
        self._links: dict[str, HostLink] = {}
        self._origins_ns: dict[str, int] = {}  # The host's time at each device's sample 0.
        self._run, self._station = "", HostLink(SECOND_NS)
        self._now_ns = 0
        self._heard_ns: int | None = None
        self._silent = False
        self._health: dict[str, Any] = {}

    def handle(self, event: Event) -> Iterator[Result]:
        self._now_ns = max(self._now_ns, event.host_ns)
        match event:
            case Beacon() if _UNUSABLE.isdisjoint(event.flags):
                yield from self._place(event)
            case Armed():
                self._links[event.device] = HostLink(event.rate_hz)
            case Gap() if event.uncertainty_samples and event.device in self._clocks and event.device in self._links:
                self._links[event.device] = HostLink(self._clocks[event.device].rate_hz)
            case Block() if link := self._links.get(event.device):
                link.see_block(event.host_ns, event.end_sample)
                self._origins_ns[event.device] = link.origin_ns or 0
            case Tick():
                self._heard_ns = event.host_ns if self._heard_ns is None else self._heard_ns
                if not self._silent and event.host_ns - self._heard_ns > _PATIENCE_NS:
                    self._silent = True
                    text = f"No usable beacon comes from {self._settings.endpoint}, so readings have no position."
                    text += " Check that the locator runs, and the network to it."
                    yield alarm("beacon", "silent", text)

    def reaches(self, device: str, sample: float) -> bool:
        return device in self._origins_ns and self._track.reaches(self._host_ns(device, sample))

    def pose(self, device: str, sample: float, offset_m: Vector) -> Pose:
        """Of a point `offset_m` from the antenna, whether or not the cart has one."""
        if device not in self._origins_ns:
            return NOWHERE
        right, forward, up = (own - coil for own, coil in zip(offset_m, self._settings.offset_m, strict=True))
        return self._track.pose(self._host_ns(device, sample), 0.0, (right, forward, up))

    def health(self) -> dict[str, Any]:
        """In place of the receiver's fields of the same names."""
        age_ns = None if self._heard_ns is None or not self._health else self._now_ns - self._heard_ns
        fresh = self._health if age_ns is not None and age_ns <= _PATIENCE_NS else {}
        unknown = dict.fromkeys(("quality", "speed_m_s", "heading_source", "beacon_timing", "beacon_sigma_m"))
        return unknown | fresh | {"age_s": None if age_ns is None else age_ns / SECOND_NS, "epsg": self.epsg}

    def _host_ns(self, device: str, sample: float) -> int:
        return self._origins_ns[device] + round(sample / self._clocks[device].rate_hz * SECOND_NS)

    def _place(self, beacon: Beacon) -> Iterator[Result]:
        if beacon.run != self._run:
            self._run, self._station = beacon.run, HostLink(SECOND_NS)
        self._station.see_block(beacon.host_ns, round(beacon.ready_s * SECOND_NS))
        arrival_ns = (self._station.origin_ns or 0) + round(beacon.station_s * SECOND_NS)
        utc_ns = self._by_utc(beacon, arrival_ns)
        node, speed_m_s = self._node(beacon, arrival_ns if utc_ns is None else utc_ns, by_utc=utc_ns is not None)
        self._track.append(node)
        self._heard_ns, timing = beacon.host_ns, "arrival" if utc_ns is None else "utc"
        if self._silent:
            self._silent = False
            yield cleared("beacon", "silent", "The beacon is heard.")
        if timing != self._health.get("beacon_timing"):
            how = "the arrival of its messages" if utc_ns is None else "UTC at both ends"
            yield notice("beacon_timing", f"Positions come from the beacon, timed by {how}.", timing=timing)
        heading_source = "track" if beacon.heading_deg is None else "beacon"
        self._health = {
            "quality": "beacon",
            "speed_m_s": speed_m_s,
            "heading_source": None if math.isnan(node.heading_rad) else heading_source,
            "beacon_timing": timing,
            "beacon_sigma_m": beacon.sigma_m,
        }

    def _by_utc(self, beacon: Beacon, arrival_ns: int) -> int | None:
        if beacon.time_ns is None or not _UNSURE_TIME.isdisjoint(beacon.flags):
            return None
        for device, origin_ns in self._origins_ns.items():
            clock = self._clocks.get(device)
            now = clock.timescale.at(clock.end_sample) if clock else None
            if clock and now and now.line and now.time_ns is not None and _UNSURE_TIME.isdisjoint(now.flags):
                sample = clock.end_sample + (beacon.time_ns - now.time_ns) / now.line.ns_per_sample
                host_ns = origin_ns + round(sample / clock.rate_hz * SECOND_NS)
                if _CREDIBLE_DELAY_S[0] < (arrival_ns - host_ns) / SECOND_NS < _CREDIBLE_DELAY_S[1]:
                    return host_ns
        return None

    def _node(self, beacon: Beacon, host_ns: int, *, by_utc: bool) -> tuple[Node, float | None]:
        azimuth_rad, last = math.radians(self._settings.azimuth_deg), self._track.last
        east, north = _turned(beacon.position, azimuth_rad)
        easting, northing, up = self._settings.origin_m
        point = (easting + east, northing + north)
        apart_ns = host_ns - last.timeline_ns if last else 0
        if apart_ns > self._max_gap_ns:
            self._track_heading.restart(keep=False)
        if beacon.heading_deg is None:
            heading = self._track_heading.follow(point, max(beacon.sigma_m, 0.01))
        else:
            heading = Heading(math.radians(beacon.heading_deg) + azimuth_rad, math.radians(beacon.angle_sigma_deg))
        # The transmitter's axis, seen along the cart's heading.
        right, forward = _turned(beacon.axis, azimuth_rad - heading.angle_rad)
        pitch, roll = math.atan2(-forward, beacon.axis[2]), math.atan2(right, math.hypot(forward, beacon.axis[2]))
        sigma_m = math.hypot(beacon.sigma_m, 0.0 if by_utc else (beacon.speed_m_s or 0.0) * _ARRIVAL_SIGMA_S)
        lacks = {"arrival_timed": not by_utc, "beacon_rough": sigma_m > _ROUGH_M, "local_grid": not self.epsg}
        flags = tuple(flag for flag, holds in lacks.items() if holds)
        node = Node(
            host_ns, *point, up + beacon.position[2], sigma_m, *heading, pitch, roll, flags, apart_ns > _OUTAGE_NS
        )
        return node, beacon.speed_m_s


def _turned(vector: Vector, azimuth_rad: float) -> tuple[float, float]:
    """Its horizontal part, from a frame whose y axis has this bearing."""
    sin, cos = math.sin(azimuth_rad), math.cos(azimuth_rad)
    return cos * vector[0] + sin * vector[1], cos * vector[1] - sin * vector[0]
