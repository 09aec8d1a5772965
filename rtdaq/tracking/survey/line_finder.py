"""Survey lines, found from the track alone."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

_STEPS = 12  # The shortest line is followed in this many steps.
# A fast vehicle turns widely. Steps that also last this long keep a part of its turn from passing for a line.
_STEP_S = 0.25
_REMEMBERED_STEPS = 1000
# The steps in a run that proves a line, and how far it may stray from straight, in steps. More lets in a turn's S-bend.
# The longer runs are for a track that sways, as a walker's does.
_PROOFS = ((_STEPS, 0.35), (18, 0.65), (36, 2.0))
_FAST_WOBBLE = 0.015  # The same as a share of the run's length, where speed has made the steps long.
# Long steps cover a short line in fewer. A bend strays by the square of its length, so the same bends are refused.
_BRISK_STEPS = (10, 8)
_HEADING_STEPS = 3
_TURNED = math.cos(math.radians(35))
_ALIGNED = math.cos(math.radians(15))
# A wide turn stays aligned for some steps. So an end moves in to the nearest step that runs true, if one is this near.
_TRUE, _TRIMMED_STEPS = math.cos(math.radians(6)), 6


class Vertex(NamedTuple):
    time_s: float
    easting: float
    northing: float


@dataclass(slots=True)
class Line:
    """Its ends are where the straight run really began and ended, which is known only some way further on."""

    first: Vertex
    last: Vertex

    @property
    def length_m(self) -> float:
        return math.dist(self.first[1:], self.last[1:])

    @property
    def azimuth_deg(self) -> float:
        east, north = self.last.easting - self.first.easting, self.last.northing - self.first.northing
        return math.degrees(math.atan2(east, north)) % 360


class LineFinder:
    """A line begins with a straight run of `shortest_m`, and ends when the track turns away from it."""

    def __init__(self, shortest_m: float) -> None:
        self.line: Line | None = None  # The one being driven.
        self._shortest_m, self._step_m = shortest_m, shortest_m / _STEPS
        self._recent: deque[Vertex] = deque(maxlen=_REMEMBERED_STEPS)

    def add(self, time_s: float, easting: float, northing: float) -> Line | None:
        """Take the track's next point, on any rising time scale. Returns the line that has just ended, if one has."""
        recent = self._recent
        if recent:
            before_s, east, north = recent[-1]
            if time_s - before_s < _STEP_S or math.hypot(easting - east, northing - north) < self._step_m:
                return None
        here = Vertex(time_s, easting, northing)
        recent.append(here)
        line = self.line
        if line is None:
            self.line = self._straight_run()
        elif _alignment(recent[-1 - _HEADING_STEPS], here, line) < _TURNED:
            line.last = _true_end([vertex for vertex in reversed(recent) if vertex <= line.last], line, line.last)
            while recent[0].time_s < line.last.time_s:
                recent.popleft()
            self.line = None
            return line
        elif _alignment(recent[-2], here, line) >= _ALIGNED and (
            line.last == recent[-2] or self._rejoins(line.last, here, line)
        ):
            line.last = here
        return None

    def finish(self) -> Line | None:
        """Forget the track. Returns the line that was being driven."""
        line, self.line = self.line, None
        self._recent.clear()
        return line

    def _rejoins(self, start: Vertex, end: Vertex, line: Line) -> bool:
        """Whether the line goes on across a swerve. A turn that swings out runs parallel again, but only briefly."""
        far = math.dist(start[1:], end[1:]) >= self._shortest_m
        return _alignment(start, end, line) >= (_ALIGNED if far else _TRUE)

    def _straight_run(self) -> Line | None:
        proofs = (*_PROOFS, *((steps, _PROOFS[0][1]) for steps in _BRISK_STEPS))
        runs = (self._straight(steps, wobble) for steps, wobble in proofs if len(self._recent) > steps)
        if (run := next(filter(None, runs), None)) is None:
            return None
        # A line is followed back to its start by the rule that follows it on to its end.
        track, first = list(self._recent), None
        for at in range(len(track) - 1 - _HEADING_STEPS, -1, -1):
            if _alignment(track[at], track[at + _HEADING_STEPS], run) < _TURNED:
                break
            if _alignment(track[at], track[at + 1], run) >= _ALIGNED and (
                first == track[at + 1] or self._rejoins(track[at], first or run.last, run)
            ):
                first = track[at]
        first = first or run.first
        return Line(_true_end(track[track.index(first) :], run, first), run.last)

    def _straight(self, steps: int, wobble_steps: float) -> Line | None:
        window = [self._recent[back] for back in range(-1 - steps, 0)]
        run = Line(window[0], window[-1])
        length_m, share = run.length_m, min(steps / _STEPS, 1)
        if share < 1 and length_m < self._shortest_m:
            return None
        if length_m < 0.9 * sum(math.dist(start[1:], end[1:]) for start, end in pairwise(window)):
            return None
        east, north = run.last.easting - run.first.easting, run.last.northing - run.first.northing
        areas = (east * (at.northing - run.first.northing) - north * (at.easting - run.first.easting) for at in window)
        wobble_m = max(wobble_steps * self._step_m * share**2, _FAST_WOBBLE * length_m * share)
        return run if max(map(abs, areas)) <= wobble_m * length_m else None


def find_lines(track: Iterable[tuple[float, float, float]], shortest_m: float) -> list[Line]:
    """The lines of a whole track of (seconds, easting, northing)."""
    finder = LineFinder(shortest_m)
    return [line for line in (*(finder.add(*point) for point in track), finder.finish()) if line]


def _true_end(inwards: list[Vertex], line: Line, end: Vertex) -> Vertex:
    """`inwards` are the vertices from one end of a line towards the other."""
    steps = pairwise(inwards[: _TRIMMED_STEPS + 1])
    return next((outer for outer, inner in steps if abs(_alignment(outer, inner, line)) >= _TRUE), end)


def _alignment(start: Vertex, end: Vertex, line: Line) -> float:
    """The cosine of the angle between a step and a line."""
    east, north = end.easting - start.easting, end.northing - start.northing
    along = east * (line.last.easting - line.first.easting) + north * (line.last.northing - line.first.northing)
    lengths = math.hypot(east, north) * line.length_m
    return along / lengths if lengths else -1.0
