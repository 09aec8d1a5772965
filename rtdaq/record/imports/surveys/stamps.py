"""Dates and times as tables write them. Cells of one shape, such as 00:00:00.000, are read together."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtdaq.arrays import Floats, Integers
from rtdaq.files.notation import NOT_MEASURED
from rtdaq.record.imports.surveys.source import Source

EPOCH = datetime.date(1970, 1, 1)
SPREADSHEET_1970 = 25_569  # Its count of days.

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_YEAR = "(?P<year>0000|00)"
_DATES = (
    r"(?P<year>0000)[-/.](?P<month>00?)[-/.](?P<day>00?)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    rf"(?P<day>00?)\.(?P<month>00?)\.{_YEAR}",
    rf"(?P<month>00?)(?P<either>[-/])(?P<day>00?)[-/]{_YEAR}",
    rf"(?P<day>00?)\.?[- /]?{_NAME}[- /]?{_YEAR}",
    rf"{_NAME} (?P<day>00?),? {_YEAR}",
)
_FRACTION = r"(?:[.,](?P<fraction>0{1,9})0*)"
_ZONE = r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|(?P<sign>[+-])(?P<zone_hour>00):?(?P<zone_minute>00)?)?"
_TIME = rf"(?P<hour>00?):(?P<minute>00?)(?::(?P<second>00?){_FRACTION}?)?{_ZONE}"
_SHAPES = [
    re.compile(shape)
    for shape in (
        _TIME,
        rf"(?P<minute>00):(?P<second>00){_FRACTION}",  # What a spreadsheet leaves of a time with a fraction.
        rf"{_DATES[1]}t(?P<hour>00)(?P<minute>00)(?P<second>00){_FRACTION}?{_ZONE}",
        "(?P<serial>00000)",  # A spreadsheet's count of days.
        *(rf"{date}(?:(?:t|_|,? +){_TIME})?" for date in _DATES),
    )
]
_FAULT = "is not a date or a time"
_ZEROS = str.maketrans("123456789", "0" * 9)


@dataclass
class Stamps:
    """Reads a column, and notes what its cells had."""

    zoned: bool = False
    hourless: bool = False

    def read(self, cells: Sequence[str]) -> tuple[Floats, Integers, dict[int, str]]:
        """Seconds from midnight (or NaN), dates as YYYYMMDD (or 0; negative if it may be YYYYDDMM), and faults."""
        if len(cells) > 1 and cells[0] == cells[-1] and len(set(cells)) == 1:
            second, date, fault = self.read(cells[:1])
            every = range(len(cells) * len(fault))
            return second.repeat(len(cells)), date.repeat(len(cells)), dict.fromkeys(every, _FAULT)
        seconds, dates = np.full(len(cells), np.nan), np.zeros(len(cells), np.int64)
        faults: dict[int, str] = {}
        shapes = "\n".join(cells).translate(_ZEROS).split("\n")
        for shape, rows in _rows_by_shape(shapes).items():
            if shape.strip().casefold() in NOT_MEASURED:
                continue
            if shape.strip() == "0" and not any(int(cells[row]) for row in rows):
                continue  # A logger's word for no fix yet.
            start, end = len(shape) - len(shape.lstrip()), len(shape.rstrip())
            matches = (each.fullmatch(shape.lower(), start, end) for each in _SHAPES) if shape.isascii() else ()
            if match := next(filter(None, matches), None):
                text = "".join(cells if len(rows) == len(cells) else [cells[row] for row in rows])
                digits = np.frombuffer(text.encode(), np.uint8).reshape(len(rows), -1).astype(np.int64) - ord("0")
                seconds[rows], dates[rows], rows = self._read(match, digits, np.asarray(rows))
            faults |= dict.fromkeys(map(int, rows), _FAULT)
        return seconds, dates, faults

    def _read(self, match: re.Match[str], digits: Integers, rows: Integers) -> tuple[Floats, Integers, Integers]:
        has = {name: text for name, text in match.groupdict().items() if text}

        def number(name: str) -> Integers:
            start, end = match.span(name) if name in has else (0, 0)
            return digits[:, start:end] @ 10 ** np.arange(end - start)[::-1]

        hour, minute, second = number("hour"), number("minute"), number("second")
        wrong = (hour > 24) | (minute > 59) | (second > 60)
        if "half" in has:
            hour = hour % 12 + 12 * (has["half"] == "pm")
        ahead = (number("zone_hour") * 3600 + number("zone_minute") * 60) * (-1 if has.get("sign") == "-" else 1)
        seconds = hour * 3600 + minute * 60 + second - ahead + number("fraction") / 10 ** len(has.get("fraction", ""))
        self.zoned |= "zone" in has
        self.hourless |= "minute" in has and "hour" not in has
        year, day = number("year"), number("day")
        month = number("month") + (_MONTHS.index(has["name"]) + 1 if "name" in has else 0)
        if "year" in has:
            year = year + (len(has["year"]) == 2) * np.where(year < 70, 2000, 1900)
            smaller = np.minimum(month, day) if "either" in has else month
            wrong |= (
                (year < 1900) | (year >= 2200) | (smaller > 12) | (month * day == 0) | (np.maximum(month, day) > 31)
            )
        if "serial" in has:
            when = [EPOCH + datetime.timedelta(days - SPREADSHEET_1970) for days in number("serial").tolist()]
            year, month, day = np.array([(each.year, each.month, each.day) for each in when]).T
        dates = (year * 10_000 + month * 100 + day) * (-1 if "either" in has else 1)
        return seconds if "minute" in has else seconds * np.nan, dates, rows[wrong]


def days_of(source: Source, dates: Integers, counts: Integers, day_first: bool, near_s: float | None) -> Floats:
    """Days since 1970 of a file's distinct dates, which `counts` rows have. One that does not exist is NaN.

    Where day and month could be either way round, the dates exist, lie close together, and are near `near_s`.
    """
    likely, other = (np.array([_day(date, swap) for date in dates.tolist()]) for swap in (day_first, not day_first))

    def cost(days: Floats) -> tuple[int, float]:
        real = [*days[~np.isnan(days)], *([] if near_s is None else [near_s // 86_400])]
        return int(counts[np.isnan(days)].sum()), max(real, default=0) - min(real, default=0)

    if cost(likely) == cost(other) and not np.array_equal(likely, other, equal_nan=True):
        first = EPOCH + datetime.timedelta(float(np.nanmin(likely)))
        source.warn(f"its date may have the day or the month first, and is taken as {first}; if not, give --start")
    return min(likely, other, key=cost)


def _day(date: int, swap: bool) -> float:
    year, month, day = abs(date) // 10_000, abs(date) // 100 % 100, abs(date) % 100
    try:
        return (datetime.date(year, *((day, month) if swap and date < 0 else (month, day))) - EPOCH).days
    except ValueError:
        return np.nan


def _rows_by_shape(shapes: list[str]) -> dict[str, Sequence[int] | Integers]:
    if len(set(shapes)) == 1:
        return {shapes[0]: np.arange(len(shapes))}
    rows: dict[str, list[int]] = {}
    for row, shape in enumerate(shapes):
        rows.setdefault(shape, []).append(row)
    return dict(rows)
