"""Where a survey's table starts, and what divides its cells."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from rtdaq.files.notation import is_number
from rtdaq.files.table import DELIMITERS, HEADER_WITHIN_LINES, name_key, possible_headers, split_cells
from rtdaq.record.imports.surveys.names import Name, known

COMMENT = re.compile(r"\s*(/|%|```|#(?!N/A|[A-Z/0]+[!?]))")  # Not a spreadsheet's #VALUE!
LINE_ROW = re.compile(r'[\s"]*(line|tie|trend|test|base|random)[\s,;]+([\w.:+-]+)[\s,;"]*', re.IGNORECASE)

_MOST_COLUMNS = 500
_ROWS_TRIED = 20
_DATUM = re.compile(r"\*|\d[\d:/.TZ +-]*")


@dataclass(frozen=True)
class Header:
    line: int  # From 1. In a table with no names, the line before its first row.
    titles: list[str]  # As written. Columns with no names are 1, 2, 3…
    delimiter: str
    width: int  # How many cells most rows have.
    named: bool = True


def find_header(lines: Sequence[str], mapped: Collection[str]) -> Header | None:
    """The line with the most names that we know, or that are `mapped`, and with rows of numbers below it."""
    # Geosoft's comments, the last of which has the names, may run to any length.
    start = max(next((row for row, line in enumerate(lines) if _is_row(line)), 0) - HEADER_WITHIN_LINES // 2, 0)
    wanted = set(map(name_key, mapped))
    best, most = None, (0, False, False)
    for number, delimiter, cells in possible_headers(lines[start:]):
        if not 2 <= len(cells) <= _MOST_COLUMNS or _numbers(cells) >= sum(map(bool, cells)) / 2:
            continue
        titles = _titles(cells, delimiter)
        count = known([Name.of(title) for title in titles]) + len(wanted.intersection(map(name_key, titles)))
        if count < most[0]:
            continue
        below = rows_below(lines, start + number, _ROWS_TRIED)
        # Names in a comment need not be divided as the rows are.
        for between in (delimiter, *DELIMITERS) if COMMENT.match(lines[start + number - 1]) else delimiter:
            width = _usual_width(below, between)
            titles = _with_date(titles, below) if between == " " and width == len(titles) + 1 else titles
            merit = count, delimiter != " ", width == len(titles)
            if width and merit > most:
                best, most = Header(start + number, titles, between, width), merit
    return best if best and most[0] else _unknown_names(lines)


def rows_below(lines: Sequence[str], line: int, count: int) -> list[str]:
    rows = (text for text in lines[line:] if _is_row(text) and not LINE_ROW.fullmatch(text))
    return [text for text, _ in zip(rows, range(count), strict=False)]


def _is_row(line: str) -> bool:
    return not COMMENT.match(line) and any(map(str.isdigit, line[:1000]))


def _numbers(cells: Iterable[str]) -> int:
    return sum(map(is_number, cells))


def _titles(cells: list[str], delimiter: str) -> list[str]:
    if delimiter != " ":
        return [cells[0].lstrip("#/% "), *cells[1:]]
    titles: list[str] = []
    for cell in [cells[0].lstrip("#/%"), *cells[1:]]:
        if titles and cell.startswith(("(", "[")):
            titles[-1] += f" {cell}"
        elif cell:
            titles.append(cell)
    return titles


def _usual_width(rows: Sequence[str], delimiter: str) -> int:
    cut = (split_cells(row, delimiter) for row in rows)
    widths = Counter(len(cells) for cells in cut if len(cells) > 1 and _numbers(cells[:_MOST_COLUMNS]))
    return widths.most_common(1)[0][0] if widths else 0


def _with_date(titles: list[str], rows: Sequence[str]) -> list[str]:
    """Between spaces, a date and a time under one name are two cells."""
    for index, (cell, following) in enumerate(itertools.pairwise(split_cells(rows[0], " "))):
        if ":" in following and index < len(titles) and _DATUM.fullmatch(cell) and not is_number(cell):
            return [
                *titles[:index],
                "date",
                "time" if titles[index].casefold() == "date" else titles[index],
                *titles[index + 1 :],
            ]
    return titles


def _unknown_names(lines: Sequence[str]) -> Header | None:
    """A table found by its first row, with whatever names stand above that."""
    for number, delimiter, cells in possible_headers(lines):
        data = sum(is_number(cell) or bool(_DATUM.fullmatch(cell)) for cell in cells[:_MOST_COLUMNS])
        width = len(cells)
        if data >= max(2, width * 0.6) and width == _usual_width(rows_below(lines, number - 1, _ROWS_TRIED), delimiter):
            above = [cell.strip() for cell in split_cells(lines[number - 2], delimiter)] if number > 1 else []
            if len(above) == width and not COMMENT.match(lines[number - 2]):
                return Header(number - 1, above, delimiter, width)
            return Header(number - 1, [str(index + 1) for index in range(width)], delimiter, width, named=False)
    return None
