"""A serial port of this computer."""

import contextlib
import errno
import os
import termios

import serial

from rtdaq.drivers.links.link import READ_BYTES, LinkError

_FAILURES = (OSError, ValueError, termios.error)  # pyserial's own errors are OSErrors.


class Cable:
    patience_s: float | None = None

    def __init__(self, path: str, baud: int) -> None:
        self._path = path
        try:
            # Exclusive, because two readers would each get half of the bytes.
            self._port = serial.Serial(path, baud, timeout=0, exclusive=True)
        except _FAILURES as error:
            raise LinkError(f"{path} {_why_closed(error)}") from None
        # USB adapters hold bytes back for 16 ms unless told not to. Other ports do not know the request.
        with contextlib.suppress(*_FAILURES, NotImplementedError):
            self._port.set_low_latency_mode(True)

    def fileno(self) -> int:
        return self._port.fileno()

    def read(self) -> bytes:
        try:
            return self._port.read(READ_BYTES)
        except _FAILURES:
            raise LinkError(f"{self._path} was disconnected; check the cable and the device's power") from None

    def close(self) -> None:
        with contextlib.suppress(*_FAILURES):
            self._port.close()


def _why_closed(error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number == errno.ENOENT:
        return "does not exist; check the cable and the port's name"
    if number == errno.EACCES:
        return "may not be opened by this user; join the group that owns it, usually dialout"
    if number in (errno.EAGAIN, errno.EBUSY):
        return "is in use by another program; stop it, or if it is gpsd, give the port as gpsd://127.0.0.1:2947"
    if number:
        return f"cannot be opened ({os.strerror(number)}); check the port's name, and plug the device in again"
    return f"is not a serial port that takes these settings ({error}); check the port's name and its baud rate"
