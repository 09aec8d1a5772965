"""The one place where the bytes of a user's file become text."""

import codecs
import io
from collections.abc import Callable, Iterator
from pathlib import Path

from rtdaq.errors import InputError

UNREADABLE = "\ufffd"
NOT_UNICODE = "the text is not UTF-8; save the file as UTF-8"

_LINE_LIMIT_BYTES = 2**16
_PIECE_CHARACTERS = 2**19
_OR_WINDOWS = "rtdaq.windows-1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, limit_bytes: int, *, mark_unreadable: bool = False) -> str:
    """The file's text with plain line ends, whichever way an editor or a spreadsheet saved it.

    What is not Unicode is Windows-1252, except in a TOML file, whose standard forbids that. With `mark_unreadable` such
    letters become UNREADABLE, for a reader that can do without them in a comment, and refuses them in a value.
    """
    try:
        with path.open("rb") as file:
            data = file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit_bytes:
        raise InputError(f"{path} is larger than the limit of {limit_bytes / 2**20:g} MiB for this kind of file")
    errors = "strict" if path.suffix.casefold() == ".toml" else _OR_WINDOWS
    try:
        text = data.decode(_encoding(data), "replace" if mark_unreadable else errors)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: {NOT_UNICODE}") from None
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def text_pieces(path: Path, progress: Callable[[float], None] = lambda share: None) -> Iterator[list[str]]:
    """The lines of a file too large to hold, some thousands at a time, decoded as by `read_text`."""
    try:
        with path.open("rb") as file:
            size = max(path.stat().st_size, 1)
            text = io.TextIOWrapper(file, _encoding(file.peek(400)), _OR_WINDOWS)
            while piece := text.read(_PIECE_CHARACTERS) + text.readline(_LINE_LIMIT_BYTES):
                yield piece.replace("\ufeff", "").rstrip("\x1a\0").removesuffix("\n").split("\n")
                progress(min(file.tell() / size, 1.0))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def log_lines(path: Path) -> Iterator[bytes]:
    """A device's log, which may hold binary data too. Lines keep their ends, and a long one comes in pieces."""
    try:
        with path.open("rb") as file:
            # A Windows shell saves what it captures as UTF-16.
            wide = file.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            text = io.TextIOWrapper(file, "utf-16" if wide else "latin-1", errors="replace", newline="")
            while line := text.readline(_LINE_LIMIT_BYTES):
                yield line.encode("latin-1", "replace").removeprefix(codecs.BOM_UTF8)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows itself: every other byte of mostly Latin text is zero.
    head = data[:400]
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) / 4:
            return encoding
    return "utf-8"


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    letters = error.object[error.start : error.end].decode("cp1252", "replace")
    return letters if error.encoding == "utf-8" else UNREADABLE, error.end


codecs.register_error(_OR_WINDOWS, _as_windows)
