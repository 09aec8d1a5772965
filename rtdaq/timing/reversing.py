"""Whether a cart whose heading comes from its track may be going backwards.

One that retraces its path has either turned on the spot or begun to reverse, and its positions cannot tell which.
"""

import math

from rtdaq.timing.heading import Point
from rtdaq.timing.track import turn_rad

_LEG_M, _LEG_SIGMAS = 0.2, 10
_LEAP_M = 2.0  # Nothing stops, and gets this far the other way, between two fixes.
_CUSP_RAD = math.radians(155)
_U_TURN_RAD = math.radians(120)


class Reversing:
    def __init__(self) -> None:
        self.possible = False
        self._last: Point | None = None
        self._course: float | None = None
        self._turned_rad = 0.0  # Since the doubt began.

    def restart(self) -> None:
        """The next position does not continue the path."""
        self._last = None

    def see_heading(self, heading_rad: float) -> None:
        """A measured heading settles it, and that still counts once the heading is lost."""
        if self._course is not None:
            self.possible, self._turned_rad = abs(turn_rad(heading_rad - self._course)) > math.pi / 2, 0.0

    def follow(self, point: Point, sigma_m: float) -> None:
        last = self._last
        if last and math.dist(point, last) < max(_LEG_M, _LEG_SIGMAS * sigma_m):
            return
        self._last = point
        if last is None:
            return
        course = math.atan2(point[0] - last[0], point[1] - last[1])
        turn = 0.0 if self._course is None else turn_rad(course - self._course)
        self._course = course
        if abs(turn) > _CUSP_RAD and math.dist(point, last) < _LEG_SIGMAS * sigma_m + _LEAP_M:
            self.possible, self._turned_rad = not self.possible, 0.0
        elif self.possible:
            # Nobody reverses round the end of a line.
            self._turned_rad += turn
            self.possible = abs(self._turned_rad) < _U_TURN_RAD
