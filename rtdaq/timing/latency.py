"""How old a fix is when it arrives. With no pulse, every time rests on that."""

import math

SYNCHRONISED = "clock_synchronised"  # The key in `Tick.status`.
HOST_ERROR_S = 0.1  # What a synchronised host's clock may still be out by.

_USUAL_S = 0.1
_LONGEST_S = 5.0  # A receiver that seems later than this is on another clock altogether, as a log is.
SETTLE_S = 2.0  # For how long the host's clock must disagree.
_PULSE_TIMED_SIGMA_S = 0.01


class Latency:
    """It is assumed from `gps.latency_s` until a pulse or the lag between opposite passes has measured it.

    The host's calendar clock can dispute it, but never sets it: that clock may itself follow the sentences.
    """

    def __init__(self, range_s: tuple[float, float]) -> None:
        self._range_s = range_s
        self.assume()
        self.by_host_s: float | None = None
        self._settled = False
        self._wall_less_host_ns: int | None = None
        self._candidate: tuple[float, int] | None = None  # What the host's clock shows, and since when.

    def assume(self) -> None:
        """Go by the stated range, and forget what was measured."""
        least_s, most_s = self._range_s
        self.assumed_s = _USUAL_S if least_s <= _USUAL_S <= most_s else (least_s + most_s) / 2
        # The far end of the range then lies within the 95% limit of a position.
        self._sigma_s = max(self.assumed_s - least_s, most_s - self.assumed_s) / math.sqrt(3)
        self.measured = False

    @property
    def sigma_s(self) -> float:
        return max(self._sigma_s, abs((self.by_host_s or 0.0) - self.assumed_s) * self.disputed)

    @property
    def disputed(self) -> bool:
        """Whether the host's clock puts an unmeasured latency outside its stated range."""
        least_s, most_s = self._range_s
        if self.measured or self.by_host_s is None or not self._settled:
            return False
        return not least_s - HOST_ERROR_S <= self.by_host_s <= most_s + HOST_ERROR_S

    def see_wall_clock(self, wall_less_host_ns: int | None) -> None:
        """None unless that clock is synchronised."""
        self._wall_less_host_ns = wall_less_host_ns

    def see_arrival(self, host_ns: int, utc_less_host_ns: int | None) -> None:
        """Take in what the promptest fixes say of UTC. A backlog or a leap second upsets that for a moment."""
        if utc_less_host_ns is None or self._wall_less_host_ns is None:
            self._candidate = self.by_host_s = None
            return
        was_disputed = self.disputed
        late_s = (self._wall_less_host_ns - utc_less_host_ns) * 1e-9
        if self._candidate is None or abs(late_s - self._candidate[0]) > HOST_ERROR_S:
            self._candidate = late_s, host_ns
        self.by_host_s = late_s if -HOST_ERROR_S <= late_s <= _LONGEST_S else None
        self._settled = host_ns - self._candidate[1] >= SETTLE_S * 1e9 or (self._settled and was_disputed)

    def see_pulse(self, late_s: float) -> None:
        """A pulse has timed the fixes, which will serve if it dies."""
        self.assumed_s, self._sigma_s, self.measured = late_s, _PULSE_TIMED_SIGMA_S, True

    def see_lag(self, lag_s: float, sigma_s: float) -> None:
        self.assumed_s, self._sigma_s, self.measured = self.assumed_s + lag_s, sigma_s, True


def range_around(late_s: float, reach_s: float) -> str:
    """A value for `gps.latency_s`, as an operator would type it."""
    return f"[{max(round(late_s - reach_s, 2), 0):g}, {min(round(late_s + reach_s, 2), _LONGEST_S):g}]"
