"""From readings to the ground that they cover. The page, the report and the site all go by this."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import shapely
from shapely import MultiPolygon
from shapely.geometry.base import BaseGeometry

from rtdaq.messages import Message
from rtdaq.qc import limits
from rtdaq.qc.settings import QcSettings
from rtdaq.readings import READINGS, UNSOUND, Point
from rtdaq.site.shapes import NOWHERE, area_of, joined

TOPICS = (*READINGS, "gps.fix", "event")

_Place = tuple[float, float]

_NO_COVER = UNSOUND | {"taking_background"}
_STEP = 1 / 4  # Of a swath, between the points that are kept of a track.
_TOLERANCE = 1 / 50  # Of a swath: how far a straightened track may lie from the true one.
_MOST_POINTS = 200  # In one piece of track. The time to widen a piece that crosses itself grows with their square.
_MOST_PIECES = 200  # That wait to be joined.
_MOST_UNDECIDED = 50_000
_UNDECIDED_SWATHS = 6  # A line that was found is known to have ended only some way into the turn.


def covers(reading: Message, fix: str | None, qc: QcSettings) -> bool:
    """Whether a reading is sound and well placed. `fix` is the receiver's latest quality that was not RTK fixed."""
    flags = reading["flags"]
    return _NO_COVER.isdisjoint(flags) and ("no_rtk" not in flags or limits.good_fix(fix, qc))


class Swaths(NamedTuple):
    """What some readings of one instrument did for the survey."""

    swath_m: float  # Of one sensor.
    covered: MultiPolygon = NOWHERE
    lines: MultiPolygon = NOWHERE  # What marks out the survey if there is no boundary.

    def to_wkb(self) -> bytes:
        """A collection of two multipolygons: `covered`, and `lines`."""
        return shapely.GeometryCollection([self.covered, self.lines]).wkb

    @classmethod
    def from_wkb(cls, swath_m: float, data: bytes) -> "Swaths":
        covered, lines = map(area_of, shapely.get_parts(shapely.from_wkb(data)))
        return cls(swath_m, covered, lines)


class _Band:
    """The ground within `reach_m` of each sensor's track. Readings more than a swath apart are not joined."""

    def __init__(self, swath_m: float, reach_m: float) -> None:
        self._swath_m, self._reach_m = swath_m, reach_m
        self._tracks: dict[int, list[_Place]] = {}  # By sensor. The last point follows it until it is a step away.
        self._moved: set[int] = set()
        self._pieces: list[BaseGeometry] = []

    def add(self, sensor: int, place: _Place) -> None:
        track = self._tracks.get(sensor)
        if track is None or math.dist(track[-1], place) > self._swath_m:
            self.lift(sensor)
            self._tracks[sensor] = [place, place]
        elif math.dist(track[-2], track[-1]) < _STEP * self._swath_m:
            track[-1] = place
        else:
            track.append(place)
            if len(track) > _MOST_POINTS:
                self._widen(sensor)
        self._moved.add(sensor)

    def lift(self, sensor: int) -> None:
        if sensor in self._moved:
            self._widen(sensor)
        self._tracks.pop(sensor, None)

    def take(self) -> MultiPolygon:
        for sensor in sorted(self._moved):
            self._widen(sensor)
        pieces, self._pieces = self._pieces, []
        return joined(pieces)

    def _widen(self, sensor: int) -> None:
        track = self._tracks[sensor]
        line = shapely.LineString(track).simplify(_TOLERANCE * self._swath_m, preserve_topology=False)
        self._pieces.append(line.buffer(self._reach_m, quad_segs=6))
        if len(self._pieces) > _MOST_PIECES:
            self._pieces = [shapely.union_all(self._pieces)]
        del track[:-2]
        self._moved.discard(sensor)


class Tracks:
    """One instrument's readings, in the order of their taking. Each sensor covers a band as wide as the swath."""

    def __init__(self, swath_m: float) -> None:
        self.swath_m = swath_m
        self._covered, self._missed = _Band(swath_m, swath_m / 2), _Band(swath_m, swath_m / 2)
        # Only a line's core marks out the survey, so that the notches between the lines' round ends are no gaps.
        self._core = _Band(swath_m, swath_m / 4)

    def add(self, points: Sequence[Point], *, sound: bool, on_line: bool) -> None:
        """One reading's point for each sensor. `sound` is what `covers` says of it."""
        self.cover(points, sound)
        self.mark_out(points, sound, on_line)

    def cover(self, points: Sequence[Point], sound: bool) -> None:
        for sensor, (easting, northing, signal) in enumerate(points):
            if sound and signal is not None:
                self._covered.add(sensor, (easting, northing))

    def mark_out(self, points: Sequence[Point], sound: bool, on_line: bool) -> None:
        for sensor, (easting, northing, _) in enumerate(points):
            if on_line:
                (self._core if sound else self._missed).add(sensor, (easting, northing))
            else:
                self._core.lift(sensor)
                self._missed.lift(sensor)

    def take(self) -> Swaths:
        """What was added since the last call."""
        return Swaths(self.swath_m, self._covered.take(), joined([self._core.take(), self._missed.take()]))


class _LateLines:
    """Readings wait here until it is known whether they were on a line, which is found some metres after it began."""

    def __init__(self, tracks: Tracks) -> None:
        self.tracks = tracks
        self._waiting: deque[tuple[int, Sequence[Point], bool]] = deque(maxlen=_MOST_UNDECIDED)
        self._first: float = math.inf  # The sample at which the open line began.

    def add(self, sample: int, points: Sequence[Point], sound: bool, on_line: bool) -> None:
        self.tracks.cover(points, sound)
        last = self._waiting[-1] if self._waiting else None
        if last and last[2] == sound and math.dist(last[1][0][:2], points[0][:2]) < _STEP * self.tracks.swath_m / 2:
            return
        self._waiting.append((sample, points, sound))
        if on_line:
            self.start(sample)  # For a listener that joined too late to hear of the start.
            while math.dist(self._waiting[0][1][0][:2], points[0][:2]) > _UNDECIDED_SWATHS * self.tracks.swath_m:
                self._decide()

    def start(self, first: int) -> None:
        self._first = min(first, self._first)

    def end(self, last: float) -> None:
        while self._waiting and self._waiting[0][0] <= last:
            self._decide()
        self._first = math.inf

    def _decide(self) -> None:
        sample, points, sound = self._waiting.popleft()
        self.tracks.mark_out(points, sound, sample >= self._first)


class SwathGatherer:
    """Takes one run's messages in order, live or recorded. It needs those of `TOPICS`, and ignores others."""

    def __init__(self, qc: QcSettings) -> None:
        self.is_recorded = True  # What is published but not recorded covers nothing.
        self._qc = qc
        self._poor_fix = "single"
        self._devices: dict[str, _LateLines] = {}

    def add(self, message: Message) -> None:
        if kind := READINGS.get(message["topic"]):
            if points := kind.points(message):
                if (device := message["device"]) not in self._devices:
                    self._devices[device] = _LateLines(Tracks(self._qc.swath_m or kind.swath_m))
                sound = self.is_recorded and covers(message, self._poor_fix, self._qc)
                self._devices[device].add(message["sample"], points, sound, message.get("line") is not None)
        elif message["topic"] == "gps.fix" and message["quality"] != "fixed":
            self._poor_fix = message["quality"] or "single"
        elif message["topic"] == "health":
            # A stalled disk has lost nothing yet.
            self.is_recorded = (message.get("recording") or {}).get("state") not in ("off", "full", "failed")
        elif message.get("kind") == "line" and (lines := self._devices.get(message["device"])):
            if message["state"] == "start":
                lines.start(message["first_sample"])
            else:
                lines.end(message["last_sample"])

    def take(self, *, last: bool = False) -> dict[str, Swaths]:
        """By device, what was added since the call before. The `last` call of a run also ends its open line."""
        for lines in self._devices.values() if last else ():
            lines.end(math.inf)
        return {device: lines.tracks.take() for device, lines in self._devices.items()}


def swaths_of(messages: Iterable[Message], qc: QcSettings) -> dict[str, Swaths]:
    """A whole run's, by device."""
    gatherer = SwathGatherer(qc)
    for message in messages:
        gatherer.add(message)
    return gatherer.take(last=True)
