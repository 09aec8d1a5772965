"""Makes a recording of a magnetometer survey."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtdaq.config import Config
from rtdaq.errors import InputError
from rtdaq.events import Armed, Condition, Event
from rtdaq.messages import Message
from rtdaq.offline import record_events
from rtdaq.record.imports.survey_events import SurveyEvents
from rtdaq.record.imports.survey_settings import NAME, Warn, fitted_to, with_corrections
from rtdaq.record.imports.surveys.base_station import base_field_nt
from rtdaq.record.imports.surveys.reading import read_survey
from rtdaq.record.imports.surveys.survey_file import SurveyFile
from rtdaq.timing.nmea import DAY_NS

_READING_SHARE = 0.15  # Of the whole import's time, roughly.


class SurveyRequest(NamedTuple):
    path: Path
    directory: Path
    mapping: dict[str, str]
    given: set[str]  # The keys, as TABLE.KEY, that the user has set.
    start_ns: int | None = None
    base: Path | None = None
    base_offset_h: float = 0.0


class ImportedSurvey(NamedTuple):
    folder: Path
    survey: SurveyFile
    targets: list[Message]
    corrections: list[str]


def import_survey(
    request: SurveyRequest, config: Config, warn: Warn, progress: Callable[[str, float], None]
) -> ImportedSurvey:
    """Everything is read and checked before anything is written. Each warning is kept in the recording."""
    notes: list[str] = []

    def note(text: str) -> None:
        notes.append(text)
        warn(text)

    path = request.path
    survey = read_survey(path, request.mapping, note, lambda share: progress("Reading", _READING_SHARE * share))
    if list(config.instruments) != [NAME]:
        raise InputError(f"{path} is a magnetometer survey ({survey.form}), so its profile must be {NAME}")
    survey, time_flags = _dated(survey, request.start_ns, note)
    diurnal_nt = None
    if request.base:
        diurnal_nt = base_field_nt(request.base, survey, request.base_offset_h, note)
        diurnal_nt -= np.nanmean(diurnal_nt)
    config = fitted_to(config, survey, str(path), request.given, note)
    rate_hz = config.instruments[NAME].daq.rate_hz
    readings = SurveyEvents(survey, NAME, rate_hz, diurnal_nt)
    progress("Comparing lines", _READING_SHARE)
    config = with_corrections(config, (event for event, _ in readings.events(time_flags)))

    def events() -> Iterator[Event]:
        yield Armed(0, NAME, 0, rate_hz, ())
        yield from (Condition(0, "import", f"note_{n}", True, text, "warning") for n, text in enumerate(notes, 1))
        for event, share in readings.events(time_flags):
            yield event
            progress("Finding targets", _READING_SHARE + (1 - _READING_SHARE) * share)

    targets: dict[str, Message] = {}
    corrections: list[str] = []

    def observe(message: Message) -> None:
        if message["topic"] == "target" and "withdrawn" in message["flags"]:
            targets.pop(message["id"], None)
        elif message["topic"] == "target":
            targets[message["id"]] = message
        elif message["topic"] == "event" and message["level"] != "info" and message.get("source") != "import":
            warn(message["text"])
        elif message["topic"] == "event" and (message.get("size") or message["kind"] == "line_mismatch"):
            corrections.append(message["text"].removeprefix(f"{NAME}: "))

    folder = record_events(config, events(), request.directory, observe)
    return ImportedSurvey(folder, survey, list(targets.values()), corrections)


def _dated(survey: SurveyFile, start_ns: int | None, warn: Warn) -> tuple[SurveyFile, tuple[str, ...]]:
    """With the times that `--start` leads to, and their flags."""
    if survey.time_ns is None:
        if start_ns is not None:
            warn("the file has no times, so --start is not used")
        return survey, ("no_time",)
    if start_ns is not None:
        shift_ns = start_ns - int(survey.time_ns[0])
        if survey.clock == "utc" or (survey.clock == "time_of_day" and survey.quality is not None):
            # The receiver's time of day is better than any that is typed.
            return replace(survey, time_ns=survey.time_ns + round(shift_ns / DAY_NS) * DAY_NS, clock="utc"), ()
        return replace(survey, time_ns=survey.time_ns + shift_ns, clock="console"), ("stated_time",)
    if survey.clock == "utc":
        return survey, ()
    remedy = "give the UTC of the first reading with --start"
    if survey.clock == "console":
        warn(f"the file's times have no zone, and are taken as UTC. If they are not, {remedy}")
        return survey, ("stated_time",)
    warn(f"the file's times have no date, so they count from 1970-01-01: {remedy}")
    return survey, ("stated_time", "date_doubtful")
