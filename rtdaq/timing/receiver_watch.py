"""Whether the receiver is heard, understood and has a fix."""

from collections.abc import Iterator
from typing import Any

from rtdaq.messages import Result, alarm, cleared, notice
from rtdaq.timing.nmea import SECOND_NS, SentenceReader
from rtdaq.timing.receiver import Fix

_PATIENCE_NS = 3 * SECOND_NS
_NOISE_BYTES = 100
_INSTEAD = {"position": "GGA", "heading": "HDT or THS"}


def unreadable(reader: SentenceReader, baud: int | None) -> str:
    """Why bytes that hold no good sentence might not."""
    damaged = f" ({reader.bad_checksums} failed their checksum)" if reader.bad_checksums else ""
    speed = f"is not {baud}" if baud else "was wrong"
    return (
        f"{reader.bytes_since_sentence} bytes hold no valid NMEA sentence{damaged}: "
        f"most likely the baud rate {speed}, or else the receiver sends a binary protocol or no checksums"
    )


class ReceiverWatch:
    def __init__(self, reader: SentenceReader, baud: int) -> None:
        self._reader, self._baud = reader, baud
        self._sentences = 0
        self._now_ns = self._talking_from_ns = 0
        self._sentence_ns: int | None = None
        self._fix_ns: int | None = None
        self._fix: Fix | None = None
        self._trouble: str | None = None
        self._unread_told = 0

    @property
    def fresh(self) -> bool:
        return self._fix is not None and self._now_ns - (self._fix_ns or 0) <= _PATIENCE_NS

    def see_fix(self, fix: Fix, host_ns: int) -> Iterator[Result]:
        was, quality = self._fix.position.quality if self._fix else None, fix.position.quality
        self._fix, self._fix_ns, self._now_ns = fix, host_ns, max(self._now_ns, host_ns)
        if quality != was:
            level = "warning" if was == "fixed" else "info"
            yield notice("gps_quality", f"The receiver's solution is now {quality}.", level=level, quality=quality)

    def unread(self) -> Iterator[Result]:
        """Tell once of each kind of sentence that is not understood, but seems to matter."""
        for name, holds in list(self._reader.unread.holds.items())[self._unread_told :]:
            self._unread_told += 1
            text = f"The receiver's {name} seems to hold a {holds}, but is not understood."
            text += f" Have it send {_INSTEAD[holds]}, if it does not."
            # Most receivers send GLL beside GGA, and it adds nothing.
            level = "info" if name.endswith("GLL") else "warning"
            yield notice("unread_sentence", text, level=level, sentence=name, holds=holds)

    def tick(self, host_ns: int, *, expected: bool) -> Iterator[Result]:
        self._now_ns = max(self._now_ns, host_ns)
        sentences = self._reader.counts.total()
        if self._sentence_ns is None or sentences != self._sentences:
            if self._sentence_ns is None or host_ns - self._sentence_ns >= _PATIENCE_NS or not self._sentences:
                self._talking_from_ns = host_ns
            self._sentences, self._sentence_ns = sentences, host_ns
        if self._fix_ns is None:
            self._fix_ns = host_ns
        code, text = None, ""
        if expected and host_ns - self._fix_ns > _PATIENCE_NS:
            code, text = "no_fix", f"The receiver gives no fix, so readings have no position: {self._no_fix_remedy()}."
            if host_ns - self._sentence_ns >= _PATIENCE_NS or not sentences:
                code, text = "silent", "The receiver sends nothing: check its power, its cable and `gps.port`."
                if self._reader.bytes_since_sentence > _NOISE_BYTES:
                    code, text = "wrong_baud", f"The receiver's last {unreadable(self._reader, self._baud)}."
                    text += " Set `gps.baud` to the receiver's, and have it send NMEA."
            elif host_ns - self._talking_from_ns < _PATIENCE_NS:
                return  # It has only just begun to talk, and a first epoch closes late.
        if code != self._trouble:
            if self._trouble:
                yield cleared("gps", self._trouble, text or "The receiver has a fix.")
            if code:
                yield alarm("gps", code, text)
            self._trouble = code

    def _no_fix_remedy(self) -> str:
        unread = [name for name, holds in self._reader.unread.holds.items() if holds == "position"]
        if unread and self._fix is None:
            return f"its {unread[0]} is not understood, so have it send GGA"
        return "check that its antenna is connected and sees the sky, and that it sends GGA"

    def health(self) -> dict[str, Any]:
        position = self._fix.position if self._fix and self.fresh else None
        return {
            "quality": position.quality if position else None,
            "age_s": (self._now_ns - self._fix_ns) / SECOND_NS if self._fix and self._fix_ns is not None else None,
            "satellites": position.satellites if position else None,
            "sentences": dict(self._reader.counts),
            "bad_checksums": self._reader.bad_checksums,
            "malformed": self._reader.malformed,
            "unread": dict(self._reader.unread.holds),
        }
