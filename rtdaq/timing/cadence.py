"""The times of an instrument's readings, from the arrival of its lines alone."""

import math
from collections import deque
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from rtdaq.arrays import Floats

T = TypeVar("T")

LOOKAHEAD_S = 0.5  # A line that is held up for longer than this is timed too late.

_REMEMBERED = 512
_SPAN_S = 0.25  # Long against the bunching of lines by a USB adapter, and short against the time between losses.
_REVIEW_S = 1.0
_CLOSEST_S = 2e-4
_MOST_BEATS = 4  # After a longer silence the instrument may have started afresh.
_SLACK = 1.02  # For an error of the period.


class Timed(NamedTuple, Generic[T]):
    seconds: float
    uncertainty_s: float
    reading: T


class Cadence(Generic[T]):
    """The instrument reads at a steady rate of its own, and its lines come late but never early.

    So a reading was taken no later than its line arrived, at least one period before the next, and a whole number of
    periods after the last. The latest time that meets all three takes out delays and bunching.
    """

    def __init__(self) -> None:
        self.period_s: float | None = None
        self._arrivals_s: deque[float] = deque(maxlen=_REMEMBERED)
        self._waiting: deque[tuple[float, T]] = deque(maxlen=20_000)
        self._reviewed_s = self._last_s = -math.inf

    def add(self, arrival_s: float, reading: T) -> None:
        self._arrivals_s.append(arrival_s)
        self._waiting.append((arrival_s, reading))

    def take(self, now_s: float) -> list[Timed[T]]:
        """Those that arrived long enough ago, with rising times."""
        due = sum(arrival_s <= now_s - LOOKAHEAD_S for arrival_s, _ in self._waiting)
        if not due:
            return []
        if self.period_s is None or now_s >= self._reviewed_s + _REVIEW_S:
            self._reviewed_s, self.period_s = now_s, _period_s(np.array(self._arrivals_s)) or self.period_s
        arrivals_s = np.array([arrival_s for arrival_s, _ in self._waiting])
        beats_s = np.arange(len(arrivals_s)) * (self.period_s or 0.0)
        times_s = beats_s + np.minimum.accumulate((arrivals_s - beats_s)[::-1])[::-1]
        # Nothing shows where in its period a reading was taken, nor how late even the promptest line is.
        uncertainty_s = math.hypot((self.period_s or 0.0) / 2, float(np.median(arrivals_s - times_s)))
        timed = []
        for wanted_s in times_s[:due].tolist():
            if self.period_s and 0 < (beats := (wanted_s - self._last_s) / self.period_s) < _MOST_BEATS:
                wanted_s = min(wanted_s, self._last_s + max(round(beats), 1) * self.period_s * _SLACK)
            self._last_s = max(wanted_s, self._last_s + _CLOSEST_S)
            timed.append(Timed(self._last_s, uncertainty_s + self._last_s - wanted_s, self._waiting.popleft()[1]))
        return timed


def _period_s(arrivals_s: Floats) -> float | None:
    """The mean over short spans, leaving out those that hold a loss or a pause."""
    if len(arrivals_s) < 2:
        return None
    if bunched_s := _bunched_period_s(np.diff(arrivals_s)):
        return bunched_s
    lines = int(np.median(arrivals_s.searchsorted(arrivals_s + _SPAN_S) - np.arange(len(arrivals_s))))
    lines = min(lines, len(arrivals_s) - 1)
    spans_s = arrivals_s[lines:] - arrivals_s[:-lines]
    short_s, usual_s = np.quantile(spans_s, (0.1, 0.5), method="lower")
    near = np.abs(spans_s - usual_s) <= max(usual_s / lines / 2, usual_s - short_s)
    return float(spans_s[near].mean() / lines)


def _bunched_period_s(gaps_s: Floats) -> float | None:
    """From whole bunches, if the lines come in ones that are too long for a short span, as over a radio link."""
    gaps_s = gaps_s[gaps_s <= LOOKAHEAD_S]
    ends = np.flatnonzero(gaps_s > _SPAN_S / 4)
    if len(ends) < 2 or gaps_s[ends].sum() < gaps_s.sum() / 2 or np.quantile(gaps_s, 0.4) > gaps_s.mean() / 10:
        return None
    return float(gaps_s[ends[0] : ends[-1]].mean())
