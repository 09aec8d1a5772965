"""What one instrument's run leaves for the next, kept so that a kill at any moment, or a bad disk, does not lose it."""

import hashlib
import os
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from typing import Literal

import msgspec

from rtdaq.drivers.ni.trips import Trip

_LIMIT_BYTES = 2**16
_CLOSE_S = 2.0
_MEMORY = Path("/dev/shm")


class State(msgspec.Struct, frozen=True, kw_only=True):
    """Format 1. docs/operating.md describes it."""

    version: Literal[1]
    boot: str
    off: Trip | None = None  # Why the transmitter must stay off.
    acquiring: bool = False  # Samples had begun to flow.
    on_line: bool = False  # The cart was being driven over the ground, and taking readings.
    stopped_s: float | None = None  # The monotonic time of an orderly stop that somebody asked for.


class DamagedStateError(Exception):
    """Its text is the file's path."""


def memory_folder() -> Path:
    """A folder that lasts as long as the boot, and that does not depend on the recordings' disk."""
    return (_MEMORY if _MEMORY.is_dir() else Path(tempfile.gettempdir())) / f"rtdaq-{os.getuid()}"


class StateFile:
    """A state goes to a file in memory at once, which cannot stall its caller. A thread then moves it to the disk.

    So the file in memory exists only while the recording folder is behind, as when it is full, read-only or absent.
    """

    def __init__(self, directory: Path, instrument: str, memory: Path) -> None:
        self.path = directory / f".state-{instrument}.json"
        self._pending = memory / hashlib.sha256(os.fsencode(os.path.realpath(self.path))).hexdigest()[:32]
        self._changed = threading.Condition()
        self._wanted: State | None = None
        self._number = self._tried = 0  # Of the latest change, and of the latest that the disk has answered.
        self._in_memory = self._closed = False
        self.failure: str | None = None  # Why the latest state is in neither place.
        threading.Thread(target=self._move, name="state", daemon=True).start()

    def read(self) -> State | None:
        for path in (self._pending, self.path) if self._memory_is_ours() else (self.path,):
            if os.path.lexists(path):
                try:
                    with path.open("rb") as file:
                        return msgspec.json.decode(file.read(_LIMIT_BYTES), type=State)
                except (OSError, ValueError, RecursionError, msgspec.MsgspecError):
                    raise DamagedStateError(path) from None
        return None

    def write(self, state: State) -> None:
        """From any thread. It neither waits for the disk nor raises."""
        with self._changed:
            self._wanted, self._number, self._in_memory = state, self._number + 1, False
            with suppress(OSError):
                self._pending.parent.mkdir(mode=0o700, exist_ok=True)
                if self._memory_is_ours():
                    _replace(self._pending, state, sync=False)
                    self._in_memory = True
            self._changed.notify_all()

    def close(self) -> None:
        """It gives the disk a moment to catch up."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._tried == self._number, _CLOSE_S)

    def _memory_is_ours(self) -> bool:
        """Any user can make a folder of that name."""
        try:
            return self._pending.parent.lstat().st_uid == os.getuid()
        except OSError:
            return False

    def _move(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._closed or self._tried != self._number)
                if self._wanted is None or self._tried == self._number:
                    return
                state, number = self._wanted, self._number
            # An orderly stop leaves only runs in the folder. That it came in mid-line matters in this boot alone.
            done = state.stopped_s is not None and state.off is None
            failure = None
            try:
                if done:
                    self.path.unlink(missing_ok=True)
                else:
                    _replace(self.path, state, sync=True)
            except OSError as error:
                failure = error.strerror
            with self._changed:
                if number == self._number:
                    self.failure = None if self._in_memory else failure
                    if not failure and not (done and state.on_line and self._in_memory):
                        with suppress(OSError):
                            self._pending.unlink()
                self._tried = number
                self._changed.notify_all()


def _replace(path: Path, state: State, *, sync: bool) -> None:
    draft = path.with_name(path.name + ".new")
    try:
        with draft.open("wb") as file:
            file.write(msgspec.json.encode(state))
            if sync:  # Or a power cut could leave the name on an empty file.
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
