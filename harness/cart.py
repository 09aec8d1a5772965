"""A real daemon process, seen as its operator and systemd see it, and a simulator that outlives it."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomlkit

import rtdaq
from rtdaq.instruments.alltem.profile import PROFILE
from rtdaq.messages import Message
from rtdaq.publish.control import request
from rtdaq.publish.subscriber import Subscription
from rtdaq.publish.topics import TOPICS
from rtdaq.simulation.launch import Simulator, launch

RTDAQ = [sys.executable, "-m", "rtdaq"]
RATE_HZ = PROFILE.daq.rate_hz
LOSS_LIMIT_S = 0.5  # The most data that a killed daemon may lose.
COIL_LIMIT_S = 1.0  # The longest that it may leave the coil on.


class Live:
    def __init__(
        self,
        process: "subprocess.Popen[bytes]",
        subscription: Subscription,
        systemd: socket.socket,
        folder: Path,
        endpoints: tuple[str, str],
    ) -> None:
        self.process, self.subscription, self.folder = process, subscription, folder
        self.stream, self.control = endpoints
        self.seen: list[Message] = []
        self.notified: list[str] = []  # What systemd was told.
        self._systemd = systemd

    def receive(self, timeout_s: float = 0.2) -> Message | None:
        with suppress(BlockingIOError):
            while True:
                self.notified.append(self._systemd.recv(65536).decode())
        if message := self.subscription.receive(timeout_s):
            self.seen.append(message)
        return message

    def wait_for(
        self, topic: str, condition: Callable[[Message], object] = lambda _: True, timeout_s: float = 60
    ) -> Message:
        """The next such message."""
        deadline = time.monotonic() + timeout_s
        while time.monotonic() < deadline:
            message = self.receive()
            if message is None:
                assert self.process.poll() is None, self.output()
            elif message["topic"] == topic and condition(message):
                return message
        raise AssertionError(f"no such {topic} message came\n{self.output()}")

    def listen(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while (left_s := deadline - time.monotonic()) > 0:
            self.receive(min(left_s, 0.2))

    def command(self, name: str) -> None:
        request(self.control, name, timeout_s=30)

    def stop(self, how: signal.Signals = signal.SIGTERM) -> int:
        self.process.send_signal(how)
        status = self.process.wait(60)
        while self.receive():
            pass
        return status

    def output(self) -> str:
        return self.folder.with_suffix(".log").read_text()


@contextmanager
def daemon(
    folder: Path,
    endpoint: Callable[[str], str],
    *words: object,
    topics: Sequence[str] = tuple(TOPICS),
    env: Mapping[str, str] | None = None,
) -> Iterator[Live]:
    """`endpoint` makes an ipc endpoint of each name. `env` is added to this process's environment."""
    stream, control, notify = endpoint("stream"), endpoint("control"), Path(endpoint("notify").removeprefix("ipc://"))
    command = [*RTDAQ, "run", "--record", folder, "--pub", stream, "--control", control, *words]
    environment = {**os.environ, "NOTIFY_SOCKET": str(notify), "WATCHDOG_USEC": "30000000", **(env or {})}
    notify.unlink(missing_ok=True)
    with (
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as systemd,
        rtdaq.subscribe(stream, *topics) as subscription,
        folder.with_suffix(".log").open("w") as log,
    ):
        systemd.bind(str(notify))
        with subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, env=environment) as process:
            try:
                yield Live(process, subscription, systemd, folder, (stream, control))
            finally:
                process.kill()


@dataclass(frozen=True)
class Cart:
    """The `alltem` cart."""

    simulator: Simulator
    endpoint: Callable[[str], str]

    @property
    def wiring(self) -> list[str]:
        """Options that point a command at this cart."""
        server, port = self.simulator.server, self.simulator.ports["gps"]
        return [f"--set=alltem.daq.server={server}", f"--set=gps.port={port}", "--set=gps.latency_s=0,0.5"]

    def truth(self) -> dict[str, Any]:
        """See `hil_sim.status.read_status`."""
        status = self.simulator.status()
        return {**status["instruments"]["alltem"], "time_s": status["time_s"]}

    @contextmanager
    def daemon(self, folder: Path, *words: str, env: Mapping[str, str] | None = None) -> Iterator[Live]:
        with daemon(folder, self.endpoint, *self.wiring, *words, env=env) as live:
            yield live


@contextmanager
def simulated_cart(scenario: Mapping[str, Any] | None = None) -> Iterator[Cart]:
    with tempfile.TemporaryDirectory(prefix="rtdaq-") as folder:
        path = Path(folder) / "scenario.toml"
        path.write_text(tomlkit.dumps(scenario or {}))
        with launch([PROFILE.acquisition()], path) as simulator:
            yield Cart(simulator, lambda name: f"ipc://{folder}/{name}")
