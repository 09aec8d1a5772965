"""Which sources to fit again, though no line has passed them, because a neighbour has changed.

A source that is fitted before its neighbour is known takes up part of that one's field: it is drawn aside, or a ghost
appears beside it. Left like that, the error would outlive its cause.
"""

from typing import Generic, TypeVar

T = TypeVar("T")

_QUIET_STRETCHES = 40  # While lines still come near, the neighbours go on changing and a fit would be wasted.
_MOST_FOLLOW_UPS = 2  # Sources that go on trading a field between them must come to rest.


class Stale(Generic[T]):
    """What new readings disturb waits for quiet. What its fit then disturbs is a follow-up, and is due at once."""

    def __init__(self) -> None:
        self._waiting: dict[T, int] = {}  # Since which stretch, the earliest first.
        self._due: dict[T, int] = {}  # How many follow-ups have led to it.
        self._stretches = 0

    def add(self, item: T, follow_ups: int) -> None:
        if not follow_ups:
            self.discard(item)
            self._waiting[item] = self._stretches
        elif follow_ups <= _MOST_FOLLOW_UPS and item not in self._waiting:
            self._due.setdefault(item, follow_ups)

    def discard(self, item: T) -> None:
        self._waiting.pop(item, None)
        self._due.pop(item, None)

    def count_stretch(self) -> None:
        self._stretches += 1

    def take(self, *, patient: bool) -> tuple[T, int] | None:
        """The next to fit, and the `follow_ups` of whatever that disturbs. Unless `patient`, nothing waits."""
        for item in self._due:
            return item, self._due.pop(item) + 1
        for item, since in self._waiting.items():
            if patient and self._stretches - since < _QUIET_STRETCHES:
                break
            del self._waiting[item]
            return item, 1
        return None
