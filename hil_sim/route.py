"""The cart's true motion: it stands, then drives a plan, or back and forth with each line to the right of the last."""

from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta
from numpy.typing import ArrayLike

from hil_sim.arrays import Floats
from hil_sim.rigs.rig import RigSettings
from hil_sim.terrain import Terrain
from hil_sim.waypoints import WaypointPath, chord
from rtdaq.files.schema import Section

_RAMP_S = 1.0  # The time taken to start and to stop.
_WHEELS = np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])


class RouteSettings(Section, frozen=True):
    """The path of the antenna over the ground."""

    still_s: Annotated[float, Meta(ge=0, le=1e6, description="How long the cart stands; 0 starts at full speed.")] = 3.0
    speed_m_per_s: Annotated[float, Meta(ge=0, le=100, description="Speed on lines and in turns.")] = 0.45
    azimuth_deg: Annotated[float, Meta(ge=-360, le=360, description="The first line's bearing from grid north.")] = 0.0
    line_length_m: Annotated[float, Meta(ge=0.1, le=1e5, description="Length of a line.")] = 14.0
    line_spacing_m: Annotated[float, Meta(ge=0, le=1000, description="0 drives one line again and again.")] = 0.5
    lines: Annotated[int, Meta(ge=0, le=10**6, description="The cart stops after so many; 0 for no end.")] = 0
    plan: Annotated[str, Meta(description="In place of those lines: a CSV file of points, as `site plan` writes.")] = ""
    turn_radius_m: Annotated[float, Meta(ge=0.05, le=1000, description="Radius of the arcs between lines.")] = 1.0
    pitch_deg: Annotated[float, Meta(ge=0, le=30, description="Amplitude of rocking, nose up and down.")] = 0.0
    pitch_hz: Annotated[float, Meta(gt=0, le=20, description="Its frequency.")] = 2.9
    roll_deg: Annotated[float, Meta(ge=0, le=30, description="Amplitude of rocking from side to side.")] = 0.0
    roll_hz: Annotated[float, Meta(gt=0, le=20, description="Its frequency.")] = 1.7
    wheelbase_m: Annotated[float, Meta(ge=0.1, le=10, description="From the front wheels to the rear ones.")] = 1.2
    track_m: Annotated[float, Meta(ge=0.1, le=10, description="From the left wheels to the right ones.")] = 1.0
    airborne: Annotated[bool, Meta(description="It flies level above the terrain's mean, on no wheels.")] = False


class Pose(NamedTuple):
    position: Floats  # Time × (easting, northing, height above the mean ground).
    rotation: Floats  # Time × 3 × 3, from the body (right, forward, up) to the world.


class Motion(NamedTuple):
    """Angles are in radians: the heading clockwise from grid north, pitch nose up, roll right side down."""

    ground: Floats  # Below the antenna if the cart were level, at the height of the middle of its wheels.
    heading: Floats
    pitch: Floats
    roll: Floats
    speed_m_per_s: Floats


def rotation(heading: ArrayLike, pitch: ArrayLike, roll: ArrayLike) -> Floats:
    """Body to world, for the angles of `Motion`."""
    (sh, ch), (sp, cp), (sr, cr) = ((np.sin(a), np.cos(a)) for a in np.broadcast_arrays(heading, pitch, roll))
    rows = (
        (ch * cr + sh * sp * sr, sh * cp, ch * sr - sh * sp * cr),
        (ch * sp * sr - sh * cr, ch * cp, -sh * sr - ch * sp * cr),
        (-cp * sr, sp, cp * cr),
    )
    return np.stack([np.stack(row, axis=-1) for row in rows], axis=-2)


class _BackAndForth:
    def __init__(self, settings: RouteSettings) -> None:
        self._settings = settings
        self._lengths, self._curvatures = np.array([(settings.line_length_m, 0.0), *_turn(settings)]).T
        self._starts = np.cumsum(self._lengths) - self._lengths
        turned = self._lengths * self._curvatures
        self._headings = np.cumsum(turned) - turned
        chords = chord(self._headings, turned, self._lengths)
        self._corners = np.cumsum(chords, axis=0) - chords
        self._lap_m = self._lengths.sum()
        self.length_m = (settings.lines - 1) * self._lap_m + settings.line_length_m if settings.lines else None

    def at(self, distance_m: Floats) -> tuple[Floats, Floats, Floats]:
        """To the right of the first line, along it, and the heading from it."""
        line = np.maximum(distance_m // self._lap_m, 0)
        along = distance_m - line * self._lap_m
        piece = np.maximum(np.searchsorted(self._starts, along, "right") - 1, 0)
        along -= self._starts[piece]
        turned = self._curvatures[piece] * along
        x, y = (self._corners[piece] + chord(self._headings[piece], turned, along)).T
        heading = self._headings[piece] + turned
        back = line % 2 == 1  # A line back and its turn are the mirror image of a line out.
        return (
            x + line * self._settings.line_spacing_m,
            np.where(back, self._settings.line_length_m - y, y),
            np.where(back, np.pi - heading, heading),
        )


class Route:
    def __init__(
        self,
        settings: RouteSettings,
        origin: Floats,
        lead: RigSettings,
        terrain: Terrain,
        waypoints: Floats | None = None,
    ) -> None:
        """The `lead` instrument sets the antenna's height, and the cart rocks about the ground beneath it."""
        self.settings = settings
        self._origin, self._terrain = origin, terrain
        self._axes = rotation(np.radians(settings.azimuth_deg), 0, 0)
        self.antenna_height_m = lead.height_m - lead.offset_m[2]
        self._pivot = np.array([*lead.offset_m[:2], 0.0])
        self._lines = _BackAndForth(settings)
        self._plan = None if waypoints is None else WaypointPath(waypoints, settings.turn_radius_m)

    def place(self, x_m: ArrayLike, y_m: ArrayLike) -> Floats:
        """The world position `x_m` to the right of the first line and `y_m` along it, at the mean ground's height."""
        return self._origin + np.multiply.outer(x_m, self._axes[:, 0]) + np.multiply.outer(y_m, self._axes[:, 1])

    def motion(self, times_s: ArrayLike) -> Motion:
        settings = self.settings
        moving_s = np.atleast_1d(np.asarray(times_s, float)) - settings.still_s
        driven_s, pace = _ramp(moving_s) if settings.still_s else (moving_s, np.ones_like(moving_s))
        length_m = (self._plan or self._lines).length_m
        if length_m and settings.speed_m_per_s:
            missed_s, braking = _ramp(driven_s - length_m / settings.speed_m_per_s + _RAMP_S / 2)
            driven_s, pace = driven_s - missed_s, pace * (1 - braking)
        if self._plan:
            places, heading, share = self._plan.at(settings.speed_m_per_s * driven_s)
            # A plan is for the instrument, which need not be under the antenna.
            ground = np.column_stack([places, np.zeros(len(places))]) - rotation(heading, 0, 0) @ self._pivot
            pace = pace * share
        else:
            x, y, heading = self._lines.at(settings.speed_m_per_s * driven_s)
            ground, heading = self.place(x, y), heading + np.radians(settings.azimuth_deg)
        motion = Motion(
            ground,
            heading,
            pace * np.radians(settings.pitch_deg) * np.sin(2 * np.pi * settings.pitch_hz * moving_s),
            pace * np.radians(settings.roll_deg) * np.sin(2 * np.pi * settings.roll_hz * moving_s),
            pace * settings.speed_m_per_s,
        )
        return self._on_wheels(motion) if self._terrain.waves and not settings.airborne else motion

    def _on_wheels(self, level: Motion) -> Motion:
        """The cart lies in the plane that fits its four wheels best. They stand around the lead instrument."""
        sizes_m = np.array([self.settings.track_m, self.settings.wheelbase_m])
        arms = self._pivot[:2] + _WHEELS * sizes_m / 2
        wheels = level.ground[:, None, :2] + arms @ rotation(level.heading, 0, 0)[:, :2, :2].transpose(0, 2, 1)
        heights_m = self._terrain.height_m(wheels)
        rightward, forward = (heights_m @ _WHEELS / (2 * sizes_m)).T
        return level._replace(
            ground=np.column_stack([level.ground[:, :2], heights_m.mean(axis=1)]),
            pitch=level.pitch + np.arctan(forward),
            roll=level.roll - np.arctan(rightward / np.hypot(1, forward)),
        )

    def pose(self, times_s: ArrayLike, mount: RigSettings | None = None) -> Pose:
        """Of the antenna, or of an instrument's centre.

        An instrument always rides at its own `height_m`, even where the lead instrument has put the antenna at
        another height than its offset implies. So any instruments can share a cart with their default mounts.
        """
        motion = self.motion(times_s)
        turned = rotation(motion.heading, motion.pitch, motion.roll)
        arm = np.array([0, 0, self.antenna_height_m]) + (mount.offset_m if mount else 0)
        position = motion.ground + rotation(motion.heading, 0, 0) @ self._pivot + turned @ (arm - self._pivot)
        if mount:
            position[:, 2] += mount.height_m - arm[2]
        return Pose(position, turned)


def _turn(settings: RouteSettings) -> list[tuple[float, float]]:
    """Length and curvature of each piece of a turn to the right. Between close lines it swings out first."""
    radius, spacing = settings.turn_radius_m, settings.line_spacing_m
    if spacing >= 2 * radius:
        quarter = (np.pi / 2 * radius, 1 / radius)
        return [quarter, (spacing - 2 * radius, 0.0), quarter]
    swing = float(np.arccos((spacing / 2 + radius) / (2 * radius)))
    outward = (swing * radius, -1 / radius)
    return [outward, ((np.pi + 2 * swing) * radius, 1 / radius), outward]


def _ramp(times_s: Floats) -> tuple[Floats, Floats]:
    """A smooth rise from 0 to 1 that begins at time 0: its integral and its value."""
    u = np.clip(times_s / _RAMP_S, 0, 1)
    return _RAMP_S * u**3 * (1 - u / 2) + np.maximum(times_s - _RAMP_S, 0), u * u * (3 - 2 * u)
