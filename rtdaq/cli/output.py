"""What commands share in writing to the terminal."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any

import msgspec
import typer

JsonFlag = Annotated[bool, typer.Option("--json", help="Print only JSON, one object a line.")]

_ENCODER = msgspec.json.Encoder(enc_hook=lambda array: array.tolist())


def print_json(record: Mapping[str, Any], *, flush: bool = False) -> None:
    """One line. NumPy arrays become lists, and NaN becomes null."""
    try:
        line = _ENCODER.encode(record)
    except UnicodeEncodeError:
        line = _ENCODER.encode(_escaped(record))
    sys.stdout.buffer.write(line + b"\n")
    if flush:
        sys.stdout.buffer.flush()


def _escaped(value: Any) -> Any:
    """A file's name may hold bytes that are not UTF-8, and JSON may not."""
    if isinstance(value, Mapping):
        return {key: _escaped(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_escaped(item) for item in value]
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value


def printable(text: str) -> str:
    """Text from a user or a device, with no control characters for the terminal to act on."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def warn(text: str) -> None:
    print(f"rtdaq: {printable(text)}", file=sys.stderr)


@contextmanager
def progress_bar(as_json: bool = False) -> Iterator[Callable[[str, float], None]]:
    """Takes what is being done, and the share of it that is done. It shows only on a terminal."""
    from rich import progress
    from rich.console import Console

    columns = (
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(
        *columns,
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty() and not as_json,
        disable=not sys.stderr.isatty(),
    ) as bar:
        task = bar.add_task("", total=1.0)
        yield lambda doing, share: bar.update(task, description=printable(doing), completed=min(share, 0.999))
