"""A table's rows as arrays. The text is read a piece at a time, since a flight is hundreds of megabytes."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtdaq.arrays import Floats, Mask
from rtdaq.files.notation import NOT_MEASURED, is_number
from rtdaq.files.table import name_key, split_cells
from rtdaq.record.imports.surveys.header import COMMENT, LINE_ROW
from rtdaq.record.imports.surveys.layout import Layout
from rtdaq.record.imports.surveys.source import Source
from rtdaq.record.imports.surveys.stamps import Stamps

Columns = dict[str, NDArray[Any]]

_TYPES = {"up": "f4", "heights": "f4", "quality": "f2", "date": "i4", "line": "i4", "sensor": "i4"}
# Geosoft dates its lines in comments, and rtdaq its exports.
_DATE_COMMENT = re.compile(r"/+ ?(?:Date|.* time_s is from) +(\d{4})[-/](\d\d?)[-/](\d\d?)( 00:00 UTC)?")
_FALSE = frozenset({"0", "0.0", "0,0", "false", "no"})


@dataclass(frozen=True)
class Rows:
    columns: Columns  # By our names. `fields` and `heights` have a column for each sensor.
    labels: list[str]  # What the numbers in `line` and `sensor` stand for. The first is empty.
    stamps: Stamps | None  # None if the time is a plain number.
    utc: bool  # A comment says so.


def read_rows(source: Source, layout: Layout) -> Rows:
    reader = _Reader(source, layout)
    # These grow in place, where joining the pieces at the end would need the memory twice.
    stores: dict[str, bytearray] = defaultdict(bytearray)
    count = 0
    for first, lines in source.pieces():
        piece = reader.read(first, lines)
        count += len(piece.get("fields", ()))
        for ours, values in piece.items():
            with np.errstate(over="ignore"):
                stores[ours] += values.astype(_TYPES.get(ours, "f8")).tobytes()
    source.conclude(count)
    columns = {ours: np.frombuffer(store, _TYPES.get(ours, "f8")) for ours, store in stores.items()}
    columns |= {ours: columns[ours].reshape(count, -1) for ours in ("fields", "heights") if ours in columns}
    return Rows(columns, list(reader.labels), reader.stamps, reader.utc)


class _Reader:
    def __init__(self, source: Source, layout: Layout) -> None:
        self._source, self._layout, self._header = source, layout, layout.header
        self._columns = dict(layout.columns)
        self._columns.pop("height", None)
        self.labels = {"": 0}
        self.stamps = Stamps() if "time" in self._columns and not self._mostly_numbers("time") else None
        self._leave_out_unreadable()
        self._keys = [name_key(title) for title in self._header.titles if title]
        needed = max(*self._columns.values(), *layout.heights, *map(max, layout.sensors), 0) + 1
        # A row that ends early may have been cut in its last cell; and between spaces, a lost cell moves the rest.
        usual = min(self._header.width, len(self._header.titles))
        self._fewest = max(needed, usual if self._header.delimiter == " " else min(needed + 1, usual))
        self._most = len(self._header.titles)
        self._geosoft = any(map(LINE_ROW.fullmatch, source.head))
        self._line = self._date = 0
        self.utc = False
        for line in source.head[: self._header.line]:
            self._opens(line)
        self._width = max(self._header.width, needed)
        self._flat: list[str] = []  # The cells of a piece, row after row.
        self._faults: dict[int, str] = {}

    def _mostly_numbers(self, ours: str) -> bool:
        cells = [cell for cell in self._layout.cells(self._columns[ours]) if cell.casefold() not in NOT_MEASURED]
        return sum(map(is_number, cells)) >= len(cells) / 2

    def _leave_out_unreadable(self) -> None:
        """A column that a survey can do without must not cost it its rows."""
        for ours in ("up", "separation", "quality"):
            if ours in self._columns and not self._mostly_numbers(ours):
                del self._columns[ours]
        if "date" in self._columns:
            cells = self._layout.cells(self._columns["date"])
            if len(Stamps().read(cells)[2]) > len(cells) / 2:
                self._source.warn(f"column '{self._layout.title('date')}' is left out; write dates as in 2026-05-01")
                del self._columns["date"]

    def read(self, first: int, lines: list[str]) -> Columns:
        start = max(self._header.line + 1, first)
        lines = lines[start - first :]
        if not lines:
            return {}
        good, openings = self._split(start, lines)
        self._faults = {}
        piece = self._convert()
        if self._geosoft:
            line_numbers, dates = np.array(openings).T
            if "line" not in self._layout.mapped:
                piece["line"] = line_numbers
            if "time" in piece:
                piece["date"] = np.where(piece.get("date", 0) != 0, piece.get("date", 0), dates)
        for row, cause in self._faults.items():
            good[row] = False
            self._no_reading(start + row, lines[row], cause)
        return {ours: values[good] for ours, values in piece.items()}

    def _split(self, start: int, lines: list[str]) -> tuple[Mask, list[tuple[int, int]]]:
        """Cut lines into cells. Returns which are rows of the right width, and each one's Geosoft line and date."""
        width, good, openings = self._width, np.ones(len(lines), bool), []
        for row in self._split_plain(lines):
            cells = None if self._geosoft and self._opens(lines[row]) else self._row(start + row, lines[row])
            good[row] = cells is not None
            self._flat[row * width : (row + 1) * width] = ((cells or []) + [""] * width)[:width]
            openings.append((self._line, self._date))
        return good, openings

    def _split_plain(self, lines: list[str]) -> Sequence[int]:
        """Cut the lines that need no care all at once, which is several times faster. Returns the others."""
        delimiter, width = self._header.delimiter, self._width
        if delimiter != " " and not self._geosoft:
            odd = [
                row
                for row, line in enumerate(lines)
                if line.count(delimiter) != width - 1 or '"' in line or line[0] in "#/%`,;|\t "
            ]
            plain = list(lines)
            for row in odd:
                plain[row] = delimiter * (width - 1)
            self._flat = delimiter.join(plain).split(delimiter)
            if not any(any(self._cells(index)) for index in range(self._most, width)):
                return odd
        self._flat = [""] * (width * len(lines))
        return range(len(lines))

    def _row(self, number: int, line: str) -> list[str] | None:
        cells, most = split_cells(line, self._header.delimiter), self._most
        if len(cells) < self._fewest or "".join(cells[most:]).strip():
            commas = self._header.delimiter == "," and len(cells) > most
            hint = "; decimal commas need semicolons between cells" * commas
            self._no_reading(number, line, f"the header has {most} cells, and this row {len(cells)}{hint}")
            return None
        return cells if line.strip(' \t,;|"') and not COMMENT.match(line) else None

    def _opens(self, line: str) -> bool:
        """Note a row that starts a Geosoft line, or dates it."""
        if found := LINE_ROW.fullmatch(line):
            name = found[2] if found[1].lower() == "line" else f"{found[1].title()} {found[2]}"
            self._line = self.labels.setdefault(name, len(self.labels))
        elif found := _DATE_COMMENT.match(line):
            self._date, self.utc = int(found[1]) * 10_000 + int(found[2]) * 100 + int(found[3]), bool(found[4])
        return found is not None

    def _no_reading(self, number: int, line: str, cause: str) -> None:
        text = line.strip(' \t,;|"')
        keys = [name_key(cell) for cell in split_cells(line, self._header.delimiter) if cell.strip()]
        # Files joined end to end repeat their title and header. Units, or a rule, may stand below a header.
        repeated = keys == self._keys or line in self._source.head[: self._header.line]
        below_header = number <= self._header.line + 2 and not re.search(r"\d", text)
        if text and not (COMMENT.match(text) or repeated or below_header):
            self._source.skip(number, cause)

    def _convert(self) -> Columns:
        layout, columns = self._layout, self._columns
        piece: Columns = {"fields": np.column_stack([self._field(sensor) for sensor in layout.sensors])}
        if "valid" in columns:
            cells = self._cells(columns["valid"])
            if false := {cell for cell in set(cells) if cell.strip().casefold() in _FALSE}:
                piece["fields"][[cell in false for cell in cells], : 1 if self._one_flag_each() else None] = np.nan
        for ours, theirs in zip("xy", layout.pair or (), strict=False):
            piece[ours] = self._numbers(columns[theirs])
        if layout.heights:
            piece["heights"] = np.column_stack([self._numbers(index) for index in layout.heights])
        piece |= {ours: self._numbers(columns[ours]) for ours in ("up", "quality") if ours in columns}
        if "up" in columns and "separation" in columns:
            piece["up"] += np.nan_to_num(self._numbers(columns["separation"]))
        piece |= {ours: self._labelled(columns[ours]) for ours in ("line", "sensor") if ours in columns}
        if self.stamps:
            piece["time"], piece["date"] = self._stamped(self.stamps, columns["time"])
        elif "time" in columns:
            piece["time"] = self._numbers(columns["time"])
        if "date" in columns:
            dates = self._stamped(Stamps(), columns["date"])[1]
            piece["date"] = np.where(dates != 0, dates, piece.get("date", 0))
        return piece

    def _one_flag_each(self) -> bool:
        return self._layout.names[self._columns["valid"]].key == "mag1valid"

    def _cells(self, index: int) -> list[str]:
        return self._flat[index :: self._width]

    def _field(self, columns: Sequence[int]) -> Floats:
        values = [self._numbers(index) for index in columns]
        return values[0] if len(values) == 1 else np.hypot(np.hypot(values[0], values[1]), values[2])

    def _numbers(self, index: int) -> Floats:
        values, faults = self._layout.notation.numbers(self._cells(index))
        self._note(index, faults)
        return values

    def _stamped(self, stamps: Stamps, index: int) -> tuple[Floats, NDArray[Any]]:
        seconds, dates, faults = stamps.read(self._cells(index))
        self._note(index, faults)
        return seconds, dates

    def _labelled(self, index: int) -> NDArray[Any]:
        cells = self._cells(index)
        texts = {cell: "" if cell.strip().casefold() in NOT_MEASURED else cell.strip() for cell in dict.fromkeys(cells)}
        codes = {cell: self.labels.setdefault(text, len(self.labels)) for cell, text in texts.items()}
        return np.array([codes[cell] for cell in cells])

    def _note(self, index: int, faults: dict[int, str]) -> None:
        for row, cause in faults.items():
            cell = self._flat[row * self._width + index].strip()[:40]
            self._faults.setdefault(row, f"{cell!r} in column '{self._header.titles[index]}' {cause}")
