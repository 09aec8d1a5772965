"""One run: drivers on their own threads, and the pipeline and publisher on the caller's."""

import threading
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import zmq

from rtdaq.commands import acknowledgement, check_command
from rtdaq.config import Config
from rtdaq.daemon.boards import claim_boards
from rtdaq.daemon.inbox import Inbox
from rtdaq.daemon.restarts import SOURCE, Restarts, boot_id
from rtdaq.daemon.service import Service
from rtdaq.daemon.state_file import memory_folder
from rtdaq.daemon.workers import Workers
from rtdaq.drivers.beacon import BeaconFeed
from rtdaq.drivers.clock_sync import clock_status
from rtdaq.drivers.host_clock import HostClock
from rtdaq.drivers.ni.device import NiDevice
from rtdaq.drivers.ni.installed import require_local_driver
from rtdaq.drivers.plan import Acquisition
from rtdaq.drivers.serial_port import SerialPort
from rtdaq.errors import InputError, RtdaqError
from rtdaq.events import Armed, Block, Command, Condition, Tick
from rtdaq.messages import Message
from rtdaq.offline import new_header
from rtdaq.pipeline import Pipeline
from rtdaq.plausibility import questions
from rtdaq.publish.control import STATUS, Reply, answer_requests
from rtdaq.publish.publisher import Publisher, publishing
from rtdaq.publish.raw import pieces
from rtdaq.publish.sockets import serve
from rtdaq.publish.topics import RAW_PREFIX
from rtdaq.record.recorder import Recorder

if TYPE_CHECKING:
    from rtdaq.site.keeper import SiteKeeper

_FLOW_S = 3.0  # Samples count as flowing if a block was processed this recently.
_ARMING_GRACE_S = 10.0  # How long a run with a duration waits for its first samples, beyond that duration.
_ANSWER_S = 2.0


def run_daemon(
    config: Config,
    end: threading.Event,
    observe: Callable[[Message], None],
    duration_s: float | None = None,
    site: Path | None = None,
) -> None:
    """Acquire until `end` is set, or for `duration_s` from the first samples. `observe` must not block."""
    acquisitions = [profile.acquisition() for profile in config.instruments.values()]
    if any(acquisition.has_boards and not acquisition.daq.server for acquisition in acquisitions):
        require_local_driver()
    with ExitStack() as stack:
        stack.enter_context(claim_boards(acquisitions))
        publisher, keeper = stack.enter_context(publishing(config.publish)), None
        if site is not None:
            from rtdaq.site.keeper import SiteKeeper

            keeper = stack.enter_context(closing(SiteKeeper(site)))
            config = keeper.on_grid(config)
        _Run(config, acquisitions, publisher, end, observe, keeper).run(duration_s)


class _Run:
    def __init__(
        self,
        config: Config,
        acquisitions: list[Acquisition],
        publisher: Publisher,
        end: threading.Event,
        observe: Callable[[Message], None],
        site: "SiteKeeper | None",
    ) -> None:
        self._config = config
        self._site = site
        self._publisher = publisher
        self._end = end
        self._observe = observe
        self._header = new_header(config)
        self._pipeline = Pipeline(config, self._header.run)
        self._inbox = Inbox(lambda event: self._recorder.event(event))
        put = self._inbox.put
        boards = {p.device: NiDevice(p, config.instruments[p.device].pps, put) for p in acquisitions if p.has_boards}
        self._devices = {plan.device: boards.get(plan.device) or HostClock(plan, put) for plan in acquisitions}
        self._transmitters = {plan.device: boards[plan.device] for plan in acquisitions if plan.drive}
        self._ports = {name: SerialPort(name, *port, put) for name, port in config.ports().items()}
        self._service = Service()
        self._last_block_s: dict[str, float] = {}
        self._first_block_s: float | None = None
        self._unpublishable: set[str] = set()
        self._health: tuple[float, Message] | None = None
        self._answer: Message | None = None  # What the pipeline made of the latest command.

    def run(self, duration_s: float | None) -> None:
        drivers, helpers = Workers(self._end), Workers(self._end)
        with ExitStack() as stack:
            control = stack.enter_context(serve(zmq.REP, self._config.control.endpoint, self._config.control.keys))
            placed_by = self._config.pose.beacon
            beacon = stack.enter_context(BeaconFeed(placed_by, self._inbox.put)) if placed_by.endpoint else None
            self._restarts = self._resume()
            stack.callback(self._restarts.close)
            self._recorder: Recorder = Recorder(self._config.record, self._header, self._inbox.put)
            # These run last to first, on every kind of exit: the transmitter goes off before anything else does.
            stack.callback(self._recorder.close)
            if self._site:
                stack.callback(self._site.finish)
            stack.callback(self._finish)
            stack.callback(helpers.join)
            stack.callback(drivers.join)

            self._service.ready()
            self._tick()
            if self._site:
                self._site.start(self._config, self._header, self._pipeline.site.take, self._inbox.put)
            if impossible := [question.text for question in questions(self._config) if question.impossible]:
                text = f"{'. '.join(impossible)}. Correct the config, and restart rtdaq"
                self._inbox.put(Condition(time.monotonic_ns(), SOURCE, "config", True, text, "warning"))
            helpers.start("ticks", partial(self._keep_ticking, drivers))
            helpers.start("control", partial(answer_requests, control, self._obey))
            for name, port in self._ports.items():
                helpers.start(name, port.run)
            if beacon:
                helpers.start("beacon", beacon.run)
            for name, device in self._devices.items():
                drivers.start(name, device.run, real_time=True)

            started_s = time.monotonic()
            while not self._end.is_set() and not self._has_lasted(duration_s, started_s):
                self._step(0.05)
            starved = self._service.has_starved()
            self._service.stopping()
            drivers.stop.set()
            while drivers.running:
                self._step(0.02)
            drivers.join()
            helpers.join()
            # Only here is it known that no thread failed. Any other end leaves the state as a kill would.
            if not starved:
                self._restarts.stop(stays_off=self._service.supervised, finished=not self._end.is_set())
        if duration_s is not None and not self._end.is_set() and self._first_block_s is None:
            raise RtdaqError(f"no samples were acquired. {self._status()}")

    def _resume(self) -> Restarts:
        directory = Path(self._config.record.directory).expanduser().absolute()
        transmits = {name: name in self._transmitters for name in self._devices}
        restarts = Restarts(directory, transmits, self._inbox.put, boot_id(), memory_folder())
        for name, device in self._transmitters.items():
            device.resume(restarts.off(name), partial(restarts.keep_off, name))
        return restarts

    def _has_lasted(self, duration_s: float | None, started_s: float) -> bool:
        since_s = started_s + _ARMING_GRACE_S if self._first_block_s is None else self._first_block_s
        return duration_s is not None and time.monotonic() - since_s >= duration_s

    def _step(self, timeout_s: float) -> bool:
        """Process the next event, if one comes in time."""
        item = self._inbox.get(timeout_s)
        self._publisher.poll()
        if self._site:
            self._site.hand_over_if_due()
        if item is None:
            return False
        event, processed = item
        if isinstance(event, Armed):
            self._restarts.see_samples()
        self._send(self._pipeline.process(event))
        if isinstance(event, Block):
            self._last_block_s[event.device] = time.monotonic()
            if self._first_block_s is None:
                self._first_block_s = event.host_ns / 1e9
            if self._publisher.wanted(RAW_PREFIX + event.device):
                for raw in filter(None, map(self._pipeline.raw, pieces(event))):
                    self._publisher.send(raw)
        if processed:
            processed.set()
        return True

    def _finish(self) -> None:
        while self._step(0.0):
            pass
        self._send(self._pipeline.finish())

    def _send(self, messages: Iterable[Message]) -> None:
        for message in messages:
            try:
                self._publisher.send(message)
                self._observe(message)
            except Exception as error:  # A stage's odd result must no more end the recording than its exception does.
                self._report_unpublishable(message["topic"], error)
            else:
                self._clear_unpublishable(message["topic"])
            self._recorder.message(message)
            if self._site:
                self._site.see(message)
            if message["topic"] == "health":
                self._health = time.monotonic(), message
                self._restarts.see_health(message)
            elif message["topic"] == "event" and message["kind"] == "command":
                self._answer = message

    def _report_unpublishable(self, topic: str, error: Exception) -> None:
        if topic not in self._unpublishable:
            self._unpublishable.add(topic)
            text = (
                f"a message on {topic} could not be published or shown ({error!r}); raw data is not affected. "
                "If it lasts, restart rtdaq, and keep the recording to report the fault with"
            )
            self._inbox.put(Condition(time.monotonic_ns(), "publisher", "unpublishable", True, text))

    def _clear_unpublishable(self, topic: str) -> None:
        if self._unpublishable == {topic}:
            self._inbox.put(
                Condition(time.monotonic_ns(), "publisher", "unpublishable", False, "Publishing works again")
            )
        self._unpublishable.discard(topic)

    def _keep_ticking(self, drivers: Workers, stop: threading.Event) -> None:
        due_s = time.monotonic() + 1
        while not stop.wait(due_s - time.monotonic()):
            due_s = max(due_s + 1, time.monotonic() + 0.5)
            if self._end.is_set():
                drivers.stop.set()  # The main thread may hang in a stage, and the transmitter must go off regardless.
            self._restarts.tick(time.monotonic())
            self._tick()

    def _tick(self) -> None:
        status = {"recording": self._recorder.status(), "dropped_events": self._inbox.dropped_events, **clock_status()}
        status |= {"site": self._site.status()} if self._site else {}
        self._inbox.put(Tick(time.monotonic_ns(), time.time_ns(), status))
        self._service.report(self._status(), flowing=not self._silent_devices())

    def _silent_devices(self) -> list[str]:
        recently = time.monotonic() - _FLOW_S
        return [name for name in self._devices if self._last_block_s.get(name, recently) <= recently]

    def _status(self) -> str:
        silent = self._silent_devices()
        summary = f"Waiting for samples from {', '.join(silent)}" if silent else "Acquiring"
        alarms = self._health[1]["alarms"] if self._health else []
        return "; ".join([summary, *(alarm["text"].rstrip(".") for alarm in alarms if alarm["active"])])

    def _obey(self, name: str, arguments: dict[str, Any]) -> Reply:
        """On the control thread, so that the transmitter can be switched off whatever the pipeline is doing."""
        if name == STATUS:
            if self._health is None:
                raise RtdaqError("the daemon is starting, and has no health to report yet")
            made_s, health = self._health
            return {"health": health, "age_s": time.monotonic() - made_s}
        check_command(name, arguments)
        if name.startswith("dig"):
            if self._site is None:
                raise InputError("dig results are kept in a site, and this run has none: start it with --site DIR")
            return {"text": self._site.obey(name, arguments)}
        if name.startswith("transmitter."):
            if not self._transmitters:
                raise InputError("none of the running instruments has a transmitter")
            for device in self._transmitters.values():
                device.set_transmitter(name == "transmitter.on")
        if name == "acknowledge":
            self._restarts.acknowledge()
        # Both ends of a pause belong in the recording.
        if name == "record.start":
            self._recorder.set_enabled(True)
        self._answer, processed = None, threading.Event()
        self._inbox.put(Command(time.monotonic_ns(), name, arguments), processed)
        in_time = processed.wait(_ANSWER_S)
        if name == "record.stop":
            self._recorder.set_enabled(False)
        return self._reply(in_time, acknowledgement(name, arguments))

    def _reply(self, in_time: bool, expected: str) -> Reply:
        if not in_time or self._answer is None:
            return {"text": f"{expected} (not confirmed: processing is behind)"}
        if not self._answer["ok"]:
            raise RtdaqError(self._answer["text"])
        return {"text": self._answer["text"]}
