"""What a table's time counts: a date and a time, a time of day, Unix time, or seconds from some start."""

import numpy as np

from rtdaq.arrays import Floats, Integers
from rtdaq.record.imports.surveys.layout import Layout
from rtdaq.record.imports.surveys.names import SECONDS, Name
from rtdaq.record.imports.surveys.rows import Rows
from rtdaq.record.imports.surveys.source import Source
from rtdaq.record.imports.surveys.stamps import SPREADSHEET_1970, days_of
from rtdaq.record.imports.surveys.survey_file import Clock

DAY_S = 86_400

_UNIX_S = (3e8, 7e9)  # From 1979 to 2191.
_JUDGED = 100_000


def table_time(source: Source, layout: Layout, rows: Rows, near_s: float | None) -> Clock | None:
    """Turn the rows' `time` into seconds, from 1970 if there is a date. It is NaN in a row that has none."""
    seconds, dates = rows.columns.get("time"), rows.columns.pop("date", None)
    if seconds is None or np.isnan(seconds).all():
        rows.columns.pop("time", None)
        return None
    name = layout.names[layout.columns["time"]]
    receiver = (
        rows.utc
        or layout.form in ("MagArrow", "MagDrone")
        or any(word in name.key + name.unit for word in ("utc", "gps"))
    )
    clock: Clock
    if rows.stamps:
        clock = "elapsed" if rows.stamps.hourless else "time_of_day"
        receiver |= rows.stamps.zoned
    else:
        clock = _scale(seconds, name, receiver)
    if clock in ("utc", "console"):
        return clock
    if rows.stamps and rows.stamps.hourless:
        source.warn("its times have lost their hours, as a spreadsheet saves them, so they count as elapsed time")
        unwrap(seconds, 3600)
    elif dates is not None and dates.any() and (clock == "time_of_day" or _of_day(seconds, name)):
        _add_dates(source, seconds, dates, _day_first(layout), near_s)
        return "utc" if receiver else "console"
    elif clock == "time_of_day" or np.nanmax(seconds) > DAY_S - 60:
        unwrap(seconds, DAY_S)
    return clock


def unwrap(seconds: Floats, period: float) -> None:
    """Count on past midnight, in place, whether the rows run forwards or backwards."""
    known = ~np.isnan(seconds)
    values = seconds[known]
    steps = np.diff(values)
    turns = np.flatnonzero((steps > period * 0.75) | (steps < -period * 0.75))
    if len(turns):
        shifts = np.cumsum([0, *-np.sign(steps[turns])]) * period
        values += np.repeat(shifts - shifts.min(), np.diff([0, *turns + 1, len(values)]))
        seconds[known] = values


def _scale(values: Floats, name: Name, receiver: bool) -> Clock:
    """Turn plain numbers into seconds, in place."""
    sample = values[~np.isnan(values)][:_JUDGED].copy()
    steps = np.abs(np.diff(sample))
    size, step = np.median(sample), np.median(steps[steps > 0]) if steps.any() else 1.0
    for per_second in (1, 1e3, 1e6, 1e9):
        if _UNIX_S[0] < size / per_second < _UNIX_S[1] and SECONDS.get(name.unit, 1 / per_second) == 1 / per_second:
            values /= per_second
            return "utc"
    if "hhmmss" in (name.key + name.unit).replace(":", "") or (name.unit not in SECONDS and _is_hhmmss(sample, step)):
        values[:] = values // 10_000 * 3600 + values // 100 % 100 * 60 + values % 100
        return "time_of_day"
    # No magnetometer takes 2,000 readings a second, so such small steps are not seconds.
    if name.unit not in SECONDS and step < 5e-4 and size > SPREADSHEET_1970:
        values[:] = np.round((values - SPREADSHEET_1970) * DAY_S, 3)
        return "console"
    if name.unit == "h" or (name.unit not in SECONDS and step < 5e-4 and 1 < size < 48):
        values *= 3600
        return "time_of_day"
    values *= SECONDS.get(name.unit, 1.0)
    return "time_of_day" if (receiver or name.key == "timeofday") and name.unit != "ms" and size < DAY_S else "elapsed"


def _is_hhmmss(values: Floats, step: float) -> bool:
    """Such numbers leap from 59 to 100 every minute; and no count of a day's seconds is above 86,400."""
    possible = (values >= 0) & (values < 240_000) & (values % 100 < 60) & (values // 100 % 100 < 60)
    leaps = np.ptp(values // 100) > 0 and (step < 10 or len(np.unique(values)) >= 12)
    return bool(possible.mean() > 0.99 and values.max() >= 1000 and (leaps or values.min() > DAY_S))


def _of_day(seconds: Floats, name: Name) -> bool:
    """Seconds that start from nothing are not a time of day, whatever date stands beside them."""
    return name.unit != "ms" and 60 < seconds[np.isnan(seconds).argmin()] < DAY_S


def _day_first(layout: Layout) -> bool:
    """As the column's title says; or as is usual where decimal commas are."""
    title = layout.title("date" if "date" in layout.columns else "time").casefold()
    return title.find("dd") < title.find("mm") if "dd" in title else layout.notation.mark == ","


def _add_dates(source: Source, seconds: Floats, dates: Integers, day_first: bool, near_s: float | None) -> None:
    starts = np.flatnonzero(np.concatenate([[True], dates[1:] != dates[:-1]]))
    lengths = np.diff([*starts, len(dates)])
    # A date may be written only where it changes.
    written = np.flatnonzero(dates[starts])
    runs = dates[starts[written[(np.searchsorted(written, np.arange(len(starts)), "right") - 1).clip(0)]]]
    distinct, which = np.unique(runs, return_inverse=True)
    days = days_of(source, distinct, np.bincount(which, lengths).astype(np.int64), day_first, near_s)
    if len(distinct) == 1:
        unwrap(seconds, DAY_S)  # Some loggers keep the date on which the file was opened.
    seconds += np.repeat(days[which] * DAY_S, lengths)
