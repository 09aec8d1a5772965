"""Sentences that are not understood, but seem to hold what the survey needs."""

import re

_MOST_NAMES = 16
_MALFORMED_RUN = 5  # Fewer in a row are a bad line, and not an unknown layout.
_LONGEST_LOG_NAME = 32

_NAME = re.compile(r"\$(P[A-Z0-9]{1,8},(?:[A-Z][A-Z_0-9]{1,7}|\d{2,3})(?=,)|[A-Z0-9]{1,12})")
# NovAtel's and Unicore's own logs, which are text but not NMEA.
_LOG = re.compile(rb"#([A-Z]{0,8}(?:HEADING|POS|PVA|PVT|ATT|AGRIC)[A-Z0-9]{0,8}),")
_POSITION = re.compile(r"\d\.\d+,[NS],[+-]?\d+\.\d+,[EW][,*]|(?:,[+-]?\d{1,3}\.\d{6,}){2}[,*]")
_HEADING_NAME = re.compile(r"HD[GMT]|THS|HPR|HRP|HPD|HEAD|ATT|AVR|YAW|YPR|YMR|EUL|FPD|TRA$|PRDID|PSXN,23|PSTI,03[56]")
_HEADING = re.compile(r",(?:yaw|heading|hdg)[,*]|,\d{1,3}\.\d+,T[,*]", re.IGNORECASE)
# These have a course, a waypoint, a satellite's place or a base's, and nothing of the cart's own pose.
_OF_NO_USE = re.compile(r"[A-Z]{2}(?:VTG|RMB|BOD|BW[CRW]|WPL|AP[AB]|MW[DV]|TLL|TTM|DTM)$|PTNL,BPQ|PGPPADV")


class Unread:
    def __init__(self) -> None:
        self.holds: dict[str, str] = {}  # By name, in order of appearance: `position` or `heading`.
        self._malformed: dict[str, int] = {}
        self._tail = b""

    def see_unknown(self, text: str) -> None:
        name = match[1] if (match := _NAME.match(text)) else ""
        if name in self.holds or _OF_NO_USE.match(name):
            return
        if _POSITION.search(text):
            self._add(name, "position")
        elif _HEADING_NAME.search(name) or _HEADING.search(text):
            self._add(name, "heading")

    def see_known(self, kind: str, text: str, *, malformed: bool) -> None:
        self._malformed[kind] = self._malformed.get(kind, 0) + 1 if malformed else 0
        if self._malformed[kind] >= _MALFORMED_RUN:
            self.see_unknown(text)

    def see_bytes(self, data: bytes) -> None:
        data = self._tail + data
        self._tail = data[-_LONGEST_LOG_NAME:]
        for name in _LOG.findall(data):
            self._add(f"#{name.decode()}", "heading" if b"HEADING" in name or b"ATT" in name else "position")

    def _add(self, name: str, what: str) -> None:
        if len(self.holds) < _MOST_NAMES:
            self.holds.setdefault(name, what)
