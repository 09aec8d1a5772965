"""The survey's side of the pipeline: it watches the results, obeys the operator, and gives the verdict."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

from rtdaq.commands import STOPPED, acknowledgement
from rtdaq.config import Config
from rtdaq.errors import suggest
from rtdaq.events import Armed, Command, Placed, Tick
from rtdaq.messages import Result, counted, notice
from rtdaq.qc.alarms import Alarms
from rtdaq.qc.checks import RECORDING_FAULTS, Check, State
from rtdaq.qc.function_test import FunctionTest
from rtdaq.qc.lines import Label, Lines
from rtdaq.qc.reference import DEFAULT_ITEM, parse_reference
from rtdaq.qc.verdict import Judge
from rtdaq.readings import READINGS

_TEST_WAIT_S = 10.0  # For a test's last readings, which filters and positions hold back.
_TEST_AGAIN = ". Check the item and the instrument, and test again"
_ON_LINES = {*READINGS, "em.waveform"}
_TEST_STATES: dict[str, State] = {"running": "wait", "passed": "ok", "no_reference": "warn", "failed": "fail"}


class Instrument(Protocol):
    armed: Armed | None
    next_sample: int
    last_block_ns: int

    def health(self) -> dict[str, Any]: ...


class _RefusalError(Exception):
    """A command cannot be done. Its text says why."""


class Monitor:
    def __init__(self, config: Config, instruments: Mapping[str, Instrument]) -> None:
        self.alarms = Alarms()
        self._qc, self._instruments = config.qc, instruments
        self._rates_hz = {name: profile.daq.rate_hz for name, profile in config.instruments.items()}
        self._judge = Judge(config, self.alarms)
        self._lines = {name: Lines(name, config.qc.shortest_line_m) for name in instruments}
        self._marked: Label | None = None
        self._references = parse_reference(config.qc.reference)
        self._test: FunctionTest | None = None
        self._test_state: dict[str, Any] | None = None
        self._test_before: dict[str, Any] | None = None
        self._failure = ""
        self._recording = "recording"

    def follow(self, result: Result) -> Sequence[Result]:
        """Take in a result, and give a reading its `line`. Returns events to publish before it."""
        fields, device, sample = result.fields, result.device, result.sample
        if result.topic == "gps.fix":
            self._judge.see_fix(fields["quality"])
        elif self._test and result.topic == "event" and fields.get("cause") == STOPPED:
            # Only a replay meets this gap. Its lack of the test's readings says nothing of the instrument.
            self._test, self._test_state = None, self._test_before
            text = "The function test's readings were not recorded, so it cannot be repeated"
            return [notice("untested", text, level="warning")]
        if device is None or sample is None or result.topic not in _ON_LINES:
            return ()
        fields["line"] = None
        lines, events = self._lines[device], []
        if (kind := READINGS.get(result.topic)) and (armed := self._instruments[device].armed):
            self._judge.see_reading(device, sample, result.flags, fields)
            events = lines.follow(sample, armed.rate_hz, fields["easting"], fields["northing"])
            if lines.label and result.flags:
                self._judge.see_on_line(device, result.flags)
            if self._test:
                self._test.add(device, sample, result.flags, fields, kind)
        if lines.label:
            fields["line"] = lines.label.line
        return events

    def follow_file(self, event: Placed) -> None:
        """A survey file's own lines count as marked ones."""
        if event.line != (self._marked and self._marked.name):
            lines = self._lines[event.device]
            self._marked = None if event.line is None else Label(lines.last_number + 1, event.line, marked=True)
            lines.mark(round(event.column("sample")[0]), self._marked)

    def obey(self, command: Command) -> Iterator[Result]:
        try:
            ok, text = True, self._do(command) or acknowledgement(command.name, command.arguments)
        except _RefusalError as refusal:
            ok, text = False, str(refusal)
        if ok and self._recording != "recording" and command.name.startswith(("note", "line.", "test")):
            text += " (no readings are being recorded)"
        level = "info" if ok else "warning"
        yield notice("command", text, level=level, command=command.name, arguments=command.arguments, ok=ok)

    def tick(self, tick: Tick, health: dict[str, Any]) -> Iterator[Result]:
        """Completes `health`, and yields the events that come before it."""
        self._recording = health.get("recording", {}).get("state", self._recording)
        if self._test and self._test_state and self._test.is_over(tick.host_ns):
            test, self._test = self._test, None
            result = test.result(self._references.get(test.item), self._qc)
            self._test_state = {"number": self._test_state["number"], **result}
            if result["state"] != "no_reference":
                self._failure = result["text"] if result["state"] == "failed" and test.item in self._references else ""
            level = "info" if result["state"] == "passed" else "warning"
            yield Result("event", {"kind": "test", "level": level, **self._test_state})
        silent_s = {name: (tick.host_ns - each.last_block_ns) / 1e9 for name, each in self._instruments.items()}
        yield from self._judge.judge(health, silent_s, self._test_checks())
        found = (lines.label for lines in self._lines.values() if lines.label and not lines.label.marked)
        label = self._marked or next(found, None)
        health |= {"line": label and label.fields(), "test": self._test_state, "alarms": self.alarms.listed()}

    def finish(self) -> Iterator[Result]:
        for lines in self._lines.values():
            yield from lines.finish()

    def _test_checks(self) -> list[Check]:
        if (test := self._test_state) is None:
            return []
        state = test["state"]
        # A test that compared nothing, such as one with a misspelt item, must not lift the NO-GO of one that failed.
        if state == "no_reference" and self._failure:
            return [Check("test", "Test", "fail", "failed", self._failure + _TEST_AGAIN)]
        text = test["text"] + _TEST_AGAIN * (state == "failed")
        return [Check("test", "Test", _TEST_STATES[state], state.replace("_", " "), text)]

    def _do(self, command: Command) -> str | None:
        """Returns what was done, where the table's acknowledgement does not say it all."""
        text = str(next(iter(command.arguments.values()), "")).strip()
        match command.name:
            case "line.start":
                return self._start_line(text)
            case "line.end":
                return self._end_line()
            case "test":
                return self._start_test(text, command.host_ns)
            case "acknowledge":
                count = self.alarms.acknowledge()
                return f"Acknowledged {counted(count, 'alarm')}" if count else "No alarm was waiting"
            case "background":
                self._check_background()
            case "record.stop":
                self._recording = "off"
            case "record.start" if self._recording in RECORDING_FAULTS:
                return f"Recording is switched on, but {RECORDING_FAULTS[self._recording]}"
            case "record.start":
                self._recording = "recording"
        return None

    def _start_line(self, name: str) -> str:
        before = f"{self._marked} ended; " if self._marked else ""
        self._mark(Label(max(lines.last_number for lines in self._lines.values()) + 1, name, marked=True))
        return f"{before}{self._marked} started"

    def _end_line(self) -> str:
        if (label := self._marked) is None:
            raise _RefusalError("No line was started, so there is none to end")
        self._mark(None)
        return f"{label} ended"

    def _mark(self, label: Label | None) -> None:
        self._marked = label
        for name, lines in self._lines.items():
            lines.mark(self._instruments[name].next_sample, label)

    def _check_background(self) -> None:
        states = [each.health() for each in self._instruments.values()]
        if all(state.get("background", "off") == "off" for state in states):
            raise _RefusalError("None of the running instruments is set to take a background")

    def _start_test(self, item: str, host_ns: int) -> str:
        if self._test:
            raise _RefusalError("A function test is already running")
        surveying = {name: each for name, each in self._instruments.items() if not each.health().get("station")}
        if not surveying:
            raise _RefusalError("None of the running instruments makes readings of an item")
        known = self._references
        if not item and len(known) > 1 and DEFAULT_ITEM not in known:
            raise _RefusalError(f"Name the item to test: {', '.join(known)}")
        item = item or (next(iter(known)) if len(known) == 1 else DEFAULT_ITEM)
        spans = {
            name: range(each.next_sample, each.next_sample + round(self._qc.test_s * self._rates_hz[name]))
            for name, each in surveying.items()
        }
        self._test = FunctionTest(item, spans, host_ns + round((self._qc.test_s + _TEST_WAIT_S) * 1e9))
        number = self._test_state["number"] + 1 if self._test_state else 1
        self._test_before = self._test_state
        text = "Function test running: wait for its result"
        self._test_state = {"number": number, "item": item, "state": "running", "text": text}
        unknown = f" (it has no reference; {suggest(item, known)})" if known and item not in known else ""
        return f"Function test of {item}: measuring for {self._qc.test_s:g} s{unknown}"
