"""A base station's field at the time of each of a survey's readings."""

import datetime
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from rtdaq.arrays import Floats, Mask
from rtdaq.errors import InputError
from rtdaq.record.imports.surveys.clocks import DAY_S
from rtdaq.record.imports.surveys.console_clock import by_receiver, fixes_of
from rtdaq.record.imports.surveys.diurnal import cleaned
from rtdaq.record.imports.surveys.g856 import is_g856, read_g856
from rtdaq.record.imports.surveys.g858 import is_g858, read_records
from rtdaq.record.imports.surveys.header import find_header
from rtdaq.record.imports.surveys.layout import Layout
from rtdaq.record.imports.surveys.sequence import taken_order, usual_step
from rtdaq.record.imports.surveys.source import Source
from rtdaq.record.imports.surveys.stamps import EPOCH
from rtdaq.record.imports.surveys.survey_file import Clock, SurveyFile
from rtdaq.record.imports.surveys.tables import read_timed

_REACH_S = 300.0  # The field changes little for so long before or after a reading.
_BRIDGED_S = 1800.0
_LEAST_COVERED, _LEAST_WITHIN = 0.9, 0.5
_ZONES_H = 14
_DATED = ("utc", "console")


def base_field_nt(path: Path, survey: SurveyFile, offset_h: float, warn: Callable[[str], None]) -> Floats:
    """Despiked and lightly smoothed. `offset_h` is how far the base's clock is ahead of the survey's."""
    if not abs(offset_h) < 1e6:
        raise InputError(f"--base-offset must be a number of hours, not {offset_h}")
    if survey.time_ns is None or survey.clock is None:
        raise InputError(
            f"the survey has no time, so the base station in {path} cannot be matched to it; "
            "name its time with --map time=COLUMN, or leave out --base"
        )
    source = Source(path, warn)
    wanted = survey.time_ns / 1e9
    some = wanted[np.linspace(0, len(wanted) - 1, min(len(wanted), 2000)).astype(int)]
    seconds, field_nt, clock = _read(source, float(np.median(some)) if survey.clock in _DATED else None)
    seconds, field_nt = cleaned(seconds, field_nt)
    if survey.clock == "elapsed" and clock != "elapsed" and some[0] < _REACH_S:
        raise source.error("the survey's time counts from its own start, so the two cannot be matched; give --start")
    match = _Match(seconds, some, undated=not (clock in _DATED and survey.clock in _DATED))
    shifts = match.shifts(offset_h)
    if not shifts:
        raise source.error(
            f"the base station misses the survey's time: it ran {_span(seconds, clock)}, and the survey "
            f"{_span(some, survey.clock)}{f', with --base-offset {offset_h:g}' if offset_h else ''}. {match.remedy()}"
        )
    if len(shifts) > 1:
        raise source.error("it covers the survey's hours on several days, and one of the two has no date; give --start")
    if "elapsed" in (clock, survey.clock) and clock != survey.clock:
        source.warn("only one of the base and the survey has a clock's time; the other's seconds count from midnight")
    elif {clock, survey.clock} == {"utc", "console"} and not offset_h:
        source.warn(
            "its clock is taken to agree with the survey's, though only one is known to be UTC; see --base-offset"
        )
    if (share := match.covered(shifts[0]).mean()) < 1:
        source.warn(f"it has no reading near {1 - share:.1%} of the survey's, which get the nearest that it has")
    wanted += shifts[0]
    return np.interp(wanted, seconds, field_nt)


def _read(source: Source, survey_s: float | None) -> tuple[Floats, Floats, Clock]:
    clock: Clock | None
    if is_g856(source.head):
        days, seconds, field_nt = read_g856(source)
        seconds, clock = _dated(days, seconds, survey_s), "time_of_day" if survey_s is None else "console"
    elif is_g858(source.head):
        records = read_records(source)
        seconds, field_nt, clock = records.seconds, _fullest(records.fields_nt), "console"
        if fixes := fixes_of(records):
            timed = by_receiver(source, records, fixes)
            seconds, clock = timed.readings_s, timed.clock
    else:
        header = find_header(source.head, ())
        if header is None:
            raise source.error(
                "its form is unknown. A base file is a G-856, G-857 or G-858 file, or a table with a header such as "
                "time,field"
            )
        layout = Layout(source, header, {"time": "1"} if header.width == 2 and not header.named else {}, placed=False)
        rows, clock, _ = read_timed(source, layout, survey_s)
        if clock is None:
            raise source.error("it has no times; a base station's table needs a header such as time,field")
        return rows.columns["time"], _fullest(rows.columns["fields"]), clock
    order = taken_order(source, seconds, clock)
    return seconds[order], field_nt[order], clock


def _fullest(fields_nt: Floats) -> Floats:
    return fields_nt[:, np.isnan(fields_nt).sum(axis=0).argmin()]


def _dated(days: Floats, seconds: Floats, survey_s: float | None) -> Floats:
    """Seconds since 1970, in the year that brings them nearest to the survey."""
    steps = np.diff(days)
    years = np.cumsum([0, *(steps < -300).astype(int) - (steps > 300)])

    def starting(year: int) -> Floats:
        new_years = (year - 1970 + years).astype("datetime64[Y]").astype("datetime64[D]").astype(float)
        dated: Floats = (new_years + days - 1) * DAY_S + seconds
        return dated

    if survey_s is None:
        return starting(1972 if days.max() == 366 else 1970)
    year = (EPOCH + datetime.timedelta(seconds=survey_s)).year
    return min(map(starting, (year, year - 1, year + 1)), key=lambda dated: np.abs(dated - survey_s).min())


class _Match:
    """How a base's times cover a sample of the survey's."""

    def __init__(self, base: Floats, survey: Floats, *, undated: bool) -> None:
        self._base, self._survey, self._undated = base, survey, undated
        self._bridged = np.concatenate([[False], np.diff(base) <= max(_BRIDGED_S, 3 * usual_step(base)), [False]])

    def covered(self, shift_s: float, reach_s: float = _REACH_S) -> Mask:
        times = self._survey + shift_s
        after = np.searchsorted(self._base, times)
        beside = self._base[np.clip([after - 1, after], 0, len(self._base) - 1)]
        covered: Mask = self._bridged[after] | (np.abs(beside - times).min(axis=0) <= reach_s)
        return covered

    def shifts(self, offset_h: float) -> list[float]:
        """What may be added to the survey's times to give the base's. With no date, any day may be the one."""
        shifts = [offset_h * 3600]
        if self._undated:
            middle_day = (np.median(self._survey) + shifts[0]) // DAY_S
            days = np.unique(self._base // DAY_S)[:400] - middle_day
            shifts = [shifts[0] + day * DAY_S for day in sorted({*days - 1, *days, *days + 1})]
        shifts = [shift for shift in shifts if self.covered(shift).mean() >= _LEAST_COVERED]
        # A short survey could lie wholly beyond the base's readings, and then nothing of its change is known.
        return [shift for shift in shifts if self.covered(shift, usual_step(self._base)).mean() >= _LEAST_WITHIN]

    def remedy(self) -> str:
        for step in (1, 0.5, 0.25):
            hours = [float(hour) for hour in np.arange(-_ZONES_H, _ZONES_H + step, step) if self.shifts(float(hour))]
            if hours:
                best = min(hours, key=lambda hour: (-self.covered(self.shifts(hour)[0]).mean(), abs(hour)))
                others = ", ".join(f"{hour:g}" for hour in hours if hour != best)
                return f"If its clock is in another zone, --base-offset {best:g} would fit" + (
                    f", and so would {others}" if others else ""
                )
        days = np.unique(self._base // DAY_S)[:400] - np.median(self._survey) // DAY_S
        wrong_date = [f"{day * 24:.0f}" for day in days if self.shifts(day * 24)][:1]
        return "No change of time zone would make it fit; is it the file of that day?" + "".join(
            f" If only a date was set wrongly, --base-offset {hours} would fit" for hours in wrong_date
        )


def _span(seconds: Floats, clock: Clock) -> str:
    if clock == "elapsed":
        return f"from {seconds[0]:g} s to {seconds[-1]:g} s"
    style = "%Y-%m-%d %H:%M:%S" if clock in _DATED else "%H:%M:%S"
    first, last = (datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=math.floor(s)) for s in seconds[[0, -1]])
    return f"from {first:{style}} to {last:{style}}" + " UTC" * (clock == "utc")
