"""The readings of a Geometrics G-856 or G-857, which have a day of the year but no year."""

import re
from collections.abc import Sequence

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.record.imports.surveys.fields import total_fields
from rtdaq.record.imports.surveys.source import Source

LIMIT_LINES = 2_000_000

# A flag, the line, the day, HHMMSS, the station, a mark for a poor signal, the field, and perhaps a second sensor's.
_READING = re.compile(
    r"[*A-Za-z]? ?\d{1,4} (\d{1,3}) (\d{1,6}|\d\d:\d\d:\d\d) \d{1,6}( ?\? ?| )(\d{5}\.\d+|\d{5,7}|0+)"
    r"(?:[ ?]+\d{5}\.?\d+)?"
)


def is_g856(lines: Sequence[str]) -> bool:
    texts = [text for line in lines[:2000] if (text := _spaced(line))]
    # A table of five whole numbers may look the same, but not in tenths of nT.
    found = [found for text in texts if (found := _READING.fullmatch(text))]
    return sum(each[0][0] == "*" or (len(each[2]) > 4 and len(each[4]) == 6) for each in found) > len(texts) / 3


def read_g856(source: Source) -> tuple[Floats, Floats, Floats]:
    """Each reading's day of the year, its seconds from midnight, and its field in nT, NaN with a poor signal."""
    rows = []
    for first, lines in source.pieces(LIMIT_LINES):
        for number, line in enumerate(lines, first):
            found = _READING.fullmatch(_spaced(line))
            hour, rest = divmod(int(found[2].replace(":", "")) if found else 0, 10_000)
            minute, second = divmod(rest, 100)
            if found and int(found[1]) <= 366 and hour < 24 and minute < 60 and second < 60:
                field_nt = int(found[4]) / 10 if found[4].isdigit() else float(found[4])
                rows.append((int(found[1]), hour * 3600 + minute * 60 + second, field_nt, "?" in found[3]))
            elif _spaced(line) and (rows or line.lstrip().startswith("*")):  # A title is no damage.
                source.skip(number, "it is not a whole reading")
    source.conclude(len(rows))
    days, seconds, fields_nt, poor = np.array(rows, float).T.copy()
    total_fields(source, fields_nt[:, None], ["its last column"])
    if poor.mean() > 0.5:
        source.warn("most of its readings are marked with ?, for a poor signal; they are used all the same")
    else:
        fields_nt[poor > 0] = np.nan
    return days, seconds, fields_nt


def _spaced(line: str) -> str:
    return " ".join(re.sub('[,;"]', " ", line[:200]).split())
