"""From a console's clock, which may be decades wrong and drifts, to UTC, by the receiver's sentences that it logged."""

import datetime
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from rtdaq.arrays import Floats, Integers
from rtdaq.record.imports.surveys.clocks import DAY_S
from rtdaq.record.imports.surveys.g858 import Heard, Records
from rtdaq.record.imports.surveys.source import Source
from rtdaq.record.imports.surveys.stamps import EPOCH
from rtdaq.record.imports.surveys.survey_file import Clock

_RESET_S = 2.0  # A larger change in the console's error is someone setting it.
_DRIFT_NEEDS_S = 60.0
_DELAY_S = 0.1  # A sentence's age on arrival is not known better. It shows as a lag.
_FIRST_YEAR = 2001  # A console that has lost its setting starts from an earlier one.


@dataclass(frozen=True)
class Timed:
    readings_s: Floats
    fixes_s: Floats
    clock: Clock
    uncertainty_s: float


def fixes_of(records: Records) -> list[Heard]:
    """One sentence for each epoch with a position: the one with a height, if there is a choice."""
    fixes: list[Heard] = []
    for heard in records.heard:
        sentence = heard.sentence
        if sentence.geographic is None or sentence.time_of_day_ns is None:
            continue
        if not fixes or fixes[-1].sentence.time_of_day_ns != sentence.time_of_day_ns:
            fixes.append(heard)
        elif fixes[-1].sentence.height is None:
            fixes[-1] = fixes[-1]._replace(sentence=sentence)
    return fixes


def by_receiver(source: Source, records: Records, fixes: list[Heard]) -> Timed:
    console = np.array([fix.seconds for fix in fixes])
    of_day = np.array([fix.sentence.time_of_day_ns for fix in fixes]) / 1e9
    utc = of_day + _midnights(console, of_day) * DAY_S
    errors = utc - console
    resets = np.flatnonzero(np.abs(np.diff(median_filter(errors, 9, mode="mirror"))) > _RESET_S) + 1
    after = np.searchsorted([fix.record for fix in fixes], records.records)
    early, late = (after - 1).clip(0), after.clip(max=len(fixes) - 1)
    nearest = np.where(np.abs(records.seconds - console[early]) <= np.abs(records.seconds - console[late]), early, late)
    readings, misses = records.seconds.copy(), np.zeros(len(fixes))
    for start, end in zip([0, *resets], [*resets, len(fixes)], strict=True):
        line = _error_line(console[start:end] - console[start], errors[start:end])
        own = (nearest >= start) & (nearest < end)
        readings[own] += np.polyval(line, readings[own] - console[start])
        misses[start:end] = errors[start:end] - np.polyval(line, console[start:end] - console[start])
    day = _first_day(source, records, fixes, console, utc)
    shift = day * DAY_S if day is not None else -(min(np.median(readings[:5]), utc[0]) // DAY_S) * DAY_S
    uncertainty_s = float(np.hypot(_DELAY_S, 1.48 * np.median(np.abs(misses))))
    return Timed(readings + shift, utc + shift, "time_of_day" if day is None else "utc", uncertainty_s)


def _midnights(console: Floats, of_day: Floats) -> Integers:
    """How many have passed by each fix. The console counts them, unless it was set in between."""
    steps = np.diff(median_filter(console - of_day, 3, mode="nearest")) / DAY_S
    days = np.round(steps)
    counted = (np.abs(steps - days) < 0.01) & (days >= 0) & (days <= 30)
    return np.cumsum([0, *np.where(counted, days, np.diff(of_day) < -DAY_S / 2)], dtype=np.int64)


def _error_line(seconds: Floats, errors: Floats) -> Floats:
    """The drift and the offset, with no weight for the sentences that came late."""
    offset = np.median(errors)
    line = np.zeros(2)
    for _ in range(3):
        misses = np.abs(errors - offset - np.polyval(line, seconds))
        usual = misses <= 4 * np.median(misses) + 1e-3
        if np.ptp(seconds[usual]) >= _DRIFT_NEEDS_S:
            line = np.polyfit(seconds[usual], errors[usual] - offset, 1)
    return np.array([line[0], line[1] + offset])


def _first_day(source: Source, records: Records, fixes: list[Heard], console: Floats, utc: Floats) -> int | None:
    """The day since 1970 from whose start `utc` counts."""
    dated = [each for each in records.heard if each.sentence.day and each.sentence.time_of_day_ns is not None]
    if dated:
        near = np.searchsorted([fix.record for fix in fixes], [each.record for each in dated]).clip(max=len(fixes) - 1)
        said = np.array(
            [(each.sentence.day or 0) * DAY_S + (each.sentence.time_of_day_ns or 0) / 1e9 for each in dated]
        )
        return round(float(np.median(said - utc[near])) / DAY_S)
    # A console that is set at all is set to about the local time.
    _, longitude = fixes[len(fixes) // 2].sentence.geographic or (0, 0)
    day = round(float(np.median(console - utc) - longitude / 360 * DAY_S) / DAY_S)
    date = EPOCH + datetime.timedelta(day)
    if date.year >= _FIRST_YEAR and date <= datetime.date.today() + datetime.timedelta(1):
        source.warn(f"its sentences have no date, so the console's is used, {date}; if that is wrong, give --start")
        return day
    source.warn(f"its sentences have no date, and the console's, {date}, cannot be right; give the date with --start")
    return None
