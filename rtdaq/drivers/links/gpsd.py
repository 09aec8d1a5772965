"""A receiver that gpsd has opened. gpsd is asked for the sentences themselves, so they are read as from any port."""

import json
from typing import Any

from rtdaq.drivers.links.address import Address
from rtdaq.drivers.links.link import READ_BYTES, LinkError
from rtdaq.drivers.links.network import Connection

_NOT_RECEIVERS = ("/dev/pps", "ntrip://", "dgpsip://")  # gpsd lists sources of pulses and corrections as devices too.


class Gpsd:
    def __init__(self, address: Address) -> None:
        self._address = address
        self._connection = Connection(address)
        self._unfinished = b""
        self.patience_s = self._connection.patience_s
        watch = {"enable": True, "nmea": True} | ({"device": address.device} if address.device else {})
        try:
            self._connection.send(f"?WATCH={json.dumps(watch, separators=(',', ':'))};\n".encode())
        except LinkError:
            self.close()
            raise

    def fileno(self) -> int:
        return self._connection.fileno()

    def read(self) -> bytes:
        """The receiver's lines. gpsd's own come between them, and are taken out."""
        lines = (self._unfinished + self._connection.read()).splitlines(keepends=True)
        whole = lines[-1].endswith(b"\n") or len(lines[-1]) > READ_BYTES
        self._unfinished = b"" if whole else lines.pop()
        for line in lines:
            if line.startswith(b"{"):
                self._heed(line)
        return b"".join(line for line in lines if not line.startswith(b"{"))

    def close(self) -> None:
        self._connection.close()

    def _heed(self, line: bytes) -> None:
        address = self._address
        try:
            report: dict[str, Any] = json.loads(line)
            paths = [str(device["path"]) for device in report.get("devices", ())]
        except (ValueError, TypeError, KeyError, RecursionError):
            raise LinkError(f"{address.text} does not speak as gpsd does; check the port number") from None
        if report.get("class") == "ERROR":
            raise LinkError(
                f"{address.text} answers {str(report.get('message'))[:200]!r}; "
                "check that the receiver is plugged in, and that gpsd knows it by that name"
            )
        if report.get("class") == "DEVICES" and not address.device:
            receivers = [path for path in paths if not path.startswith(_NOT_RECEIVERS)]
            if not receivers:
                raise LinkError(f"{address.text} has no receiver; plug it in, and name its port when starting gpsd")
            if len(receivers) > 1:  # Their fixes would come mixed, with nothing to tell them apart.
                raise LinkError(
                    f"{address.text} has several receivers ({', '.join(receivers):.200}); "
                    f"name one, as in {address.text.rstrip('/')}/dev/ttyUSB0"
                )
