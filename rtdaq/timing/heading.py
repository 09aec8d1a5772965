"""Which way the cart points: from the receiver's attitude sentences, or from the path that the antenna took."""

import math
from collections import deque
from itertools import pairwise
from typing import NamedTuple

from rtdaq.timing.track import NAN, turn_rad

Point = tuple[float, float]

_STALE_NS = 1_100_000_000
_CHORD_M = (1.0, 4.0)  # The shortest and the longest; poorer fixes need longer ones.
_CRUMBS_PER_CHORD = 5
_TIGHT_RAD_PER_CHORD = 0.9  # A chord across a turn that is tighter than this says nothing of the course after it.


class Heading(NamedTuple):
    angle_rad: float = NAN
    sigma_rad: float = 0.0


class MeasuredAngle:
    """One angle of the attitude, which may come less often than positions, or at other instants."""

    def __init__(self, *, extrapolate: bool) -> None:
        self._extrapolate = extrapolate  # Turns last longer than the time between sentences; rocking does not.
        self._values: deque[tuple[int, float]] = deque(maxlen=32)

    def add(self, timeline_ns: int, angle_deg: float | None) -> None:
        if angle_deg is not None and not (self._values and timeline_ns <= self._values[-1][0]):
            self._values.append((timeline_ns, math.radians(angle_deg)))

    def age_s(self, timeline_ns: int) -> float:
        return max(timeline_ns - self._values[-1][0], 0) * 1e-9 if self._values else math.inf

    def at(self, timeline_ns: int) -> float:
        values = self._values
        if not values:
            return NAN
        index = len(values) - 1
        while index and values[index - 1][0] >= timeline_ns:
            index -= 1
        time_ns, angle = values[index]
        if abs(timeline_ns - time_ns) > _STALE_NS:
            return NAN
        if index and timeline_ns != time_ns and (self._extrapolate or timeline_ns < time_ns):
            earlier_ns, earlier = values[index - 1]
            if time_ns - earlier_ns <= _STALE_NS:
                return angle + turn_rad(angle - earlier) * min((timeline_ns - time_ns) / (time_ns - earlier_ns), 1)
        return angle


class TrackHeading:
    """Assumes that the cart moves forward. It works by distance and not by time, so a stop leaves it as it was."""

    def __init__(self, tow_bar_m: float) -> None:
        self._tow_bar_m = tow_bar_m
        self._crumbs: deque[Point] = deque(maxlen=4 * _CRUMBS_PER_CHORD)
        self._heading = Heading()
        self._towed = Heading()  # At the last crumb.
        self._bend_rad = 0.0  # Of the tight turn at which the crumbs begin, if they do.

    def restart(self, *, keep: bool) -> None:
        """The next position does not continue the path: it follows an outage, or comes from another solution."""
        self._crumbs.clear()
        self._bend_rad = 0.0
        if not keep:
            self._heading = self._towed = Heading()

    def follow(self, point: Point, sigma_m: float) -> Heading:
        chord_m = min(max(10 * sigma_m, _CHORD_M[0]), _CHORD_M[1])
        crumbs = self._crumbs
        if crumbs:
            if self._tow_bar_m and not math.isnan(self._towed.angle_rad):
                self._heading = self._tow(point, sigma_m)
            else:
                self._heading = self._tangent(point, sigma_m, chord_m)
        if not crumbs or math.dist(point, crumbs[-1]) >= chord_m / _CRUMBS_PER_CHORD:
            crumbs.append(point)
            self._towed = self._heading
            self._forget_tight_turn(sigma_m, chord_m)
        return self._heading

    def _forget_tight_turn(self, sigma_m: float, chord_m: float) -> None:
        """After a U-turn the path a chord away is the line before, which runs the other way."""
        legs = [_chord(*leg) for leg in pairwise(self._crumbs)]
        back_m = 0.0
        for index in reversed(range(len(legs) - 1)):
            (length_m, course), (newest_m, newest) = legs[index], legs[-1]
            back_m += length_m
            bend = abs(turn_rad(newest - course))
            if bend > _TIGHT_RAD_PER_CHORD * back_m / chord_m + 6 * sigma_m / min(length_m, newest_m):
                for _ in range(index + 1):
                    self._crumbs.popleft()
                self._bend_rad = bend
                return

    def _tow(self, point: Point, sigma_m: float) -> Heading:
        """An axle that does not slip trails along a tractrix: tan(θ/2) decays with distance over the bar's length."""
        length_m, course = _chord(self._crumbs[-1], point)
        decay = math.exp(-length_m / self._tow_bar_m)
        swing = 2 * math.atan(math.tan(turn_rad(self._towed.angle_rad - course) / 2) * decay)
        settled = sigma_m / self._tow_bar_m
        return Heading(course + swing, min(settled + max(self._towed.sigma_rad - settled, 0) * decay, math.pi / 2))

    def _tangent(self, point: Point, sigma_m: float, chord_m: float) -> Heading:
        behind = reversed(self._crumbs)
        middle = next((crumb for crumb in behind if math.dist(crumb, point) >= chord_m), self._crumbs[0])
        length_m, course = _chord(middle, point)
        if length_m < max(chord_m / _CRUMBS_PER_CHORD, min(10 * sigma_m, chord_m / 2)):
            return self._heading
        sigma = math.sqrt(2) * sigma_m / length_m
        if first := next((crumb for crumb in behind if math.dist(crumb, middle) >= chord_m), None):
            # On a curve the chord points where the cart did halfway along it.
            earlier_m, earlier = _chord(first, middle)
            lag = turn_rad(course - earlier) * length_m / (length_m + earlier_m)
            if abs(lag) > 2.5 * sigma:
                course, sigma = course + lag, math.hypot(1.8 * sigma, lag / 2)
        else:  # The oldest crumbs may still lie in the turn.
            sigma = math.hypot(sigma, self._bend_rad * chord_m / _CRUMBS_PER_CHORD / length_m)
        # A turn that has only just begun shows in the newest stretch, and hardly yet in the chord.
        near = (crumb for crumb in reversed(self._crumbs) if math.dist(crumb, point) >= chord_m / _CRUMBS_PER_CHORD)
        newest_m, newest = _chord(next(near, middle), point)
        if (bend := abs(turn_rad(newest - course))) > 3 * sigma_m / newest_m:
            sigma = math.hypot(sigma, bend)
        return Heading(course, min(sigma, math.pi / 2))


def _chord(start: Point, end: Point) -> tuple[float, float]:
    return math.dist(start, end), math.atan2(end[0] - start[0], end[1] - start[1])
