"""What every reader of `target` messages agrees on: their order, and the words for an unresolved one."""

import math
from collections.abc import Collection

import numpy as np

from rtdaq.messages import Message, counted

UNRESOLVED_MEANS = "no fit explains it, or no line has come near it"


def is_unresolved(target: Message) -> bool:
    return "unresolved" in target["flags"]


def is_done(target: Message) -> bool:
    """Whether it has been dug. It is to be dug again if a later pass found its anomaly still there."""
    return bool(target.get("dig")) and target.get("anomaly") != "remains"


def dig_order(target: Message) -> tuple[float, ...]:
    """Sorts by priority, then by size, then by place, with those that are done last.

    Every part is finite, so that the live page can be sent it.
    """
    priority = target.get("priority")
    values = next((target[key] for key in ("polarizability", "moment") if target.get(key) is not None), math.nan)
    size = float(np.linalg.norm(np.asarray(values, float)))
    return int(is_done(target)), *_descending(priority), *_descending(size), target["easting"], target["northing"]


def counted_targets(targets: Collection[Message]) -> str:
    unresolved = sum(map(is_unresolved, targets))
    return counted(len(targets), "target") + (f" ({unresolved:,} unresolved)" if unresolved else "")


def _descending(value: float | None) -> tuple[float, float]:
    """What could not be judged comes first: it must not sink to the end of the list."""
    return (1, -value) if value is not None and math.isfinite(value) else (0, 0)
