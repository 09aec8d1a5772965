"""The magnetometer's processing: readings, live or from a file, to `mag.total` and `target`."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rtdaq.arrays import Floats, Integers
from rtdaq.dsp.running import means_of_runs
from rtdaq.events import Armed, Block, Event, Gap, Placed, SerialBytes
from rtdaq.instruments.magnetometer.corrections import Corrected, Corrections
from rtdaq.instruments.magnetometer.front_end import FrontEnd, Group
from rtdaq.instruments.magnetometer.section import MagnetometerSection
from rtdaq.instruments.magnetometer.stretch import Rows, Stretch
from rtdaq.instruments.mtads.review import SensorReview
from rtdaq.instruments.stage import Readings
from rtdaq.instruments.total_field import TotalFieldSurvey
from rtdaq.messages import Result, known
from rtdaq.timing.poses import Poses
from rtdaq.tracking.survey.passes import velocity

_BINS_PER_HEIGHT = 8  # Readings are averaged over this share of the height, which is too short to widen an anomaly.
_SHORTEST_BIN_M = 0.04
_BRISK_M_S = 1.5


class MagnetometerStage:
    def __init__(self, profile: MagnetometerSection) -> None:
        self._profile, self._name, self._rate_hz = profile, profile.name, profile.daq.rate_hz
        self._arms = profile.arms()
        self._front_end: FrontEnd | None = None
        self._stretch: Stretch | None = None
        self._corrections = Corrections(profile)
        self._fitted = profile.fitted()
        arms = self._arms[self._fitted]
        self._survey = TotalFieldSurvey(self._name, self._rate_hz, profile.targets, arms, np.ones(1), "staff")
        self._review = SensorReview(profile.sensors)

    @property
    def dig_list(self) -> TotalFieldSurvey:
        return self._survey

    def measure(self, event: Event) -> Iterator[Result | Readings[Any]]:
        if isinstance(event, Placed):
            if (sensors := (fields_nt := event.table("fields_nt")).shape[1]) != self._profile.sensors:
                raise ValueError(f"the survey has {sensors} sensors, and the settings {self._profile.sensors}")
            self._survey.engine.patient = True
            heights_m, diurnal_nt = event.table("heights_m"), event.column("diurnal_nt")
            yield Readings(event.column("sample"), Group(fields_nt, None, None, heights_m, diurnal_nt, event.last))
        elif self._front_end and isinstance(event, SerialBytes):
            self._front_end.hear(event)
        elif self._front_end and isinstance(event, Block):
            yield from self._front_end.advance(event.end_sample)
        elif self._front_end and isinstance(event, Gap):
            yield from self._front_end.interrupt(event.first_sample + event.samples)
        elif isinstance(event, Armed):
            self._front_end = FrontEnd(self._profile, event)

    def interpret(self, readings: Readings[Group], poses: Poses) -> Iterator[Result]:
        if len(readings.values.fields_nt):
            yield from self._survey.orient(poses, round(readings.samples[0]))
            self._add(readings, poses)
        if self._stretch:
            yield from self._publish(self._stretch, self._stretch.take_due(everything=readings.values.last))
        if readings.values.last:
            self._stretch = None
            self._corrections.interrupt()
            yield from self._survey.engine.interrupt()

    def finish(self) -> Iterator[Result]:
        yield from self._survey.engine.finish()
        yield from self._corrections.account()

    def health(self) -> dict[str, Any]:
        links = self._front_end.health() if self._front_end else {}
        return {**self._review.state, **links, "targets": len(self._survey.engine)}

    def _add(self, readings: Readings[Group], poses: Poses) -> None:
        group, profile, count = readings.values, self._profile, len(readings.samples)
        least_nt, most_nt = profile.signal.range_nt
        weak = np.zeros(group.fields_nt.shape, bool) if group.weak is None else group.weak
        outside = ~weak & ((group.fields_nt < least_nt) | (group.fields_nt > most_nt))
        heights_m = np.tile(profile.heights_m(), (count, 1))
        if (measured := group.heights_m) is not None:
            measured = measured + self._arms[:, 2] if measured.shape[1] == 1 else measured
            heights_m = np.where(np.isnan(measured), heights_m, measured)
        rows = Rows(
            readings.samples / self._rate_hz,
            poses.position,
            poses.rotation,
            poses.uncertainty_m,
            np.zeros(count) if group.uncertainty_s is None else group.uncertainty_s,
            np.full(count, np.nan) if group.diurnal_nt is None else group.diurnal_nt,
            np.where(weak | outside, np.nan, group.fields_nt),
            heights_m,
        )
        if self._stretch:
            self._stretch.add(rows)
        else:
            self._stretch = Stretch(rows, profile.signal.median_s)
        self._review.add(rows.read_nt, 1 / (self._stretch.interval_s or 1.0))
        flags = list(poses.flags)
        for flag, faulty in (("weak_signal", weak), ("out_of_range", outside), ("dropout", np.isnan(group.fields_nt))):
            for row in np.flatnonzero(faulty.any(axis=1)).tolist():
                flags[row] += (flag,)
        self._stretch.labels.extend(zip(poses.time_ns, flags, strict=True))

    def _publish(self, stretch: Stretch, due: slice) -> Iterator[Result]:
        if due.start == due.stop:
            return
        rows = stretch.rows
        velocity_m_s = velocity(rows.seconds, rows.centre[:, :2])
        speed_m_s = np.nan_to_num(np.hypot(*velocity_m_s.T))
        spacing = _steps_m(rows)[:, None] / rows.heights_m.clip(_SHORTEST_BIN_M)
        whole = self._corrections.apply(rows.read_nt, rows.diurnal_nt, rows.rotation[:, :2, 1], velocity_m_s, spacing)
        own, corrected = rows.part(due), Corrected(whole.fields_nt[due], whole.spikes[due], whole.shifts_m[due])
        self._corrections.count(own.read_nt, own.diurnal_nt, corrected)

        # With no heading, a sensor straight above the middle still has a place.
        rotation = own.rotation if self._arms[:, 0].any() else np.where(np.isnan(own.rotation), np.eye(3), own.rotation)
        positions = own.centre[:, None] + self._arms @ rotation.transpose(0, 2, 1)
        positions[..., :2] += corrected.shifts_m[:, None]
        uncertainty_m = np.hypot(own.position_uncertainty_m, speed_m_s[due] * own.time_uncertainty_s / math.sqrt(2))
        own = own._replace(position_uncertainty_m=uncertainty_m)
        anomalies = corrected.fields_nt - stretch.background(whole.fields_nt, due)
        yield from self._messages(stretch, own, corrected, anomalies, positions)

        height_m = float(np.median(own.heights_m.min(axis=1)))
        along_m = np.cumsum(speed_m_s * np.diff(rows.seconds, prepend=rows.seconds[0]))
        bins = along_m[due] // max(height_m / _BINS_PER_HEIGHT, _SHORTEST_BIN_M)
        starts = np.flatnonzero((np.diff(bins, prepend=-1) != 0) | np.diff(np.isnan(own.centre[:, 0]), prepend=False))
        yield from self._look_for_targets(own, corrected, positions, starts)

    def _messages(
        self, stretch: Stretch, own: Rows, corrected: Corrected, anomalies: Floats, positions: Floats
    ) -> Iterator[Result]:
        places = np.column_stack((own.centre, own.position_uncertainty_m))
        columns = map(known, (own.read_nt, corrected.fields_nt, anomalies, own.heights_m, places))
        gradient = self._corrections.gradient(corrected.fields_nt, own.heights_m)
        gradients = None if gradient is None else known(gradient)
        samples = np.rint(own.seconds * self._rate_hz).astype(int).tolist()
        placed, wild = np.isfinite(positions[:, 0, 0]).tolist(), set(corrected.spikes.nonzero()[0].tolist())
        for row, (field, correct, anomaly, heights, place) in enumerate(zip(*columns, strict=True)):
            time_ns, flags = stretch.labels.popleft()
            fields = {
                "field": field,
                "corrected": correct,
                "anomaly": anomaly,
                "positions": positions[row] if placed[row] else None,
                "heights": heights,
                "easting": place[0],
                "northing": place[1],
                "up": place[2],
                "position_uncertainty_m": place[3],
            }
            if gradients:
                fields["vertical_gradient"] = gradients[row]
            yield Result("mag.total", fields, self._name, samples[row], time_ns, flags + ("spike",) * (row in wild))

    def _look_for_targets(
        self, own: Rows, corrected: Corrected, positions: Floats, starts: Integers
    ) -> Iterator[Result]:
        parts = (own.seconds, own.position_uncertainty_m, own.centre[:, :2], corrected.shifts_m, own.read_nt)
        seconds, uncertainty_m, centre, shifts_m, read_nt = (means_of_runs(part, starts) for part in parts)
        each = (means_of_runs(part, starts) for part in (positions, own.heights_m, corrected.fields_nt))
        positions, heights_m, fields_nt = each
        before, after = (seconds, centre, read_nt), (seconds, centre + shifts_m, fields_nt)
        self._corrections.compare(np.column_stack(before), np.column_stack(after))
        fitted = self._fitted
        soundings = self._survey.blank(
            seconds * self._rate_hz, positions[:, fitted], uncertainty_m, fields_nt[:, fitted]
        )
        soundings["foot_m"][..., 2] = -heights_m[:, fitted]
        yield from self._survey.add(soundings)


def _steps_m(rows: Rows) -> Floats:
    """From each reading to the further of its neighbours. With no position, the sensors may well be moving."""
    steps_m = np.hypot(*np.diff(rows.centre[:, :2], axis=0).T)
    steps_m = np.pad(np.where(np.isnan(steps_m), _BRISK_M_S * np.diff(rows.seconds), steps_m), 1)
    return np.asarray(np.maximum(steps_m[:-1], steps_m[1:]))
