"""One device's sample index to UTC.

Pulses, sentences and the passing of each second are queued by the sample at which they became known, and take effect
in that order, from that sample on. So no time depends on how the samples were cut into blocks.
"""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Iterator
from typing import Any

from rtdaq.events import Armed, Block, Gap, Pulse, StatedTime
from rtdaq.messages import Result, alarm, cleared, notice
from rtdaq.timing.discipline import ALARMS, Discipline
from rtdaq.timing.latency import Latency
from rtdaq.timing.naming import HostLink
from rtdaq.timing.pps import CHANNEL, Edge, PulseFinder
from rtdaq.timing.receiver import Mark
from rtdaq.timing.settings import GpsSettings, PpsSettings
from rtdaq.timing.timescale import Line, Timescale

_MARK_GRID_S = 0.05
_COUNTER_WAIT_S = 0.25
_MOST_QUEUED = 4096
_SMALLEST_STEP_S = 0.001
_LONGEST_SLEW_S = 60.0
_STEP_NOTICES_PER_SECOND = 4
_WITHHELD = (
    "Earlier times were too far ahead, so readings have none until UTC has passed them. Positions are not affected. "
    "To have times sooner, check the host's date and start a new run."
)

_Queued = Edge | tuple[Mark, int] | None  # None only has the line looked at again.


class Clock:
    def __init__(self, device: str, pps: PpsSettings, gps: GpsSettings) -> None:
        self.device = device
        self.timescale = Timescale()
        self.rate_hz = 0.0
        self.end_sample = 0
        self._pps, self._gps = pps, gps
        self.latency = Latency(gps.latency_s)
        self._armed: Armed | None = None
        self._discipline: Discipline | None = None
        self._link: HostLink | None = None
        self._finder: tuple[int, PulseFinder] | None = None
        self._stated: tuple[StatedTime, int] | None = None
        self._queue: list[tuple[int, int, _Queued]] = []
        self._unplaced: deque[Mark] = deque(maxlen=_MOST_QUEUED // 8)
        self._order = itertools.count()
        self._next_second = self._stepped_at = 0
        self._steps: deque[int] = deque(maxlen=_STEP_NOTICES_PER_SECOND)
        self._troubles: dict[str, str] = {}
        self._rejected = 0

    def arm(self, event: Armed) -> Iterator[Result]:
        if self._armed:
            self._stated = None
        self._armed, self.rate_hz = event, event.rate_hz
        yield from self._restart(event, event.first_sample)

    def gap(self, event: Gap) -> Iterator[Result]:
        end_sample = event.first_sample + event.samples
        if self._armed and event.uncertainty_samples:
            self._stated = None
            yield from self._restart(self._armed, end_sample)
        else:
            yield from self._advance(end_sample, lost=True)

    def state(self, event: StatedTime, offset_ns: int) -> Iterator[Result]:
        self._stated = (event, offset_ns)
        if self._discipline:
            self._discipline.state(event, offset_ns)
            yield from self._publish(self._discipline, self.end_sample)

    def block(self, event: Block) -> Iterator[Result]:
        if self._link:
            self._link.see_block(event.host_ns, event.end_sample)
        if self._finder:
            row, finder = self._finder
            for edge in finder.feed(event.first_sample, event.counts[row]):
                self._enqueue(edge.known_at, edge)
        return self._advance(event.end_sample, lost=False)

    def pulse(self, event: Pulse) -> None:
        if self._armed and math.isfinite(event.sample + event.resolution_samples):
            # The counter is read between blocks. A fixed wait hides which block that was.
            known_at = max(math.ceil(event.sample + _COUNTER_WAIT_S * self.rate_hz), self.end_sample + 1)
            step_s = event.resolution_samples / self.rate_hz
            self._enqueue(known_at, Edge(event.sample, max(step_s / math.sqrt(12), 5e-8), known_at, step_s=step_s))

    def hear(self, mark: Mark) -> None:
        if self._link is None:
            return
        # Until a block has come, the host's time says nothing of samples.
        self._unplaced.append(mark)
        while self._unplaced and (origin_ns := self._link.origin_ns) is not None:
            mark = self._unplaced.popleft()
            arrival_s = math.ceil((mark.host_ns - origin_ns) * 1e-9 / _MARK_GRID_S) * _MARK_GRID_S
            # An import's arrival times are made up, and may say anything.
            sample = 0 if self._stated else round(arrival_s * self.rate_hz)
            self._enqueue(max(sample, self.end_sample + 1), (mark, origin_ns))

    def see_lag(self, sample: int, lag_s: float, sigma_s: float) -> bool:
        """It takes effect with the next sample at the earliest, since those that have come keep their times."""
        sample = max(sample, self.end_sample + 1)
        if self._discipline is None or not self._discipline.see_lag(sample, lag_s, sigma_s):
            return False
        self._enqueue(sample, None)
        return True

    def status(self, sample: int) -> dict[str, Any]:
        instant = self.timescale.at(sample)
        line, discipline = instant.line, self._discipline
        return {
            "state": line.state if line else "no_time",
            "uncertainty_s": math.hypot(line.sigma_s(sample), instant.ahead_ns * 1e-9) if line else None,
            "ppm": line.ppm if line else None,
            "pulse_age_s": discipline.pulse_age_s(sample) if discipline else None,
            "pulses_rejected": self._rejected,
            "fix_latency_s": discipline.late_s if discipline else None,
            "host_latency_s": self.latency.by_host_s,
            "awaiting_pulse": bool(discipline and discipline.awaits_pulse(sample)),
            "second_ambiguous": bool(line and "second_ambiguous" in line.flags),
            "withheld_time_ns": instant.withheld_ns,
        }

    def _restart(self, armed: Armed, first_sample: int) -> Iterator[Result]:
        """Forget everything: the samples to come stand in no known relation to those before."""
        self._queue.clear()
        self._unplaced.clear()
        self._link = HostLink(armed.rate_hz)
        self._finder = None
        for row, channel in enumerate(armed.channels):
            if channel.name == CHANNEL and not self._pps.counter:
                self._finder = (row, PulseFinder(self._pps, channel, armed.rate_hz))
        expects_pulses = bool(self._finder or self._pps.counter)
        self._discipline = Discipline(
            armed.rate_hz, first_sample, self._pps, self._gps, self.latency, expects_pulses=expects_pulses
        )
        if self._stated:
            self._discipline.state(*self._stated)
        self._next_second = first_sample + round(armed.rate_hz)
        # The first lost sample keeps its time, so that the gap can be dated.
        sample, self.end_sample = min(self.end_sample + 1, first_sample), first_sample
        self.timescale.change(sample, None)
        yield from self._publish(self._discipline, sample, report=True)

    def _enqueue(self, sample: int, item: _Queued) -> None:
        # While a device is down its samples stand still, and the sentences keep coming.
        if len(self._queue) < _MOST_QUEUED or (isinstance(item, Edge) and len(self._queue) < 2 * _MOST_QUEUED):
            heapq.heappush(self._queue, (sample, next(self._order), item))

    def _advance(self, end_sample: int, *, lost: bool) -> Iterator[Result]:
        discipline, queue, second = self._discipline, self._queue, max(1, round(self.rate_hz))
        self.end_sample = max(self.end_sample, end_sample)
        if discipline is None:
            return
        if lost and end_sample > self._next_second:
            self._next_second += (end_sample - self._next_second) // second * second
        while (sample := min(queue[0][0], self._next_second) if queue else self._next_second) <= end_sample:
            if sample == self._next_second:
                self._next_second += second
                discipline.age(sample)
                yield from self._publish(discipline, sample, report=True)
                continue
            item = heapq.heappop(queue)[2]
            if isinstance(item, Edge):
                for edge, reason in discipline.pulse(item):
                    self._rejected += 1
                    text = f"A pulse at sample {edge.sample:.2f} was rejected: {reason}."
                    yield self._notice("pulse_rejected", text, sample, reason=reason, pulse_sample=edge.sample)
            elif item and not discipline.hear(*item, sample):
                continue
            yield from self._publish(discipline, sample)

    def _publish(self, discipline: Discipline, sample: int, *, report: bool = False) -> Iterator[Result]:
        old, new = self.timescale.line, discipline.line(sample)
        if new != old:
            self.timescale.change(sample, new)
            step_s = _step_s(old, new, sample)
            if old and abs(step_s) > (_SMALLEST_STEP_S if old.state != "serial_only" else 0.05):
                yield from self._announce(step_s, sample)
        if sample - self._stepped_at > _LONGEST_SLEW_S * self.rate_hz and self.timescale.at(sample).ahead_ns > 1e9:
            # The rest of the survey must not inherit times that are this far out.
            self.timescale.change(sample, new, withhold=True)
        troubles = discipline.troubles(sample)
        if self.timescale.at(sample).withheld_ns is not None:
            troubles["time_withheld"] = _WITHHELD
        for code in sorted(troubles.keys() - self._troubles.keys()):
            yield alarm(
                self.device, code, troubles[code], level="alarm" if code in ALARMS else "warning", sample=sample
            )
        for code in sorted(self._troubles.keys() - troubles.keys()):
            yield cleared(self.device, code, f"No longer so: {self._troubles[code]}", sample=sample)
        self._troubles = troubles | {code: text for code, text in self._troubles.items() if code in troubles}
        if report or (old and (old.state, old.flags)) != (new and (new.state, new.flags)):
            yield Result("clock", {"device": self.device, **self.status(sample)}, self.device, sample)

    def _announce(self, step_s: float, sample: int) -> Iterator[Result]:
        self._stepped_at = sample
        if len(self._steps) < _STEP_NOTICES_PER_SECOND or sample - self._steps[0] >= self.rate_hz:
            self._steps.append(sample)
            slewed = " Times run slow until it has caught up." if self.timescale.at(sample).ahead_ns else ""
            yield self._notice("clock_step", f"The clock stepped by {step_s:+.6f} s.{slewed}", sample, step_s=step_s)

    def _notice(self, kind: str, text: str, sample: int, **details: Any) -> Result:
        return notice(kind, text, level="warning", device=self.device, sample=sample, source=self.device, **details)


def _step_s(old: Line | None, new: Line | None, sample: int) -> float:
    if old is None or new is None or old.dating.offset_ns is None or new.dating.offset_ns is None:
        return 0.0
    return (new.at(sample) + new.dating.offset_ns - old.at(sample) - old.dating.offset_ns) * 1e-9
