"""The path of the antenna on the survey's grid, and the pose of a sensor at any instant along it.

Nothing here knows of NMEA: any source of positions can append nodes.
"""

import math
from bisect import bisect_left

from msgspec import Struct, structs

from rtdaq.timing.settings import PoseSettings

NAN = math.nan
Vector = tuple[float, float, float]

_KEPT_NODES = 4096
_ACCELERATION_M_S2 = 0.5  # What a straight line between two fixes is assumed to miss.
_CURVATURE_RAD_M = 0.5  # Likewise, of a turn that the fixes do not yet show.
_ONE_WAY = (1.96 / 2.45) ** 2  # The variance on two axes whose 95% circle holds 95% of an error along one.
_NO_ROTATION = (NAN,) * 9


class Node(Struct, frozen=True):
    """The antenna at one instant. What is unknown is NaN."""

    timeline_ns: int
    easting: float
    northing: float
    up: float
    sigma_m: float  # Along each horizontal axis.
    heading_rad: float = NAN  # Clockwise from grid north.
    heading_sigma_rad: float = 0.0
    pitch_rad: float = NAN  # Nose up.
    roll_rad: float = NAN  # Right side down.
    flags: tuple[str, ...] = ()  # Passed on to the readings on either side.
    after_outage: bool = False  # Fixes are missing between the previous node and this one.
    scale: float = 1.0  # The grid's metres for one on the ground.
    datum_m: float = 0.0  # The error of the datum shift, which all of a site's positions share.
    speed_m_s: float = 0.0  # Over the last second, which a rocking antenna does not upset.


class Pose(Struct, frozen=True):
    position: Vector
    rotation: tuple[float, ...]  # Body to world, row by row.
    sigma_m: float
    flags: tuple[str, ...]


NOWHERE = Pose((NAN, NAN, NAN), _NO_ROTATION, NAN, ("no_position",))


def turn_rad(angle_rad: float) -> float:
    """The same direction, within ±π."""
    return (angle_rad + math.pi) % math.tau - math.pi


class Track:
    def __init__(self, settings: PoseSettings) -> None:
        self._max_gap_ns = settings.max_gap_s * 1e9 * 1.001  # Some receivers' epochs jitter by a millisecond.
        self._tilt_rad = math.radians(settings.tilt_deg)
        self._times_ns: list[int] = []
        self._nodes: list[Node] = []

    @property
    def last(self) -> Node | None:
        return self._nodes[-1] if self._nodes else None

    def append(self, node: Node) -> None:
        """Nodes come in order of time; one that does not is ignored."""
        if self._times_ns and node.timeline_ns <= self._times_ns[-1]:
            return
        self._times_ns.append(node.timeline_ns)
        self._nodes.append(node)
        if len(self._nodes) > 2 * _KEPT_NODES:
            del self._times_ns[:_KEPT_NODES], self._nodes[:_KEPT_NODES]

    def clear(self) -> None:
        self._times_ns.clear()
        self._nodes.clear()

    def reaches(self, timeline_ns: int) -> bool:
        return bool(self._times_ns) and self._times_ns[-1] >= timeline_ns

    def pose(self, timeline_ns: int, sigma_s: float, offset_m: Vector) -> Pose:
        """Interpolated from the nodes on either side and no others, so later fixes never change it."""
        index = bisect_left(self._times_ns, timeline_ns)
        if index == len(self._nodes):
            return NOWHERE
        after = self._nodes[index]
        before = self._nodes[index - 1] if index else after
        span_ns = after.timeline_ns - before.timeline_ns
        if not index or span_ns > self._max_gap_ns:
            if timeline_ns != after.timeline_ns:
                return NOWHERE
            before, span_ns = after, 1
        share, span_s = (timeline_ns - before.timeline_ns) / span_ns, span_ns * 1e-9
        flags = after.flags if before.flags == after.flags else tuple(dict.fromkeys(before.flags + after.flags))
        if after.after_outage:
            flags += ("gps_outage",)

        d_east, d_north = after.easting - before.easting, after.northing - before.northing
        easting, northing = before.easting + share * d_east, before.northing + share * d_north
        up = before.up + share * (after.up - before.up)
        right, forward, above = offset_m
        step_m, arm_m = math.hypot(d_east, d_north), math.hypot(right, forward)
        variance = max(before.sigma_m, after.sigma_m) ** 2 + after.datum_m**2
        variance += (_ACCELERATION_M_S2 * share * (1 - share) * span_s**2 / 2) ** 2
        # Within the time's uncertainty the cart has moved on, and may have started, stopped or begun to turn.
        moved_m = sigma_s * max(step_m / span_s, after.speed_m_s)
        turned = turn_rad(after.heading_rad - before.heading_rad)
        swung_rad = min(max(_CURVATURE_RAD_M * moved_m, abs(turned) * sigma_s / span_s), 2)
        variance += _ONE_WAY * (moved_m**2 + (arm_m * swung_rad) ** 2) + (_ACCELERATION_M_S2 * sigma_s**2) ** 2

        heading = before.heading_rad + share * turned
        pitch = before.pitch_rad + share * (after.pitch_rad - before.pitch_rad)
        roll = before.roll_rad + share * turn_rad(after.roll_rad - before.roll_rad)
        if heading != heading:
            if right or forward:
                return structs.replace(NOWHERE, flags=(*flags, "no_heading", "no_position"))
            # The antenna leans by a known amount at best, and in no known direction.
            lean = math.hypot(*(self._tilt_rad if angle != angle else angle for angle in (pitch, roll)))
            sigma_m = math.sqrt(variance + (above * lean) ** 2 / 2)
            return Pose((easting, northing, up + above), _NO_ROTATION, sigma_m, (*flags, "no_heading"))
        if pitch != pitch:
            pitch, variance = 0.0, variance + (above * self._tilt_rad) ** 2 / 2
        if roll != roll:
            roll, variance = 0.0, variance + (above * self._tilt_rad) ** 2 / 2
        # An error in one direction counts half on each axis.
        variance += (arm_m * max(before.heading_sigma_rad, after.heading_sigma_rad)) ** 2 / 2
        # In a turn the path bows out from the line between two fixes, and the heading need not change evenly.
        variance += (share * (1 - share) * turned * (step_m + arm_m * span_s) / 2) ** 2
        r = body_to_world(heading, pitch, roll)
        position = (
            easting + after.scale * (r[0] * right + r[1] * forward + r[2] * above),
            northing + after.scale * (r[3] * right + r[4] * forward + r[5] * above),
            up + (r[6] * right + r[7] * forward + r[8] * above),
        )
        return Pose(position, r, math.sqrt(variance), flags)


def body_to_world(heading: float, pitch: float, roll: float) -> tuple[float, ...]:
    """Rz(−heading) · Rx(pitch) · Ry(roll)."""
    sh, ch = math.sin(heading), math.cos(heading)
    sp, cp = math.sin(pitch), math.cos(pitch)
    sr, cr = math.sin(roll), math.cos(roll)
    return (
        *(ch * cr + sh * sp * sr, sh * cp, ch * sr - sh * sp * cr),
        *(ch * sp * sr - sh * cr, ch * cp, -sh * sr - ch * sp * cr),
        *(-cp * sr, sp, cp * cr),
    )
