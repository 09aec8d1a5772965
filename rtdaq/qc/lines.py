"""Which line each reading is on: the one that the operator marked, or else one found from the track."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from rtdaq.messages import Result, notice
from rtdaq.tracking.survey.line_finder import Line, LineFinder

_MOST_MARKS = 1000  # That wait for an instrument that gives no readings.


@dataclass(frozen=True, slots=True)
class Label:
    line: int
    name: str = ""
    marked: bool = False

    def __str__(self) -> str:
        return f"Line {self.line}" + (f" ({self.name})" if self.name else "")

    def fields(self) -> dict[str, Any]:
        return {"line": self.line, "name": self.name, "marked": self.marked}


class Lines:
    """One instrument's lines. They follow its own readings, so no label depends on how samples were cut into blocks."""

    def __init__(self, device: str, shortest_m: float) -> None:
        self.label: Label | None = None
        self.last_number = 0
        self._device = device
        self._finder = LineFinder(shortest_m)
        self._marks: deque[tuple[int, Label | None]] = deque(maxlen=_MOST_MARKS)
        self._first_sample = self._last_sample = 0
        self._rate_hz = 1.0

    def mark(self, sample: int, label: Label | None) -> None:
        """Start a line at this sample, or end one. Earlier readings may still be waiting for their positions."""
        self._marks.append((sample, label))
        self.last_number = label.line if label else self.last_number

    def follow(self, sample: int, rate_hz: float, easting: float | None, northing: float | None) -> list[Result]:
        """Take in a reading, after which `label` is its line. Returns the events that come before it."""
        events: list[Result] = []
        self._rate_hz = rate_hz
        while self._marks and self._marks[0][0] <= sample:
            events += self._take_mark()
        self._last_sample = sample
        if easting is None or northing is None or (self.label and self.label.marked):
            return events
        if ended := self._finder.add(sample / rate_hz, easting, northing):
            events += self._end(ended, sample)
        elif self.label is None and (line := self._finder.line):
            self.last_number += 1
            events.append(self._start(Label(self.last_number), round(line.first.time_s * rate_hz), sample))
        return events

    def finish(self) -> Iterator[Result]:
        while self._marks:
            yield from self._take_mark()
        yield from self._end(self._finder.finish(), self._last_sample)

    def _take_mark(self) -> Iterator[Result]:
        sample, label = self._marks.popleft()
        self._last_sample = max(self._last_sample, sample - 1)
        yield from self._end(self._finder.finish(), sample)
        if label:
            yield self._start(label, sample, sample)

    def _start(self, label: Label, first_sample: int, sample: int) -> Result:
        self.label, self._first_sample = label, first_sample
        return self._event("start", label, "started" if label.marked else "found from the track", sample)

    def _end(self, found: Line | None, sample: int) -> Iterator[Result]:
        label, self.label = self.label, None
        if label:
            last_sample = round(found.last.time_s * self._rate_hz) if found else self._last_sample
            what = f"ended after {found.length_m:.1f} m" if found else "ended"
            yield self._event("end", label, what, sample, last_sample=last_sample)

    def _event(self, state: str, label: Label, what: str, sample: int, **more: Any) -> Result:
        details: dict[str, Any] = {"state": state, **label.fields(), "first_sample": self._first_sample, **more}
        return notice("line", f"{self._device}: {label} {what}", device=self._device, sample=sample, **details)
