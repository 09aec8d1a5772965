"""Whether the kernel holds its calendar clock to be synchronised, as by NTP."""

import ctypes

from rtdaq.timing.latency import SYNCHRONISED

_TIME_ERROR = 5
_MOST_ERROR_US = 1_000_000  # The kernel's bound grows by 0.5 ms a second once its source is lost.


class _Timex(ctypes.Structure):
    _fields_ = (
        ("modes", ctypes.c_uint),  # Left at 0, which only reads.
        ("offset", ctypes.c_long),
        ("freq", ctypes.c_long),
        ("maxerror", ctypes.c_long),
        ("rest", ctypes.c_long * 64),
    )


def clock_status() -> dict[str, bool]:
    """For `Tick.status`. A system that cannot say, or will not, counts as not synchronised."""
    adjtimex, timex = getattr(ctypes.CDLL(None), "adjtimex", None), _Timex()
    state = adjtimex(ctypes.byref(timex)) if adjtimex else _TIME_ERROR
    return {SYNCHRONISED: 0 <= state < _TIME_ERROR and timex.maxerror < _MOST_ERROR_US}
