"""The checks behind GO and NO-GO. They go by the keys of `health` that instruments share, and know no instrument."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from rtdaq.instruments.profile import Profile
from rtdaq.messages import counted
from rtdaq.qc import limits
from rtdaq.qc.settings import QcSettings

# `wait` and `fail` are both NO-GO. Only `fail` is a fault: `wait` is a start-up, or what the operator asked for.
State = Literal["ok", "warn", "wait", "fail"]
Health = Mapping[str, Any]

_SILENT_S = 2.5  # Longer than the longest block.
_NEAR = 0.7  # A share of its limit from which noise earns a warning.
_FIXES = {"fixed": "RTK fixed", "float": "RTK float", "dgps": "DGPS", None: "no fix"}
_NOISES = {"noise_v": (1e6, "µV"), "noise_nt": (1.0, "nT")}
_FIX_REMEDIES = {
    "receiver": "as the receiver's solution is poor: stop, and wait under open sky",
    "corrections": "as the corrections are old: check the base and its radio or network link",
    "digits": "as the receiver prints too few digits: set it to send at least 6 decimals of a minute",
}
NO_TIME = "no time"
RECORDING_FAULTS = {"full": "the disk is full", "stalled": "the disk has stalled", "failed": "the disk has failed"}


@dataclass(frozen=True, slots=True)
class Check:
    name: str
    label: str
    state: State
    value: str  # A few characters, for a tile.
    text: str = ""  # Unless all is well: what is wrong and what to do.


@dataclass(slots=True)
class Seen:
    """What one instrument's readings showed since the last check. A look once a second would miss most of it."""

    readings: int = 0
    unplaced: int = 0
    interval_samples: int = 0  # The shortest between two readings of a channel.
    flags: set[str] = field(default_factory=set)
    clipped: set[str] = field(default_factory=set)
    unsound: set[str] = field(default_factory=set)  # Flags, on a line, for which the report would fail it.


def unasked_gaps(state: Health) -> int:
    return int(state["gaps"] - state["pauses"])


def data_check(state: Health, silent_s: float, new_gaps: int, overdue_s: float) -> Check:
    """`silent_s` is the time since the last samples, and `overdue_s` how late the next reading is."""
    if not state["samples"]:
        return Check("data", "Data", "wait", "none yet", "No samples have come yet: wait a few seconds")
    if silent_s > _SILENT_S:
        return Check(
            "data", "Data", "fail", "stopped", "No samples are arriving: check the instrument's power and cables"
        )
    if new_gaps:
        # The gap has raised its own alarm.
        return Check("data", "Data", "wait", "gap", "Data was just lost: drive that stretch again")
    if overdue_s > _SILENT_S:
        text = "Samples arrive, but give no readings: check the sensors' cables, and their wiring in the config"
        return Check("data", "Data", "fail", "no readings", text)
    if state.get("background") == "taking" and state["transmitter"] is not False:
        return Check("data", "Data", "wait", "background", "Taking the background: stand still, clear of metal")
    gaps = unasked_gaps(state)
    return Check("data", "Data", "ok", counted(gaps, "gap") if gaps else "no gaps")


def unsound_check(flags: set[str]) -> Check:
    text = f"Some readings were not sound ({_listed(flags).replace('_', ' ')}): drive that stretch again"
    return Check("data", "Data", "fail", "unsound", text)


def signal_checks(state: Health, seen: Seen, profile: Profile, qc: QcSettings) -> Iterator[Check]:
    nominal_a = limits.nominal_current_a(profile)
    off = nominal_a is not None and state["transmitter"] is False
    if nominal_a is not None and "current_a" in state:
        yield _current(state["current_a"], nominal_a, off, qc)
    if "lock" in state:
        yield _lock(state["lock"], off)
    if "clipped" in state:
        clipped = _listed({*state["clipped"], *seen.clipped}) or ("an input" if "clipped" in seen.flags else "")
        if clipped:
            text = f"Clipping on {clipped}: move away from metal that is very close, or else raise the input's range"
            yield Check("clipping", "Clipping", "fail", "clipping", text)
        else:
            yield Check("clipping", "Clipping", "ok", "none")
    if "dead" in state:
        if dead := state["dead"]:
            text = f"No signal on {_listed(set(dead))}: check the cable"
            yield Check("channels", "Channels", "fail", f"{len(dead)} dead", text)
        else:
            yield Check("channels", "Channels", "ok", "all alive")
    for key in _NOISES:
        if key in state:
            yield _noise(state[key], limits.most_noise(key, profile, qc), *_NOISES[key])


def gps_check(quality: str | None, gps: Health, seen: list[Seen], qc: QcSettings, *, by_beacon: bool) -> Check:
    """`quality` is the poorest since the last check."""
    label, shown = "Position" if by_beacon else "GPS", _fix_name(quality)
    if by_beacon and quality != "beacon":
        return Check("gps", label, "fail", "no beacon", "No position from the beacon: stop and wait for it")
    if not limits.good_fix(quality, qc):
        text = f"GPS is {shown}, not {_fix_name(qc.gps_quality)}" if quality else "No GPS fix"
        return Check("gps", label, "fail", shown, f"{text}: stop and wait for it")
    if not by_beacon and not limits.good_fix_uncertainty(sigma_m := gps.get("uncertainty_m"), qc):
        why = _FIX_REMEDIES.get(gps["uncertainty_cause"]) or f"by a rough change of datum: {gps['datum_remedy']}"
        text = f"Positions are good only to ±{sigma_m:.3g} m, over the limit of {limits.most_fix_uncertainty_m(qc):g} m"
        return Check("gps", label, "fail", f"±{sigma_m:.2g} m", f"{text}, {why}")
    if qc.gps_quality != "none" and (unplaced := [each for each in seen if each.unplaced]):
        if all("no_heading" in each.flags for each in unplaced):
            return Check("gps", label, "warn", "no heading", "No heading yet, so no positions: drive a little forward")
        text = "Some readings got no position: stop until fixes come steadily, and drive that stretch again"
        return Check("gps", label, "fail", "no position", text)
    if any("maybe_reversing" in each.flags for each in seen):
        text = "The cart may be reversing, and has no heading sensor to tell: turn it round, and drive forward"
        return Check("gps", label, "warn", "reversing?", text)
    return Check("gps", label, "ok", shown)


def corrections_check(age_s: float | None, qc: QcSettings) -> Check:
    shown = "unknown" if age_s is None else f"{age_s:g} s old"
    if limits.good_corrections(age_s, qc):
        return Check("corrections", "Corrections", "ok", shown)
    text = f"The corrections are {shown}, over the limit of {qc.correction_age_s:g} s"
    return Check("corrections", "Corrections", "fail", shown, f"{text}: check the base and its radio or network link")


def clock_check(
    clock: Health, speed_m_s: float | None, qc: QcSettings, *, doubt: str = "", placed_unlocked: bool = False
) -> Check:
    """`doubt` is the clock's own warning about the second, and `placed_unlocked` is of the latest reading."""
    state, sigma_s = clock["state"], clock["uncertainty_s"]
    if sigma_s is None:
        text = "The clock has no time from the receiver: wait until that has had a fix for a few seconds"
        return Check("clock", "Clock", "fail", NO_TIME, text)
    shown = f"±{_duration(sigma_s)}"
    if clock.get("awaiting_pulse") and sigma_s > qc.time_uncertainty_s:
        return Check("clock", "Clock", "wait", shown, "The clock is looking for the pulse: wait a few seconds")
    if not limits.good_time(clock, speed_m_s, qc):
        return Check("clock", "Clock", "fail", shown, doubt or _bad_time(clock, speed_m_s, qc))
    if state == "locked" and placed_unlocked:
        return Check("clock", "Clock", "wait", state, "The clock has only just locked: wait a moment")
    if state == "locked":
        return Check("clock", "Clock", "ok", state)
    if sigma_s <= qc.time_uncertainty_s:
        return Check("clock", "Clock", "warn", state, "The receiver's pulse is missing; the clock is still good")
    return Check("clock", "Clock", "warn", shown, _cost(clock, speed_m_s))


def _bad_time(clock: Health, speed_m_s: float | None, qc: QcSettings) -> str:
    sigma_s = clock["uncertainty_s"]
    if clock.get("second_ambiguous"):
        return "Times may be a whole second wrong: set gps.latency_s from the receiver's data sheet, and restart"
    if clock["state"] == "locked":
        return (
            f"Times are good only to ±{1e3 * sigma_s:.3g} ms, over the limit of {1e3 * qc.time_uncertainty_s:g} ms: "
            "wait a minute, and if that does not help run `rtdaq calibrate pps`"
        )
    narrow = "" if clock["state"] == "holdover" else ", or narrow gps.latency_s to the receiver's own"
    return (
        f"{_cost(clock, speed_m_s)}: slow to {_at_most(qc.timing_error_m / sigma_s)} m/s, or connect the pulse{narrow}"
    )


def _cost(clock: Health, speed_m_s: float | None) -> str:
    time, error_m = _duration(clock["uncertainty_s"]), limits.timing_error_m(clock, speed_m_s)
    return f"With no pulse, times are good to ±{time}, which is ±{error_m:.2f} m at this speed"


def speed_check(speed_m_s: float | None, interval_s: float | None, qc: QcSettings) -> Check:
    if speed_m_s is None or interval_s is None:
        return Check("speed", "Speed", "ok", "unknown")  # The checks of GPS and of data say why.
    shown = f"{speed_m_s:.{2 if speed_m_s < 10 else 1}f} m/s"
    if limits.good_spacing(speed_m_s * interval_s, qc):
        return Check("speed", "Speed", "ok", shown)
    text = f"Too fast for readings {qc.spacing_m:g} m apart: slow to {_at_most(qc.spacing_m / interval_s)} m/s"
    return Check("speed", "Speed", "fail", shown, text)


def recording_check(recording: Health, qc: QcSettings) -> Check:
    state, left_s = recording["state"], recording["time_left_s"]
    if state == "off":
        return Check("recording", "Recording", "wait", "off", "Not recording: start it with `rtdaq ctl record start`")
    if state != "recording":
        remedy = "make room on it" if state == "full" else "stop, and check or replace the disk"
        text = f"Recording is held up, as {RECORDING_FAULTS.get(state, f'the disk is {state}')}: {remedy}"
        return Check("recording", "Recording", "fail", state, text)
    if left_s is None:
        return Check("recording", "Recording", "ok", "on")
    if left_s < qc.disk_left_s:
        return Check("recording", "Recording", "fail", f"{span(left_s)} left", "The disk is nearly full: make room")
    return Check("recording", "Recording", "ok", f"{span(left_s)} left")


def span(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    if seconds < 7200:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h" if seconds < 100 * 3600 else f"{seconds / 86400:.0f} days"


def _current(currents: Any, nominal_a: float, off: bool, qc: QcSettings) -> Check:
    if off:
        return Check("current", "Current", "wait", "off", "The transmitter is off: switch it on when that is safe")
    coils = _by_name(currents)
    known = {name: amps for name, amps in coils.items() if amps is not None}
    weakest = min(known, key=known.__getitem__, default="")
    if known and not limits.good_current(known[weakest], nominal_a, qc):
        text = f"Low current in the {weakest or 'transmitter'} coil: it needs {qc.current_share * nominal_a:.1f} A"
        text += ", so check the battery, the amplifier and the coil's cable"
        return Check("current", "Current", "fail", f"{known[weakest]:.1f} A", text)
    if len(known) < len(coils):
        return Check(
            "current", "Current", "wait", "unknown", "The transmitter's current is not known yet: wait a moment"
        )
    return Check("current", "Current", "ok", f"{known[weakest]:.1f} A")


def _lock(lock: str, off: bool) -> Check:
    if off or lock == "none":
        text = "Not locked on to the transmitter: wait a moment, then check that it is on, and its cables"
        return Check("lock", "Lock", "wait", "none", "" if off else text)
    if lock != "locked":
        remedy = (
            "check that the boards share a clock" if lock == "slipping" else "check that it is on, and move it nearer"
        )
        text = f"The lock on the transmitter is not good ({lock.replace('_', ' ')}): {remedy}"
        return Check("lock", "Lock", "fail", lock, text)
    return Check("lock", "Lock", "ok", lock)


def _noise(noises: Any, limit: float, scale: float, unit: str) -> Check:
    known = {name: noise for name, noise in _by_name(noises).items() if noise is not None}
    if not known:
        return Check("noise", "Noise", "ok", "unknown")
    worst = max(known, key=known.__getitem__)
    shown, where = f"{_digits(scale * known[worst])} {unit}", f" on {worst}" if worst else ""
    if known[worst] > limit:
        text = f"Noise{where} is over its limit of {scale * limit:g} {unit}"
        return Check("noise", "Noise", "fail", shown, f"{text}: move away from engines and radios, and check the cable")
    if known[worst] > _NEAR * limit:
        return Check("noise", "Noise", "warn", shown, f"Noise{where} is near its limit of {scale * limit:g} {unit}")
    return Check("noise", "Noise", "ok", shown)


def _by_name(values: Any) -> Mapping[str, float | None]:
    return (values or {"": None}) if isinstance(values, Mapping) else {"": values}


def _fix_name(quality: str | None) -> str:
    return _FIXES.get(quality, str(quality))


def _listed(names: set[str]) -> str:
    ordered = sorted(names)
    return ", ".join(ordered[:4]) + (f" and {len(ordered) - 4} more" if ordered[4:] else "")


def _digits(value: float) -> str:
    return f"{value:.0f}" if value >= 10 else f"{value:.2g}"


def _at_most(value: float) -> str:
    """Rounded down, so that whoever keeps to it is within the limit."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return f"{math.floor(value / step + 1e-6) * step:.3g}"


def _duration(seconds: float) -> str:
    return f"{_digits(seconds)} s" if seconds >= 0.1 else f"{_digits(1e3 * seconds)} ms"
