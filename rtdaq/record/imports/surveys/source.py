"""A survey file while it is read: its lines, its limits, and the count of its damaged lines."""

from collections.abc import Callable, Iterator
from pathlib import Path

from rtdaq.errors import InputError
from rtdaq.files.text import text_pieces

LIMIT_BYTES = 2 * 2**30
LIMIT_LINES = 20_000_000

_LINES_SHOWN = 5
_HOPELESS_LINES = 50_000


class Source:
    def __init__(
        self, path: Path, warn: Callable[[str], None], progress: Callable[[float], None] = lambda share: None
    ) -> None:
        self.path, self._warn, self._progress = path, warn, progress
        self.skipped = 0
        self._faults: list[tuple[int, str]] = []
        self.head = next(text_pieces(path), [])  # The first few thousand lines.
        if not any(line.strip() for line in self.head):
            raise self.error("the file is empty")
        if path.stat().st_size > LIMIT_BYTES:
            raise self.error(f"it is larger than the limit of {LIMIT_BYTES / 2**30:g} GiB; split it by flight or day")

    def pieces(self, limit_lines: int = LIMIT_LINES) -> Iterator[tuple[int, list[str]]]:
        """Lines, each lot with the number of its first."""
        first = 1
        for lines in text_pieces(self.path, self._progress):
            if first + len(lines) - 1 > limit_lines:
                raise self.error(f"it has more than the limit of {limit_lines:,} lines; split it by flight or day")
            yield first, lines
            first += len(lines)
            if self.skipped > max(_HOPELESS_LINES, 0.9 * first):
                self.conclude(first - 1 - self.skipped)

    def skip(self, line: int, cause: str) -> None:
        self.skipped += 1
        self._faults = sorted([*self._faults, (line, cause)])[:_LINES_SHOWN]

    def conclude(self, good: int) -> None:
        """Report the damage, once `good` lines have been read besides."""
        if not self.skipped:
            if not good:
                raise self.error("it has no readings")
            return
        first = "line {}: {}".format(*self._faults[0])
        if self.skipped > good:
            raise self.error(
                f"{self.skipped:,} of {self.skipped + good:,} lines are damaged ({first}); mend or export it again"
            )
        numbers = ", ".join(str(line) for line, _ in self._faults) + ", …" * (self.skipped > _LINES_SHOWN)
        others = f"s were skipped: lines {numbers}" if self.skipped > 1 else " was skipped"
        self.warn(f"{self.skipped:,} damaged line{others} ({first})")

    def warn(self, text: str) -> None:
        self._warn(f"{self.path}: {text}")

    def error(self, text: str) -> InputError:
        return InputError(f"{self.path}: {text}")
