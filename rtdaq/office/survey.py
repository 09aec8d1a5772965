"""Everything that one run found, gathered in one reading of it."""

import math
from array import array
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import IO, NamedTuple

import numpy as np

from rtdaq.commands import STOPPED
from rtdaq.config import Config
from rtdaq.messages import Message
from rtdaq.office.series import WAVEFORMS, Line, Series, SeriesBuilder
from rtdaq.qc import limits
from rtdaq.qc.settings import QcSettings
from rtdaq.readings import READINGS
from rtdaq.targets import is_unresolved
from rtdaq.tracking.survey.line_finder import find_lines

TOPICS = (*READINGS, "target", "dismissed", "event", "health", "gps.fix")
NOT_RECORDED = "not recorded"
STATED = "stated"  # In place of the kind of fix, where a survey file names none.

_SWITCH_S = 1.0
_SAME_PLACE_M = 0.25
_SWITCHED_OFF = ("operator", "waiting for the operator", "stopped")  # Any other reason is a fault.


class DataGap(NamedTuple):
    device: str
    start_s: float
    seconds: float
    time_ns: int | None
    cause: str


class Unresolved(NamedTuple):
    id: str | None  # None where only an event tells of it, so that the dig list lacks it.
    place: tuple[float, float]


@dataclass
class Survey:
    config: Config
    epsg: int | None = None
    start_ns: int | None = None
    end_ns: int | None = None
    series: dict[str, Series] = field(default_factory=dict)  # By topic.
    lines: dict[str, list[Line]] = field(default_factory=dict)  # By device, in order.
    targets: dict[str, Message] = field(default_factory=dict)
    withdrawn: dict[str, Message] = field(default_factory=dict)
    dismissed: Counter[str] = field(default_factory=Counter)  # Picks, by reason.
    events: list[Message] = field(default_factory=list)
    gaps: list[DataGap] = field(default_factory=list)
    # Once a second, as pairs of the device's seconds and a value. By device, and by the limit in `qc` that applies.
    trends: dict[tuple[str, str], "array[float]"] = field(default_factory=dict)
    stations: set[str] = field(default_factory=set)  # Instruments that locate the cart, and give no readings.
    fix_sigma_m: float | None = None  # The least that the receiver stated.

    def seconds(self, device: str, sample: int) -> float:
        return sample / self.config.instruments[device].daq.rate_hz

    def unresolved(self) -> list[Unresolved]:
        """The unresolved targets, and then the places that only an event names, as in an older recording."""
        targets = filter(is_unresolved, self.targets.values())
        listed = [Unresolved(each["id"], (each["easting"], each["northing"])) for each in targets]
        named = (place for event in self.events if event["kind"] == "unresolved" for place in event.get("places", ()))
        unlisted = (place for place in named if all(math.dist(place, each.place) > _SAME_PLACE_M for each in listed))
        return listed + [Unresolved(None, (easting, northing)) for easting, northing in unlisted]

    def faults(self) -> list[str]:
        """What was said of troubles that cost results, and need leave no gap between those that remain."""
        return list(dict.fromkeys(event["text"] for event in self.events if _costs_results(event)))

    def standing(self, code: str) -> list[str]:
        """The texts of the alarms with this code that had not ended when the run did."""
        latest = {e["source"]: e for e in self.events if e["kind"] in ("alarm", "cleared") and e["code"] == code}
        return [event["text"] for event in latest.values() if event["kind"] == "alarm"]

    def ends_stopped(self) -> bool:
        """Whether the operator stopped the recording, and the run ended without its going on."""
        switches = [event["command"] for event in self.events if event.get("command", "").startswith("record.")]
        return switches[-1:] == ["record.stop"]

    def background_steps_s(self, device: str) -> list[float]:
        taken = (
            e for e in self.events if (e["kind"], e.get("state"), e.get("device")) == ("background", "taken", device)
        )
        # The reading that completes a background is still read against the old one.
        return [self.seconds(device, event["sample"] + 1) for event in taken]

    def place_at(self, device: str, time_s: float) -> tuple[float, float] | None:
        """Where the instrument was, to within a second."""
        return next((series.place_near(time_s) for series in self.series.values() if series.device == device), None)

    def place_of(self, event: Message) -> tuple[float, float] | None:
        if event.get("device") not in self.config.instruments or event["sample"] is None:
            return None
        return self.place_at(event["device"], self.seconds(event["device"], event["sample"]))


class Gatherer:
    """Takes a run's messages in order. It adds `fix` to each reading: the kind of fix that placed it."""

    def __init__(self, config: Config, new_spool: Callable[[], IO[bytes]]) -> None:
        self._survey = Survey(config)
        self._new_spool = new_spool
        self._builders: dict[str, SeriesBuilder] = {}
        self._latest: dict[str, Message] = {}
        self._lines: dict[str, dict[int, Line]] = {}
        self._poor_fix = "single"
        self._switched_s = -math.inf  # When the operator last stopped or started the recording.
        self.reached_s = 0.0

    def add(self, message: Message) -> None:
        survey, topic = self._survey, message["topic"]
        if topic in READINGS or topic == WAVEFORMS:
            self._reading(message)
        elif topic == "gps.fix":
            survey.epsg = message["epsg"] or survey.epsg
            if message["quality"] != "fixed":
                self._poor_fix = message["quality"] or "single"
            if sigma_m := message.get("stated_sigma_m", message["sigma_m"]):
                survey.fix_sigma_m = min(sigma_m, survey.fix_sigma_m or math.inf)
        elif topic == "target" and "withdrawn" in message["flags"]:
            survey.targets.pop(message["id"], None)
            survey.withdrawn[message["id"]] = message
        elif topic == "target":
            survey.withdrawn.pop(message["id"], None)
            survey.targets[message["id"]] = message
        elif topic == "dismissed":
            survey.dismissed[message["reason"]] += 1
        elif topic == "event":
            self._event(message)
        elif topic == "health":
            self._health(message)

    def finish(self) -> Survey:
        survey = self._survey
        survey.series = {topic: builder.finish() for topic, builder in self._builders.items()}
        for series in survey.series.values():
            known = sorted(self._lines.get(series.device, {}).values(), key=lambda line: line.start_s)
            lines = known or _found_lines(series, survey.config.qc.shortest_line_m)
            last_s = float(series.seconds[-1])
            lines = [line._replace(end_s=min(line.end_s, last_s)) for line in lines if series.rows(*line[1:3])]
            survey.lines.setdefault(series.device, [line if line.marked else series.driven(line) for line in lines])
        return survey

    def _reading(self, reading: Message) -> None:
        survey, topic, device = self._survey, reading["topic"], reading["device"]
        if topic not in self._builders:
            rate_hz = survey.config.instruments[device].daq.rate_hz
            self._builders[topic] = SeriesBuilder(topic, device, rate_hz, self._new_spool())
        self.reached_s = survey.seconds(device, reading["sample"])
        if (before := self._latest.get(topic)) and reading["seq"] > before["seq"] + 1 and topic != WAVEFORMS:
            start_s = survey.seconds(device, before["sample"])
            cause = STOPPED if self._switched_s > start_s - _SWITCH_S else NOT_RECORDED
            survey.gaps.append(DataGap(device, start_s, self.reached_s - start_s, before["time_ns"], cause))
        self._latest[topic] = reading
        if reading["time_ns"] is not None:
            survey.start_ns, survey.end_ns = survey.start_ns or reading["time_ns"], reading["time_ns"]
        placed = reading["easting"] is not None
        fix = STATED if "stated_position" in reading["flags"] else "fixed"
        reading["fix"] = "none" if not placed else self._poor_fix if "no_rtk" in reading["flags"] else fix
        self._builders[topic].add(reading)

    def _event(self, event: Message) -> None:
        survey, device = self._survey, event.get("device", "")
        survey.events.append(event)
        if event["kind"] == "command" and event["command"] in ("record.stop", "record.start"):
            self._switched_s = survey.seconds(device, event["sample"]) if device else -math.inf
        elif event["kind"] == "grid":
            survey.epsg = event["epsg"]
        elif event["kind"] == "gps_quality" and event["quality"] != "fixed":  # All that a survey file says of it.
            self._poor_fix = event["quality"] or "single"
        elif device not in survey.config.instruments:
            return
        elif event["kind"] == "gap" and event["samples"]:
            start_s, seconds = (survey.seconds(device, event[key]) for key in ("sample", "samples"))
            survey.gaps.append(DataGap(device, start_s, seconds, event["time_ns"], event["cause"]))
        elif event["kind"] == "line":
            self._line(event, self._lines.setdefault(device, {}))

    def _line(self, event: Message, lines: dict[int, Line]) -> None:
        survey, device, number = self._survey, event["device"], event["line"]
        start_s = survey.seconds(device, event["first_sample"])
        # Where an end went unrecorded, that line lasts until the next.
        lines |= {key: line._replace(end_s=start_s) for key, line in lines.items() if line.end_s == math.inf}
        end_s = survey.seconds(device, event["last_sample"]) if event["state"] == "end" else math.inf
        lines[number] = Line(number, start_s, end_s, event["name"], event["marked"])

    def _health(self, health: Message) -> None:
        survey, gps = self._survey, health.get("gps", {})
        survey.epsg = gps.get("epsg") or survey.epsg
        for device, state in health["instruments"].items():
            if state.get("station"):
                survey.stations.add(device)
            now_s = survey.seconds(device, state["samples"] + state["lost_samples"])
            values = {key: _worst(state[key]) for key in ("noise_v", "noise_nt") if key in state}
            values |= _timing(health.get("clocks", {}).get(device), gps, survey.config.qc)
            of_fixes = {"fix_uncertainty_m": gps.get("uncertainty_m"), "correction_age_s": gps.get("correction_age_s")}
            values |= {key: value for key, value in of_fixes.items() if value is not None}
            for limit, value in values.items():
                survey.trends.setdefault((device, limit), array("d")).extend((now_s, value))


def _costs_results(event: Message) -> bool:
    if event["kind"] == "transmitter":
        return not event["on"] and event.get("reason", "stopped") not in _SWITCHED_OFF
    if (event["kind"], event["level"]) != ("alarm", "alarm"):
        return False
    return bool(event["source"] == "recorder" or event["code"] == "processing_failed")


def _timing(clock: Message | None, gps: Message, qc: QcSettings) -> dict[str, float]:
    """Under the limit that applies: seconds for a clock with a pulse, and metres for one that would do at a stand."""
    if clock and not limits.good_time(clock, math.inf, qc) and limits.good_time(clock, 0.0, qc):
        return {"timing_error_m": limits.timing_error_m(clock, gps.get("speed_m_s"))}
    return {"time_uncertainty_s": _worst(clock["uncertainty_s"] if clock else None)}


def _worst(values: dict[str, float | None] | list[float | None] | float | None) -> float:
    listed = values.values() if isinstance(values, dict) else values if isinstance(values, list) else [values]
    return max((value for value in listed if value is not None), default=math.nan)


def _found_lines(series: Series, shortest_m: float) -> list[Line]:
    """For a recording that holds no line of its own."""
    track = np.column_stack([series.seconds, series.places])[~np.isnan(series.places[:, 0])]
    found = find_lines(((float(s), float(e), float(n)) for s, e, n in track), shortest_m)
    return [Line(number, line.first.time_s, line.last.time_s) for number, line in enumerate(found, 1)]
