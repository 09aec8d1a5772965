"""What one instrument's readings show about the quality of the survey."""

import itertools
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtdaq.arrays import Floats, Mask
from rtdaq.office.report.ground import Ground
from rtdaq.office.report.line_spacing import line_spacing
from rtdaq.office.run import Run
from rtdaq.office.series import Series, Stretch
from rtdaq.office.survey import STATED
from rtdaq.qc import limits
from rtdaq.readings import READINGS, UNSOUND, VERTICAL_GRADIENT
from rtdaq.site.coverage import Coverage
from rtdaq.site.swaths import Tracks, covers

REACH_SWATHS = 2.0  # How far beyond its lines a survey counts as reaching.

_LOST_S = 2.0
_LINE_SHARE = 0.9
_HOOK_SWATHS = 2.5
_BATCH = 2048
_TRENDS = {
    "noise_v": ("Noise", "µV", 1e6),
    "noise_nt": ("Noise", "nT", 1.0),
    "time_uncertainty_s": ("Time uncertainty", "µs", 1e6),
    "timing_error_m": ("Timing error", "m", 1.0),
    "fix_uncertainty_m": ("Fix uncertainty", "m", 1.0),
    "correction_age_s": ("Corrections' age", "s", 1.0),
}


@dataclass(frozen=True)
class Trend:
    """A quantity that has a limit, in the unit in which it is shown."""

    label: str
    unit: str
    seconds: Floats
    values: Floats  # NaN where it is unknown, or does not count.
    bad: Mask
    limit: float
    is_floor: bool = False

    def during(self, start_s: float, end_s: float) -> slice:
        return slice(int(self.seconds.searchsorted(start_s)), int(self.seconds.searchsorted(end_s, "right")))

    def worst(self, rows: slice = slice(None)) -> float | None:
        known = self.values[rows][~np.isnan(self.values[rows])]
        return float(known.min() if self.is_floor else known.max()) if len(known) else None


class LineSummary(NamedTuple):
    stretch: Stretch
    start_s: float
    end_s: float
    ends: Floats | None  # Of the straight line that it follows.

    @property
    def length_m(self) -> float:
        return 0.0 if self.ends is None else math.dist(*self.ends)

    @property
    def azimuth_deg(self) -> float | None:
        if self.ends is None or self.length_m < 1:
            return None
        return math.degrees(math.atan2(*(self.ends[1] - self.ends[0]))) % 360


class Inspection:
    """Limits apply on the lines. Between them the cart may speed, stop or lose its fix."""

    def __init__(self, run: Run, series: Series) -> None:
        self.series, self.device, self.kind = series, series.device, READINGS[series.topic]
        self.qc = run.survey.config.qc
        self.has_lines = bool(run.survey.lines[series.device])
        self._marked = {line.number for line in run.lines(series) if line.marked}
        self.placed = ~np.isnan(series.places[:, 0])
        stretches = series.stretches(map(series.driven, run.lines(series)))
        self.lines = [self._summary(stretch) for stretch in stretches if stretch.on_line]
        self.judged = self._judged()
        self.poor_fix, self.unsound = np.zeros((2, len(series)), bool)
        self.fixes: Counter[str] = Counter()
        self.faults: Counter[str] = Counter()
        self._current_a = np.full(len(series), np.nan)

        sensor_m = self.qc.swath_m or self.kind.swath_m
        self.swath_m = sensor_m + self._array_width_m()
        self.ground = self._ground(sensor_m)
        self.gradient = self._ground(sensor_m) if VERTICAL_GRADIENT in next(series.read([0])) else None
        self._tracks = Tracks(sensor_m)
        for stretch in stretches:
            self._read(run, stretch)
        self.coverage = Coverage(None, [self._tracks.take()])
        self.holes = self.coverage.gaps()
        ends = {line.stretch.number: line.ends for line in self.lines if line.ends is not None}
        self.spacing = line_spacing(ends, self.swath_m)
        self.bad_fix = self.poor_fix & (self.judged | self._lost() | self._may_hide_a_line(stretches))
        self.trends = [self._reading_spacing(), *self._current(run), *self._from_health(run)]

    def _summary(self, stretch: Stretch) -> LineSummary:
        rows = slice(stretch.rows.start, stretch.rows.stop)
        places = self.series.places[rows][self.placed[rows]]
        start_s, end_s = self.series.seconds[rows][[0, -1]].tolist()
        return LineSummary(stretch, start_s, end_s, _straightened(places) if len(places) else None)

    def _judged(self) -> Mask:
        judged = np.zeros(len(self.series), bool)
        for line in self.lines:
            judged[line.stretch.rows.start : line.stretch.rows.stop] = True
        if not self.has_lines:
            # With no line to go by, all counts but the moments in which any run starts and stops.
            seconds = self.series.seconds
            judged &= (seconds > seconds[0] + _LOST_S) & (seconds < seconds[-1] - _LOST_S) | self.placed
        return judged if judged.any() else ~judged

    def _lost(self) -> Mask:
        """Long stretches with no position, once the survey has begun. A whole line may be hidden in one."""
        lost = np.zeros(len(self.series), bool)
        for start, stop in runs_of(~self.placed):
            long = self.series.seconds[stop - 1] - self.series.seconds[start] >= _LOST_S
            lost[start:stop] = long and start > self.judged.argmax()
        return lost

    def _may_hide_a_line(self, stretches: list[Stretch]) -> Mask:
        """Stretches after the first line that reach about as far as one. A poor fix jumps, which hides a line."""
        mask = np.zeros(len(self.series), bool)
        reach_m = _LINE_SHARE * float(np.median([line.length_m for line in self.lines] or [math.inf]))
        for stretch in () if self._marked else stretches:
            rows = slice(stretch.rows.start, stretch.rows.stop)
            if len(places := self.series.places[rows][self.placed[rows]]) and rows.start > self.judged.argmax():
                mask[rows] = math.hypot(*np.ptp(places, axis=0)) >= reach_m
        return mask

    def _array_width_m(self) -> float:
        rows = np.flatnonzero(self.placed)
        sampled = self.series.read(rows[:: len(rows) // 20 + 1].tolist())
        pairs = (pair for reading in sampled for pair in itertools.combinations(self.kind.points(reading), 2))
        return max((math.dist(first[:2], second[:2]) for first, second in pairs), default=0.0)

    def _ground(self, sensor_m: float) -> Ground | None:
        """Around the lines only, so that the way to the site does not shrink them to a dot."""
        if not len(places := self.series.places[self.placed & self.judged]):
            return None
        margin_m = (REACH_SWATHS + 0.5) * sensor_m + (self.swath_m - sensor_m) / 2
        return Ground(places.min(axis=0) - margin_m, places.max(axis=0) + margin_m, sensor_m)

    def _read(self, run: Run, stretch: Stretch) -> None:
        points: list[tuple[float | None, ...]] = []
        straight = stretch.rows if stretch.on_line else range(0)
        if straight and stretch.number in self._marked:
            straight = self._without_hooks(stretch)
        for row, reading in zip(stretch.rows, run.corrected(self.series, stretch.rows), strict=True):
            self.poor_fix[row] = reading["fix"] != STATED and not limits.good_fix(reading["fix"], self.qc)
            if self.judged[row]:
                faults = UNSOUND.intersection(reading["flags"])
                self.fixes[reading["fix"]] += 1
                self.faults.update(faults)
                self.unsound[row] = bool(faults)
            if reading.get("current") is not None:
                self._current_a[row] = reading["current"]
            own, gradient = self.kind.points(reading), reading.get(VERTICAL_GRADIENT)
            self._tracks.add(own, sound=covers(reading, reading["fix"], self.qc), on_line=row in straight)
            points += [(*point, gradient) for point in own if point[2] is not None]
            if self.ground and points and (len(points) > _BATCH or row + 1 == stretch.rows.stop):
                table = np.array(points, float)
                self.ground.add(table[:, :3])
                if self.gradient:
                    self.gradient.add(table[~np.isnan(table[:, 3])][:, [0, 1, 3]])
                points.clear()

    def _without_hooks(self, line: Stretch) -> range:
        """An operator may mark a line some way into a turn, and the inside of a turn is no gap."""
        known = line.rows.start + np.flatnonzero(self.placed[line.rows.start : line.rows.stop])
        places = self.series.places[known]
        if not len(known) or not (chord := np.diff(ends := _straightened(places), axis=0)[0]).any():
            return line.rows
        length_m = math.hypot(*chord)
        along_m, aside_m = np.array([chord, (chord[1], -chord[0])]) @ (places - ends[0]).T / length_m
        hooked, reach_m = np.abs(aside_m) > self.swath_m / 10, min(_HOOK_SWATHS * self.swath_m, length_m / 4)
        before, after = known[hooked & (along_m < reach_m)], known[hooked & (along_m > length_m - reach_m)]
        return range(before.max(initial=line.rows.start - 1) + 1, after.min(initial=line.rows.stop))

    def _reading_spacing(self) -> Trend:
        series, spacing_m = self.series, np.full(len(self.series), np.nan)
        for line in self.lines:
            rows = np.arange(line.stretch.rows.start, line.stretch.rows.stop)
            rows = rows[self.placed[rows]]
            for group in np.unique(series.groups[rows]):
                own = rows[series.groups[rows] == group]
                # The two at the ends count even with no value, or a line could end in a hole.
                valued = ~np.isnan(series.signal[own])
                valued[[0, -1]] = True
                spacing_m[own[valued][1:]] = np.hypot(*np.diff(series.places[own[valued]], axis=0).T)
        bad = _failing(spacing_m, lambda value: limits.good_spacing(value, self.qc))
        return Trend("Reading spacing", "m", series.seconds, spacing_m, bad, self.qc.spacing_m)

    def _current(self, run: Run) -> list[Trend]:
        nominal_a = limits.nominal_current_a(run.survey.config.instruments[self.device])
        if nominal_a is None:
            return []
        amps = np.where(self.judged, self._current_a, np.nan)
        bad = _failing(amps, lambda value: limits.good_current(value, nominal_a, self.qc))
        return [Trend("Current", "A", self.series.seconds, amps, bad, self.qc.current_share * nominal_a, True)]

    def _from_health(self, run: Run) -> list[Trend]:
        trends = {}
        for key, (label, unit, scale) in _TRENDS.items():
            pairs = run.survey.trends.get((self.device, key))
            if not pairs or (label != "Noise" and self.qc.gps_quality == "none"):
                continue
            seconds, values = np.array(pairs).reshape(-1, 2).T
            judged = self.judged[self.series.seconds.searchsorted(seconds).clip(0, len(self.series) - 1)]
            profile = run.survey.config.instruments[self.device]
            limit = scale * limits.most(key, profile, self.qc)
            values = np.where(judged, values * scale, np.nan)
            trends[key] = Trend(label, unit, seconds, values, values > limit, limit)
        # At any moment only one of the clock's two limits applies.
        idle = [
            key for key in ("timing_error_m", "time_uncertainty_s") if key in trends and trends[key].worst() is None
        ]
        if idle and {"timing_error_m", "time_uncertainty_s"} <= trends.keys():
            del trends[idle[0]]
        return list(trends.values())


def runs_of(mask: Mask) -> list[tuple[int, int]]:
    """The start and stop of each run of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _straightened(places: Floats) -> Floats:
    """The ends of a path, moved sideways on to its middle half, since they may hook into a turn."""
    chord = places[-1] - places[0]
    if not chord.any():
        return places[[0, -1]]
    shares = (places - places[0]) @ chord / (chord @ chord)
    early, late = (places[(shares >= share).argmax()] for share in (0.25, 0.75))
    step = late - early if (late != early).any() else chord
    return np.asarray(early + np.outer((places[[0, -1]] - early) @ step / (step @ step), step))


def _failing(values: Floats, good: Callable[[float], bool]) -> Mask:
    return np.fromiter((value == value and not good(value) for value in values.flat), bool, len(values))
