"""How a user's file writes its numbers: with a decimal point or comma, and with or without thousands grouped."""

import contextlib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtdaq.arrays import Floats

NOT_MEASURED = frozenset({"", "*", "na", "n/a", "#n/a", "nan", "null"})

_MARK_NAMES = {".": "point", ",": "comma"}
# The minus sign and the spaces between thousands, as typeset.
_TYPESET = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_PLAIN = {mark: re.compile(rf"[+-]?(\d+(\{mark}\d*)?|\{mark}\d+)([eE][+-]?\d+)?", re.ASCII) for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '])\d{{3}}(\1\d{{3}})*(\{mark}\d*)?", re.ASCII)
    for mark, other in (".,", ",.")
}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_ONLY_PLAIN = {mark: re.compile(rf"[0-9{mark}eE+\- \n]*") for mark in ".,"}


def is_number(cell: str) -> bool:
    """In any notation."""
    return bool(_marks(cell.strip().translate(_TYPESET)))


def _marks(cell: str) -> list[str]:
    return [mark for mark in ".," if _PLAIN[mark].fullmatch(cell) or _GROUPED[mark].fullmatch(cell)]


@dataclass(frozen=True)
class Notation:
    mark: str = "."
    groups_thousands: bool = False

    @classmethod
    def of(cls, cells: Sequence[str], delimiter: str) -> "Notation":
        """What the first number that can be read in only one way shows; else what goes with the delimiter."""
        marked = [cell.translate(_TYPESET) for cell in cells if "." in cell or "," in cell]
        mark = next((marks[0] for marks in map(_marks, marked) if len(marks) == 1), "," if delimiter == ";" else ".")
        return cls(mark, any(_GROUPED[mark].fullmatch(cell) and not _EITHER.fullmatch(cell) for cell in marked))

    def number(self, cell: str) -> float:
        """Finite, or NaN if it was not measured. A ValueError's text ends a sentence about the cell."""
        if cell.casefold() in NOT_MEASURED:
            return math.nan
        value = float((cell if _PLAIN[self.mark].fullmatch(cell) else self._plain(cell)).replace(",", "."))
        if math.isinf(value):
            raise ValueError("is too large a number")
        return value

    def numbers(self, cells: Sequence[str]) -> tuple[Floats, dict[int, str]]:
        """A column, and what is wrong with each cell that is no number. Those are NaN."""
        text = "\n".join(cells)
        if _ONLY_PLAIN[self.mark].fullmatch(text):
            plain = text.replace(",", ".").split("\n") if "," in text else cells
            with contextlib.suppress(ValueError):
                given = np.fromiter(map(float, filter(None, plain)), float)
                values = np.full(len(cells), np.nan)
                values[slice(None) if len(given) == len(cells) else np.fromiter(map(bool, plain), bool)] = given
                if not np.isinf(values).any():
                    return values, {}
        values, faults = np.full(len(cells), np.nan), {}
        for row, cell in enumerate(cells):
            try:
                values[row] = self.number(cell.strip())
            except ValueError as cause:
                faults[row] = str(cause)
        return values, faults

    def _plain(self, cell: str) -> str:
        cell = cell.translate(_TYPESET)
        if _EITHER.fullmatch(cell) and self.mark not in cell and not self.groups_thousands:
            raise ValueError(
                "may have a decimal mark or a thousands separator; save it with one decimal mark throughout"
            )
        if self.mark not in _marks(cell):
            if any(plain.fullmatch(cell) for plain in _PLAIN.values()):
                raise ValueError(f"is unlike the file's other numbers, with a decimal {_MARK_NAMES[self.mark]}")
            raise ValueError("is not a number")
        return re.sub(rf"[^\d{self.mark}eE+-]", "", cell)
