"""A port that is served over TCP, or sent over UDP."""

import errno
import ipaddress
import socket

from rtdaq.drivers.links.address import Address
from rtdaq.drivers.links.link import READ_BYTES, LinkError

CONNECT_S = 2.0
PATIENCE_S = 5.0
GPSD_GREETING = b'{"class":"VERSION"'


class Connection:
    patience_s: float | None

    def __init__(self, address: Address) -> None:
        self.patience_s = PATIENCE_S
        self._address = address
        try:
            self._socket = socket.create_connection((address.host, address.port), CONNECT_S)
        except OSError as error:
            raise _link_error(address, error) from None

    def fileno(self) -> int:
        return self._socket.fileno()

    def send(self, data: bytes) -> None:
        try:
            self._socket.sendall(data)
        except OSError:
            raise self._ended() from None

    def read(self) -> bytes:
        try:
            data = self._socket.recv(READ_BYTES)
        except OSError:
            raise self._ended() from None
        if not data:
            raise self._ended()
        if self._address.scheme == "tcp" and data.startswith(GPSD_GREETING):
            raise LinkError(f"{self._address.text} is gpsd; write gpsd:// in place of tcp://")
        return data

    def close(self) -> None:
        self._socket.close()

    def _ended(self) -> LinkError:
        return LinkError(
            f"{self._address.text} closed the connection; check that it is running, and has room for another client"
        )


class Datagrams:
    """The address is this computer's own, as in gpsd's `udp://`: the one to which the device sends."""

    patience_s: float | None = None

    def __init__(self, address: Address) -> None:
        try:
            found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)
            # Of a name with both kinds of address, devices send to the IPv4 one.
            family, kind, _, _, place = min(found, key=lambda entry: entry[0] != socket.AF_INET)
            self._socket = socket.socket(family, kind | socket.SOCK_NONBLOCK)
        except OSError as error:
            raise _link_error(address, error) from None
        try:
            if ipaddress.ip_address(place[0]).is_multicast:
                raise LinkError(f"{address.text} is a multicast group; have the device send to this computer instead")
            self._socket.bind(place)
        except (OSError, LinkError) as error:
            self._socket.close()
            raise _link_error(address, error) if isinstance(error, OSError) else error from None

    def fileno(self) -> int:
        return self._socket.fileno()

    def read(self) -> bytes:
        try:
            return self._socket.recv(READ_BYTES)
        except OSError:  # A datagram that fails its checksum wakes the reader, and is then dropped.
            return b""

    def close(self) -> None:
        self._socket.close()


def _link_error(address: Address, error: OSError) -> LinkError:
    listens = address.scheme == "udp"
    if isinstance(error, socket.gaierror):
        why = "names a host that is not known; check its spelling, or give its numeric address"
    elif isinstance(error, ConnectionRefusedError):
        server = "gpsd is running" if address.scheme == "gpsd" else "the device's TCP server is switched on"
        why = f"refuses the connection; check the port number, and that {server}"
    elif listens and error.errno == errno.EADDRINUSE:
        why = "is in use by another program; stop it, or have the device send to another port"
    elif listens and error.errno == errno.EADDRNOTAVAIL:
        why = "is not an address of this computer; check the network, and give the address that the device sends to"
    elif listens:
        why = f"cannot be listened on ({error.strerror}); check the address, and choose a port above 1023"
    else:
        why = f"does not answer ({error.strerror or error}); check the device's power, the network and the address"
    return LinkError(f"{address.text} {why}")
