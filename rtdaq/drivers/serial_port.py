"""A serial port's bytes as events, for as long as the run lasts, through any unplugging.

A port's *source* is the path of one on this computer, or the `tcp://`, `udp://` or `gpsd://` address of one on a
network. `SerialPort` reads them all alike.
"""

import select
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

from rtdaq.drivers.links.address import Address, is_address, parse_address
from rtdaq.drivers.links.cable import Cable
from rtdaq.drivers.links.gpsd import Gpsd
from rtdaq.drivers.links.link import Link, LinkError
from rtdaq.drivers.links.network import Connection, Datagrams
from rtdaq.errors import InputError
from rtdaq.events import Condition, Event, SerialBytes

_RETRY_S = 0.25
_POLL_S = 0.1
_GATHER_S = 0.005
_NETWORK_LINKS: dict[str, Callable[[Address], Link]] = {"tcp": Connection, "udp": Datagrams, "gpsd": Gpsd}


def is_port(source: str) -> bool:
    """Whether it is for `SerialPort` to read, and is no file."""
    return is_address(source) or Path(source).is_char_device()


def check_source(name: str, source: str) -> None:
    """Refuse an address that is malformed. A path may yet come to exist."""
    try:
        if is_address(source):
            parse_address(source)
    except InputError as error:
        raise InputError(f"{name}.port: {error}") from None


def probe_port(source: str, baud: int) -> list[str]:
    """What stands in the way of reading this port; nothing if it opens, and if a server then sends something.

    What a server sends to the probe is lost. To go on and read a port, use `SerialPort.open`.
    """
    try:
        with closing(_opener(source, baud)()) as link:
            if link.patience_s is not None:
                next(_reads(link, source, threading.Event()))
    except LinkError as error:
        return [str(error)]
    return []


class SerialPort:
    """An address that is malformed raises `InputError` here. The baud rate applies to this computer's ports only."""

    def __init__(self, name: str, source: str, baud: int, emit: Callable[[Event], None]) -> None:
        self._name, self._source, self._emit = name, source, emit
        check_source(name, source)
        self._open = _opener(source, baud)
        self._link: Link | None = None
        self._trouble = ""

    @property
    def is_open(self) -> bool:
        """Bytes that came before the port opened are dropped, as their arrival time is unknown."""
        return self._link is not None

    def open(self) -> Link:
        """For a caller that will not wait for the port: raises `LinkError`, or leaves it open for `run`."""
        if self._link is None:
            self._link = self._open()
        return self._link

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            try:
                with closing(self.open()) as link:
                    self._read(link, stop)
            except LinkError as error:
                self._report(f"Waiting for the {self._name} port: {error}.")
            finally:
                self._link = None
            stop.wait(_RETRY_S)

    def _read(self, link: Link, stop: threading.Event) -> None:
        # A server may accept each connection only to drop it, so there the trouble is over only once bytes come.
        if link.patience_s is None:
            self._report("")
        for data in _reads(link, self._source, stop):
            arrival_ns = time.monotonic_ns()
            self._report("", arrival_ns)
            self._emit(SerialBytes(arrival_ns, self._name, data))
            # A whole line goes out at once. In the middle of one, more is on its way: let it gather.
            if not data.endswith(b"\n") and not isinstance(link, Datagrams):
                stop.wait(_GATHER_S)

    def _report(self, trouble: str, host_ns: int | None = None) -> None:
        if trouble != self._trouble:
            self._trouble = trouble
            text = trouble or f"The {self._name} port {self._source} is open."
            self._emit(Condition(host_ns or time.monotonic_ns(), self._name, "port", bool(trouble), text))


def _opener(source: str, baud: int) -> Callable[[], Link]:
    if not is_address(source):
        return partial(Cable, source, baud)
    address = parse_address(source)
    return partial(_NETWORK_LINKS[address.scheme], address)


def _reads(link: Link, source: str, stop: threading.Event) -> Iterator[bytes]:
    # Unlike select, poll takes a descriptor of any number.
    poller = select.poll()
    poller.register(link, select.POLLIN)
    heard_s = time.monotonic()
    while not stop.is_set():
        if poller.poll(_POLL_S * 1000) and (data := link.read()):
            heard_s = time.monotonic()
            yield data
        elif link.patience_s is not None and time.monotonic() - heard_s > link.patience_s:
            raise LinkError(f"{source} sends nothing; check the network, and that the device is on and sends there")
