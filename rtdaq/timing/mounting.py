"""Whether the receiver's heading agrees with the track, as it must once the antennas' mounting is configured.

Reversing puts the two half a turn apart, so they are compared as axes. Only reversing that never ends is a fault.
"""

import cmath
import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from rtdaq.messages import Result, alarm, cleared
from rtdaq.timing.heading import Point
from rtdaq.timing.settings import PoseSettings
from rtdaq.timing.track import turn_rad

CODE = "heading_mounting"

_LEG_M, _LEG_SIGMAS = 0.5, 10
_STRAIGHT_RAD = math.radians(6)  # In a turn, an antenna that is not over the axle moves sideways.
_SWAY_M = 0.05  # Of an antenna on a rocking cart.
_RECENT_LEGS, _KEPT_LEGS = 12, 200
_COHERENT = 0.8
_LASTING_LEGS, _LASTING_S = 4, 3.0
_AIRCRAFT_M_S, _AIRCRAFT_CRAB_RAD = 8.0, math.radians(40)
_BACKWARD_SHARE, _BACKWARD_M, _BACKWARD_S = 0.8, 25.0, 40.0  # More reversing than any manoeuvre takes.
_SNAP_DEG = 4


class _Leg(NamedTuple):
    slip: complex  # Of length 1, at the angle from the course to the heading.
    length_m: float
    seconds: float


class MountingCheck:
    def __init__(self, settings: PoseSettings) -> None:
        self._offset_deg, self._crab_rad = settings.heading_offset_deg, math.radians(settings.crab_deg)
        self._start: tuple[Point, float, float] | None = None  # The leg's, with its time and heading.
        self._legs: deque[_Leg] = deque(maxlen=_KEPT_LEGS)
        self._askew_legs, self._askew_s = 0, 0.0
        self._alarm_rad: float | None = None
        self._raised = False
        self.error_rad = 0.0  # What the track shows the heading to be out by, as far as that is beyond doubt.

    def restart(self) -> None:
        """The next position does not continue the path."""
        self._start = None

    def follow(self, point: Point, time_s: float, heading_rad: float, sigma_m: float) -> None:
        if self._start and abs(turn_rad(heading_rad - self._start[2])) <= _STRAIGHT_RAD:
            start, start_s, start_rad = self._start
            step = complex(point[1] - start[1], point[0] - start[0])
            if abs(step) < max(_LEG_M, _LEG_SIGMAS * sigma_m):
                return
            heading = cmath.rect(1, start_rad + turn_rad(heading_rad - start_rad) / 2)
            self._legs.append(_Leg(heading * abs(step) / step, abs(step), time_s - start_s))
            self._judge(sigma_m)
        self._start = point, time_s, heading_rad

    def news(self) -> Iterator[Result]:
        if self._alarm_rad is not None and not self._raised:
            yield alarm("gps", CODE, self._text(self._alarm_rad))
        elif self._alarm_rad is None and self._raised:
            yield cleared("gps", CODE, "The heading agrees with the track.")
        self._raised = self._alarm_rad is not None

    def _judge(self, sigma_m: float) -> None:
        recent = list(self._legs)[-_RECENT_LEGS:]
        length_m = sum(leg.length_m for leg in recent)
        axis = sum(leg.slip**2 for leg in recent) / len(recent)
        skew_rad = cmath.phase(axis) / 2
        noise_rad = 3 * math.sqrt(2) * math.hypot(sigma_m, _SWAY_M) / length_m
        flying = recent[-1].length_m > _AIRCRAFT_M_S * recent[-1].seconds
        crab_rad = max(self._crab_rad, _AIRCRAFT_CRAB_RAD * flying)
        clear = abs(axis) > _COHERENT and abs(skew_rad) > noise_rad
        askew = clear and abs(skew_rad) > crab_rad + noise_rad
        # On the ground a small crab cannot be told from antennas that are a little askew.
        self.error_rad = abs(skew_rad) if askew or (clear and not flying and crab_rad < math.pi / 2) else 0.0
        self._askew_legs, self._askew_s = (
            (self._askew_legs + 1, self._askew_s + recent[-1].seconds) if askew else (0, 0)
        )
        if self._askew_legs >= _LASTING_LEGS and self._askew_s >= _LASTING_S:
            # Of the two ways along the axis, the cart mostly goes forward.
            along = sum(leg.slip / cmath.rect(1, skew_rad) for leg in self._legs)
            self._alarm_rad = skew_rad if along.real > 0 else skew_rad + math.pi
        elif crab_rad < math.pi / 2 and self._always_backward():
            self._alarm_rad = math.pi + skew_rad
        elif abs(skew_rad) <= crab_rad:
            self._alarm_rad = None
        if self._alarm_rad is not None:
            self.error_rad = min(abs(turn_rad(self._alarm_rad)), math.pi / 2)

    def _always_backward(self) -> bool:
        backward = [leg for leg in self._legs if leg.slip.real < 0]
        long = sum(leg.seconds for leg in backward) >= _BACKWARD_S or len(self._legs) == _KEPT_LEGS
        far = sum(leg.length_m for leg in backward) >= _BACKWARD_M
        return long and far and len(backward) > _BACKWARD_SHARE * len(self._legs)

    def _text(self, error_rad: float) -> str:
        offset_deg = self._offset_deg + math.degrees(error_rad)
        square_deg = 90 * round(offset_deg / 90)
        likely_deg = square_deg if abs(offset_deg - square_deg) <= _SNAP_DEG else round(offset_deg)
        apart_deg = abs((likely_deg - self._offset_deg + 180) % 360 - 180)
        otherwise = "drive forward" if apart_deg > 160 else "raise `pose.crab_deg`"
        return (
            f"The receiver's heading is {apart_deg:.0f}° from the track, so the antennas' mounting seems not to be "
            f"configured. Set `pose.heading_offset_deg` to {180 - (180 - likely_deg) % 360} and restart; "
            f"or if the cart really moves like that, {otherwise}."
        )
