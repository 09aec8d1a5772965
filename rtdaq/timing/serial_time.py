"""The time of samples from the arrival of sentences alone."""

from rtdaq.timing.calendar import Dating
from rtdaq.timing.timescale import Line

CRYSTAL_RATE = 50e-6  # One standard deviation.

_SETTLING_S = 1.0  # At first each prompter sentence is news.
_SETTLING_STEP_S, _STEP_S = 0.002, 0.04  # Smaller differences are steered out.
_STEERING_S = 2.0
_MOST_STEER = 0.005
_JITTER_S = 0.002


class SerialTime:
    """Follows the promptest arrivals by changing its rate, so that their jitter leaves no steps in the time."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz, self._ns_per_sample = rate_hz, 1e9 / rate_hz
        self._first_sample: int | None = None
        self._aim: tuple[int, float, Dating, int] | None = None
        self.line: Line | None = None

    def aim(self, sample: int, origin_ns: int, sigma_s: float, dating: Dating) -> bool:
        """The sentences put sample 0 at `origin_ns` on the timeline. Returns whether the line has changed."""
        line, before, self._aim = self.line, self._aim, (origin_ns, sigma_s, dating, sample)
        if self._first_sample is None:
            self._first_sample = sample
        settling = sample - self._first_sample < _SETTLING_S * self._rate_hz
        error_s = (self._aimed_ns(origin_ns, sample) - line.at(sample)) * 1e-9 if line else 0.0
        if abs(error_s) > (_SETTLING_STEP_S if settling else _STEP_S):
            self.line = None
        elif before and before[2] == dating and abs(before[1] - sigma_s) < _JITTER_S:
            return False
        self.steer(sample)
        return True

    def steer(self, sample: int) -> None:
        """Call this once a second."""
        if self._aim is None:
            return
        origin_ns, sigma_s, dating, heard_at = self._aim
        aimed_ns = self._aimed_ns(origin_ns, sample)
        time_ns = self.line.at(sample) if self.line else aimed_ns
        error_s = (aimed_ns - time_ns) * 1e-9
        pace = 1 + min(max(error_s / _STEERING_S, -_MOST_STEER), _MOST_STEER)
        drift_s = CRYSTAL_RATE * (sample - heard_at) / self._rate_hz
        terms = (sigma_s**2 + error_s**2 + _JITTER_S**2 + drift_s**2, 0.0, CRYSTAL_RATE**2, 0.0)
        flags = ("serial_only", *dating.flags)
        self.line = Line("serial_only", sample, time_ns, self._ns_per_sample * pace, terms, dating, flags)

    def _aimed_ns(self, origin_ns: int, sample: int) -> int:
        return origin_ns + round(sample * self._ns_per_sample)
