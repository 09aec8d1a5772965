"""The array's processing: serial records to `mag.total` and `target`."""

import math
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from typing import Any, Literal

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.dsp.running import Window, low_pass_taps, running_median, smoothed, trimmed
from rtdaq.events import Armed, Block, Event, Gap, SerialBytes
from rtdaq.instruments.mtads.front_end import FrontEnd, Group
from rtdaq.instruments.mtads.review import SensorReview
from rtdaq.instruments.mtads.section import MtadsSection
from rtdaq.instruments.stage import Readings
from rtdaq.instruments.total_field import TotalFieldSurvey
from rtdaq.instruments.watch import Alarms
from rtdaq.messages import Result, known
from rtdaq.timing.poses import Poses
from rtdaq.timing.track import body_to_world

# The columns of a row in the window.
_SAMPLE, _DOUBT, _UNCERTAINTY, _GROUND = range(4)
_CENTRE, _ROTATION, _FIELDS = slice(4, 7), slice(7, 16), slice(16, None)
_GROUND_REACH_S = 0.5  # Half the length of the median that takes bushes out of the altimeter's ground.
# An alarm stands while more than this share of the readings has the flag.
_TROUBLES = {
    "lost_record": (0.1, "records are being lost: check the consoles' cables, baud rates and sensors_m"),
    "time_uncertain": (0.8, "records cannot be paired with their pulses: check the tag's wire and latency_s"),
    "no_tilt": (0.5, "the tilt meter gives no readings: check its cable and the `tilt` settings"),
    "no_altitude": (0.5, "there is no height above the ground: check the altimeter"),
}


class MtadsStage:
    def __init__(self, profile: MtadsSection) -> None:
        self._profile, self._name, rate_hz = profile, profile.name, profile.trigger.rate_hz
        self._arms = np.array([arm for console in profile.consoles.values() for arm in console.sensors_m], float)
        self._taps = low_pass_taps(profile.signal.low_pass_hz, rate_hz)
        # Targets are fitted behind a filter that stops the same and does not ring, since ringing follows the speed.
        self._fitted_taps = (window := np.hanning(len(self._taps) // 4 * 2 + 3)[1:-1]) / window.sum()
        self._median_reach = max(round(profile.signal.median_s * rate_hz / 2), 1)
        self._ground_reach = round(_GROUND_REACH_S * rate_hz)
        self._reach = max(self._median_reach, self._ground_reach, len(self._taps) // 2)
        self._window = Window(self._reach, _FIELDS.start + len(self._arms))
        self._labels: deque[tuple[int | None, tuple[str, ...], bool]] = deque()  # Of the rows that the window holds.
        self._front_end: FrontEnd | None = None
        self._flowing = False
        carriage: Literal["air", "wheels"] = "air" if profile.altimeter.port else "wheels"
        self._survey = TotalFieldSurvey(
            self._name, profile.daq.rate_hz, profile.targets, self._arms, self._fitted_taps, carriage
        )
        self._alarms = Alarms(self._name)
        self._sensors = SensorReview(len(self._arms))
        self._recent_flags: Counter[str] = Counter()
        self._flagged: Counter[str] = Counter()

    @property
    def dig_list(self) -> TotalFieldSurvey:
        return self._survey

    def measure(self, event: Event) -> Iterator[Result | Readings[Any]]:
        if self._front_end and isinstance(event, SerialBytes):
            self._front_end.hear(event)
        elif self._front_end and isinstance(event, Block):
            self._flowing = True
            yield from self._front_end.feed(event)
        elif self._front_end and isinstance(event, Gap | Armed):
            end_sample = event.first_sample + (event.samples if isinstance(event, Gap) else 0)
            tail = list(self._front_end.interrupt(event.first_sample, end_sample))
            yield from tail if self._flowing else ()
            self._flowing = False
        if isinstance(event, Armed):
            self._front_end = FrontEnd(self._profile, event)

    def interpret(self, readings: Readings[Group], poses: Poses) -> Iterator[Result]:
        group, profile = readings.values, self._profile
        yield from self._survey.orient(poses, round(readings.samples[0]))
        rotation = _tilted(poses.rotation, group.tilt_rad)
        centre = poses.position + np.nan_to_num((rotation - poses.rotation) @ profile.offset_m)
        ground = np.full(len(centre), np.nan)
        if group.range_m is not None:
            range_m = np.where(group.range_m > 0, group.range_m, np.nan)  # With no echo, many altimeters send 0.
            ground = centre[:, 2] + rotation[:, 2] @ profile.altimeter.offset_m - range_m * rotation[:, 2, 2]
        for time_ns, own, placed in zip(poses.time_ns, group.flags, poses.flags, strict=True):
            self._labels.append((time_ns, own + placed, group.range_m is not None))
        columns = (readings.samples, group.doubt_s, poses.uncertainty_m, ground, centre, rotation.reshape(-1, 9))
        yield from self._publish(self._window.feed(np.column_stack((*columns, group.fields_nt))))
        if group.last:
            yield from self._close()

    def finish(self) -> Iterator[Result]:
        yield from self._close()
        yield from self._survey.engine.finish()

    def health(self) -> dict[str, Any]:
        consoles = self._front_end.consoles if self._front_end else {}
        garbled = {name: console.garbled for name, console in consoles.items()}
        counts = {"flagged": dict(self._flagged), "garbled": garbled, "targets": len(self._survey.engine)}
        return self._sensors.state | counts

    def _close(self) -> Iterator[Result]:
        yield from self._publish(self._window.flush())
        yield from self._survey.engine.interrupt()

    def _publish(self, table: Floats) -> Iterator[Result]:
        if len(table) <= 2 * self._reach:
            return
        rows, path = trimmed(table, self._reach), trimmed(table, self._reach, 1)[:, _CENTRE]
        times_ns, flags, by_altimeter = zip(*(self._labels.popleft() for _ in rows), strict=True)
        smooth = self._smoothed(table[:, _FIELDS], self._taps)
        anomalies = smooth - self._median(table[:, _FIELDS], self._median_reach)

        centre, rotation = rows[:, _CENTRE], rows[:, _ROTATION].reshape(-1, 3, 3)
        arms, steps_m = self._arms @ rotation.transpose(0, 2, 1), np.nan_to_num((path[2:] - path[:-2]) / 2)
        strides_m = np.linalg.norm(steps_m, axis=1)
        late_m = strides_m * self._profile.trigger.rate_hz * rows[:, _DOUBT]
        poses = Poses(list(times_ns), centre, rotation, np.hypot(rows[:, _UNCERTAINTY], late_m), list(flags))
        height_m = centre[:, 2] - self._median(table[:, _GROUND, None], self._ground_reach)[:, 0]
        unknown = np.isnan(height_m) & by_altimeter
        positions = centre[:, None] + arms
        heights = np.where(np.isnan(height_m), self._profile.height_m, height_m)[:, None] + arms[..., 2]

        for row, (sample, doubt_s) in enumerate(rows[:, : _DOUBT + 1].tolist()):
            fields = {
                "field": known(rows[row, _FIELDS]),
                "anomaly": known(anomalies[row]),
                "positions": positions[row] if math.isfinite(positions[row, 0, 0]) else None,
                "heights": [None] * len(self._arms) if unknown[row] else known(heights[row]),
                "pairing_uncertainty_s": doubt_s,
                **poses.place(row),
            }
            row_flags = flags[row] + (("no_altitude",) if unknown[row] else ())
            self._recent_flags.update(row_flags)
            yield Result("mag.total", fields, self._name, round(sample), times_ns[row], row_flags)
        yield from self._review(rows[:, _FIELDS], round(rows[-1, _SAMPLE]))

        fitted_nt = self._smoothed(table[:, _FIELDS], self._fitted_taps)
        soundings = self._survey.blank(rows[:, _SAMPLE], positions, poses.uncertainty_m, fitted_nt)
        soundings["sweep"], soundings["height_assumed"] = steps_m[:, None], unknown[:, None]
        if len(rows) > 1:  # In a turn, each sensor has a speed of its own.
            soundings["sweep"] += np.nan_to_num(np.gradient(arms, axis=0))
        # Where the low-pass reaches past the readings that there are, it lets noise through.
        missing = self._smoothed(np.isnan(table[:, _FIELDS]).astype(float), self._fitted_taps)
        soundings["noise"] = missing * self._profile.targets.threshold_nt
        if self._profile.altimeter.port:
            soundings["foot_m"] = np.dstack((-arms[..., :2], -heights))
        else:
            soundings["rotation"], soundings["antenna_m"] = rotation[:, None], -self._arms - self._profile.offset_m
            soundings["foot_m"] = -self._arms - (*self._profile.offset_m[:2], self._profile.height_m)
        yield from self._survey.add(soundings)

    def _smoothed(self, table: Floats, taps: Floats) -> Floats:
        return smoothed(trimmed(table, self._reach, len(taps) // 2), taps)

    def _median(self, table: Floats, reach: int) -> Floats:
        return running_median(trimmed(table, self._reach, reach), 2 * reach + 1)

    def _review(self, fields_nt: Floats, sample: int) -> Iterable[Result]:
        if not (count := self._sensors.add(fields_nt, self._profile.trigger.rate_hz)):
            return ()
        flags, self._recent_flags = self._recent_flags, Counter()
        self._flagged += flags
        troubles = {
            flag: (flags[flag] > share * count, f"{self._name}: {text}", f"{self._name}: no longer so: {text}")
            for flag, (share, text) in _TROUBLES.items()
        }
        return self._alarms.update(troubles, sample)


def _tilted(rotation: Floats, tilt_rad: Floats) -> Floats:
    """With the tilt meter's pitch and roll, where it gives them."""
    if np.isnan(tilt_rad).all():
        return rotation
    headings = np.arctan2(rotation[:, 0, 1], rotation[:, 1, 1])
    before = np.column_stack((np.arcsin(rotation[:, 2, 1]), np.arctan2(-rotation[:, 2, 0], rotation[:, 2, 2])))
    angles = np.column_stack((headings, np.where(np.isnan(tilt_rad), before, tilt_rad)))
    return np.array([body_to_world(*each) for each in angles.tolist()]).reshape(-1, 3, 3)
