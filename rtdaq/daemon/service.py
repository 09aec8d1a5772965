"""Talking to systemd, by the protocol of sd_notify(3). Without systemd it does nothing."""

import os
import socket
import time
from collections.abc import Mapping
from contextlib import suppress

_WATCHDOG_SHARE = 0.99  # systemd starts its count at a slightly different moment.


class Service:
    """The watchdog is fed only while samples flow.

    A cart may wait for its boards for any length of time, and restarting would not bring them sooner. So the
    watchdog is switched off at the start, and on again with the first samples.
    """

    def __init__(self, environment: Mapping[str, str] = os.environ) -> None:
        address = environment.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        ours = environment.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._watchdog_usec = environment.get("WATCHDOG_USEC", "") if ours else ""
        self._fed_s: float | None = None
        self._starved = False
        # systemd names the process of a service, and starts it again whoever stops it with a signal.
        self.supervised = str(os.getpid()) in (environment.get("WATCHDOG_PID"), environment.get("SYSTEMD_EXEC_PID"))

    def has_starved(self) -> bool:
        """Whether the watchdog has run out. systemd then stops the daemon with the same signal as an operator does."""
        if self._fed_s is not None and self._watchdog_usec.isdecimal():
            self._starved |= time.monotonic() - self._fed_s > _WATCHDOG_SHARE * int(self._watchdog_usec) / 1e6 > 0
        return self._starved

    def ready(self) -> None:
        self._send("READY=1", "STATUS=Starting", *(["WATCHDOG_USEC=0"] if self._watchdog_usec else []))

    def report(self, status: str, *, flowing: bool) -> None:
        lines = ["STATUS=" + " ".join(status.split())]
        if flowing and self._watchdog_usec:
            if self._fed_s is None:
                lines.append(f"WATCHDOG_USEC={self._watchdog_usec}")
            lines.append("WATCHDOG=1")
        now_s = time.monotonic()
        if self._send(*lines) and flowing:
            self.has_starved()  # Feeding it late does not call systemd off.
            self._fed_s = now_s

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def _send(self, *lines: str) -> bool:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.settimeout(0.5)
                sender.sendto("\n".join(lines).encode(errors="replace"), self._address)
                return True
        return False
