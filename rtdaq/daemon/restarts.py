"""From one run to the next: a transmitter that was off stays off, and a restart in mid-survey is an alarm."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from msgspec import structs

from rtdaq.claims import claim
from rtdaq.daemon.state_file import DamagedStateError, State, StateFile
from rtdaq.drivers.ni.trips import WAITING, Trip
from rtdaq.errors import RtdaqError
from rtdaq.events import Condition
from rtdaq.messages import Message

SOURCE = "daemon"
ALARM_S = 15.0  # Of samples. As after a gap, GO then returns, and the alarm stays listed until it is acknowledged.
RESTART_S = 60.0  # A start that comes later than this after an orderly stop begins a new survey.
_MOVING_M_S = 0.2
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_REDO = "The dig list starts afresh. Take any background again on clear ground, and repeat the last stretch"
_KEPT_OFF = ". The transmitter is kept off: switch it on first, when its coils are safe"


def boot_id() -> str:
    """Where the system has none, every start counts as in the same boot, which errs towards a dead coil."""
    with suppress(OSError):
        return _BOOT_ID.read_text().strip()
    return ""


class Restarts:
    """Reads what the last run left, and keeps it up to date for the next. Any thread may call it."""

    def __init__(
        self, directory: Path, transmits: Mapping[str, bool], emit: Callable[[Condition], None], boot: str, memory: Path
    ) -> None:
        """`transmits` says of each instrument whether it has a transmitter."""
        self._emit, self._boot = emit, boot
        self._lock = threading.Lock()
        self._claims = ExitStack()
        self._files: dict[str, StateFile] = {}
        self._states: dict[str, State] = {}
        self._news = ""  # Of the restart, until its alarm has ended.
        self._shared = ""
        self._sounding: dict[str, str] = {}
        self._flowing_s: float | None = None
        for name in transmits:
            try:
                self._claims.enter_context(claim(f"the state of {name} in {os.path.realpath(directory)}"))
            except RtdaqError:
                self._shared = f"another rtdaq runs {name} with the folder {directory}"
                continue
            self._files[name] = StateFile(directory, name, memory)
            self._states[name] = self._inherit(self._files[name], transmits[name])

    def off(self, instrument: str) -> Trip | None:
        """Why this instrument's transmitter must not start."""
        return self._states[instrument].off if instrument in self._states else None

    def keep_off(self, instrument: str, off: Trip | None) -> None:
        """Once this returns, a kill no longer loses it."""
        self._change([instrument], off=off)

    def see_samples(self) -> None:
        if self._flowing_s is None:
            self._flowing_s = time.monotonic()
            self._change(self._states, acquiring=True, on_line=False)

    def see_health(self, health: Message) -> None:
        """The turn between two lines counts as on the line. Standing still, or a transmitter that is off, ends it."""
        speed_m_s = health.get("gps", {}).get("speed_m_s")
        if self._flowing_s is None or speed_m_s is None:
            return
        if speed_m_s < _MOVING_M_S:
            self._change(self._states, on_line=False)
        elif health.get("line"):
            self._change([name for name, state in self._states.items() if not state.off], on_line=True)

    def tick(self, now_s: float) -> None:
        with self._lock:
            if self._flowing_s is not None and now_s - self._flowing_s > ALARM_S and "restart" in self._sounding:
                self._news = ""
            kept_off = self._news and any(state.off for state in self._states.values())
            self._sound("restart", self._news + _KEPT_OFF * bool(kept_off), "The restart is over", "alarm")
            failures = (
                f"{file.path} cannot be written: {file.failure}" for file in self._files.values() if file.failure
            )
            why = self._shared or next(failures, "")
            text = (
                f"A restart would raise no alarm, and forget that a transmitter is off ({why}). Choose another "
                "record.directory; until then, switch the amplifier off before touching a coil"
            )
            self._sound("state_not_kept", text if why else "", "The state is kept for a restart again", "warning")

    def acknowledge(self) -> None:
        with self._lock:
            if "restart" in self._sounding:
                self._news = ""
                self._sound("restart", "", "The restart was acknowledged", "alarm")

    def stop(self, *, stays_off: bool, finished: bool) -> None:
        """An orderly stop that somebody asked for. A run that has `finished` its duration broke off no line."""
        changes: dict[str, Any] = ({} if stays_off else {"off": None}) | ({"on_line": False} if finished else {})
        self._change(self._states, stopped_s=time.monotonic(), **changes)

    def close(self) -> None:
        for file in self._files.values():
            file.close()
        self._claims.close()

    def _inherit(self, file: StateFile, transmits: bool) -> State:
        fresh = State(version=1, boot=self._boot)
        try:
            last = file.read() or fresh
        except DamagedStateError as path:
            self._news = f"rtdaq may have been restarted in mid-survey: {path} is damaged, or too new to read. {_REDO}"
            return structs.replace(fresh, off=WAITING if transmits else None)
        if last.boot != self._boot:
            # Switching the battery off is how a day ends, so that alone is no news.
            if last.on_line and last.stopped_s is None:
                self._news = f"The computer went down in the middle of a line: check its power supply. {_REDO}"
            return fresh
        if last.stopped_s is None:
            if last.acquiring:
                self._news = f"rtdaq was restarted in mid-survey, after a fault or a kill. {_REDO}"
            return last
        if last.on_line and time.monotonic() - last.stopped_s < RESTART_S:
            self._news = f"rtdaq was stopped and restarted in the middle of a line. {_REDO}"
        return structs.replace(fresh, off=last.off)

    def _change(self, instruments: Iterable[str], **changes: Any) -> None:
        if changes.get("off"):
            changes["on_line"] = False
        with self._lock:
            for name in self._states.keys() & instruments:
                state = structs.replace(self._states[name], **changes)
                if state != self._states[name]:
                    self._states[name] = state
                    self._files[name].write(state)

    def _sound(self, code: str, text: str, over: str, level: str) -> None:
        if text != self._sounding.get(code, ""):
            self._sounding.pop(code, None)
            if text:
                self._sounding[code] = text
            self._emit(Condition(time.monotonic_ns(), SOURCE, code, bool(text), text or over, level))
