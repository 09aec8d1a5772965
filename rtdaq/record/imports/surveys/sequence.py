"""Putting readings in the order in which they were taken, each with a time of its own."""

import numpy as np

from rtdaq.arrays import Floats, Integers
from rtdaq.record.imports.surveys.clocks import DAY_S
from rtdaq.record.imports.surveys.source import Source
from rtdaq.record.imports.surveys.survey_file import Clock

_LONGEST_S = 7e9  # Nanoseconds in 64 bits reach little further.


def taken_order(source: Source, seconds: Floats, clock: Clock) -> Integers | slice:
    """The order of the rows, in which `seconds` never falls. Missing and wild times are mended in place."""
    falls = np.count_nonzero(seconds[1:] < seconds[:-1])
    order = slice(None, None, -1 if falls > 4 * np.count_nonzero(seconds[1:] > seconds[:-1]) else 1)
    seconds = seconds[order]
    _mend(source, seconds)
    starts = np.flatnonzero(seconds[1:] < seconds[:-1]) + 1
    if not len(starts):
        return order
    by_time = np.argsort(seconds, kind="stable")
    # Stretches that overlap in time are a clock that began again, unless the rows were sorted by something else.
    apart = np.count_nonzero(np.diff(by_time) != 1) <= len(starts)
    shuffled = len(starts) > len(seconds) / 10 and len(np.unique(seconds)) > len(seconds) / 2
    if (apart and clock != "elapsed") or shuffled or _jitter(seconds, starts):
        source.warn("its rows are not in order of time, and were sorted")
        return np.arange(len(seconds))[order][by_time]
    source.warn(
        f"its time goes back at {len(starts):,} of its readings; it is counted on from there, in the file's order"
    )
    back = seconds[starts - 1] - seconds[starts]
    shifts = np.ceil(back / DAY_S) * DAY_S if clock == "time_of_day" else back + usual_step(seconds)
    seconds += np.repeat(np.cumsum([0, *shifts]), np.diff([0, *starts, len(seconds)]))
    return order


def spread(seconds: Floats) -> None:
    """Share a clock's tick among the readings that it stamped alike, in place."""
    new = np.concatenate([[True], seconds[1:] != seconds[:-1]])
    if new.all():
        return
    starts = np.flatnonzero(new)
    counts, tick = np.diff(starts, append=len(seconds)), usual_step(seconds[starts])
    gaps = np.diff(seconds[starts], prepend=-np.inf, append=np.inf)
    follows, followed = gaps[:-1] < 1.5 * tick, gaps[1:] < 1.5 * tick
    # A tick at either end of a stretch is not full, and its readings keep the pace of the others.
    inner = follows & followed
    slots = np.where(inner, counts, np.maximum(counts, np.median(counts[inner]) if inner.any() else counts.max()))
    step = np.minimum(gaps[1:], tick) / slots
    first = starts - np.where(followed, slots - counts, 0)
    seconds += (np.arange(len(seconds)) - np.repeat(first, counts)) * np.repeat(step, counts)


def usual_step(seconds: Floats) -> float:
    steps = np.diff(seconds[:200_000])
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0


def nanoseconds(seconds: Floats) -> Integers:
    """To the microsecond, which is what a float holds of a time since 1970."""
    microseconds = seconds * 1e6
    time_ns = np.rint(microseconds, out=microseconds).astype(np.int64)
    time_ns *= 1000
    return time_ns


def _jitter(seconds: Floats, starts: Integers) -> bool:
    return bool((seconds[starts - 1] - seconds[starts]).max() <= 2 * usual_step(seconds))


def _mend(source: Source, seconds: Floats) -> None:
    wild = (seconds > _LONGEST_S) | (seconds < -_LONGEST_S)
    if len(seconds) > 4:
        # A wild time is out of step with neighbours that agree with each other.
        step = usual_step(seconds)
        falls = np.flatnonzero(seconds[1:] < seconds[:-1] - 2 * step)
        in_order = np.count_nonzero(seconds[1:] < seconds[:-1]) <= max(len(seconds) / 10, 3)
        for rows in (falls, falls + 1) if in_order else ():
            rows = rows[(rows > 0) & (rows < len(seconds) - 1)]
            across = seconds[rows + 1] - seconds[rows - 1]
            wild[rows[(across >= 0) & (across <= 10 * step)]] = True
        wild[0] |= abs(seconds[1] - seconds[0]) > 30 * DAY_S
        wild[-1] |= abs(seconds[-1] - seconds[-2]) > 30 * DAY_S
    missing = wild | np.isnan(seconds)
    if missing.all():
        raise source.error("none of its times is possible; name another column with --map time=COLUMN, or none")
    if wild.any():
        source.warn(f"{wild.sum():,} wild times were replaced, the first at reading {wild.argmax() + 1:,}")
    if missing.any():
        known, rows = np.flatnonzero(~missing), np.flatnonzero(missing)
        pace = np.median(np.diff(seconds[known]) / np.diff(known)) if len(known) > 1 else 1.0
        beyond = rows - rows.clip(known[0], known[-1])
        seconds[rows] = np.interp(rows, known, seconds[known]) + beyond * max(pace, 0)
