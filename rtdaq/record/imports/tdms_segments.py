"""What each segment of a TDMS file says of a channel. npTDMS keeps only the last value of a property."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, BinaryIO

from nptdms.reader import TdmsReader

from rtdaq.record.imports.columns import Stamp

_SECONDS_1904_TO_1970 = 2_082_844_800
_SAME_RATE = 1e-6
_START = ("wf_start_time", "wf_start_offset")
_FIXED = ("wf_increment", "unit_string", "NI_Scale[", "NI_Number_Of_Scales")  # One channel can have only one of each.


class History:
    """One channel's properties, each as the samples from which it has a new value."""

    def __init__(self) -> None:
        self._values: defaultdict[str, dict[int, Any]] = defaultdict(dict)

    def note(self, sample: int, name: str, value: Any) -> None:
        if name.startswith((*_START, *_FIXED)):
            value = _nanoseconds(value) if name in _START else value
            values = self._values[name]
            # The first value holds from the start, wherever it is written. One that is repeated is no news.
            if not values or value != next(reversed(values.values())):
                values[sample if values else 0] = value

    def rate_hz(self) -> float | None:
        return _rate_hz(self._values["wf_increment"].get(0))

    def stamps(self, samples: int) -> tuple[Stamp, ...]:
        times, offsets = (self._values[name] for name in _START)
        time_ns, offset_ns, stamps = -_SECONDS_1904_TO_1970 * 10**9, 0, []
        for sample in sorted(sample for sample in {*times, *offsets} if sample < samples):
            time_ns, offset_ns = times.get(sample, time_ns), offsets.get(sample, offset_ns)
            stamps.append(Stamp(sample, time_ns + offset_ns))
        return tuple(stamps)

    def conflict(self, samples: int) -> str | None:
        """How its segments cannot be one channel."""
        for name, values in self._values.items():
            for sample, value in values.items() if name.startswith(_FIXED) else ():
                if not 0 < sample < samples:
                    continue
                if name != "wf_increment":
                    return f"changes its {name:.60} from {values[0]!r:.40} to {value!r:.40} at sample {sample:,}"
                first_hz, rate_hz = _rate_hz(values[0]) or 0.0, _rate_hz(value) or 0.0
                if not math.isclose(first_hz, rate_hz, rel_tol=_SAME_RATE):
                    return f"changes its rate from {first_hz:.10g} S/s to {rate_hz:.10g} S/s at sample {sample:,}"
        return None


def read_histories(file: BinaryIO) -> Mapping[str, History]:
    """By each channel's path. It reads only the segments' heads."""
    histories: defaultdict[str, History] = defaultdict(History)

    class Reader(TdmsReader):  # type: ignore[misc]
        def _read_segment_metadata(self, *arguments: Any) -> Any:
            segment, properties = super()._read_segment_metadata(*arguments)
            for path, pairs in (properties or {}).items():
                earlier = self.object_metadata.get(path)
                for name, value in pairs:
                    histories[path].note(earlier.num_values if earlier else 0, name, value)
            return segment, properties

    Reader(file).read_metadata()
    file.seek(0)
    return histories


def number(value: Any) -> float:
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else 0.0


def _rate_hz(increment_s: Any) -> float | None:
    # 50 kS/s is stored as 1.9999999999999998e-05 s.
    return float(f"{1 / increment_s:.13g}") if number(increment_s) > 1e-12 else None


def _nanoseconds(value: Any) -> int:
    """Of a time stamp since 1970, or of a number of seconds."""
    if not hasattr(value, "second_fractions"):
        return round(number(value) * 1e9)
    return (int(value.seconds) - _SECONDS_1904_TO_1970) * 10**9 + ((int(value.second_fractions) * 10**9 + 2**63) >> 64)
