"""The table of topics. The publisher, the recorder and the tests of the contract all read it."""

from dataclasses import dataclass

from rtdaq.errors import InputError, suggest

RAW_PREFIX = "raw."
REPEATED = "repeated"  # The flag on a retained message that is sent again because someone has joined.


@dataclass(frozen=True)
class Topic:
    fields: tuple[str, ...]  # Every message has these, besides the envelope.
    # Recorded as JSON, which MCAP viewers can plot. Topics that carry arrays are recorded as msgpack.
    json: bool = False
    # The latest message for each value of this field is kept, and repeated for a subscriber that joins late.
    retained_by: str | None = None


TOPICS = {
    "em.waveform": Topic(("axis", "combinations", "volts", "easting", "northing")),
    "em.picks": Topic(("axis", "picks", "sums", "gated", "current", "easting", "northing"), json=True),
    "mag.tensor": Topic(("gradient", "magnitude", "field", "easting", "northing")),
    "em.tensor": Topic(("gradient", "magnitude", "field", "current", "easting", "northing")),
    "mag.total": Topic(("field", "anomaly", "positions", "easting", "northing")),
    "beacon": Topic(("position", "covariance")),
    "gps.fix": Topic(("time_of_day", "latitude", "longitude", "height", "quality"), json=True),
    "clock": Topic(("state", "uncertainty_s", "ppm"), json=True),
    "track": Topic(("position", "moment", "covariance", "misfit")),
    "target": Topic(("id", "easting", "northing", "depth", "misfit"), retained_by="id"),
    "dismissed": Topic(("easting", "northing", "peak", "reason"), json=True),
    "health": Topic(("verdict", "reasons", "checks", "instruments", "alarms"), json=True, retained_by="run"),
    "event": Topic(("kind", "level", "text"), json=True),
    "config": Topic(("config",), json=True, retained_by="run"),
}


def check_topics(prefixes: list[str]) -> list[str]:
    """A misspelt topic would otherwise look like silence."""
    for prefix in prefixes:
        if not prefix.startswith(RAW_PREFIX) and not any(topic.startswith(prefix) for topic in (*TOPICS, RAW_PREFIX)):
            raise InputError(f"unknown topic {prefix!r}; {suggest(prefix, [*TOPICS, RAW_PREFIX + 'DEVICE'])}")
    return prefixes
