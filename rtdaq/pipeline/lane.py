"""One instrument's way through the pipeline."""

from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Any

from rtdaq.commands import PAUSES
from rtdaq.events import Armed, Block, Event, Gap, Placed, Transmitter
from rtdaq.instruments.profile import Profile
from rtdaq.instruments.stage import Readings
from rtdaq.messages import Result, counted, notice
from rtdaq.pipeline.guard import Guard
from rtdaq.qc.lag_watch import LagWatch
from rtdaq.timing.file_source import FileSource
from rtdaq.timing.navigator import Navigator


class Lane:
    """Feeds a stage, accounts for every sample, and holds readings back until they can be placed."""

    def __init__(self, name: str, profile: Profile, navigator: Navigator, file: FileSource, lag_s: float) -> None:
        self.name = name
        self.guard = Guard(name)
        self.armed: Armed | None = None
        self.next_sample = 0
        self.last_block_ns = 0
        self.stage = profile.stage()
        self._offset_m = profile.offset_m
        self._navigator, self._file = navigator, file
        self._lag = LagWatch(name, lag_s, partial(navigator.see_lag, name)) if profile.corrects_lag() else None
        self._waiting: deque[Readings[Any]] = deque()
        self._state: dict[str, Any] = {"samples": 0, "lost_samples": 0, "gaps": 0, "pauses": 0, "transmitter": None}

    def undeclared_gap(self, block: Block | Placed) -> Gap | None:
        """The samples missing before this block that no event has owned up to, as after a damaged chunk."""
        missing = block.first_sample - self.next_sample
        if missing <= 0:
            return None
        return Gap(block.host_ns, self.name, self.next_sample, missing, "missing from the data")

    def measure(self, event: Event) -> Iterator[Result]:
        yield from self._account(event)
        if isinstance(event, Block | Placed | Gap) and self.armed is None:
            return
        failures = self.guard.failures
        yield from self.guard.run(self._feed, event)
        if self.guard.failures > failures:
            # The stage may have stopped half-way through a block, so it must not carry anything over.
            yield from self._interrupt()

    def release(self, *, everything: bool = False) -> Iterator[Result]:
        """Interpret the readings whose place is known, or never will be."""
        if self._waiting:
            yield from self.guard.run(self._release, everything)

    def finish(self) -> Iterator[Result]:
        if self.armed:
            yield from self._interrupt()
        yield from self.release(everything=True)
        yield from self.guard.run(self.stage.finish)

    def health(self) -> dict[str, Any]:
        return {**self.stage.health(), **self._state, "rate_hz": self.armed.rate_hz if self.armed else None}

    def _interrupt(self) -> Iterator[Result]:
        return self.guard.run(self._feed, Gap(0, self.name, self.next_sample, 0, "interrupted"))

    def _feed(self, event: Event) -> Iterator[Result]:
        for output in self.stage.measure(event):
            if not isinstance(output, Readings):
                yield output
            elif isinstance(event, Placed):
                yield from self.stage.interpret(output, self._file.locate(event, self._offset_m))
            else:
                self._waiting.append(output)

    def _release(self, everything: bool) -> Iterator[Result]:
        while self._waiting:
            # It is off the queue before anything can fail on it, so that it cannot block the rest for ever.
            readings = self._waiting.popleft()
            if not everything and not self._navigator.ready(self.name, float(readings.samples[-1])):
                self._waiting.appendleft(readings)
                return
            poses = self._navigator.locate(self.name, readings.samples, self._offset_m)
            for result in self.stage.interpret(readings, poses):
                yield result
                if self._lag and self.armed:
                    yield from self._lag.follow(result, self.armed.rate_hz)

    def _account(self, event: Event) -> Iterator[Result]:
        match event:
            case Block() | Placed():
                self.next_sample, self.last_block_ns = event.end_sample, event.host_ns
                self._state["samples"] += event.end_sample - event.first_sample
            case Armed():
                self.armed, self.next_sample = event, event.first_sample
                text = f"{self.name}: acquiring {counted(len(event.channels), 'channel')} at {event.rate_hz:g} S/s"
                text = text if event.channels else f"{self.name}: started, with no board"
                yield notice("armed", text, device=self.name, sample=event.first_sample)
            case Gap():
                self.next_sample = event.first_sample + event.samples
                self._state["gaps"] += 1
                self._state["pauses"] += event.cause in PAUSES
                self._state["lost_samples"] += event.samples
                yield self._announce(event)
            case Transmitter():
                self._state["transmitter"] = event.on
                text = f"{self.name}: transmitter {'on' if event.on else 'off'} ({event.reason})"
                yield notice(
                    "transmitter", text, device=self.name, sample=event.sample, on=event.on, reason=event.reason
                )

    def _announce(self, gap: Gap) -> Result:
        seconds = gap.samples / self.armed.rate_hz if self.armed else None
        length = counted(gap.samples, "sample") if seconds is None else f"{seconds:.3f} s"
        what, level = ("without data", "info") if gap.cause in PAUSES else ("of data lost", "alarm")
        return notice(
            "gap",
            f"{self.name}: {'about ' * (gap.uncertainty_samples > 0)}{length} {what}: {gap.cause}",
            level=level,
            device=self.name,
            sample=gap.first_sample,
            samples=gap.samples,
            seconds=seconds,
            uncertainty_samples=gap.uncertainty_samples,
            cause=gap.cause,
        )
