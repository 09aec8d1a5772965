"""What the pulses and sentences so far say of a sample clock that has run without a break."""

import math
from collections.abc import Iterator
from dataclasses import replace

from rtdaq.events import StatedTime
from rtdaq.timing.calendar import Dating
from rtdaq.timing.latency import HOST_ERROR_S, SETTLE_S, Latency, range_around
from rtdaq.timing.naming import EARLIEST_S, Arrivals, name_second, seconds_that_fit
from rtdaq.timing.nmea import SECOND_NS
from rtdaq.timing.pps import Edge
from rtdaq.timing.pulse_train import PulseTrain, find_train
from rtdaq.timing.receiver import Mark
from rtdaq.timing.serial_time import CRYSTAL_RATE, SerialTime
from rtdaq.timing.settings import GpsSettings, PpsSettings
from rtdaq.timing.timescale import Line

_HOLDOVER_AFTER_S = 3.5
_NO_PULSE_ALARM_S = 8.0
_USELESS_HOLDOVER_S = 0.1
_WIDEST_GATE_S = 0.001  # Beyond this a false pulse would pass too easily, and three in a row must agree instead.
_MOST_STRAYS = 16
_LATE_TO_RENAME_S = 10.0
_JITTER_S = 0.25
_DOUBT_S = 30.0
_REFINED_S = 0.001
_MEASURED_RATE = 2e-6  # One standard deviation.
ALARMS = frozenset({"second_wrong", "latency_wrong"})  # The other troubles are warnings.
_FLAGS = {"locked": (), "holdover": ("holdover",)}


class Discipline:
    def __init__(
        self,
        rate_hz: float,
        first_sample: int,
        pps: PpsSettings,
        gps: GpsSettings,
        latency: Latency,
        *,
        expects_pulses: bool,
    ) -> None:
        self._rate_hz, self._ns_per_sample = rate_hz, 1e9 / rate_hz
        self._first_sample, self._expects_pulses = first_sample, expects_pulses
        self._calibration_s, self._latency_s = pps.uncertainty_s, gps.latency_s
        self._train: PulseTrain | None = None
        self._strays: list[Edge] = []
        self._pulse_at: float | None = None
        self._first_second_ns: int | None = None  # The timeline at the train's first pulse, once that is named.
        self._arrivals: Arrivals | None = None
        self._zda_arrivals: Arrivals | None = None
        self._heard_ns = 0  # What the promptest fixes would have said at sample 0.
        self._dating = Dating(None, ("no_date",))
        self._latency, self._serial = latency, SerialTime(rate_hz)
        self._heard_from = math.inf
        self._stated: Line | None = None
        self._ambiguous = False
        self._least_late_s = self._late_from = math.inf
        self._doubt_until = self._host_agreed_at = -math.inf
        self._seconds_out = 0
        self.late_s: float | None = None  # The promptest fixes' delay.

    def state(self, event: StatedTime, offset_ns: int) -> None:
        refined = event.uncertainty_s <= _REFINED_S
        self._dating, self._first_second_ns = Dating(offset_ns, ()), None
        self._stated = Line(
            "locked" if refined else "serial_only",
            event.sample,
            event.time_ns - offset_ns,
            self._ns_per_sample / (1 + event.ppm * 1e-6),
            (event.uncertainty_s**2, 0.0, (_MEASURED_RATE if event.ppm else CRYSTAL_RATE) ** 2, 0.0),
            self._dating,
            () if refined else ("stated_time",),
            event.ppm or None,
        )

    def pulse_age_s(self, sample: int) -> float | None:
        return None if self._pulse_at is None else (sample - self._pulse_at) / self._rate_hz

    def pulse(self, edge: Edge) -> Iterator[tuple[Edge, str]]:
        """Yields the edges that are now known to be false, each with the reason."""
        if edge.fault:
            yield edge, edge.fault
            return
        train = self._train
        miss_s, allowed_s = train.miss(edge) if train else (0.0, math.inf)
        if train and abs(miss_s) <= allowed_s < _WIDEST_GATE_S + 3 * edge.step_s:
            train.accept(edge)
        else:
            self._strays.append(edge)
            found = find_train(self._strays, self._rate_hz)
            if found is None and train:
                yield edge, _why_stray(miss_s, allowed_s)
            # Before the first train, an edge is known to be false only once it is left over.
            left_over = self._strays if found else self._strays[:-_MOST_STRAYS]
            for stray in () if train else left_over:
                if not found or stray not in found:
                    yield stray, "it is not a whole number of seconds from two others"
            if found is None:
                del self._strays[:-_MOST_STRAYS]
                return
            train = self._replace_train(PulseTrain(found, self._rate_hz, self._calibration_s))
        self._strays.clear()
        self._pulse_at = train.sample
        self._name(train)
        if self.late_s is not None and not self._ambiguous:
            self._latency.see_pulse(self.late_s)

    def _replace_train(self, train: PulseTrain) -> PulseTrain:
        held, self._train, self._first_second_ns = self._pulse_line("holdover"), train, None
        if held:
            # The count of seconds outlives a small shift of the pulses, and needs no sentences.
            second_ns = _nearest_second(held.at(train.sample))
            if abs(second_ns - held.at(train.sample)) < _USELESS_HOLDOVER_S * SECOND_NS:
                self._first_second_ns = second_ns - train.second * SECOND_NS
        return train

    def _name(self, train: PulseTrain) -> None:
        if self._first_second_ns is not None:
            return
        if self._stated:
            second_ns = _nearest_second(self._stated.at(train.sample))
            self._ambiguous = self._stated.sigma_s(train.sample) > 0.5
        elif self._arrivals and self._arrivals.steady:
            second_ns = name_second(self._heard(train.sample), self._possible_latency_s())
        else:
            return
        self._first_second_ns = second_ns - train.second * SECOND_NS
        self._least_late_s = self._late_from = math.inf
        if not self._stated:
            self._check_name(train.sample)

    def _possible_latency_s(self) -> tuple[float, float]:
        """Even ZDA cannot come early. So fixes are late by at least as much as they trail it."""
        least_s, most_s = self._latency_s
        trail_s = self._zda_arrivals.ahead_of_s(self._arrivals) if self._zda_arrivals and self._arrivals else 0.0
        return (trail_s if least_s < trail_s < most_s else least_s), most_s

    def _heard(self, sample: float) -> int:
        return self._heard_ns + round(sample * self._ns_per_sample)

    def hear(self, mark: Mark, host_origin_ns: int, sample: int) -> bool:
        """Take in a sentence's arrival. Returns whether the line may have changed."""
        if not mark.is_fix:
            self._zda_arrivals = self._zda_arrivals or Arrivals(mark.host_ns, mark.timeline_ns, self._latency_s)
            self._zda_arrivals.add(mark.host_ns, mark.timeline_ns)
            changed = bool(self._serial.line or self._stated) and mark.dating != self._dating
            self._dating = mark.dating
            return changed
        before = (self._dating, self._first_second_ns, self._ambiguous)
        self._dating = mark.dating
        if self._stated:
            return self._dating != before[0]
        self._arrivals = self._arrivals or Arrivals(mark.host_ns, mark.timeline_ns, self._latency_s)
        self._arrivals.add(mark.host_ns, mark.timeline_ns)
        self._heard_ns = self._arrivals.lead_ns + host_origin_ns
        offset_ns = mark.dating.offset_ns
        self._latency.see_arrival(mark.host_ns, None if offset_ns is None else self._arrivals.lead_ns + offset_ns)
        self._check_name(sample)
        self._heard_from = min(self._heard_from, sample)
        moved = self._aim(sample) and self._first_second_ns is None
        return moved or before != (self._dating, self._first_second_ns, self._ambiguous)

    def _aim(self, sample: int) -> bool:
        late_s, sigma_s = self._latency.assumed_s, self._latency.sigma_s
        if self.awaits_pulse(sample):
            # Time cannot step back, so it is kept early for the pulse to put right.
            late_s, sigma_s = self._latency_s[0], sigma_s + abs(late_s - self._latency_s[0]) / math.sqrt(3)
        return self._serial.aim(sample, self._heard_ns + round(late_s * SECOND_NS), sigma_s, self._dating)

    def see_lag(self, sample: int, lag_s: float, sigma_s: float) -> bool:
        """Adopt a lag that was measured in the positions, unless the time is known better than that."""
        line = self.line(sample)
        if line is None or line.state != "serial_only" or self.awaits_pulse(sample):
            return False
        if sigma_s > max(line.sigma_s(sample), abs(lag_s) / 2):
            return False
        if self._stated:
            time_ns, terms = line.at(sample) + round(lag_s * SECOND_NS), (sigma_s**2, *line.variance_terms[1:])
            self._stated = replace(self._stated, sample=sample, timeline_ns=time_ns, variance_terms=terms)
        else:
            self._latency.see_lag(lag_s, sigma_s)
            self._aim(sample)
        return True

    def awaits_pulse(self, sample: int) -> bool:
        """Whether a pulse may yet lock the clock. A receiver begins to send one with its first fix."""
        since = self._first_sample if self._stated else self._heard_from
        return (
            self._expects_pulses
            and self._first_second_ns is None
            and sample - since <= _NO_PULSE_ALARM_S * self._rate_hz
        )

    @property
    def ambiguous(self) -> bool:
        return self._first_second_ns is not None and self._ambiguous

    def _ask_host(self, late_s: float, sample: float) -> None:
        """Note how many whole seconds later the host's clock makes the fixes than the pulse does."""
        by_host_s = self._latency.by_host_s
        out_s = 0.0 if by_host_s is None else by_host_s - late_s
        if by_host_s is not None and abs(out_s) <= HOST_ERROR_S:
            self._host_agreed_at = sample
        # At a leap second the two part for a moment.
        lasts = sample - self._host_agreed_at > SETTLE_S * self._rate_hz
        self._seconds_out = round(out_s) if lasts and abs(out_s - round(out_s)) <= HOST_ERROR_S else 0

    def _check_name(self, sample: float) -> None:
        train = self._train
        if train is None or self._first_second_ns is None:
            self.late_s = None
            return
        since_s = (sample - train.sample) / self._rate_hz / (1 + train.ppm * 1e-6)
        self.late_s = late_s = (self._first_second_ns - self._heard(sample)) * 1e-9 + train.second + since_s
        self._least_late_s = min(self._least_late_s, late_s)
        self._ask_host(late_s, sample)
        least_s, most_s = self._latency_s
        fits = seconds_that_fit(late_s, self._possible_latency_s())
        if self._least_late_s <= most_s < late_s < self._least_late_s + _JITTER_S:
            fits = range(1)  # A receiver that has shown itself to be within the range may jitter out of it.
        self._late_from = min(self._late_from, sample) if fits.stop <= 0 and fits else math.inf
        if late_s < -EARLIEST_S:
            # A sentence cannot speak of the future, so the name was wrong or the receiver's time has jumped.
            self._first_second_ns, self.late_s = None, None
            self._doubt_until = sample + _DOUBT_S * self._rate_hz
        elif sample - self._late_from > _LATE_TO_RENAME_S * self._rate_hz:
            # A lost leap second and a lasting backlog look alike, so this doubt does not pass.
            self._first_second_ns, self.late_s, self._doubt_until = None, None, math.inf
        only_fit = fits == range(1) and (most_s - least_s < 1 or self._least_late_s + 1 > most_s)
        self._ambiguous = not only_fit or sample < self._doubt_until or bool(self._seconds_out)
        if self._ambiguous:
            self._latency.assume()

    def age(self, sample: int) -> None:
        """After hours without a pulse, the sentences know the time better."""
        self._serial.steer(sample)
        age_s = self.pulse_age_s(sample)
        if self._train and self._serial.line and age_s and self._train.drift_s(age_s) > _USELESS_HOLDOVER_S:
            self._train = self._first_second_ns = None

    def line(self, sample: int) -> Line | None:
        """The best belief now."""
        stated, age_s = self._stated, self.pulse_age_s(sample)
        if line := self._pulse_line("locked" if age_s is not None and age_s < _HOLDOVER_AFTER_S else "holdover"):
            return line
        if stated is None:
            return self._serial.line
        state, flags = stated.state, stated.flags
        if state == "locked" and abs(sample - stated.sample) > _NO_PULSE_ALARM_S * self._rate_hz:
            state, flags = "holdover", _FLAGS["holdover"]
        return replace(stated, state=state, dating=self._dating, flags=flags + self._dating.flags)

    def _pulse_line(self, state: str) -> Line | None:
        train = self._train
        if train is None or self._first_second_ns is None:
            return None
        terms, flags = train.variance_terms(), _FLAGS[state] + self._dating.flags
        if self._ambiguous:
            terms, flags = (terms[0] + 0.5, *terms[1:]), (*flags, "second_ambiguous")
        second_ns = self._first_second_ns + train.second * SECOND_NS
        ns_per_sample = self._ns_per_sample / (1 + train.ppm * 1e-6)
        return Line(state, train.sample, second_ns, ns_per_sample, terms, self._dating, flags, train.ppm)

    def troubles(self, sample: int) -> dict[str, str]:
        """What an operator should be warned of now, by code."""
        troubles = {}
        quiet_s = (sample - (self._first_sample if self._pulse_at is None else self._pulse_at)) / self._rate_hz
        if self._expects_pulses and quiet_s > _NO_PULSE_ALARM_S:
            troubles["pps_missing"] = "There is no usable pulse per second. Check its cable and the `pps` settings."
        if self._train and abs(self._train.correction_s) > 3 * self._calibration_s + 10e-6:
            troubles["pps_calibration"] = (
                f"The pulse does not match `pps.amplitude_v` and `pps.tau_s`, by {self._train.correction_s * 1e6:+.0f} "
                "µs, which is corrected only roughly. Run `rtdaq calibrate pps`."
            )
        if self.ambiguous and self._seconds_out:
            troubles["second_wrong"] = (
                f"Times are {abs(self._seconds_out)} s wrong, and positions with them: {self._dispute(0.4)}."
            )
        elif self.ambiguous:
            troubles["second_ambiguous"] = f"Times may be a whole second wrong: {self._doubt(sample)}."
        elif self._first_second_ns is None and self._latency.disputed and not self.awaits_pulse(sample):
            troubles["latency_wrong"] = f"Times are wrong, and positions with them: {self._dispute(HOST_ERROR_S)}."
        return troubles

    def _dispute(self, reach_s: float) -> str:
        late_s = self._latency.by_host_s or 0.0
        return (
            f"by the host's synchronised clock, fixes come {late_s:.2f} s late. "
            f"Set `gps.latency_s` to {range_around(late_s, reach_s)} and restart, or mend the host's clock"
        )

    def _doubt(self, sample: int) -> str:
        if self.late_s is None:
            return "the stated start is too uncertain to name a pulse. Import again with a better `--start`"
        if sample < self._doubt_until:
            return (
                "the sentences have not kept in step with the pulses. If the receiver's fixes come about a second "
                "late, set `gps.latency_s` to [0.6, 1.4]; if not, raise the baud rate or send fewer. Then restart"
            )
        least_s, most_s = self._latency_s
        if not seconds_that_fit(self.late_s, self._latency_s) or self.late_s > most_s:
            return (
                f"fixes seem {self.late_s:.3f} s late, outside `gps.latency_s` of {least_s:g} to {most_s:g} s. "
                f"If the receiver is that slow, set it to {range_around(self.late_s, 0.4)} and restart"
            )
        other_s = self.late_s + (1 if self.late_s < 0.5 else -1)
        return (
            f"fixes are taken to be {self.late_s:.3f} s late, but {other_s:.3f} s would look the same. "
            f"Set `gps.latency_s` to {'[0, 0.5]' if self.late_s < 0.4 else range_around(self.late_s, 0.4)} "
            "and restart, unless the receiver's data sheet says otherwise"
        )


def _why_stray(miss_s: float, allowed_s: float) -> str:
    if abs(miss_s) <= allowed_s:
        return f"it can be checked only to ±{allowed_s * 1e6:.0f} µs, so three in a row must agree"
    off_us = (miss_s - round(miss_s)) * 1e6
    return f"it is {off_us:+.1f} µs from the second, where ±{allowed_s * 1e6:.1f} µs is allowed"


def _nearest_second(timeline_ns: int) -> int:
    return (timeline_ns + SECOND_NS // 2) // SECOND_NS * SECOND_NS
