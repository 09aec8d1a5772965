"""A receiver's fixes and attitudes to `gps.fix` messages and nodes of the track."""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any

from rtdaq.messages import Result
from rtdaq.timing.fix_error import FixErrors
from rtdaq.timing.heading import Heading, MeasuredAngle, Point, TrackHeading
from rtdaq.timing.mounting import MountingCheck
from rtdaq.timing.nmea import SECOND_NS
from rtdaq.timing.receiver import Attitude, Fix
from rtdaq.timing.reversing import Reversing
from rtdaq.timing.settings import GpsSettings, PoseSettings
from rtdaq.timing.survey_grid import Place, SurveyGrid
from rtdaq.timing.track import NAN, Node, Track

_WIDENED = 1.1  # Within this of the receiver's own figure, `sigma_m` is that figure.
_HEADING_SIGMA_DEG = 0.3
_UNSEEN_TURN_RAD_S = 0.1
_STOPPED_M_S = 0.05
_UNMOVED_M = 0.2
_SPEED_SPAN_NS = SECOND_NS


class GnssSource:
    def __init__(self, gps: GpsSettings, pose: PoseSettings, track: Track) -> None:
        self._settings = pose
        self._track = track
        self._grid = SurveyGrid(gps, pose.epsg)
        self._errors = FixErrors()
        self._mounting = MountingCheck(pose)
        self._reversing = Reversing()
        self._rough_heading = MeasuredAngle(extrapolate=False)
        self._worst: dict[str, Any] = {}  # Since the last tick,
        self._worst_before: dict[str, Any] = {}  # and before it.
        self._heading = MeasuredAngle(extrapolate=True)
        self._pitch = MeasuredAngle(extrapolate=False)
        self._roll = MeasuredAngle(extrapolate=False)
        self._heading_sigma_rad = math.radians(_HEADING_SIGMA_DEG)
        self._track_heading = TrackHeading(pose.tow_bar_m)
        self._recent: deque[Node] = deque(maxlen=128)
        self._intervals_ns: deque[int] = deque(maxlen=8)
        self._quality: str | None = None
        self.speed_m_s: float | None = None
        self.heading_source: str | None = None

    @property
    def epsg(self) -> int | None:
        return self._grid.epsg

    def tick(self) -> None:
        self._worst_before, self._worst = self._worst or self._worst_before, {}

    def health(self) -> dict[str, Any]:
        """The errors are the worst between the last two ticks, since a look once a second would miss most fixes."""
        errors = dict.fromkeys(("uncertainty_m", "uncertainty_cause", "correction_age_s", "datum_remedy"))
        return errors | self._worst_before | {"speed_m_s": self.speed_m_s, "heading_source": self.heading_source}

    def orient(self, attitude: Attitude) -> None:
        timeline_ns, sentence = attitude
        self._heading.add(timeline_ns, sentence.heading_deg)
        self._rough_heading.add(timeline_ns, sentence.rough_heading_deg)
        self._pitch.add(timeline_ns, sentence.pitch_deg)
        self._roll.add(timeline_ns, sentence.roll_deg)
        if sentence.heading_sigma_deg:
            self._heading_sigma_rad = math.radians(abs(sentence.heading_sigma_deg))

    def place(self, fix: Fix) -> Iterator[Result]:
        position = fix.position
        if position.geographic and self.epsg is None and fix.timeline_ns is not None:
            yield self._grid.choose(*position.geographic)
            # Whatever came before was on the receiver's local grid.
            self._track.clear()
            self._recent.clear()
            self._break_path(keep=False)
        place, parts_m = self._grid.place(position), self._errors.parts_m(fix)
        yield from self._grid.news(position, place)
        node = None
        if place.point and fix.timeline_ns is not None:
            node = self._node(fix, fix.timeline_ns, place.point, place, math.hypot(*parts_m.values()))
            self._track.append(node)
            yield from self._mounting.news()
        parts_m["datum"] = place.shift.accuracy_m
        sigma_m = math.hypot(*parts_m.values())
        self._note_errors(fix, place, parts_m)
        fields = {
            "time_of_day": fix.time_of_day_ns / SECOND_NS,
            "latitude": place.geographic[0] if place.geographic else None,
            "longitude": place.geographic[1] if place.geographic else None,
            "height": place.height,
            "quality": position.quality,
            "satellites": position.satellites,
            "sigma_m": sigma_m if sigma_m > _WIDENED * parts_m["receiver"] else fix.sigma_m,
            "stated_sigma_m": fix.sigma_m,
            "correction_age_s": fix.correction_age_s,
            "easting": place.point[0] if place.point else None,
            "northing": place.point[1] if place.point else None,
            "epsg": self.epsg,
            "speed_m_s": self.speed_m_s if node else None,
            "heading_deg": math.degrees(node.heading_rad) % 360 if node and self.heading_source else None,
            "sentence": position.kind,
        }
        yield Result("gps.fix", fields, time_ns=fix.time_ns, flags=fix.flags + place.flags)

    def _note_errors(self, fix: Fix, place: Place, parts_m: dict[str, float]) -> None:
        worst, sigma_m = self._worst, math.hypot(*parts_m.values())
        if sigma_m > worst.get("uncertainty_m", 0.0):
            cause = max(parts_m, key=parts_m.__getitem__)
            remedy = self._grid.remedy(place) if cause == "datum" else None
            worst |= {"uncertainty_m": sigma_m, "uncertainty_cause": cause, "datum_remedy": remedy}
        if fix.correction_age_s is not None:
            worst["correction_age_s"] = max(fix.correction_age_s, worst.get("correction_age_s", 0.0))

    def _node(self, fix: Fix, timeline_ns: int, point: Point, place: Place, sigma_m: float) -> Node:
        quality, (north_rad, scale), flags = fix.position.quality or "", place.distortion, place.flags
        after_outage = self._continue(timeline_ns, point, quality)
        if quality != "fixed":
            flags += ("no_rtk",)
        offset_rad = math.radians(self._settings.heading_offset_deg)
        heading, heading_flags = self._heading_at(timeline_ns, point, sigma_m, north_rad - offset_rad)
        pitch, roll = _to_body(self._pitch.at(timeline_ns), self._roll.at(timeline_ns), offset_rad)
        up, flags = NAN if place.up is None else place.up, flags + heading_flags
        rest = scale, place.shift.accuracy_m, self.speed_m_s or 0.0
        node = Node(timeline_ns, *point, up, sigma_m, *heading, pitch, roll, flags, after_outage, *rest)
        self._recent.append(node)
        return node

    def _heading_at(
        self, timeline_ns: int, point: Point, sigma_m: float, turn_rad: float
    ) -> tuple[Heading, tuple[str, ...]]:
        """`turn_rad` takes the receiver's true heading to the cart's on the grid."""
        heading = self._track_heading.follow(point, sigma_m)
        self._reversing.follow(point, sigma_m)
        if self._settings.heading == "auto":
            if not math.isnan(measured_rad := self._heading.at(timeline_ns) + turn_rad):
                self.heading_source = "receiver"
                self._reversing.see_heading(measured_rad)
                self._mounting.follow(point, timeline_ns * 1e-9, measured_rad, sigma_m)
                unseen_rad = _UNSEEN_TURN_RAD_S * self._heading.age_s(timeline_ns)
                return Heading(
                    measured_rad, math.hypot(self._heading_sigma_rad, unseen_rad, self._mounting.error_rad)
                ), ()
            if not math.isnan(rough_rad := self._rough_heading.at(timeline_ns) + turn_rad):
                self._reversing.see_heading(rough_rad)
        self._mounting.restart()
        if math.isnan(heading.angle_rad):
            self.heading_source = None
            return heading, ()
        self.heading_source = "track"
        flags = ("heading_held",) * (self.speed_m_s is None or self.speed_m_s < _STOPPED_M_S)
        if self._reversing.possible:
            return Heading(heading.angle_rad, math.pi / 2), (*flags, "maybe_reversing")
        return heading, flags

    def _break_path(self, *, keep: bool) -> None:
        self._track_heading.restart(keep=keep)
        self._mounting.restart()
        self._reversing.restart()

    def _continue(self, timeline_ns: int, point: Point, quality: str) -> bool:
        """Update the speed, and break the path where it does not continue. Returns whether fixes are missing."""
        recent, changed, self._quality = self._recent, quality != self._quality, quality
        missing = False
        if recent:
            last = recent[-1]
            interval_ns = timeline_ns - last.timeline_ns
            # One lost sentence is no outage.
            missing = bool(self._intervals_ns) and interval_ns > 2.5 * min(self._intervals_ns)
            self._intervals_ns.append(interval_ns)
            broken = interval_ns > self._settings.max_gap_s * 1.001 * SECOND_NS
            if broken or changed:
                unmoved = math.dist(point, (last.easting, last.northing)) < _UNMOVED_M
                self._break_path(keep=unmoved or not broken)
                recent.clear()
        while len(recent) > 1 and timeline_ns - recent[1].timeline_ns >= _SPEED_SPAN_NS:
            recent.popleft()
        self.speed_m_s = None
        if recent:
            first = recent[0]
            self.speed_m_s = math.dist(point, (first.easting, first.northing)) * 1e9 / (timeline_ns - first.timeline_ns)
        return missing


def _to_body(pitch: float, roll: float, offset_rad: float) -> tuple[float, float]:
    """Tilts about the receiver's axes to tilts about the cart's. Antennas mounted across the cart measure its roll."""
    if not offset_rad:
        return pitch, roll
    cos, sin = math.cos(offset_rad), math.sin(offset_rad)

    def mix(*terms: tuple[float, float]) -> float:
        # An unmeasured tilt spoils only the axes that it has a real share in.
        rise = sum(share * math.sin(angle) for share, angle in terms if abs(share) > 0.2 or not math.isnan(angle))
        return rise if math.isnan(rise) else math.asin(min(max(rise, -1), 1))

    return mix((cos, pitch), (sin, roll)), mix((-sin, pitch), (cos, roll))
