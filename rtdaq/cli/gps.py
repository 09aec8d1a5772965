"""`rtdaq gps`."""

import itertools
import queue
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated

import typer

from rtdaq.cli.lines import print_message
from rtdaq.cli.options import Overrides, positive
from rtdaq.cli.output import JsonFlag, warn
from rtdaq.errors import InputError, RtdaqError
from rtdaq.events import Condition, Event, Tick
from rtdaq.files.text import log_lines
from rtdaq.messages import Result
from rtdaq.publish.wire import VERSION

_NOISE_LIMIT_BYTES = 16 * 2**20
_QUEUED_READS = 4096


def gps(
    source: Annotated[
        str,
        typer.Argument(
            metavar="LOG_OR_PORT",
            help="A receiver's log, its serial port, or tcp://HOST:PORT, udp://HOST:PORT or gpsd://HOST:PORT.",
        ),
    ],
    as_json: JsonFlag = False,
    baud: Annotated[int | None, typer.Option(help="The port's speed; 115200 unless given.")] = None,
    duration: Annotated[
        float | None, typer.Option(metavar="S", callback=positive, help="Stop reading a port after this long.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Print each fix in a receiver's log, or as it comes from a port."""
    from rtdaq.config import load_config
    from rtdaq.drivers.serial_port import is_port
    from rtdaq.qc import checks
    from rtdaq.timing.log_lines import log_events
    from rtdaq.timing.navigator import Navigator
    from rtdaq.timing.receiver_watch import unreadable

    config = load_config(overrides=[*(overrides or ()), *(() if baud is None else (f"gps.baud={baud}",))])
    navigator = Navigator(config.gps, config.pose, {})
    reader, live, numbers = navigator.receiver.reader, is_port(str(source)), itertools.count()
    cable_baud = config.gps.baud if Path(source).is_char_device() else None
    stale = False

    def show(results: Iterable[Result]) -> None:
        nonlocal stale
        for result in results:
            if result.topic == "gps.fix":
                envelope = {"topic": result.topic, "v": VERSION, "run": Path(source).name, "seq": next(numbers)}
                when = {"sample": None, "time_ns": result.time_ns, "flags": list(result.flags)}
                print_message(envelope | when | result.fields, as_json, flush=live)
                corrections = checks.corrections_check(result.fields["correction_age_s"], config.qc)
                if corrections.text and not stale:
                    warn(corrections.text)
                stale = bool(corrections.text)
            elif result.fields.get("code") == "wrong_baud" and not reader.counts:
                raise InputError(f"{source}: {unreadable(reader, cable_baud)}")
            elif result.fields["level"] != "info" or result.fields["kind"] in ("cleared", "datum"):
                warn(result.fields["text"])

    for event in _port_events(str(source), config.gps.baud, duration) if live else log_events(log_lines(Path(source))):
        show(navigator.handle(event))
        if isinstance(event, Condition):
            warn(event.text)
        if not reader.counts and reader.bytes_since_sentence > _NOISE_LIMIT_BYTES:
            break
    show(navigator.finish())

    if not reader.counts:
        if reader.bytes_since_sentence:
            raise InputError(f"{source}: {unreadable(reader, cable_baud)}")
        raise RtdaqError(f"nothing came from {source}") if live else InputError(f"{source} holds no sentences")
    fixes = next(numbers)
    if not fixes or not as_json:
        kinds = ", ".join(f"{count} {kind}" for kind, count in reader.counts.most_common())
        warn(f"{fixes} fixes from {kinds}; {reader.bad_checksums} bad checksums, {reader.malformed} malformed")
    if not fixes and (unread := [name for name, holds in reader.unread.holds.items() if holds == "position"]):
        warn(f"the position in {', '.join(unread)} is not understood: have the receiver send GGA")


def _port_events(source: str, baud: int, duration_s: float | None) -> Iterator[Event]:
    from rtdaq.drivers.links.link import LinkError
    from rtdaq.drivers.serial_port import SerialPort
    from rtdaq.timing.navigator import PORT

    events: queue.Queue[Event] = queue.Queue(_QUEUED_READS)
    port, stop = SerialPort(PORT, source, baud, events.put), threading.Event()
    try:
        port.open()
    except LinkError as error:
        raise InputError(str(error)) from None
    threading.Thread(target=port.run, args=(stop,), daemon=True).start()
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: signals.append(number))
    start_s = tick_s = time.monotonic()
    try:
        while not signals and (duration_s is None or time.monotonic() - start_s < duration_s):
            if time.monotonic() >= tick_s:
                tick_s = time.monotonic() + 1
                yield Tick(time.monotonic_ns(), time.time_ns())
            try:
                yield events.get(timeout=0.1)
            except queue.Empty:
                continue
    finally:
        stop.set()
    for _ in range(events.qsize()):
        yield events.get()
