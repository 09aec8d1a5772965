"""What every kind of link offers to the loop that reads it."""

from typing import Protocol

from rtdaq.errors import RtdaqError

READ_BYTES = 65536


class LinkError(RtdaqError):
    """Why a link cannot be opened or has ended, and what to do about it. Opening it again may succeed."""


class Link(Protocol):
    """It is open once it has been made."""

    # A peer that loses power closes nothing, so a connection that is silent for this long is made again. None if
    # there is no connection.
    patience_s: float | None

    def fileno(self) -> int: ...

    def read(self) -> bytes:
        """What has come, once the descriptor is readable. That may be nothing."""

    def close(self) -> None: ...
