"""GO or NO-GO, from the checks and the alarms."""

import statistics
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

from rtdaq.config import Config
from rtdaq.messages import Result, alarm, cleared, notice
from rtdaq.qc import checks, limits
from rtdaq.qc.alarms import Alarm, Alarms
from rtdaq.qc.checks import Check, Health, Seen
from rtdaq.readings import UNSOUND
from rtdaq.timing.discipline import ALARMS

SOURCE = "qc"

_FIRST_FIX_S = 2.0
_START_S = 15.0  # For this long, a check that has not passed yet is no fault.
# The starts of other parts' alarm codes that already say why a check fails, and say it better.
_EXPLAINED_BY = {
    "data": ("boards", "overflow", "no_current", "processing_failed", "no_readings", "bad_background"),
    "current": ("no_current", "open_coil", "over_current"),
    "lock": ("phase_slip", "no_current"),
    "channels": ("dead",),
}
# The check of data waits for a background that is being taken, and a bad one has an alarm of its own.
_UNSOUND = UNSOUND - {"no_background", "bad_background"}
_RECEIVER_FAULTS = ("port", "silent", "wrong_baud", "no_fix", "unnamed_grid")


class Judge:
    def __init__(self, config: Config, alarms: Alarms) -> None:
        self._qc, self._wait_s, self._alarms = config.qc, config.pose.max_wait_s, alarms
        self._profiles = config.instruments
        self._first_samples = {name: _FIRST_FIX_S * each.daq.rate_hz for name, each in self._profiles.items()}
        self._by_beacon = False
        self._corrected = False  # Whether the receiver has ever given its corrections' age.
        self._seen: defaultdict[str, Seen] = defaultdict(Seen)
        self._poorest_fix: str | None = None
        self._last_samples: dict[tuple[str, object], int] = {}
        self._interval_samples: dict[str, int] = {}
        self._speeds_m_s: deque[float] = deque(maxlen=3)
        self._gaps: dict[str, int] = {}
        self._pauses: dict[str, int] = {}
        self._relocked_s = 0.0  # Switching on starts the boards again, and the clock has until then to lock.
        self._read_s: dict[str, float] = {}
        self._unlocked: dict[str, bool] = {}  # Whether a device's latest reading was timed without the pulse.
        self._has_placed: set[str] = set()
        self._has_passed: set[str] = set()
        self._said: tuple[str, list[str]] | None = None

    @property
    def _needs_gps(self) -> bool:
        """A cart that a beacon places can do without UTC: its timing counts towards each position's uncertainty."""
        return self._qc.gps_quality != "none" and not self._by_beacon

    def see_reading(self, device: str, sample: int, flags: tuple[str, ...], reading: Mapping[str, Any]) -> None:
        seen = self._seen[device]
        seen.readings += 1
        self._unlocked[device] = "serial_only" in flags
        if reading["easting"] is None:
            # Readings come late, so those from before the run's first fix may come after it. They are no fault.
            seen.unplaced += device in self._has_placed or "no_heading" in flags or sample > self._first_samples[device]
        elif device not in self._has_placed:
            self._has_placed.add(device)
            seen.unplaced = 0
        if flags:
            seen.flags.update(flags)
            seen.clipped.update(reading.get("clipped") or ())
        key = device, reading.get("axis")
        interval = sample - self._last_samples.get(key, sample)
        self._last_samples[key] = sample
        if interval > 0 and (not seen.interval_samples or interval < seen.interval_samples):
            seen.interval_samples = interval

    def see_on_line(self, device: str, flags: tuple[str, ...]) -> None:
        self._seen[device].unsound.update(_UNSOUND.intersection(flags))

    def see_fix(self, quality: str) -> None:
        if self._poorest_fix is None or limits.fix_rank(quality) < limits.fix_rank(self._poorest_fix):
            self._poorest_fix = quality

    def judge(self, health: dict[str, Any], silent_s: Mapping[str, float], more: list[Check]) -> Iterator[Result]:
        """Adds the verdict to `health`, and yields its events. `Alarms` must hear each one before the next is taken."""
        moving = [name for name, state in health["instruments"].items() if not state.get("station")]
        self._by_beacon |= health["gps"]["quality"] == "beacon"
        found = [*self._checks(health, silent_s, moving), *((None, check) for check in more)]
        self._seen.clear()
        self._poorest_fix = None
        needs_gps = bool(moving) and self._needs_gps
        others = [
            each for each in self._alarms.active() if each["source"] not in (SOURCE, None if needs_gps else "gps")
        ]
        listed, faults, waits = [], {}, {}
        for device, check in found:
            code = f"{device}.{check.name}" if device else check.name
            if check.state in ("ok", "warn"):
                self._has_passed.add(code)
            elif self._is_starting(code, health["uptime_s"]):
                check = replace(check, state="wait")
            text = f"{device}: {check.text}" if check.text and device and len(self._profiles) > 1 else check.text
            cause = next((each for each in others if _explains(each, device, check)), None)
            if cause and check.state in ("wait", "fail"):
                check, text = replace(check, state="fail"), cause["text"]
            elif check.state == "fail":
                faults[code] = text
            elif check.state == "wait" and text:
                waits[code] = text
            yield from self._sound(code, check, faults.get(code))
            listed.append({"id": code, "device": device, **asdict(check), "text": text})
        reasons = {f"{each['source']} {each['code']}": each["text"] for each in others} | faults | waits
        health |= {"verdict": "NO-GO" if reasons else "GO", "reasons": list(reasons.values()), "checks": listed}
        # Figures in a reason change from second to second. What is news is which things are wrong.
        if self._said != (said := (health["verdict"], list(reasons))):
            self._said = said
            text = ": ".join(filter(None, [health["verdict"], "; ".join(reasons.values())]))
            level = "warning" if others or faults else "info"
            yield notice("verdict", text, level=level, verdict=health["verdict"], reasons=health["reasons"])

    def _is_starting(self, code: str, uptime_s: float) -> bool:
        relocking = code == "clock" and uptime_s < self._relocked_s and not self._alarms.is_active(SOURCE, code)
        return relocking or (code not in self._has_passed and code != "corrections" and uptime_s < _START_S)

    def _sound(self, code: str, check: Check, fault: str | None) -> Iterator[Result]:
        if fault and not self._alarms.is_active(SOURCE, code):
            yield alarm(SOURCE, code, fault)
        elif not fault and self._alarms.is_active(SOURCE, code):
            now = "is good again" if check.state in ("ok", "warn") else "is now"
            yield cleared(SOURCE, code, f"{check.label} {now}: {check.value}")

    def _checks(
        self, health: Health, silent_s: Mapping[str, float], moving: list[str]
    ) -> Iterator[tuple[str | None, Check]]:
        qc, instruments, gps = self._qc, health["instruments"], health["gps"]
        for name, state in instruments.items():
            seen = self._seen[name]
            gaps = checks.unasked_gaps(state)
            new_gaps, self._gaps[name] = gaps - self._gaps.get(name, 0), gaps
            paused, self._pauses[name] = state["pauses"] > self._pauses.get(name, 0), state["pauses"]
            if paused:
                self._relocked_s = health["uptime_s"] + _START_S
            resting = name not in moving or not state["samples"] or state["transmitter"] is False
            if seen.readings or new_gaps or paused or resting:
                self._read_s[name] = health["uptime_s"]
            overdue_s = health["uptime_s"] - self._read_s.get(name, 0.0) - self._wait_s
            own = [checks.data_check(state, silent_s[name], new_gaps, overdue_s)]
            own += checks.signal_checks(state, seen, self._profiles[name], qc)
            # A fault that came and went between two looks shows only in the readings' flags.
            if seen.unsound and all(check.state in ("ok", "warn") for check in own):
                own[0] = checks.unsound_check(seen.unsound)
            yield from ((name, check) for check in own)
        if moving:
            quality = gps["quality"]
            if self._poorest_fix and not self._by_beacon:
                quality = min(quality, self._poorest_fix, key=limits.fix_rank)
            seen_moving = [self._seen[name] for name in moving]
            age_s = gps.get("correction_age_s") if self._needs_gps else None
            # Corrections that fail their own check are not blamed twice.
            blamed = gps.get("uncertainty_cause") == "corrections" and not limits.good_corrections(age_s, qc)
            fix = checks.gps_check(quality, gps, seen_moving, qc, by_beacon=self._by_beacon)
            yield None, replace(fix, state="warn") if blamed and fix.value.startswith("±") else fix
            self._corrected |= age_s is not None
            if self._corrected:
                yield None, checks.corrections_check(age_s, qc)
            # A poor fix wanders, which would pass for speed.
            speed_m_s = self._speed_m_s(gps["speed_m_s"] if limits.good_fix(quality, qc) else None)
            if self._needs_gps:
                pace_m_s = gps["speed_m_s"] if speed_m_s is None and limits.good_fix(quality, qc) else speed_m_s
                clocks = [self._clock_check(name, health["clocks"][name], pace_m_s) for name in moving]
                yield None, max(clocks, key=lambda check: ("ok", "warn", "wait", "fail").index(check.state))
            yield None, checks.speed_check(speed_m_s, self._interval_s(instruments, moving), qc)
        if recording := health.get("recording"):
            yield None, checks.recording_check(recording, qc)

    def _clock_check(self, device: str, clock: Health, speed_m_s: float | None) -> Check:
        doubts = (
            each for each in self._alarms.listed() if (each["source"], each["code"]) == (device, "second_ambiguous")
        )
        doubt = next((each["text"] for each in doubts), "")
        return checks.clock_check(
            clock, speed_m_s, self._qc, doubt=doubt, placed_unlocked=self._unlocked.get(device, False)
        )

    def _speed_m_s(self, speed_m_s: float | None) -> float | None:
        """A median, since a jump in the position looks like a second of speed."""
        if speed_m_s is None:
            self._speeds_m_s.clear()
            return None
        self._speeds_m_s.append(speed_m_s)
        return statistics.median_low(self._speeds_m_s) if len(self._speeds_m_s) > 1 else None

    def _interval_s(self, instruments: Health, moving: list[str]) -> float | None:
        """Between readings of one channel, in the slowest instrument."""
        for name in moving:
            # One that spans a gap or a pause says nothing of the instrument's pace.
            if interval := self._seen[name].interval_samples:
                self._interval_samples[name] = min(interval, self._interval_samples.get(name, interval))
        known = self._interval_samples.items()
        return max((samples / instruments[name]["rate_hz"] for name, samples in known), default=None)


def _explains(other: Alarm, device: str | None, check: Check) -> bool:
    receiver_fails = other["source"] == "gps" and other["code"] in _RECEIVER_FAULTS
    if check.name == "clock":
        return other["code"] in ALARMS or (check.value == checks.NO_TIME and receiver_fails)
    if check.name == "gps":
        return receiver_fails
    if device is None:
        return check.name == "recording" and other["source"] == "recorder"
    return bool(other["source"] == device and other["code"].startswith(_EXPLAINED_BY.get(check.name, ())))
