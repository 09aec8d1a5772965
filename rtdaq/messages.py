"""Everything that leaves the pipeline."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rtdaq.arrays import Floats

Message = dict[str, Any]
"""As published: `topic`, the envelope (`v`, `run`, `seq`, `sample`, `time_ns`, `flags`) and the topic's fields."""


@dataclass(slots=True)
class Result:
    """A message before the pipeline has numbered it.

    Fields hold plain Python values and NumPy arrays. What is unknown is None with a flag, never NaN. Where `device`
    and `sample` are given and `time_ns` is not, the pipeline asks that device's clock.
    """

    topic: str
    fields: dict[str, Any]
    device: str | None = None
    sample: int | None = None
    time_ns: int | None = None
    flags: tuple[str, ...] = ()


def notice(
    kind: str, text: str, *, level: str = "info", device: str | None = None, sample: int | None = None, **details: Any
) -> Result:
    """Something that happened once. `level` is `info`, `warning` or `alarm`; `text` is for an operator to read."""
    return Result("event", {"kind": kind, "level": level, "text": text, **details}, device, sample)


def alarm(source: str, code: str, text: str, *, level: str = "alarm", sample: int | None = None) -> Result:
    """A trouble that lasts, and stays in `health`, until `cleared` is sent with the same source and code.

    With `sample`, the source must be a device.
    """
    device = None if sample is None else source
    return notice("alarm", text, level=level, device=device, sample=sample, source=source, code=code)


def cleared(source: str, code: str, text: str, *, sample: int | None = None) -> Result:
    return notice("cleared", text, device=None if sample is None else source, sample=sample, source=source, code=code)


def correction(device: str, name: str, size: float | None, unit: str, text: str, sample: int | None = None) -> Result:
    """What was corrected in an instrument's readings. `size` is None if nothing was."""
    details: dict[str, Any] = {"name": name, "applied": size is not None, "size": size, "unit": unit}
    return notice("correction", f"{device}: {name}: {text}", device=device, sample=sample, **details)


def known(values: Floats) -> Any:
    """As lists, with None for NaN."""
    missing = np.isnan(values)
    return np.where(missing, np.array(None), values).tolist() if missing.any() else values.tolist()


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def unresolved(name: str, count: int) -> str:
    """What to tell of anomalies that showed, and could not be put on the dig list."""
    if count == 1:
        return f"{name}: 1 anomaly, faint or beside the track, needs another line before it can be placed"
    return f"{name}: {count} anomalies, faint or beside the track, need another line before they can be placed"
