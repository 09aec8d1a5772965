"""Which second a pulse marks. Only the arrival of sentences can tell, and only as far as their delay is known."""

import math

from rtdaq.timing.nmea import SECOND_NS

_BUCKET_NS = 5 * SECOND_NS
_STEADY_NS = 2 * SECOND_NS
# Blocks reach the host a little late too, which makes sentences look early: usually by the first, at most the second.
_USUALLY_EARLY_S = 0.002
EARLIEST_S = 0.05
_DRIFT = 300e-6


class HostLink:
    """The host's time at sample 0. Blocks come late but never early, so the promptest one tells."""

    def __init__(self, rate_hz: float) -> None:
        self._ns_per_sample = 1e9 / rate_hz
        self._host_ns = 0
        self.origin_ns: int | None = None

    def see_block(self, host_ns: int, end_sample: int) -> None:
        origin_ns = host_ns - round(end_sample * self._ns_per_sample)
        if self.origin_ns is not None:
            origin_ns = min(origin_ns, self.origin_ns + round(max(host_ns - self._host_ns, 0) * _DRIFT))
        self.origin_ns, self._host_ns = origin_ns, host_ns


class Arrivals:
    """The timeline less the host's time, going by the promptest sentence of the last 5 to 10 seconds."""

    def __init__(self, host_ns: int, timeline_ns: int, latency_s: tuple[float, float]) -> None:
        self._spread_ns = max(latency_s[1] - latency_s[0], 1.0) * SECOND_NS
        self._current_ns = self._previous_ns = self._reference_ns = timeline_ns - host_ns
        self._bucket_ns = self._latest_ns = host_ns
        self._steady_from_ns = host_ns + _STEADY_NS // 4

    @property
    def lead_ns(self) -> int:
        return max(self._current_ns, self._previous_ns)

    @property
    def steady(self) -> bool:
        """Whether the sentences keep pace with real time, as a log that is played too fast does not."""
        return self._latest_ns >= self._steady_from_ns

    def ahead_of_s(self, other: "Arrivals") -> float:
        """How much prompter these sentences are than the others; 0 if these have stopped coming."""
        return (self.lead_ns - other.lead_ns) * 1e-9 if other._latest_ns - self._latest_ns < _BUCKET_NS else 0.0

    def add(self, host_ns: int, timeline_ns: int) -> None:
        lead_ns, self._latest_ns = timeline_ns - host_ns, host_ns
        if host_ns - self._bucket_ns >= _BUCKET_NS:
            self._previous_ns = self._reference_ns = self._current_ns
            self._current_ns, self._bucket_ns = lead_ns, host_ns
        self._current_ns = max(self._current_ns, lead_ns)
        if lead_ns - self._reference_ns > self._spread_ns:
            self._reference_ns, self._steady_from_ns = lead_ns, host_ns + _STEADY_NS


def name_second(heard_ns: int, latency_s: tuple[float, float]) -> int:
    """The second of a pulse at which the promptest fixes were saying `heard_ns`. Of two that fit, the earlier."""
    least_s, most_s = latency_s
    earliest_s = max(min(least_s - _USUALLY_EARLY_S, (least_s + most_s - 1) / 2), -EARLIEST_S)
    return -(-(heard_ns + round(earliest_s * SECOND_NS)) // SECOND_NS) * SECOND_NS


def seconds_that_fit(late_s: float, latency_s: tuple[float, float]) -> range:
    """The changes to a pulse's name, in seconds, that would put the fixes' delay within its stated range."""
    least_s, most_s = latency_s
    spare_s = 1 - (most_s - least_s)  # A range that is narrower than a second must never fit two.
    early_s = min(EARLIEST_S, 0.99 * spare_s) if spare_s > 0 else EARLIEST_S
    return range(math.ceil(least_s - early_s - late_s), math.floor(most_s - late_s) + 1)
