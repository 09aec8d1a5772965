"""Where runs and segments are, what they are called, and who may write there."""

import fcntl
import os
import re
from pathlib import Path

from rtdaq.errors import InputError

_RUN = re.compile(r"run-([0-9]{4,18})(?![0-9])")  # Users add to a name, and its number stays taken.
_SEGMENT = re.compile(r"segment-([0-9]{6,18})\.mcap")


def segment_name(number: int) -> str:
    return f"segment-{number:06d}.mcap"


def segments_in(folder: Path) -> dict[int, Path]:
    """By rising number."""
    matches = (_SEGMENT.fullmatch(path.name) for path in folder.iterdir())
    return dict(sorted((int(match[1]), folder / match[0]) for match in matches if match))


def make_run_folder(directory: Path) -> Path:
    directory.mkdir(parents=True, exist_ok=True)
    matches = (_RUN.match(path.name) for path in directory.iterdir())
    number = max((int(match[1]) for match in matches if match), default=0)
    while True:
        number += 1
        folder = directory / f"run-{number:04d}"
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        return folder


def find_runs(path: Path) -> list[Path]:
    """`path` if it is a run's folder, or else the runs in it."""
    try:
        if segments_in(path):
            return [path]
        folders = (child for child in path.iterdir() if child.is_dir() and os.access(child, os.R_OK | os.X_OK))
        runs = sorted(folder for folder in folders if segments_in(folder))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if not runs:
        raise InputError(f"{path} holds no recording: there is no segment-NNNNNN.mcap in it or in a folder in it")
    return runs


def find_run(path: Path) -> Path:
    """`path` if it is a run's folder, or else the one run in it."""
    runs = find_runs(path)
    if len(runs) > 1:
        names = [run.name for run in runs]
        shown = names if len(names) <= 20 else [*names[:5], "...", *names[-15:]]
        raise InputError(f"{path} holds {len(runs)} runs; name one of them: {', '.join(shown)}")
    return runs[0]


def lock(folder: Path, refusal: str) -> int:
    """A descriptor that keeps other writers out of the folder until it is closed, or its process dies."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(refusal) from None
    except OSError:
        pass  # Some network file systems have no locks. Exclusive creation still keeps files from being overwritten.
    return descriptor


def sync_folder(folder: Path) -> None:
    """Make the names in a folder survive a power cut."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
