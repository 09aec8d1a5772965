"""The array's processing: raw blocks to `mag.tensor`, `track` and `target`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.dsp.bridging import BRIDGED, SENSORS, TOTAL
from rtdaq.dsp.levelling import Leveller
from rtdaq.dsp.tensor import Gradiometer
from rtdaq.events import Armed, Block, Event, Gap
from rtdaq.instruments.background_check import BAD_BACKGROUND
from rtdaq.instruments.stage import Readings
from rtdaq.instruments.tmgs.bridge_limit import BridgeLimit
from rtdaq.instruments.tmgs.condition import Condition
from rtdaq.instruments.tmgs.dig_list import DigList
from rtdaq.instruments.tmgs.front_end import FrontEnd, Group
from rtdaq.instruments.tmgs.layout import AXES, sensor_positions
from rtdaq.instruments.tmgs.section import TmgsSection
from rtdaq.instruments.tmgs.stretch import StretchCutter
from rtdaq.instruments.tmgs.track import Tracker
from rtdaq.instruments.tracks import track_fields
from rtdaq.messages import Result, notice
from rtdaq.timing.poses import Poses

_SKEW_LIMIT_S = 10e-6  # Rocking by 1° sweeps the field at 16 nT a millisecond.
_LEVEL_LIMIT_NT = 50.0
_UNKNOWN = dict.fromkeys(("gradient", "magnitude", "invariants", "field", "field_vector"))


@dataclass(frozen=True, slots=True)
class _Measured:
    readings: Floats
    flags: tuple[str, ...]
    after_break: bool


class TmgsStage:
    def __init__(self, profile: TmgsSection) -> None:
        self._profile, self._name = profile, profile.name
        self._calibration = profile.load_calibration()
        self._array = Gradiometer(sensor_positions(profile.heads.radii_m), AXES)
        self._front_end: FrontEnd | None = None
        self._after_break = True
        self._condition = Condition(self._name, self._calibration.nt_per_c is not None)
        self._leveller = Leveller() if profile.calibration.level else None
        self._warned = False
        self._bridge_limit = BridgeLimit()
        self._cutter = StretchCutter()
        self._tracker = Tracker(self._array, profile.height_m)
        self._dig_list = DigList(profile, self._array, self._leveller)

    @property
    def dig_list(self) -> DigList:
        return self._dig_list

    def measure(self, event: Event) -> Iterator[Result | Readings[Any]]:
        if self._front_end is not None and isinstance(event, Block):
            yield from self._hand_over(self._front_end.feed(event), self._front_end)
        elif self._front_end is not None and isinstance(event, Gap | Armed):
            yield from self._hand_over(self._front_end.flush(), self._front_end)
            self._after_break = True
        if isinstance(event, Armed):
            self._front_end = FrontEnd(self._profile, event, self._calibration)
            if (skew_s := self._front_end.skew_s) > _SKEW_LIMIT_S:
                text = f"{self._name}: the heads are sampled up to {skew_s * 1e6:.0f} µs apart, so rocking will show; "
                text += "use boards that sample all inputs at once"
                yield notice("skew", text, level="warning", device=self._name, sample=event.first_sample)

    def interpret(self, readings: Readings[_Measured], poses: Poses) -> Iterator[Result]:
        measured = readings.values
        if measured.after_break:
            yield from self._close()
        field, differences = self._array.split(measured.readings[:, SENSORS])
        levelled, flags = differences, measured.flags
        if self._leveller is not None:
            levelled = differences - self._leveller.level(field)
            flags += () if self._leveller.settled else ("unlevelled",)
        if (first_level := self._dig_list.first_level) and first_level.bad:
            flags += (BAD_BACKGROUND,)
        gradients, invariants = self._array.tensors(levelled)
        samples = [round(sample) for sample in readings.samples.tolist()]
        shares = measured.readings[:, BRIDGED].tolist()
        totals = measured.readings[:, TOTAL].tolist()
        too_far = self._bridge_limit.too_far(shares, poses)
        rows = zip(samples, gradients, invariants.tolist(), totals, field, shares, strict=True)
        for row, (sample, gradient, (first, second, magnitude), total, vector, share) in enumerate(rows):
            fields = {
                "gradient": gradient,
                "magnitude": magnitude,
                "invariants": [first, second],
                "field": total,
                "field_vector": vector,
                "bridged": share,
                **poses.place(row),
            }
            row_flags = flags + poses.flags[row]
            if total != total or row in too_far:
                fields.update(_UNKNOWN)
                row_flags += ("unbridged",)
            yield Result("mag.tensor", fields, self._name, sample, poses.time_ns[row], row_flags)

        if "dead_channel" in flags:
            self._cutter.cut()  # The channel has been dead for a second already, so these readings are spoiled too.
            yield from self._close()
            return
        row = shares.index(min(shares))
        if invariants[row, 2] >= self._profile.targets.threshold_nt_per_m:
            alone = self._dig_list.without_neighbours(levelled[row], poses.position[row], poses.rotation[row])
            if fit := self._tracker.solve(alone):
                solution = track_fields(fit, self._profile.height_m, poses, row)
                yield Result("track", solution, self._name, samples[row], poses.time_ns[row], flags + poses.flags[row])
        if self._cutter.add(readings.samples, field, differences, poses):
            yield from self._survey()

    def finish(self) -> Iterator[Result]:
        yield from self._close()
        yield from self._dig_list.engine.finish()

    def health(self) -> dict[str, Any]:
        calibration = self._profile.calibration
        return {
            **self._condition.health(self._front_end),
            "calibrations": [name for name in ("spin", "thermal") if getattr(calibration, name).text],
            "level_nt": self._leveller.largest_nt if self._leveller and self._leveller.settled else None,
            "background_checked": bool(self._dig_list.first_level and self._dig_list.first_level.checked),
            "targets": len(self._dig_list.engine),
        }

    def _hand_over(self, groups: Iterable[Group], front_end: FrontEnd) -> Iterator[Result | Readings[Any]]:
        for group in groups:
            if span := group.samples:
                flags, alarms = self._condition.note(group)
                yield from alarms
                samples = np.arange(span.start, span.stop, span.step, dtype=np.float64) - front_end.delay_samples
                # What a converter's filter gives before its delay has passed belongs to no sample of this run.
                first = int(samples.searchsorted(0)) if samples[0] < 0 else 0
                if first < len(samples):
                    yield Readings(samples[first:], _Measured(group.readings[first:], flags, self._after_break))
                    self._after_break = False

    def _survey(self) -> Iterator[Result]:
        if stretch := self._cutter.cut():
            yield from self._dig_list.extend(stretch)
        if self._leveller and self._leveller.largest_nt > _LEVEL_LIMIT_NT and not self._warned:
            self._warned = True
            text = (
                f"{self._name}: the heads disagree by {self._leveller.largest_nt:.0f} nT; turns will show as anomalies"
            )
            yield notice(
                "heading_error", f"{text} until you run `rtdaq calibrate spin`", level="warning", device=self._name
            )

    def _close(self) -> Iterator[Result]:
        yield from self._survey()
        yield from self._dig_list.engine.interrupt()
