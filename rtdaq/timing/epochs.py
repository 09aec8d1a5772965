"""Sentences to epochs: everything that the receiver says of one instant, closed as soon as nothing more is due."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from rtdaq.timing.nmea import DAY_NS, SECOND_NS, Sentence, attitudes

# RMC has no height and a coarse quality. Those above it lack latitude and longitude, or the geoid's separation.
_RANK = {"GGA": 5, "GGK": 5, "GNS": 4, "KSXT": 3, "PAOGI": 3, "PANDA": 3, "LLQ": 2, "LLK": 2, "PJK": 2, "RMC": 1}
ATTITUDE_KINDS = frozenset({*attitudes.DECODERS, "KSXT", "PAOGI", "PANDA"})
_DATED_KINDS = frozenset({"RMC", "GGK", "PJK", "KSXT", "ZDA"})
_LATE_NS = 2 * SECOND_NS
_REPEAT_NS = 700_000_000


@dataclass(slots=True)
class Epoch:
    time_of_day_ns: int
    host_ns: int  # When its first sentence came.
    kinds: set[str] = field(default_factory=set)
    position: Sentence | None = None  # The best one that is not void.
    day: int | None = None
    closed: bool = False

    def add(self, sentence: Sentence) -> None:
        self.kinds.add(sentence.kind)
        self.day = self.day or sentence.day
        if sentence.quality and self.position is None:
            self.position, self.closed = sentence, False
        elif sentence.quality and self.position and _RANK[sentence.kind] > _RANK[self.position.kind]:
            self.position = sentence


class LeapRepeats:
    """Some receivers show a leap second by going through 23:59:59 twice. This renames the second pass 23:59:60."""

    def __init__(self) -> None:
        self._first_heard_ns: dict[tuple[str, int], int] = {}

    def rename(self, sentence: Sentence, host_ns: int) -> None:
        time_ns = sentence.time_of_day_ns
        if time_ns is None or not DAY_NS - SECOND_NS <= time_ns < DAY_NS:
            return
        heard = self._first_heard_ns
        if len(heard) > 2000 or (heard and host_ns - next(iter(heard.values())) > 4 * SECOND_NS):
            heard.clear()
        if host_ns - heard.setdefault((sentence.kind, time_ns), host_ns) > _REPEAT_NS:
            sentence.time_of_day_ns = time_ns + SECOND_NS


def _rank(kinds: set[str]) -> int:
    return max([_RANK.get(kind, 0) for kind in kinds], default=0)


def is_position(sentence: Sentence) -> bool:
    return sentence.kind in _RANK


def since_ns(time_of_day_ns: int, earlier_ns: int) -> int:
    """The difference of two times of day, across midnight and a leap second."""
    day_ns = DAY_NS + SECOND_NS * (max(time_of_day_ns, earlier_ns) >= DAY_NS)
    return (time_of_day_ns - earlier_ns + day_ns // 2) % day_ns - day_ns // 2


class EpochAssembler:
    """NMEA does not mark an epoch's end. Receivers repeat their pattern each second, so the kinds of sentence that came
    at the same point of earlier seconds are the ones to wait for. Failing that, the next epoch closes this one."""

    def __init__(self) -> None:
        self.current: Epoch | None = None
        self._interval_ns = SECOND_NS
        self._recent: dict[int, Epoch] = {}  # By time of day.
        self._kind_at: dict[str, int] = {}
        self._due: set[str] | None = None
        self._due_rank = 0
        self._early: dict[
            str, int | None
        ] = {}  # Attitude that came ahead of its epoch's position: the time that it gave.

    def opens(self, sentence: Sentence) -> bool:
        """Whether a position sentence starts an epoch, rather than joining the current one or an earlier one."""
        time_ns, current = sentence.time_of_day_ns, self.current
        if time_ns is None or current is None:
            return time_ns is not None
        step_ns = since_ns(time_ns, current.time_of_day_ns)
        if step_ns == 0:
            return False
        if -_LATE_NS < step_ns < 0:
            # One kind may trail the others. Time has gone back only if a kind goes back on itself.
            return sentence.kind in self._kind_at and since_ns(time_ns, self._kind_at[sentence.kind]) < 0
        return True

    def open(self, time_of_day_ns: int, host_ns: int) -> None:
        previous = self.current
        self.current = Epoch(time_of_day_ns, host_ns)
        if self._early:
            self.current.kinds.update(kind for kind, at_ns in self._early.items() if at_ns in (time_of_day_ns, None))
            self._early.clear()
        self._due = None
        if previous:
            step_ns = since_ns(time_of_day_ns, previous.time_of_day_ns)
            if step_ns > 0:
                self._interval_ns = min(step_ns, SECOND_NS)
            else:
                self._kind_at.clear()
            # Two seconds are consulted, so that one lost sentence does not change what is expected.
            alike = self._recent.get((time_of_day_ns - SECOND_NS) % DAY_NS, previous)
            self._due = alike.kinds | self._recent.get((time_of_day_ns - 2 * SECOND_NS) % DAY_NS, alike).kinds
            self._due_rank = _rank(self._due)
        self._recent.pop(time_of_day_ns, None)
        self._recent[time_of_day_ns] = self.current
        if len(self._recent) > 256:
            del self._recent[next(iter(self._recent))]

    def trails(self, host_ns: int) -> bool:
        """Whether a sentence with no time of its own belongs to the current epoch, rather than to the next."""
        return self.current is not None and host_ns - self.current.host_ns <= self._interval_ns * 0.6

    def add(self, sentence: Sentence, host_ns: int) -> None:
        time_ns, current = sentence.time_of_day_ns, self.current
        if time_ns is not None:
            self._kind_at[sentence.kind] = time_ns
        if current and (time_ns == current.time_of_day_ns or (time_ns is None and self.trails(host_ns))):
            current.add(sentence)
        elif sentence.kind in ATTITUDE_KINDS:
            self._early[sentence.kind] = time_ns

    def complete(self, *, needs_date: bool) -> bool:
        current, due = self.current, self._due
        if current is None or current.closed or due is None:
            return False
        missing = due - current.kinds
        return not missing or (
            missing.isdisjoint(ATTITUDE_KINDS)
            and not (needs_date and missing & _DATED_KINDS)
            and _rank(current.kinds) >= self._due_rank
        )

    def close(self) -> Iterator[Epoch]:
        if self.current and not self.current.closed:
            self.current.closed = True
            yield self.current
