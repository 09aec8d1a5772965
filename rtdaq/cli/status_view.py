"""The stream, summed up for a person at a terminal."""

from collections import deque
from collections.abc import Iterator
from typing import Any

from rich.table import Table
from rich.text import Text

from rtdaq.cli.lines import time_of_day
from rtdaq.cli.output import printable
from rtdaq.messages import Message, counted
from rtdaq.qc.checks import span, unasked_gaps
from rtdaq.qc.lines import Label
from rtdaq.readings import READINGS
from rtdaq.targets import is_unresolved

_BARS = "▁▂▃▄▅▆▇█"
_TRACE_SECONDS = 40
_STYLES = {"GO": "bold green", "NO-GO": "bold red", "ALARM": "bold red", "WARNING": "yellow"}


class StatusView:
    """`update` runs on the pipeline's thread and only keeps things; the other methods work on copies."""

    def __init__(self, facts: dict[str, str]) -> None:
        self._facts = facts
        self._health: Message | None = None
        self._position: Message | None = None
        self._targets: dict[Any, Message] = {}
        self._peaks: dict[tuple[str, str], float] = {}
        self._traces: dict[tuple[str, str], deque[float]] = {}

    @property
    def uptime_s(self) -> float:
        return float(self._health["uptime_s"]) if self._health else 0.0

    def update(self, message: Message) -> None:
        topic = message["topic"]
        if topic == "health":
            self._health = message
            peaks, self._peaks = self._peaks, {}
            for key, peak in peaks.items():
                self._traces.setdefault(key, deque(maxlen=_TRACE_SECONDS)).append(peak)
        elif topic == "target":
            self._targets.pop(message["id"], None)
            if "withdrawn" not in message["flags"]:
                self._targets[message["id"]] = message
        elif kind := READINGS.get(topic):
            self._position = message
            if (signal := kind.signal(message)) is not None:
                key = message["device"], kind.unit
                self._peaks[key] = max(self._peaks.get(key, 0.0), signal)

    def table(self) -> Table:
        table = Table.grid(padding=(0, 2))
        table.add_column(style="bold", no_wrap=True)
        table.add_column(overflow="fold")
        table.add_row()
        for label, text in self._rows(traces=True):
            style = _STYLES.get(label, "")
            table.add_row(Text(label, style), Text(printable(text), style))
        return table

    def line(self) -> str:
        return printable(" | ".join(f"{label}: {text}" for label, text in self._rows(traces=False)))

    def _rows(self, *, traces: bool) -> Iterator[tuple[str, str]]:
        health, position, targets = self._health, self._position, self._targets.copy()
        if health is None:
            return
        yield health["verdict"], "; ".join(health["reasons"]) or "every check passes"
        yield "Time", f"{time_of_day(health['time_ns'])[:8]} UTC, running for {span(health['uptime_s'])}"
        yield from self._facts.items()
        yield "GPS", _receiver(health["gps"])
        if position:
            known = position["easting"] is not None
            place = f"{position['easting']:.2f} E  {position['northing']:.2f} N" if known else "unknown"
            yield "Position", place + "".join(f" [{flag}]" for flag in position["flags"])
        if line := health["line"]:
            yield (
                "Line",
                f"{Label(**line)}".removeprefix("Line ") + ("" if line["marked"] else ", found from the track"),
            )
        for name, state in health["instruments"].items():
            yield name, _instrument(state, health["clocks"][name])
        for (name, unit), trace in self._traces.copy().items():
            values = list(trace.copy())
            yield f"{name} signal", f"{values[-1]:8.1f} {unit}  {_bars(values) if traces else ''}".rstrip()
        if targets:
            last = next(reversed(targets.values()))
            place = f"{last['easting']:.2f} E  {last['northing']:.2f} N"
            place += "" if last["depth"] is None else f", {last['depth']:.2f} m deep"
            kind = "unresolved anomaly" if is_unresolved(last) else last.get("shape") or "item"
            unresolved = sum(map(is_unresolved, targets.values()))
            count = f"{len(targets)} ({unresolved} unresolved)" if unresolved else len(targets)
            yield "Targets", f"{count}; latest {last['id']} {kind} at {place}"
        if recording := health.get("recording"):
            yield "Recording", _recording(recording)
        if test := health["test"]:
            yield "Test", test["text"]
        for check in health["checks"]:
            if check["state"] == "warn" and check["name"] != "test":
                yield "WARNING", check["text"]
        for alarm in health["alarms"]:
            yield alarm["level"].upper(), _alarm(alarm)


def _alarm(alarm: dict[str, Any]) -> str:
    notes = {
        f"{alarm['count']} times": alarm["count"] > 1,
        "acknowledged": alarm["acknowledged"],
        "over; `rtdaq ctl acknowledge` removes it": not alarm["active"],
    }
    return str(alarm["text"]) + "".join(f" ({note})" for note, holds in notes.items() if holds)


def _bars(values: list[float]) -> str:
    """A second to a bar, each step about 2.7 times the one below: from 1 to over 1000 units."""
    return "".join(_BARS[sum(value >= 2.7**step for step in range(1, len(_BARS)))] for value in values)


def _receiver(gps: dict[str, Any]) -> str:
    if not gps["quality"]:
        return "no fix"
    parts = [f"RTK {gps['quality']}" if gps["quality"] in ("fixed", "float") else gps["quality"]]
    if gps["satellites"] is not None:
        parts.append(counted(gps["satellites"], "satellite"))
    if gps["speed_m_s"] is not None:
        parts.append(f"{gps['speed_m_s']:.2f} m/s")
    return ", ".join(parts)


def _instrument(state: dict[str, Any], clock: dict[str, Any]) -> str:
    if not state["samples"]:
        return "waiting for samples"
    parts = [f"{span(state['samples'] / state['rate_hz'])} of data", counted(unasked_gaps(state), "gap")]
    parts.append(f"clock {clock['state'].replace('_', ' ')}")
    if (doubt_s := clock["uncertainty_s"]) is not None:
        parts[-1] += f" ±{1e6 * doubt_s:.1f} µs" if doubt_s < 1e-3 else f" ±{1e3 * doubt_s:.0f} ms"
    if state["transmitter"] is False:
        parts.append("transmitter off")
    elif currents := state.get("current_a"):
        amps = currents.values() if isinstance(currents, dict) else [currents]
        parts.append("/".join("?" if value is None else f"{value:.1f}" for value in amps) + " A")
    return ", ".join(parts)


def _recording(recording: dict[str, Any]) -> str:
    if recording["state"] != "recording":
        return f"NOT RECORDING ({recording['state']})"
    left = f", room for {span(recording['time_left_s'])}" if recording["time_left_s"] else ""
    return f"{recording['folder']}, {recording['bytes'] / 1e6:.0f} MB{left}"
