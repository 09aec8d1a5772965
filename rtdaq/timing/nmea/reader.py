"""Bytes to sentences. pynmea2 checks them, and the decoders beside this file read their fields."""

import re
import zlib
from collections import Counter
from collections.abc import Iterator

import pynmea2

from rtdaq.timing.nmea import attitudes, positions
from rtdaq.timing.nmea.fields import Sentence
from rtdaq.timing.nmea.unread import Unread

_LONGEST_BYTES = 400  # The standard says 82, which RTK receivers exceed.
_MOST_KINDS = 64
# No line end is needed: it may be lost, and waiting for it would only add delay.
_FRAME = re.compile(rb"\$[A-Z][ -#%%-)+-~]{4,%d}\*[0-9A-Fa-f]{2}" % (_LONGEST_BYTES - 5))
_CRC_REST = re.compile(rb"[0-9A-Fa-f]{0,6}")
_DECODERS = positions.DECODERS | attitudes.DECODERS
_TRIMBLE_KINDS = ("GGK", "AVR", "PJK")


class SentenceReader:
    """Finds the sentences in a stream that may hold anything else too, however it is cut into pieces."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()  # Sentences with a good checksum, by kind.
        self.bad_checksums = 0
        self.malformed = 0
        self.bytes_since_sentence = 0
        self.unread = Unread()
        self._tail = b""

    def feed(self, data: bytes) -> Iterator[Sentence]:
        buffer, end = self._tail + data, 0
        self.bytes_since_sentence += len(data)
        self.unread.see_bytes(data)
        for frame in _FRAME.finditer(buffer):
            text = frame[0].decode("ascii")
            good = pynmea2.NMEASentence.checksum(text[1:-3]) == int(text[-2:], 16)
            if not good and text.startswith("$KSXT,") and (rest := _CRC_REST.match(buffer, frame.end())):
                # Bynav ends it with NovAtel's CRC of 32 bits.
                if len(rest[0]) < 6 and rest.end() == len(buffer):
                    break
                good = zlib.crc32(frame[0][1:-3], 0xFFFFFFFF) ^ 0xFFFFFFFF == int(frame[0][-2:] + rest[0], 16)
            end = frame.end()
            if not good:
                self.bad_checksums += 1
                continue
            self.bytes_since_sentence = len(buffer) - end
            if sentence := self._read(text):
                yield sentence
        start = buffer.rfind(b"$", max(end, len(buffer) - _LONGEST_BYTES))
        self._tail = buffer[start:] if start >= 0 else b""

    def _read(self, text: str) -> Sentence | None:
        kind = _kind(text)
        decoder = _DECODERS.get(kind)
        self.counts[kind if kind in self.counts or decoder or len(self.counts) < _MOST_KINDS else "other"] += 1
        if decoder is None:
            self.unread.see_unknown(text)
            return None
        try:
            sentence = decoder(kind, text[:-3].split(",")[1:])
        except (ValueError, IndexError, OverflowError):
            self.malformed += 1
            self.unread.see_known(kind, text, malformed=True)
            return None
        self.unread.see_known(kind, text, malformed=False)
        return sentence


def _kind(text: str) -> str:
    if text.startswith("$PTNL,"):
        return text[6:9] if text[6:9] in _TRIMBLE_KINDS and text[9] == "," else "PTNL"
    if text.startswith(("$PSAT,HPR,", "$PSSN,HRP,")):
        return text[1:9]
    if text.startswith(("$P", "$KSXT,")):
        # Ashtech's replies to commands share PASHR's name, and start with a word.
        return "PASH" if text.startswith("$PASHR,") and text[7].isalpha() else text[1:9].split(",")[0].split("*")[0]
    return text[3:6] if text[6] == "," and text[3:6] not in ("AVR", "PJK") else "other"
