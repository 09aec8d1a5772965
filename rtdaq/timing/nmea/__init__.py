"""A receiver's sentences."""

from rtdaq.timing.nmea.fields import DAY_NS, SECOND_NS, Sentence
from rtdaq.timing.nmea.reader import SentenceReader

__all__ = ["DAY_NS", "SECOND_NS", "Sentence", "SentenceReader"]
