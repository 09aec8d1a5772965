"""A receiver's bytes to fixes, attitudes and marks of time."""

from collections.abc import Iterator
from typing import NamedTuple

from msgspec import Struct

from rtdaq.messages import Result, notice
from rtdaq.timing.calendar import Calendar, Dating, Stamp
from rtdaq.timing.epochs import ATTITUDE_KINDS, EpochAssembler, LeapRepeats, is_position, since_ns
from rtdaq.timing.nmea import SECOND_NS, Sentence, SentenceReader

_JUMP_NS = 5 * SECOND_NS
_FRESH_NS = 2 * SECOND_NS
_ERRORS_KEPT_NS = 30 * SECOND_NS  # Some receivers are set to state their errors only every 10 s.
_UNMEASURED = ("estimated", "manual")  # Dead reckoning and typed-in positions say nothing of the time either.


class Mark(Struct, frozen=True):
    """A sentence that spoke of `timeline_ns` had arrived by `host_ns`."""

    host_ns: int
    timeline_ns: int
    dating: Dating
    is_fix: bool


class Attitude(NamedTuple):
    timeline_ns: int
    sentence: Sentence


class Fix(Struct, frozen=True):
    position: Sentence
    time_of_day_ns: int
    timeline_ns: int | None  # None if its time is out of sequence.
    time_ns: int | None
    flags: tuple[str, ...]
    sigma_m: float | None  # As the receiver reports it.
    correction_age_s: float | None = None


Output = Mark | Attitude | Fix | Result


class Receiver:
    """Believes the time only while there is a fix: before one, receivers count from made-up dates."""

    def __init__(self) -> None:
        self.reader = SentenceReader()
        self.calendar = Calendar()
        self._epochs = EpochAssembler()
        self._repeats = LeapRepeats()
        self._stamp: Stamp | None = None  # The current epoch's, once it has a fix.
        self._in_sequence = False
        self._believed: tuple[Stamp, int] | None = None  # With the host's time.
        self._suspect: tuple[Stamp, int] | None = None
        self._errors: Sentence | None = None
        self._aged: Sentence | None = None  # The latest that gave the corrections' age.
        self._quality: str | None = None
        self._next_attitude: Sentence | None = None
        self._early_date: Sentence | None = None

    def feed(self, data: bytes, host_ns: int) -> Iterator[Output]:
        epochs = self._epochs
        for sentence in self.reader.feed(data):
            self._repeats.rename(sentence, host_ns)
            if is_position(sentence):
                if sentence.time_of_day_ns is None:
                    continue
                yield from self._position(sentence, sentence.time_of_day_ns, host_ns)
            elif sentence.kind == "ZDA":
                yield from self._date(sentence, host_ns)
            elif sentence.kind == "GST" or (sentence.kind == "GBS" and not self.reader.counts["GST"]):
                self._errors = sentence
            if sentence.kind in ATTITUDE_KINDS:
                yield from self._attitude(sentence, host_ns)
            if sentence.correction_age_s is not None:
                self._aged = sentence
            epochs.add(sentence, host_ns)
            if epochs.complete(needs_date=self.calendar.needs_date or not self._in_sequence):
                yield from self.finish()

    def finish(self) -> Iterator[Fix]:
        """Close the current epoch."""
        for epoch in self._epochs.close():
            position, stamp = epoch.position, self._stamp
            quality = position.quality if position else None
            sigma_m = self._sigma_m(epoch.time_of_day_ns, quality)
            if position and stamp:
                time_ns, flags = self.calendar.utc(stamp)
                if not self._in_sequence and quality not in _UNMEASURED:
                    if epoch.day is not None:
                        time_ns, flags = self.calendar.stray_utc(stamp, epoch.day, epoch.host_ns)
                    flags = (*flags, "time_jump")
                timeline_ns = stamp.timeline_ns if self._in_sequence else None
                sigma_m, age_s = position.sigma_m or sigma_m, self._correction_age_s(position, epoch.time_of_day_ns)
                yield Fix(position, epoch.time_of_day_ns, timeline_ns, time_ns, flags, sigma_m, age_s)

    def _correction_age_s(self, position: Sentence, time_of_day_ns: int) -> float | None:
        """Another sentence may hold it, and is not waited for."""
        aged = self._aged if position.correction_age_s is None else position
        if aged is None or aged.time_of_day_ns is None or position.quality == "single":
            return None
        return aged.correction_age_s if abs(since_ns(time_of_day_ns, aged.time_of_day_ns)) <= _FRESH_NS else None

    def _sigma_m(self, time_of_day_ns: int, quality: str | None) -> float | None:
        """GST is not waited for. An earlier one serves, unless the kind of solution has changed since."""
        errors, changed, self._quality = self._errors, quality != self._quality, quality
        if errors is None or errors.time_of_day_ns is None:
            return None
        age_ns = abs(since_ns(time_of_day_ns, errors.time_of_day_ns))
        if age_ns > (0 if changed else _ERRORS_KEPT_NS):
            self._errors = None
            return None
        return errors.sigma_m

    def _position(self, sentence: Sentence, time_of_day_ns: int, host_ns: int) -> Iterator[Output]:
        epochs = self._epochs
        if epochs.opens(sentence):
            yield from self.finish()
            epochs.open(time_of_day_ns, host_ns)
            self._stamp, self._in_sequence = None, False
        if not sentence.quality or epochs.current is None:
            return
        if self._stamp is None and time_of_day_ns == epochs.current.time_of_day_ns:
            self._stamp = self.calendar.stamp(time_of_day_ns, host_ns)
            if sentence.quality not in _UNMEASURED:
                yield from self._first_of_epoch(sentence, self._stamp, time_of_day_ns, host_ns)
        else:
            yield from self._date(sentence, host_ns)

    def _first_of_epoch(self, sentence: Sentence, stamp: Stamp, time_of_day_ns: int, host_ns: int) -> Iterator[Output]:
        if self._believed and not _follows(stamp, host_ns, self._believed):
            # One stray time must not upset the clocks, so a jump counts only when the next epoch bears it out.
            step_ns = stamp.timeline_ns - self._believed[0].timeline_ns
            suspect, self._suspect = self._suspect, (stamp, host_ns)
            if not (suspect and _follows(stamp, host_ns, suspect)) or (self.calendar.stated and step_ns <= 0):
                return
            jump_s = (step_ns - (host_ns - self._believed[1])) / SECOND_NS
            yield notice("gps_time_jump", f"The receiver's time jumped by {jump_s:+.2f} s.", level="warning")
            self.calendar.jump(step_ns)
            stamp = self.calendar.stamp(time_of_day_ns, host_ns)
        self._stamp, self._in_sequence, self._believed, self._suspect = stamp, True, (stamp, host_ns), None
        yield from self.calendar.believe(stamp, host_ns)
        if sentence.day is not None:
            yield from self.calendar.see_date(stamp, sentence.day, host_ns)
        if early := self._early_date:
            yield from self._date(early, host_ns)
            self._early_date = None
        if self._next_attitude:
            yield Attitude(stamp.timeline_ns, self._next_attitude)
            self._next_attitude = None
        if dating := self.calendar.dating(stamp, host_ns):
            yield Mark(host_ns, stamp.timeline_ns, dating, is_fix=True)

    def _near(self, sentence: Sentence, host_ns: int) -> Stamp | None:
        """The sentence's time, if a fix vouches for it."""
        if sentence.time_of_day_ns is None or self._believed is None:
            return None
        stamp = self.calendar.stamp(sentence.time_of_day_ns, host_ns)
        return stamp if abs(stamp.timeline_ns - self._believed[0].timeline_ns) <= _FRESH_NS else None

    def _date(self, sentence: Sentence, host_ns: int) -> Iterator[Output]:
        if sentence.day is None:
            return
        stamp = self._near(sentence, host_ns)
        if stamp is None:
            self._early_date = sentence
            return
        if stamp.leap:
            yield from self.calendar.believe(stamp, host_ns)
        yield from self.calendar.see_date(stamp, sentence.day, host_ns)
        # ZDA needs no solution, so it is often the promptest sentence by far.
        if sentence.kind == "ZDA" and (dating := self.calendar.dating(stamp, host_ns)):
            yield Mark(host_ns, stamp.timeline_ns, dating, is_fix=False)

    def _attitude(self, sentence: Sentence, host_ns: int) -> Iterator[Attitude]:
        if sentence.time_of_day_ns is not None:
            if stamp := self._near(sentence, host_ns):
                yield Attitude(stamp.timeline_ns, sentence)
        elif not self._epochs.trails(host_ns):
            self._next_attitude = sentence
        elif self._stamp and self._in_sequence:
            self._next_attitude = None
            yield Attitude(self._stamp.timeline_ns, sentence)


def _follows(stamp: Stamp, host_ns: int, earlier: tuple[Stamp, int]) -> bool:
    return 0 < stamp.timeline_ns - earlier[0].timeline_ns <= host_ns - earlier[1] + _JUMP_NS
