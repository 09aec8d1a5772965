"""A locator's stream as a source of events, for a cart that is placed by it."""

import math
import threading
import time
from collections.abc import Callable
from typing import Self

import numpy as np

from rtdaq.errors import InputError
from rtdaq.events import Beacon, Condition, Event
from rtdaq.messages import Message
from rtdaq.publish.subscriber import subscribe
from rtdaq.timing.settings import BeaconSettings

_POLL_S = 0.1
_LARGEST = 1e9  # Of any number in a sound message but its time, and it keeps their products finite.


class BeaconFeed:
    """The station may start later than the cart, or restart."""

    def __init__(self, settings: BeaconSettings, emit: Callable[[Event], None]) -> None:
        self._settings, self._emit = settings, emit
        try:
            self._stream = subscribe(settings.endpoint, "beacon", keys=settings.keys or None)
        except InputError as error:
            raise InputError(f"pose.beacon: {error}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stream.close()

    def run(self, stop: threading.Event) -> None:
        troubled = False
        while not stop.is_set():
            try:
                message = self._stream.receive(_POLL_S)
                event = None if message is None else beacon_event(message, time.monotonic_ns())
            except (InputError, LookupError, TypeError, ValueError, ArithmeticError) as error:
                if not troubled:
                    what = f"{self._settings.endpoint} sends what is no beacon ({error!s:.200})"
                    self._report(True, f"{what}; check that pose.beacon.endpoint names the locator's stream")
                troubled = True
                continue
            if event:
                if troubled:
                    self._report(False, "the beacon's messages can be read again")
                troubled = False
                self._emit(event)

    def _report(self, active: bool, text: str) -> None:
        self._emit(Condition(time.monotonic_ns(), "beacon", "unreadable", active, text))


def beacon_event(message: Message, host_ns: int) -> Beacon:
    """What a cart needs of a `beacon` message. One that is not sound raises a built-in error."""
    attitude, rate_hz, time_ns = message["attitude"], _number(message["rate_hz"]), message["time_ns"]
    x, y, z = map(_number, message["position"])
    moment = [_number(part) for part in message["moment"]]
    right, forward, up = (part / math.hypot(*moment) for part in moment)
    horizontal = np.asarray(message["covariance"], float).reshape(3, 3)[:2, :2]
    if not (rate_hz >= 1 and (time_ns is None or (type(time_ns) is int and 0 <= time_ns < 2**63))):
        raise ValueError("its rate or time is out of range")
    return Beacon(
        host_ns,
        str(message["run"])[:100],
        _number(message["sample"] / rate_hz),
        _number(message["ready_sample"] / rate_hz),
        time_ns,
        (x, y, z),
        math.sqrt(_number(horizontal.trace()) / 2),
        (right, forward, up),
        None if attitude["heading_deg"] is None else _number(attitude["heading_deg"]),
        _number(attitude["uncertainty_deg"]),
        None if message["velocity"] is None else math.hypot(*map(_number, message["velocity"][:2])),
        tuple(str(flag)[:100] for flag in message["flags"][:100]),
    )


def _number(value: float) -> float:
    if not abs(value) <= _LARGEST:
        raise ValueError(f"it holds the number {value}")
    return float(value)
