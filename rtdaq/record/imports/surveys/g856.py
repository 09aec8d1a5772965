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
    r"\s*[*A-Za-z]?\s*\d{1,4}\s+(\d{1,3})\s+([01 ]?\d|2[0-3]):?([0-5]\d):?([0-5]\d)\s+\d{1,6}"
    r"(\s*\?\s*|\s+)(\d{5}[.,]\d+|\d{1,7})(?:[\s?]+\d{5}[.,]?\d+)?\s*"
)


def is_g856(lines: Sequence[str]) -> bool:
    texts = [line[:200] for line in lines[:2000] if line.strip()]
    return sum(bool(_READING.fullmatch(text)) for text in texts) > len(texts) / 2


def read_g856(source: Source) -> tuple[Floats, Floats, Floats]:
    """Each reading's day of the year, its seconds from midnight, and its field in nT, NaN with a poor signal."""
    rows = []
    for first, lines in source.pieces(LIMIT_LINES):
        for number, line in enumerate(lines, first):
            found = _READING.fullmatch(line[:200])
            if found and int(found[1]) <= 366:
                day, hour, minute, second, signal, field = found.groups()
                field_nt = int(field) / 10 if field.isdigit() else float(field.replace(",", "."))
                rows.append((int(day), int(hour) * 3600 + int(minute) * 60 + int(second), field_nt, "?" in signal))
            elif line.strip() and (rows or line.lstrip().startswith("*")):  # A title is no damage.
                source.skip(number, "it is not a whole reading")
    source.conclude(len(rows))
    days, seconds, fields_nt, poor = np.array(rows, float).T.copy()
    total_fields(source, fields_nt[:, None], ["its last column"])
    if poor.mean() > 0.5:
        source.warn("most of its readings are marked with ?, for a poor signal; they are used all the same")
    else:
        fields_nt[poor > 0] = np.nan
    return days, seconds, fields_nt
