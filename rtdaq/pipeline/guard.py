"""Keeping a fault in one part of the pipeline from stopping the rest."""

import traceback
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from rtdaq.messages import Result, alarm, cleared

T = TypeVar("T")

_CODE = "processing_failed"
_QUIET_TICKS = 10


class Guard:
    """Turns exceptions into one alarm, which clears when there has been none for a while."""

    def __init__(self, source: str) -> None:
        self.failures = 0
        self._source = source
        self._ticks_to_clear = 0

    def run(self, work: Callable[..., Iterable[T]], *arguments: Any) -> Iterator[T | Result]:
        try:
            yield from work(*arguments)
        except Exception as error:
            self.failures += 1
            already_raised, self._ticks_to_clear = self._ticks_to_clear > 0, _QUIET_TICKS
            if not already_raised:
                text = (
                    f"{self._source}: processing failed ({error!r}). Results are missing; raw data is not affected. "
                    "If this lasts, restart rtdaq, and keep the recording for a bug report"
                )
                raised = alarm(self._source, _CODE, text)
                frames = traceback.extract_tb(error.__traceback__)
                raised.fields["trace"] = [f"{frame.name}, line {frame.lineno}" for frame in frames]
                yield raised

    def tick(self) -> Iterator[Result]:
        if self._ticks_to_clear:
            self._ticks_to_clear -= 1
            if not self._ticks_to_clear:
                yield cleared(self._source, _CODE, f"{self._source}: processing works again")
