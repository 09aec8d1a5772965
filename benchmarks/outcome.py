"""Choosing a benchmark's parts, and reporting those that have limits to hold."""

import sys
from collections.abc import Callable, Collection, Iterable

from harness.outcome import Outcome

SIMULATED = "All data are simulated."


def chosen(names: Collection[str]) -> list[str]:
    """Those on the command line, or else all."""
    if not set(sys.argv[1:]) <= set(names):
        sys.exit(f"The parts are {', '.join(names)}")
    return sys.argv[1:] or list(names)


def conclude_parts(*parts: Callable[[], Iterable[Outcome]], data: str = SIMULATED) -> None:
    named = {part.__name__: part for part in parts}
    names = chosen(named)
    conclude(((f"{name}: {text}", held) for name in names for text, held in named[name]()), data)


def conclude(outcomes: Iterable[Outcome], data: str = SIMULATED) -> None:
    print(data)
    failed = False
    for text, held in outcomes:
        print(f"{'ok  ' if held else 'FAIL'}  {text}", flush=True)
        failed |= not held
    sys.exit(failed)
