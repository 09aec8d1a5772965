"""The one reader of users' CSV files, however a spreadsheet or a person saved them."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from rtdaq.arrays import Floats, Integers
from rtdaq.errors import InputError
from rtdaq.files.notation import Notation, is_number
from rtdaq.files.text import NOT_UNICODE, UNREADABLE, read_text

LIMIT_BYTES = 32 * 2**20
HEADER_WITHIN_LINES = 100
DELIMITERS = ",;\t| "


@dataclass(frozen=True)
class Table:
    """The wanted columns of a file, under the names that the caller gave."""

    path: Path
    lines: Integers  # Each row's line in the file, from 1.
    cells: dict[str, list[str]]
    delimiter: str

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return name in self.cells

    def where(self, row: int) -> str:
        """The start of a message about a row."""
        return f"{self.path}, line {self.lines[row]}"

    def texts(self, name: str) -> list[str]:
        return self.cells[name]

    def numbers(self, name: str, *, allow_empty: bool = True) -> Floats:
        """A column of finite numbers. A cell that was not measured is NaN, or an error without `allow_empty`."""
        values = np.array([self._number(name, row, cell) for row, cell in enumerate(self.cells[name])])
        if not allow_empty and np.isnan(values).any():
            raise InputError(f"{self.where(int(np.isnan(values).argmax()))}: column '{name}' needs a number")
        return values

    def _number(self, name: str, row: int, cell: str) -> float:
        try:
            return self._notation.number(cell)
        except ValueError as cause:
            raise InputError(f"{self.where(row)}: '{cell[:40]}' in column '{name}' {cause}") from None

    @cached_property
    def _notation(self) -> Notation:
        # The caller lists a label before the numbers, and a label such as 1.1 says nothing of how they are written.
        return Notation.of([cell for column in reversed(self.cells.values()) for cell in column], self.delimiter)


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """Read the named columns of a file of at most 32 MiB. Titles, empty rows and other columns are skipped."""
    text = read_text(path, LIMIT_BYTES)
    delimiter, header_line, header = _find_header(path, text, required)
    columns = {name: header.index(name_key(name)) for name in (*required, *optional) if name_key(name) in header}
    for name in columns:
        if header.count(name_key(name)) > 1:
            raise InputError(f"{path}, line {header_line}: there are two columns named '{name}'")
    needed = max(columns.values(), default=0) + 1
    named = max(index for index, key in enumerate(header) if key) + 1
    lines: list[int] = []
    cells: dict[str, list[str]] = {name: [] for name in columns}
    for line, row in _rows(path, text, delimiter, header_line):
        if not any(row) or (row[0].startswith(("#", "```")) and len(row) < needed):
            continue
        if name_key(row[0]) == header[0] and [name_key(cell) for cell in row] == header:
            continue  # Files joined end to end repeat their header.
        if len(row) < needed or any(row[named:]):
            hint = "; decimal commas need semicolons between cells" if delimiter == "," and len(row) > named else ""
            raise InputError(f"{path}, line {line}: the header has {named} cells, and this row {len(row)}{hint}")
        lines.append(line)
        for name, index in columns.items():
            if UNREADABLE in row[index]:
                raise InputError(f"{path}, line {line}: {NOT_UNICODE}")
            cells[name].append(row[index])
    if not lines:
        raise InputError(f"{path} has no rows below its header")
    return Table(path, np.array(lines, np.int64), cells, delimiter)


def split_cells(line: str, delimiter: str) -> list[str]:
    """One line's cells, which may still have spaces around them."""
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    line = (line.replace("\t", " ").strip() if delimiter == " " else line)[:100_000].replace("\0", "")
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def possible_headers(lines: Sequence[str]) -> Iterator[tuple[int, str, list[str]]]:
    """Each line that may be a header, cut at each delimiter: its number from 1, the delimiter and the cells."""
    for number, line in enumerate(lines[:HEADER_WITHIN_LINES], 1):
        for delimiter in DELIMITERS:
            yield number, delimiter, [cell.strip() for cell in split_cells(line[:100_000].replace("\0", ""), delimiter)]


def name_key(name: str) -> str:
    """What is left of a column's name when case and spacing do not count."""
    return re.sub(r"[\s_\ufeff\u200b-]", "", name).lstrip("#").casefold()


def _find_header(path: Path, text: str, required: Sequence[str]) -> tuple[str, int, list[str]]:
    """The first line that has every required name: its delimiter, its number and its names."""
    wanted = {name_key(name) for name in required}
    nearest: tuple[int, list[str]] = (0, [])
    most = 0
    for number, delimiter, row in possible_headers(text.split("\n", HEADER_WITHIN_LINES)):
        keys = [name_key(cell) for cell in row if delimiter != " " or name_key(cell)]
        found = len(wanted.intersection(keys))
        # A title may well mention the names, so with spaces between cells a row of numbers must follow.
        if found == len(wanted) and any(keys) and (delimiter != " " or _numbers_follow(text, number, len(keys))):
            return delimiter, number, keys
        if found > most and delimiter != " ":
            most, nearest = found, (number, row)
    needs = f"it needs the columns {', '.join(required)}"
    if not text.strip():
        raise InputError(f"{path} is empty; {needs}")
    if not most:
        raise InputError(f"{path} has no header in its first {HEADER_WITHIN_LINES} lines; {needs}")
    number, row = nearest
    missing = ", ".join(f"'{name}'" for name in required if name_key(name) not in map(name_key, row))
    raise InputError(f"{path}, line {number}: the header ({', '.join(row)[:200]}) has no column {missing}; {needs}")


def _numbers_follow(text: str, line: int, count: int) -> bool:
    following = next(filter(str.strip, itertools.islice(io.StringIO(text), line, None)), "").split()
    return 0 < len(following) <= count and any(map(is_number, following))


def _rows(path: Path, text: str, delimiter: str, header_line: int) -> Iterator[tuple[int, list[str]]]:
    source = itertools.islice(io.StringIO(text), header_line, None)
    # Strict quoting would refuse a space after a closing quote, so an open quote is found by what it swallows.
    reader = csv.reader(itertools.chain(source, ["\n", "end"]), delimiter=delimiter, skipinitialspace=True)
    line = header_line + 1
    held: tuple[int, list[str]] | None = None
    try:
        for row in reader:
            if held:
                yield held
            # A space at the end of a line does not make an empty cell.
            held = line, [cell.strip() for cell in row if cell or delimiter != " "]
            line = header_line + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}; is a quote left open?") from None
    if held and held[1] != ["end"]:
        raise InputError(f"{path}, line {held[0]}: a quote is left open")
