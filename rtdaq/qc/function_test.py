"""The function test: a standard item's response against its stored reference.

It takes each channel's peak, so the item may be held in a jig or be driven over.
"""

import math
from collections.abc import Mapping
from typing import Any

from rtdaq.messages import Message
from rtdaq.qc.channels import channels
from rtdaq.qc.reference import Item
from rtdaq.qc.settings import QcSettings
from rtdaq.readings import Kind

# A channel that the item hardly couples to would fail on noise. Its error counts against this share of the strongest.
_WEAK = 0.1
_SPOILING = ("clipped", "dead_channel", "no_background", "bad_background", "taking_background")


class FunctionTest:
    def __init__(self, item: str, spans: Mapping[str, range], deadline_ns: int) -> None:
        """`spans` are each instrument's samples. Their readings may come seconds later, and are waited for."""
        self.item = item
        self._spans, self._deadline_ns = spans, deadline_ns
        self._awaited = set(spans)
        self._responses: dict[str, dict[str, float]] = {}
        self._units: dict[str, str] = {}
        self._peaks: dict[str, tuple[float, float, float]] = {}  # The largest signal, and where it was.
        self._spoilt: set[str] = set()

    def add(self, device: str, sample: int, flags: tuple[str, ...], reading: Message, kind: Kind) -> None:
        if sample >= self._spans[device].stop:
            self._awaited.discard(device)
        if not self._spans[device].start <= sample < self._spans[device].stop:
            return
        self._spoilt.update(flag for flag in _SPOILING if flag in flags)
        self._units[device], values = channels(reading, kind)
        for channel, value in values.items():
            if value is not None and abs(value) >= abs(self._responses.get(device, {}).get(channel, 0.0)):
                self._responses.setdefault(device, {})[channel] = value
        for easting, northing, signal in kind.points(reading):
            if signal is not None and abs(signal) > self._peaks.get(device, (-1.0,))[0]:
                self._peaks[device] = abs(signal), easting, northing

    def is_over(self, host_ns: int) -> bool:
        return not self._awaited or host_ns >= self._deadline_ns

    def result(self, reference: Item | None, qc: QcSettings) -> dict[str, Any]:
        _, easting, northing = next((self._peaks[name] for name in sorted(self._peaks)), (None, None, None))
        result: dict[str, Any] = {
            "item": self.item,
            "responses": self._responses,
            "units": self._units,
            "easting": easting,
            "northing": northing,
            **dict.fromkeys(("deviation", "channel", "offset_m")),
        }
        if self._spoilt or not self._responses:
            flags = ", ".join(sorted(self._spoilt)).replace("_", " ")
            why = f"its readings were not sound ({flags})" if flags else "there were no readings"
            return {**result, "responses": {}, "state": "failed", "text": f"Function test failed: {why}"}
        if reference is None:
            peaks = (
                f"{max(map(abs, self._responses[name].values())):.4g} {self._units[name]}" for name in self._responses
            )
            text = f"Function test read {', '.join(peaks)}; there is no reference to compare it with"
            return {**result, "state": "no_reference", "text": text}
        verdicts = [self._compare(reference, qc, result), *self._locate(reference, qc, result)]
        state = "passed" if all(good for good, _ in verdicts) else "failed"
        said = "; ".join(text for good, text in verdicts if good == (state == "passed"))
        return {**result, "state": state, "text": f"Function test {state}: {said}"}

    def _compare(self, reference: Item, qc: QcSettings, result: dict[str, Any]) -> tuple[bool, str]:
        deviations = {}
        for device in sorted(self._spans.keys() & reference.responses.keys()):
            expected, measured = reference.responses[device], self._responses.get(device, {})
            floor = _WEAK * max(map(abs, expected.values()))
            for channel, value in expected.items():
                if channel not in measured:
                    return False, f"{device} gave no reading of {channel}"
                # The peak of a weak channel is noise, and has either sign.
                signed = math.copysign(1, value) * measured[channel] if abs(value) > floor else abs(measured[channel])
                deviations[f"{device} {channel}"] = (signed - abs(value)) / max(abs(value), floor)
        if missing := sorted(self._responses.keys() - reference.responses.keys()):
            return False, f"the reference has nothing for {', '.join(missing)}"
        worst = max(sorted(deviations), key=lambda name: abs(deviations[name]))
        result["deviation"], result["channel"] = deviations[worst], worst
        if abs(deviations[worst]) <= qc.test_tolerance:
            return True, f"within {max(abs(deviations[worst]), 0.01):.0%} of the reference"
        if deviations[worst] < -1 - qc.test_tolerance:
            return False, f"{worst} has the wrong sign"
        side = "above" if deviations[worst] > 0 else "below"
        return False, f"{worst} is {abs(deviations[worst]):.0%} {side} its reference"

    def _locate(self, reference: Item, qc: QcSettings, result: dict[str, Any]) -> list[tuple[bool, str]]:
        if reference.easting is None or reference.northing is None:
            return []
        if self._peaks.keys() != self._responses.keys():
            return [(False, "the readings have no position")]
        known = reference.easting, reference.northing
        result["offset_m"] = offset_m = max(math.dist(peak[1:], known) for peak in self._peaks.values())
        return [(offset_m <= qc.test_offset_m, f"the peak is {offset_m:.2f} m from the item's place")]
