"""The address of a port on a network."""

import re
from typing import NamedTuple
from urllib.parse import urlsplit

from rtdaq.errors import InputError

GPSD_PORT = 2947

# One slash is enough, since that is what a slip of the finger, or a path library, leaves of two.
_SCHEME = re.compile(r"\s*[a-z][a-z0-9+]*:[/\\]", re.IGNORECASE)
_FORMS = "write tcp://HOST:PORT, udp://HOST:PORT or gpsd://HOST:PORT, or the path of a serial port"


class Address(NamedTuple):
    text: str
    scheme: str
    host: str
    port: int
    device: str  # One of gpsd's; empty for the only one.


def is_address(source: str) -> bool:
    """Whether it is meant as an address, and not as a path. It may still be a bad one."""
    return bool(_SCHEME.match(source))


def parse_address(source: str) -> Address:
    text = source.strip()
    try:
        parts = urlsplit(text)
        host = parts.hostname or ""
        host.encode("idna")  # As the resolver will.
    except ValueError:
        raise InputError(f"{text!r} has no valid host; {_FORMS}") from None
    if parts.scheme not in ("tcp", "udp", "gpsd"):
        raise InputError(f"{text!r} is of a kind that rtdaq does not read; {_FORMS}")
    if not re.fullmatch(r"[\w.:%-]+", host) or "@" in parts.netloc:
        raise InputError(f"{text!r} has no valid host; {_FORMS}")
    try:
        port = GPSD_PORT if parts.port is None and parts.scheme == "gpsd" else parts.port
    except ValueError:
        port = None
    if not port:
        raise InputError(f"{text!r} needs a port number from 1 to 65535; {_FORMS}")
    device = parts.path.rstrip("/")
    if parts.query or parts.fragment or (device and parts.scheme != "gpsd"):
        raise InputError(f"{text!r} has something after its port number; {_FORMS}")
    return Address(text, parts.scheme, host, port, device)
