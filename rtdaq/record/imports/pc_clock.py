"""Whether to believe a start time that a PC's clock gave. Pulses mend only the fraction of its second."""

from pathlib import Path
from typing import NamedTuple

from rtdaq.record.imports.nmea_log import span_of
from rtdaq.record.imports.start import shown
from rtdaq.timing.nmea import SECOND_NS

_SYNCHRONISED_S = 0.05  # A clock that is further from the pulses was kept by nothing, so its seconds may be any.
_TOGETHER_S = 0.5
_PROMPT_S = 0.1  # How soon after the samples one program starts a log too.
_MOST_DRIFT_S = 60
_ZONE_S = 900


class Doubt(NamedTuple):
    text: str
    contradicted: bool  # Otherwise the second merely has no witness.


def doubt_of(start_ns: int, duration_ns: int, shift_s: float | None, nmea: Path | None) -> Doubt | None:
    """`shift_s` is how far the pulses moved the start, if there are any.

    A log witnesses the second only if it began with the samples, and nothing shows whether it did. So the start is
    never moved to fit one: the user is told what it would be.
    """
    adrift = shift_s is not None and abs(shift_s) > _SYNCHRONISED_S
    text = f"the second of the start, {shown(start_ns)}, rests on the PC's clock"
    if adrift:
        text += f", which the pulses show to be {abs(shift_s or 0):.3f} s out, give or take whole seconds"
    log = span_of(nmea, start_ns, duration_ns) if nmea else None
    if log is None:
        return Doubt(f"{text}. If you know the true time, give it with --start", False) if adrift else None
    late_s, over_s = (log.first_ns - start_ns) / SECOND_NS, (log.last_ns - start_ns - duration_ns) / SECOND_NS
    if -_TOGETHER_S < late_s < max(_TOGETHER_S, log.interval_s + _PROMPT_S):
        return None
    seconds = round(late_s - min(log.interval_s, 1.0) / 2)
    slack_s = 1 + log.interval_s
    same_length = abs(late_s - over_s) < slack_s
    uncovered = late_s > slack_s or over_s < -slack_s
    whole_seconds_off = abs(seconds) <= _MOST_DRIFT_S and -_PROMPT_S < late_s - seconds < log.interval_s + _PROMPT_S
    contradicted = same_length or (uncovered and (adrift or shift_s is None)) or (adrift and whole_seconds_off)
    text += (
        f", and the log {'does not fit' if contradicted else 'cannot confirm'} it: "
        f"it begins {abs(late_s):.2f} s {'after' if late_s > 0 else 'before'} the samples"
    )
    if contradicted and (zones := round(late_s / _ZONE_S)) and abs(late_s - zones * _ZONE_S) < _MOST_DRIFT_S:
        text += ", as if the PC had written local time"
    together_ns = log.first_ns if shift_s is None else start_ns + seconds * SECOND_NS
    return Doubt(
        f"{text}. Each second of error moves every reading by a second's travel. If the two began together, import "
        f"again with --start {shown(together_ns)}; if the PC's clock was right, --start {shown(start_ns)} says so",
        contradicted,
    )
