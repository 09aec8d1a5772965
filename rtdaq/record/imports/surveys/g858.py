"""The records of a Geometrics G-858's `.stn` file."""

import datetime
import functools
import re
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtdaq.arrays import Floats, Integers
from rtdaq.record.imports.surveys.clocks import DAY_S
from rtdaq.record.imports.surveys.fields import total_fields
from rtdaq.record.imports.surveys.source import Source
from rtdaq.record.imports.surveys.stamps import EPOCH
from rtdaq.timing.nmea import Sentence, SentenceReader

LIMIT_RECORDS = 2_000_000
ENDS_LINE, STARTS_LINE = 1, 32  # Bits of a mark's status.

_NUMBER = r"(-?\d{1,10}(?:[.,]\d*)?)"
_STAMP = r"(\d\d?):([0-5]\d):([0-5]\d(?:[.,]\d+)?) (\d\d?/\d\d?/(?:\d{2,4}| ?\d))"
_READING = re.compile(rf"0 {_NUMBER}(?: {_NUMBER})? {_STAMP}(?: -?[\d.,]+)+")
_MARK = re.compile(rf"[36] {_NUMBER} {_NUMBER} {_STAMP} -?\d+ (-?\d{{1,9}}) -?\d+ (\d{{1,9}})(?: \d+)?")
_SERIAL = re.compile(rf"21 (.*?) ?(?=\d\d:){_STAMP}(?: [\d.,]+)*")
# Pauses, notes and the end of a data set place nothing.
_OTHER = re.compile(rf"99( \d+)*|(?!0 |3 |21 )\d\d? (.* )?{_STAMP}( -?\d+)*")


class Mark(NamedTuple):
    record: int  # Its place among all records, in the order in which they were taken.
    seconds: float
    x: float
    y: float
    line: int
    status: int


class Heard(NamedTuple):
    record: int
    seconds: float
    sentence: Sentence


@dataclass(frozen=True)
class Records:
    """Oldest first. Seconds are the console's, since 1970."""

    records: Integers  # Of the readings.
    seconds: Floats
    fields_nt: Floats
    marks: list[Mark]
    heard: list[Heard]


def is_g858(lines: Sequence[str]) -> bool:
    texts = [text for line in lines[:2000] if (text := _spaced(line[:1000]))]
    ours = sum(any(kind.fullmatch(text) for kind in (_READING, _MARK, _SERIAL)) for text in texts)
    return ours > len(texts) / 4


def read_records(source: Source) -> Records:
    readings, marks, heard = array("d"), [], []
    sentences, others = SentenceReader(), 0
    for first, lines in source.pieces(LIMIT_RECORDS):
        for number, text in enumerate(map(_spaced, lines), first):
            try:
                if found := _READING.fullmatch(text):
                    readings.extend(
                        (number, _seconds(*found.groups()[2:]), _number(found[1]), _number(found[2] or "0"))
                    )
                elif found := _MARK.fullmatch(text):
                    place = _number(found[1]), _number(found[2])
                    status = int(found[8])
                    if text[0] == "6" and not status & ENDS_LINE:  # A discontinuity.
                        status |= STARTS_LINE
                    marks.append(Mark(number, _seconds(*found.groups()[2:6]), *place, int(found[7]), status))
                elif found := _SERIAL.fullmatch(text[:1000]):
                    seconds = _seconds(*found.groups()[1:])
                    heard += [Heard(number, seconds, sentence) for sentence in _sentences(sentences, found[1])]
                elif _OTHER.fullmatch(text[:1000]):
                    others += 1
                elif text and (readings or marks or heard or text[0].isdigit()):  # A title is no damage.
                    raise ValueError("it is not a whole record")
            except ValueError as cause:
                source.skip(number, str(cause))
    table = np.frombuffer(readings).reshape(-1, 4)
    source.conclude(len(table) and len(table) + len(marks) + sentences.counts.total() + others)
    # The console writes the newest first, but some programs turn the file round.
    steps = np.diff(table[:, 1])
    if (steps > 0).sum() <= (steps < 0).sum():
        table = table[::-1] * [-1, 1, 1, 1]
        marks = [mark._replace(record=-mark.record) for mark in reversed(marks)]
        heard = [each._replace(record=-each.record) for each in reversed(heard)]
    fields_nt, _ = total_fields(source, table[:, 2:].copy(), ("sensor 1", "sensor 2"))
    return Records(table[:, 0].astype(np.int64), table[:, 1].copy(), fields_nt, marks, heard)


def _spaced(line: str) -> str:
    return " ".join(line.replace(";", " ").replace('"', "").split())


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _seconds(hour: str, minute: str, second: str, date: str) -> float:
    if int(hour) > 23:
        raise ValueError(f"there is no hour {hour}")
    return _day(date) * DAY_S + int(hour) * 3600 + int(minute) * 60 + _number(second)


@functools.lru_cache(16)
def _day(date: str) -> int:
    month, day, year = map(int, date.split("/"))
    # Some consoles count the years from 1900, past 99.
    year += 2000 if year < 70 else 1900 if year < 1000 else 0
    try:
        return (datetime.date(year, month, day) - EPOCH).days
    except ValueError:
        raise ValueError(f"{date} is not a month, a day and a year") from None


def _sentences(reader: SentenceReader, text: str) -> list[Sentence]:
    """Whatever else is on the serial port, such as an echo sounder, is not damage."""
    whole, malformed = reader.counts.total(), reader.malformed
    found = list(reader.feed(text.encode("ascii", "replace") + b"\n"))
    if "$" in text and (reader.counts.total() == whole or reader.malformed > malformed):
        raise ValueError("its sentence is cut short, or fails its checksum")
    return found
