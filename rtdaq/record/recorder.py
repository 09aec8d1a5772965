"""The daemon's recorder. Whatever the disk does, those who hand it data never wait."""

import threading
import time
from collections.abc import Callable
from typing import Any

from rtdaq.errors import RtdaqError
from rtdaq.events import Condition, Event
from rtdaq.messages import Message
from rtdaq.record.backlog import Backlog, Switch
from rtdaq.record.format import Header, pack_result
from rtdaq.record.keeper import FULL, Keeper
from rtdaq.record.settings import RecordSettings

FLUSH_S = 0.125
STALL_S = 2.0
CLOSE_S = 15.0  # Less than the service's TimeoutStopSec, so that the journal gets the reason.
REMIND_S = 60.0

_KEPT_WHILE_STOPPED = ("command", "test")
_MAKE_ROOM = "move earlier runs off it"
_CHECK_DISK = "Stop, check the disk and its cable, and then drive that stretch again"
_CLEARED = {
    "disk_full": "the disk is no longer holding up the recording",
    "disk_error": "the disk is no longer holding up the recording",
    "disk_slow": "the disk is keeping up again",
    "disk_filling": "the warning of a filling disk has ended",
}


class Recorder:
    """`report` is called from a thread that never touches the disk, so a disk that hangs still raises an alarm."""

    def __init__(self, settings: RecordSettings, header: Header, report: Callable[[Condition], None]) -> None:
        self._keeper = Keeper(settings, header)
        self._backlog = Backlog()
        self._report = report
        self._warning_s = settings.warning_s
        self._enabled = settings.enabled
        self._closing = threading.Event()
        self._crash: str | None = None
        self._busy_since_s: float | None = None
        self._reported: dict[str, tuple[str, float]] = {}  # The level of each active condition, and when it was told.
        self._writing = threading.Thread(target=self._write, name="recorder", daemon=True)
        self._watching = threading.Thread(target=self._watch, name="recorder-watch", daemon=True)
        self._writing.start()
        self._watching.start()

    def event(self, event: Event) -> None:
        """A block's counts must not be changed afterwards."""
        self._backlog.put(event)

    def message(self, message: Message) -> None:
        if not self._enabled and message.get("kind") not in _KEPT_WHILE_STOPPED:
            return
        try:
            self._backlog.put(pack_result(message))
        except (TypeError, ValueError, OverflowError) as error:
            self._keeper.refusal = f"a message on {message['topic']} was not recorded: {error}"

    def set_enabled(self, enabled: bool) -> None:
        if enabled != self._enabled:
            self._enabled = enabled
            self._backlog.put(Switch(enabled))

    def status(self) -> dict[str, Any]:
        keeper = self._keeper
        return {
            "state": self._state(),
            "folder": None if keeper.folder is None else str(keeper.folder),
            "bytes": keeper.size_bytes,
            "free_bytes": keeper.free_bytes,
            "time_left_s": keeper.time_left_s,
            "lost_samples": keeper.lost_samples,
            "queued_bytes": self._backlog.size_bytes,
        }

    def close(self) -> None:
        """Write what is queued and finish the run. Raises if the disk still hangs after `CLOSE_S`."""
        self._closing.set()
        self._watching.join()
        if self._writing.is_alive():
            unwritten = f"about {self._backlog.size_bytes / 1e6:.0f} MB at the end of the run is not recorded"
            raise RtdaqError(f"the disk of {self._keeper.directory} has stalled: {unwritten}")

    def _state(self) -> str:
        trouble = self._keeper.trouble
        if self._crash:
            return "failed"
        if not self._enabled:
            return "off"
        if trouble:
            return "full" if trouble[0] == FULL else "failed"
        if not self._writing.is_alive():
            return "off"
        return "stalled" if self._stalled() else "recording"

    def _stalled(self) -> bool:
        since_s = self._busy_since_s
        return self._backlog.dropping or (since_s is not None and time.monotonic() - since_s > STALL_S)

    def _write(self) -> None:
        try:
            try:
                worked_s = time.monotonic()
                while not self._closing.wait(max(worked_s + FLUSH_S - time.monotonic(), 0)):
                    worked_s = self._busy_since_s = time.monotonic()
                    self._keeper.work(self._backlog.take(), worked_s)
                    self._busy_since_s = None  # Time spent asleep, as in a frozen process, is not the disk's.
                self._busy_since_s = time.monotonic()
                for _ in range(2):  # The second round declares what the first had no room for.
                    self._keeper.work(self._backlog.take(), time.monotonic())
            finally:
                self._keeper.close()
        except Exception as error:
            self._crash = f"the recorder failed: {error!r}"
        self._busy_since_s = None

    def _watch(self) -> None:
        while not self._closing.wait(2 * FLUSH_S):
            self._tell()
        self._writing.join(CLOSE_S)
        self._tell()

    def _tell(self) -> None:
        now_s = time.monotonic()
        active = self._conditions()
        for code in self._reported.keys() - active.keys():
            level, _ = self._reported.pop(code)
            self._report(Condition(time.monotonic_ns(), "recorder", code, False, _CLEARED[code], level))
        for code, (level, text) in active.items():
            told_level, told_s = self._reported.get(code, ("", now_s))
            if level != told_level or (code == "disk_filling" and now_s - told_s >= REMIND_S):
                self._reported[code] = (level, now_s)
                self._report(Condition(time.monotonic_ns(), "recorder", code, True, text, level))

    def _conditions(self) -> dict[str, tuple[str, str]]:
        keeper = self._keeper
        trouble, left_s = keeper.trouble, keeper.time_left_s
        active = {}
        if self._crash:
            active["disk_error"] = ("alarm", f"{self._crash}; nothing is recorded: stop, and restart rtdaq")
        elif trouble and self._enabled and trouble[0] == FULL:
            active["disk_full"] = ("alarm", f"{trouble[1]}; nothing is recorded until there is room: {_MAKE_ROOM}")
        elif trouble and self._enabled:
            active["disk_error"] = (
                "alarm",
                f"{trouble[1]}; nothing is recorded, and rtdaq keeps trying. {_CHECK_DISK}",
            )
        if self._backlog.dropping:
            active["disk_slow"] = (
                "alarm",
                f"the disk is too slow or has stalled, and samples are not being recorded. {_CHECK_DISK}",
            )
        elif self._stalled():
            active["disk_slow"] = (
                "warning",
                "the disk has stalled; samples are waiting in memory. Stop until it catches up",
            )
        limit_s = self._warning_s * (1.2 if "disk_filling" in self._reported else 1)
        if left_s is not None and left_s < limit_s and not trouble:
            left = f"{left_s / 60:.0f} minutes" if left_s >= 120 else f"{left_s:.0f} seconds"
            active["disk_filling"] = (
                "warning",
                f"the disk of {keeper.directory} will be full in about {left}: {_MAKE_ROOM}",
            )
        if keeper.refusal:
            active["unrecordable"] = (
                "warning",
                f"{keeper.refusal}. Run `rtdaq verify` on this run before leaving the site",
            )
        return active
