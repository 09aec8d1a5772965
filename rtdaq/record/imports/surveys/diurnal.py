"""The day's change in the field, from a base station's readings."""

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from rtdaq.arrays import Floats
from rtdaq.record.imports.surveys.sequence import usual_step

_SPIKE_WINDOW_S = 120.0  # Someone walks or drives past in less than half of this.
_SPIKE_NT = 1.0
_SETTING_UP_S = 600.0
_SETTING_UP_NT = 5.0
_SMOOTHED_S = 20.0
_BREAK_S = 1800.0


def cleaned(seconds: Floats, field_nt: Floats) -> tuple[Floats, Floats]:
    """Without dropouts, spikes and the readings taken while setting up, and lightly smoothed."""
    known = ~np.isnan(field_nt)
    seconds, field_nt = seconds[known], field_nt[known]
    step = usual_step(seconds)
    breaks = np.flatnonzero(np.diff(seconds) > max(_BREAK_S, 3 * step)) + 1
    sessions = [
        _session(*each, step) for each in zip(np.split(seconds, breaks), np.split(field_nt, breaks), strict=True)
    ]
    return np.concatenate([each[0] for each in sessions]), np.concatenate([each[1] for each in sessions])


def _session(seconds: Floats, field_nt: Floats, step: float) -> tuple[Floats, Floats]:
    if len(seconds) < 7:
        return seconds, field_nt
    usual_change = 1.48 * np.median(np.abs(np.diff(field_nt)))
    window = min(max(_odd(_SPIKE_WINDOW_S / step), 7), _odd(len(seconds) - 2))
    off = np.abs(field_nt - median_filter(field_nt, window, mode="mirror"))
    # At either end the median lags a field that is changing.
    sound = off <= max(_SPIKE_NT, 5 * usual_change, 7 * np.median(off))
    seconds, field_nt = seconds[sound], field_nt[sound]
    # Setting up ends with the last leap of the first minutes.
    early = min(int(np.searchsorted(seconds, seconds[0] + _SETTING_UP_S)), len(seconds) // 4)
    leaps = np.flatnonzero(np.abs(np.diff(field_nt[: early + 1])) > max(_SETTING_UP_NT, 10 * usual_change))
    first = leaps[-1] + 1 if len(leaps) else 0
    # The times are averaged too, so that a slope comes through the ends and the gaps unbent.
    size = _odd(_SMOOTHED_S / step)
    since = uniform_filter1d(seconds[first:] - seconds[0], size, mode="nearest")
    return seconds[0] + since, uniform_filter1d(field_nt[first:], size, mode="nearest")


def _odd(count: float) -> int:
    return int(count) // 2 * 2 + 1
