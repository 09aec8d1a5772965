"""Checks an instrument's timing against the ground: an item must lie in one place, whichever way it is passed."""

import math
from collections.abc import Callable, Iterator

from rtdaq.instruments.watch import Alarms
from rtdaq.messages import Result, correction, notice
from rtdaq.qc.peak_votes import PeakVotes
from rtdaq.readings import READINGS
from rtdaq.tracking.survey.passes import PassPairs
from rtdaq.tracking.survey.stagger import Lag, Stagger

_WHOLE_SECOND_S = 0.5  # A lag beyond this is nearer to a second than to none.
_NOTABLE_S = 0.05
_IN_FLIGHT_S = 15.0  # Readings that were placed before a change of the clock go on coming for at most this long.


class LagWatch:
    def __init__(self, device: str, set_lag_s: float, offer: Callable[[int, float, float], bool]) -> None:
        """`offer` gives a sample, a lag and its uncertainty to the clock, which says whether it takes them."""
        self._device, self._set_lag_s, self._offer = device, set_lag_s, offer
        self._passes, self._stagger, self._votes = PassPairs(), Stagger(), PeakVotes()
        self._alarms = Alarms(device)
        self._from_s = -math.inf
        self._warned = False

    def follow(self, result: Result, rate_hz: float) -> Iterator[Result]:
        reading, sample = result.fields, result.sample
        # The cube's horizontal drives see an item differently on the way back.
        if result.topic not in READINGS or sample is None or reading.get("axis", "Z") != "Z":
            return
        kind = READINGS[result.topic]
        signals = [point[2] for point in kind.points(reading) if point[2] is not None]
        if not signals or (time_s := sample / rate_hz) < self._from_s:
            return
        if pair := self._passes.add([time_s, reading["easting"], reading["northing"], sum(signals) / len(signals)]):
            self._stagger.add(pair)
            if not kind.sensors:  # A total-field anomaly peaks beside its item, in a place that differs by line.
                self._votes.add(pair, kind.swath_m)
            lag = self._stagger.lag()
            if lag is None or lag.least_size_s <= _WHOLE_SECOND_S < max(-lag.least_s, lag.most_s):
                lag = self._votes.lag() or lag
            if lag:
                yield from self._judge(lag, sample, time_s)

    def _judge(self, lag: Lag, sample: int, time_s: float) -> Iterator[Result]:
        device = self._device
        shown = f"opposite lines show a lag of {lag.lag_s:+.2f} s"
        if self._offer(sample, lag.proven_s, lag.uncertainty_s):
            if lag.significant:
                self._passes, self._stagger, self._votes = PassPairs(), Stagger(), PeakVotes()
                self._from_s = time_s + _IN_FLIGHT_S
                text = f"{shown}, which is corrected from here on. Earlier targets may be off along their lines"
                yield correction(device, "lag", lag.lag_s, "s", text, sample)
            return
        wrong_second = lag.least_size_s > _WHOLE_SECOND_S
        text = f"{device}: {shown}, so times are about a second wrong, and positions too. {self._remedy(lag)}"
        yield from self._alarms.update({"staggered_lines": (wrong_second, text, f"{device}: {shown}")}, sample)
        if not (wrong_second or self._warned) and lag.least_size_s > _NOTABLE_S:
            self._warned = True
            text = f"{device}: {shown}, which moves targets along their lines: run `rtdaq calibrate lag`"
            yield notice("lag", text, level="warning", device=device, sample=sample, lag_s=lag.lag_s)

    def _remedy(self, lag: Lag) -> str:
        side, latency_s = ("over", "[1, 1.9]") if lag.lag_s > 0 else ("under", "[0, 0.98]")
        return (
            f"If the receiver's fixes come {side} a second late, set gps.latency_s = {latency_s}; if they do not, or "
            f"that is set already, set gps.lag_s = {self._set_lag_s + lag.lag_s:.1f} and refine it with "
            "`rtdaq calibrate lag`. Then restart"
        )
