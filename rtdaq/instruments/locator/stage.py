"""The locator's processing: from the heads' samples to `beacon` messages."""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from rtdaq.dsp.amplitudes import Tape
from rtdaq.dsp.lone_pulses import LonePulses
from rtdaq.events import Armed, Block, Event, Gap, Offset, StatedTime
from rtdaq.instruments.locator.beacon import beacon_fields
from rtdaq.instruments.locator.front_end import FrontEnd
from rtdaq.instruments.locator.section import HOP_S, LocatorSection
from rtdaq.instruments.locator.sources import Source, waves_of
from rtdaq.instruments.locator.stations import REFERENCE, sensor_names
from rtdaq.instruments.stage import Readings
from rtdaq.instruments.watch import Alarms
from rtdaq.messages import Result, notice
from rtdaq.timing.poses import Poses

_LOST_S = 2.0  # With no solution for so long, every kind of source is listened for again.
_LEAST_TAPE_S = 0.4


class LocatorStage:
    """A station stands still, so its results never wait for a pose."""

    def __init__(self, profile: LocatorSection) -> None:
        self._profile = profile
        self._sensors = [name for number in range(len(profile.stations)) for name in sensor_names(number)]
        self._stations = np.array([station.position_m for station in profile.calibrations()], float)
        self._waves = waves_of(profile.source)
        self._alarms = Alarms(profile.name)
        self._front: FrontEnd | None = None
        self._sources: list[Source] = []
        self._followed: Source | None = None
        self._latest: Result | None = None
        self._solved: deque[int] = deque(maxlen=64)
        self._rate_hz, self._has_reference = profile.daq.rate_hz, False
        self._tape, self._idle_from = Tape(0, 0, 0), 0

    def measure(self, event: Event) -> Iterator[Result]:
        match event:
            case Armed():
                yield from self._flush()
                self._rate_hz, names = event.rate_hz, [*self._sensors, REFERENCE]
                self._front = FrontEnd(event, names, self._profile.heads.nt_per_v, round(HOP_S * event.rate_hz))
                self._has_reference = any(channel.name == REFERENCE for channel in event.channels)
                self._listen(self._front)
            case StatedTime() if self._front and not self._front.skews.any():
                # An imported file cannot say how its channels were skewed, so the settings do.
                skews_s = self._profile.acquisition().skews_s()
                self._front.skews[:] = [skews_s.get(name, 0) * self._rate_hz for name in (*self._sensors, REFERENCE)]
            case Offset() if self._front:
                self._front.expect(event)
            case Gap() if self._front:
                yield from self._flush()
                self._front.restart(event.first_sample + event.samples)
                self._tape = self._new_tape(self._front)
            case Block() if self._front:
                for values in self._front.hops(event):
                    self._tape.append(values)
                    yield from self._scan(self._front, last=False)

    def interpret(self, readings: Readings[Any], poses: Poses) -> list[Result]:
        return []

    def finish(self) -> list[Result]:
        return []

    def health(self) -> dict[str, Any]:
        front, source = self._front, self._followed
        latest = self._latest.fields if source and self._latest else None
        lock = "lost" if self._latest else "none"
        if source and self._latest:
            lock = next((flag for flag in ("poor_fit", "ambiguous") if flag in self._latest.flags), "locked")
        since = (front.end if front else 0) - _LOST_S * self._rate_hz
        return {
            "station": True,
            "lock": lock,
            "source": source.kind if source else None,
            "clipped": front.clipped() if front else [],
            "dead": self._dead(front) if front else [],
            "noise_nt": self._noise_nt(),
            "solutions_per_s": sum(sample > since for sample in self._solved) / _LOST_S,
            "range_m": float(np.linalg.norm(latest["position"] - self._stations, axis=1).min()) if latest else None,
            "moment_am2": math.hypot(*latest["moment"]) if latest else None,
        }

    def _listen(self, front: FrontEnd) -> None:
        self._sources = [Source(kind, wave, self._profile, self._rate_hz, front.skews) for kind, wave in self._waves]
        self._followed, self._idle_from, self._tape = None, front.end, self._new_tape(front)

    def _new_tape(self, front: FrontEnd) -> Tape:
        seconds = max([_LEAST_TAPE_S, *(wave.search_s + HOP_S for _, wave in self._waves if wave)])
        return Tape(len(front.skews), front.end, math.ceil(seconds * self._rate_hz))

    def _flush(self) -> Iterator[Result]:
        if self._front:
            self._tape.append(self._front.rest())
            yield from self._scan(self._front, last=True)

    def _scan(self, front: FrontEnd, *, last: bool) -> Iterator[Result]:
        if self._followed and front.end - self._solved[-1] > _LOST_S * self._rate_hz:
            self._followed, self._idle_from = None, front.end
        for source in [self._followed] if self._followed else self._sources:
            for solution in source.solutions(self._tape, last=last):
                if self._latest and self._latest.sample is not None and solution.sample <= self._latest.sample:
                    continue
                if self._followed is None:
                    self._followed = source
                    text = f"{self._profile.name}: following a transmitter ({source.kind})"
                    yield notice("beacon_lock", text, device=self._profile.name, sample=front.end, heard=source.kind)
                has_heading = source.kind == "cube"
                fields = beacon_fields(solution, self._stations, source.strength, has_heading=has_heading)
                fields |= {"source": source.kind, "rate_hz": self._rate_hz, "ready_sample": front.end}
                lacks = {
                    "no_heading": not has_heading,
                    "no_reference": self._has_reference and not has_heading and not source.referenced,
                    "readings_missing": None in fields["readings_nt"] or source.follower.faulty(solution.sample),
                }
                flags = (*solution.flags, *(flag for flag, holds in lacks.items() if holds))
                self._latest = Result("beacon", fields, self._profile.name, solution.sample, flags=flags)
                self._solved.append(front.end)
                yield self._latest
            if self._followed:
                break
        yield from self._watch(front)

    def _watch(self, front: FrontEnd) -> Iterator[Result]:
        name, clipped, dead = self._profile.name, front.clipped(), self._dead(front)
        since = front.end - _LOST_S * self._rate_hz
        heard = any(source.baffled_since < since < source.baffled_until for source in self._sources)
        troubles = {
            "beacon_lost": (
                self._latest is not None and self._followed is None,
                f"{name}: the transmitter is lost: check that it is on, and neither too far away nor too near",
                f"{name}: the transmitter is followed again",
            ),
            "beacon_unexplained": (
                heard and self._followed is None,
                f"{name}: a transmitter is heard, but no position fits: check the wiring and each station's pose",
                f"{name}: nothing unexplained is heard",
            ),
            "clipping": (
                bool(clipped),
                f"{name}: {' '.join(clipped)} clipped: move the transmitter further off, or raise offsets.range_v",
                f"{name}: nothing clips",
            ),
            "dead_channel": (
                bool(dead),
                f"{name}: {' '.join(dead)} left out, being flat or at odds with the others: check the cable, "
                "and that the head has not moved",
                f"{name}: every sensor is in use again",
            ),
        }
        return self._alarms.update(troubles, front.end)

    def _dead(self, front: FrontEnd) -> list[str]:
        faulty = self._followed.follower.faulty(front.end) if self._followed else []
        flat = front.dead()
        return [name for sensor, name in enumerate(self._sensors) if name in flat or sensor in faulty]

    def _noise_nt(self) -> dict[str, float | None]:
        """Of one amplitude. With no transmitter, of the one that an EM63's pulse would have."""
        idle = (source.finder.noise for source in self._sources if isinstance(source.finder, LonePulses))
        noise = self._followed.heard.noise if self._followed and self._followed.heard else None
        # Until then, what passes for noise may be a transmitter that is about to be found, or was just lost.
        if noise is None and self._front and self._front.end - self._idle_from > _LOST_S * self._rate_hz:
            noise = next(idle, None)
        values = [math.nan] * len(self._sensors) if noise is None else noise.tolist()
        return {name: value if value == value else None for name, value in zip(self._sensors, values, strict=False)}
