"""One instrument's boards as a source of events, through every fault."""

import contextlib
import threading
import time
from collections.abc import Callable

from nidaqmx import errors

from rtdaq.arrays import Counts
from rtdaq.drivers.ni.boards import Board, check_wiring, find_boards
from rtdaq.drivers.ni.connection import Connection
from rtdaq.drivers.ni.failures import (
    FAILURES,
    NO_SUCH_TASK,
    TOO_BUSY,
    WATCHDOG_EXPIRED,
    Outage,
    code_of,
    explain,
    remedy,
)
from rtdaq.drivers.ni.outputs import Outputs
from rtdaq.drivers.ni.safe import make_safe, take_to_rest
from rtdaq.drivers.ni.stream import Stream
from rtdaq.drivers.ni.tasks import Tasks
from rtdaq.drivers.ni.timeline import Sighting, Timeline
from rtdaq.drivers.ni.trips import REMEDIES, SWITCHED_OFF, TAKEN, WAITING, CurrentGuard, Trip
from rtdaq.drivers.plan import MONITOR_CHANNEL, Acquisition
from rtdaq.errors import RtdaqError
from rtdaq.events import Armed, Condition, Event, Offset, Pulse, Transmitter
from rtdaq.timing.settings import PpsSettings

RETRY_S = 0.25
SIGHT_INTERVAL_S = 1.0
# The calls that follow a read can wait. Made at once, they take turns with the pipeline for the interpreter's lock
# while it is publishing that read's results.
_PIPELINE_FIRST_S = 0.004


class NiDevice:
    def __init__(self, acquisition: Acquisition, pps: PpsSettings, emit: Callable[[Event], None]) -> None:
        check_wiring(acquisition, pps)
        self._plan, self._pps, self._emit = acquisition, pps, emit
        self._timeline = Timeline(acquisition.device, emit)
        self._conditions: dict[str, Condition] = {}
        self._wanted = acquisition.drive is not None and acquisition.drive.settings.on_at_start
        self._off = WAITING  # Why it is not wanted, or last was not.
        self._switching = threading.Lock()
        self._remember: Callable[[Trip | None], None] = lambda _: None
        self._live: Outputs | None = None  # While they transmit.
        self._at_rest = acquisition.drive is None  # Whether the outputs are known to be safe.
        self._has_run = False
        self._has_driven = False  # A start that seems to fail may still have started the output.

    def resume(self, off: Trip | None, remember: Callable[[Trip | None], None]) -> None:
        """Before `run`. `off` is why an earlier run left the transmitter off, if it did.

        `remember` is told of each change before it is acted on or announced, and must not block.
        """
        self._remember = remember
        if off:
            self._wanted, self._off = False, off

    def set_transmitter(self, on: bool) -> None:
        """From any thread. On also resets a trip; it starts the boards again, since the drive must start with them."""
        if self._plan.drive:
            self._want(None if on else SWITCHED_OFF)

    def run(self, stop: threading.Event) -> None:
        """Until `stop` is set. Raises only what waiting cannot mend, or if the outputs may be left live."""
        self._warn_of_missing_guards()
        if not self._wanted and self._off.code in REMEDIES:
            self._report_trip(self._off)
        try:
            while not stop.is_set():
                try:
                    with Connection(self._plan.daq.server, self._plan.device) as connection:
                        self._arm_and_read(connection, stop)
                except FAILURES as error:
                    problem = explain(error, self._plan.daq.server)
                    if not self._has_run and not isinstance(problem, Outage):
                        raise problem from None
                    self._note_outage(problem)
                    stop.wait(RETRY_S)
        finally:
            now_s = time.monotonic()
            try:
                if self._has_driven and not self._at_rest:
                    make_safe(self._plan)
            except RtdaqError as error:
                self._report("outputs_unsafe", f"{error}. Switch the amplifier off by hand before touching a coil")
                raise
            finally:
                self._timeline.close_outage(Sighting(0, now_s, now_s))

    def _want(self, off: Trip | None) -> None:
        with self._switching:
            if off == SWITCHED_OFF and not self._wanted and self._off.code in REMEDIES:
                return  # Only switching on resets a trip.
            self._remember(off)
            self._off = off or self._off
            self._wanted = off is None

    def _arm_and_read(self, connection: Connection, stop: threading.Event) -> None:
        tasks = Tasks(connection, self._reclaim(connection), self._plan, self._pps)
        transmit = self._wanted
        tasks.commit(stop, transmit=transmit)
        centring = tasks.offsets.centring if tasks.offsets else None
        channels = centring.channels if centring else tasks.inputs.channels()
        if stop.is_set() or transmit != self._wanted:
            return
        guard = None
        monitor = next((channel for channel in channels if channel.name == MONITOR_CHANNEL), None)
        if self._plan.drive and monitor:
            guard = CurrentGuard(self._plan.drive, monitor, tasks.clock.rate_hz, tasks.drive_delay_s)
        stream = Stream(tasks.inputs, self._plan, self._timeline, centring)
        if transmit:
            self._live, self._at_rest, self._has_driven = tasks.outputs, False, True
        try:
            self._timeline.start(tasks.start(transmit=transmit), tasks.clock.rate_hz)
        except BaseException:
            self._abandon_outputs()
            raise
        try:
            self._has_run = True
            device, origin = self._plan.device, self._timeline.origin
            self._emit(Armed(time.monotonic_ns(), device, origin, tasks.clock.rate_hz, channels, tasks.drive_delay_s))
            if self._plan.drive:
                self._announce(0, transmit, "armed" if transmit else self._off.code)
            for code in REMEDIES if transmit else ():
                self._clear(code, "the transmitter is on again")
            self._read(tasks, stream, guard, stop)
            self._switch_off(stream, "stopped")
            stream.drain()
            if not stop.is_set():
                self._timeline.lose("transmitter_start")
        except BaseException as error:
            if isinstance(error, FAILURES):
                self._note_outage(problem := explain(error, self._plan.daq.server))
                self._trip_if_taken(stream, problem)
            if self._abandon_outputs():
                self._announce(stream.position, False, "fault")
            raise

    def _reclaim(self, connection: Connection) -> dict[str, Board]:
        """Make safe whatever boards there are, before waiting for the rest."""
        failure = None
        if self._plan.drive and not self._at_rest:
            try:
                take_to_rest(connection, self._plan.drive.settings, self._plan.daq.rate_hz)
                self._at_rest = True
            except errors.DaqError as error:
                failure = error
        boards = find_boards(connection, self._plan, self._pps)  # Its errors say more.
        if failure:
            raise failure
        return boards

    def _read(self, tasks: Tasks, stream: Stream, guard: CurrentGuard | None, stop: threading.Event) -> None:
        """Until stopped, or until the transmitter is to start."""
        sight_s = 0.0
        while not stop.is_set() and (self._live or not self._wanted):
            counts = stream.read()
            if counts is None:
                self._report("overflow", f"samples were overwritten before they could be read; {TOO_BUSY}")
            else:
                self._clear("overflow", "samples flow again")
                self._clear("boards", "samples flow again")
            if self._live and not self._wanted:
                self._switch_off(stream, self._off.code)
            elif self._live and counts is not None:
                self._tend_transmitter(self._live, stream, guard, counts)
            if tasks.offsets and (step := tasks.offsets.tend(stream.position)):
                first, levels_v = self._timeline.origin + step.first, tasks.offsets.centring.changes_v()
                self._emit(Offset(time.monotonic_ns(), self._plan.device, first, step.end - step.first, levels_v))
            if tasks.counter:
                for sample in tasks.counter.read(stream.position):
                    index, resolution = self._timeline.origin + sample, tasks.counter.resolution_samples
                    self._emit(Pulse(time.monotonic_ns(), self._plan.device, index, resolution))
            if time.monotonic() >= sight_s:
                stream.sight()
                for pattern in tasks.patterns:
                    pattern.check()
                sight_s = time.monotonic() + SIGHT_INTERVAL_S

    def _tend_transmitter(self, outputs: Outputs, stream: Stream, guard: CurrentGuard | None, counts: Counts) -> None:
        trip = None
        if guard and counts.size:
            monitor = counts[list(self._plan.inputs).index(MONITOR_CHANNEL)]
            trip = guard.check(stream.position - monitor.size, monitor)
        if trip is None:
            time.sleep(_PIPELINE_FIRST_S)
        if trip is None or trip.code != "over_current":
            # An expired watchdog or a failed output also takes the current away, and those can be mended.
            try:
                outputs.feed()
                if outputs.were_taken():
                    trip = TAKEN
            except errors.DaqError as error:
                if code_of(error) in WATCHDOG_EXPIRED:
                    self._switch_off(stream, "watchdog")
                    stream.drain()
                    raise Outage("watchdog", "samples were not read in time, and the watchdog expired") from None
                if code_of(error) != NO_SUCH_TASK:
                    raise
                trip = TAKEN
        if trip:
            self._trip(stream, trip)

    def _trip(self, stream: Stream, trip: Trip) -> None:
        self._want(trip)
        try:
            self._switch_off(stream, trip.code, at_once=True)
        finally:
            self._report_trip(trip)

    def _report_trip(self, trip: Trip) -> None:
        text = f"{trip.text}; the transmitter stays off until it is switched on. First {REMEDIES[trip.code]}"
        self._report(trip.code, text)

    def _trip_if_taken(self, stream: Stream, problem: RtdaqError) -> None:
        """Recovering from a fault, such as a freeze, must not undo an `rtdaq safe` that came meanwhile."""
        server_is_lost = isinstance(problem, Outage) and problem.cause in ("server_stall", "server_dead")
        with contextlib.suppress(errors.Error):
            if self._live and not server_is_lost and self._live.were_taken():
                self._trip(stream, TAKEN)

    def _switch_off(self, stream: Stream, reason: str, *, at_once: bool = False) -> None:
        outputs, self._live = self._live, None
        if outputs is None:
            return
        self._announce(stream.position, False, reason)
        try:
            outputs.shut_down(at_once=at_once)
        except errors.DaqError as error:
            if code_of(error) != NO_SUCH_TASK:
                raise
        else:
            self._at_rest = True

    def _abandon_outputs(self) -> bool:
        """After a failure, which is what gets reported. What fails here is tried again on the next connection."""
        outputs, self._live = self._live, None
        if outputs:
            with contextlib.suppress(errors.Error):
                outputs.shut_down()
                self._at_rest = True
        return outputs is not None

    def _announce(self, position: int, on: bool, reason: str) -> None:
        self._emit(Transmitter(time.monotonic_ns(), self._plan.device, self._timeline.origin + position, on, reason))

    def _note_outage(self, problem: RtdaqError) -> None:
        self._timeline.lose(problem.cause if isinstance(problem, Outage) else "board_error")
        self._report("boards", f"waiting for the boards: {problem}; {remedy(problem)}")

    def _warn_of_missing_guards(self) -> None:
        if self._plan.drive and not self._plan.drive.settings.enable_line:
            text = "no enable_line: a hung daemon would leave the transmitter on; wire one, and name it in the config"
            self._report("no_watchdog", text, "warning")
        if self._plan.drive and MONITOR_CHANNEL not in self._plan.inputs:
            text = "no `current` input: over-current and an open coil cannot trip; wire one, and name it in the config"
            self._report("no_monitor", text, "warning")

    def _report(self, code: str, text: str, level: str = "alarm") -> None:
        if code not in self._conditions or self._conditions[code].text != text:
            self._conditions[code] = Condition(time.monotonic_ns(), self._plan.device, code, True, text, level)
            self._emit(self._conditions[code])

    def _clear(self, code: str, text: str) -> None:
        if condition := self._conditions.pop(code, None):
            self._emit(Condition(time.monotonic_ns(), self._plan.device, code, False, text, condition.level))
