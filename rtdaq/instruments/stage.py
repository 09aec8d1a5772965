"""What the pipeline asks of an instrument's processing.

A stage is a pure function of the events that it is given: no I/O, no clock, no threads, and the same bits however
the samples were cut into blocks.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from rtdaq.arrays import Floats
from rtdaq.events import Event
from rtdaq.messages import Result
from rtdaq.timing.poses import Poses

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Readings(Generic[T]):
    """Measurements that wait for their time and place. They are grouped by sample index, never by block."""

    samples: Floats  # Rising; fractional, with filter delays taken out.
    values: T


class Stage(Protocol):
    """One that lists targets also has `dig_list`: whatever holds its `engine`, for a site to replace."""

    def measure(self, event: Event) -> Iterable[Result | Readings[Any]]:
        """Take in an event of this device or of its serial ports, or a command.

        `Armed` comes before the first block. Blocks follow each other exactly, unless a `Gap` or `Armed` comes between
        them; nothing may be carried across those. A `Gap` of no samples also ends the run, so that filters hand over
        what they hold. Events of no interest are ignored.
        """

    def interpret(self, readings: Readings[Any], poses: Poses) -> Iterable[Result]:
        """Take back each `Readings`, in order, once placed. Each result is published as it is yielded, so yield the
        readings before starting a long fit."""

    def finish(self) -> Iterable[Result]:
        """The run is over and every reading has been interpreted."""

    def health(self) -> dict[str, Any]:
        """Plain values for this instrument's part of the `health` message."""
