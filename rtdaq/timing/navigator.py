"""The time and place of every sample, as a pure function of the events."""

import importlib
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.events import Armed, Block, Event, Gap, Pulse, SerialBytes, StatedTime, Tick
from rtdaq.messages import Result
from rtdaq.timing.beacon_source import BeaconSource
from rtdaq.timing.clock import Clock
from rtdaq.timing.gnss_source import GnssSource
from rtdaq.timing.latency import SYNCHRONISED
from rtdaq.timing.poses import Poses
from rtdaq.timing.receiver import Attitude, Fix, Mark, Output, Receiver
from rtdaq.timing.receiver_watch import ReceiverWatch
from rtdaq.timing.settings import GpsSettings, PoseSettings, PpsSettings
from rtdaq.timing.track import NOWHERE, Track, Vector

PORT = "gps"


class Navigator:
    def __init__(self, gps: GpsSettings, pose: PoseSettings, pps: Mapping[str, PpsSettings]) -> None:
        if gps.port:
            importlib.import_module("pyproj")  # Now, so that the first fix does not stall the pipeline.
        self._gps, self._lag_ns = gps, round(gps.lag_s * 1e9)
        self._max_wait_s = pose.max_wait_s + max(gps.lag_s, 0.0)
        self.track = Track(pose)
        self.receiver = Receiver()
        self._source = GnssSource(gps, pose, self.track)
        self._watch = ReceiverWatch(self.receiver.reader, gps.baud)
        self._clocks = {device: Clock(device, settings, gps) for device, settings in pps.items()}
        self._beacon = BeaconSource(pose, self._clocks) if pose.beacon.endpoint else None
        self._located = dict.fromkeys(pps, -math.inf)
        self._host_ns = 0

    @property
    def epsg(self) -> int | None:
        """The grid of all positions; None before the first fix, and on a receiver's local grid."""
        return self._beacon.epsg if self._beacon else self._source.epsg

    def handle(self, event: Event) -> list[Result]:
        """Take in every event, before any stage does."""
        results = self._time(event)
        return results + list(self._beacon.handle(event)) if self._beacon else results

    def _time(self, event: Event) -> list[Result]:
        self._host_ns = event.host_ns
        if isinstance(event, SerialBytes):
            if event.port != PORT:
                return []
            return [*self._route(self.receiver.feed(event.data, event.host_ns)), *self._watch.unread()]
        calendar = self.receiver.calendar
        if isinstance(event, Tick):
            calendar.see_wall_clock(event.host_ns, event.wall_ns)
            trusted = event.wall_ns if event.status.get(SYNCHRONISED) else None
            for each in self._clocks.values():
                each.latency.see_wall_clock(None if trusted is None else trusted - event.host_ns)
            self._source.tick()
            expected = bool(self._gps.port) and not calendar.stated and not self._beacon
            return list(self._watch.tick(event.host_ns, expected=expected))
        clock = self._clocks.get(getattr(event, "device", ""))
        if clock is None:
            return []
        match event:
            case Block():
                return list(clock.block(event))
            case Armed():
                return list(clock.arm(event))
            case Gap():
                return list(clock.gap(event))
            case StatedTime():
                return list(clock.state(event, calendar.state(event.host_ns, event.time_ns)))
            case Pulse():
                clock.pulse(event)
        return []

    def finish(self) -> list[Result]:
        """The run is over. Call this before placing the readings that still wait, since it may add a last fix."""
        return list(self._route(self.receiver.finish()))

    def _route(self, outputs: Iterable[Output]) -> Iterator[Result]:
        for output in outputs:
            if isinstance(output, Mark):
                for clock in self._clocks.values():
                    clock.hear(output)
            elif isinstance(output, Fix):
                yield from self._watch.see_fix(output, self._host_ns)
                yield from self._source.place(output)
            elif isinstance(output, Attitude):
                self._source.orient(output)
            else:
                yield output

    def ready(self, device: str, sample: float) -> bool:
        """Whether the fix after this sample has come, or the wait for it is over."""
        clock = self._clocks[device]
        wait = self._max_wait_s * clock.rate_hz
        if clock.end_sample >= sample + wait:
            return True
        if self._beacon:
            return self._beacon.reaches(device, sample)
        if self.track.last is None:
            return not self._gps.port and not self.receiver.calendar.stated and not self.receiver.reader.counts
        timeline_ns = clock.timescale.at(sample, wait).timeline_ns
        return timeline_ns is not None and self.track.reaches(timeline_ns + self._lag_ns)

    def locate(self, device: str, samples: Floats, offset_m: Vector) -> Poses:
        """The poses of a point `offset_m` (right, forward, up) from the antenna."""
        clock = self._clocks[device]
        wait = self._max_wait_s * clock.rate_hz
        times_ns, flags, rows = [], [], []
        for sample in samples.tolist():
            instant, pose = clock.timescale.at(sample, wait), NOWHERE
            if self._beacon:
                pose = self._beacon.pose(device, sample, offset_m)
            elif instant.line and instant.timeline_ns is not None:
                pose = self.track.pose(instant.timeline_ns + self._lag_ns, instant.line.sigma_s(sample), offset_m)
            times_ns.append(instant.time_ns)
            flags.append(instant.flags + pose.flags)
            rows.append((*pose.position, *pose.rotation, pose.sigma_m))
        if rows:
            self._located[device] = max(self._located[device], sample)
        table = np.array(rows, dtype=float).reshape(-1, 13)
        position, rotation = table[:, :3].copy(), table[:, 3:12].reshape(-1, 3, 3).copy()
        return Poses(times_ns, position, rotation, table[:, 12].copy(), flags, self.epsg)

    def time_of(self, device: str, sample: float) -> tuple[int | None, tuple[str, ...]]:
        clock = self._clocks[device]
        # Only a sample that has had its wait may use what was learnt later; otherwise the size of blocks would show.
        wait = self._max_wait_s * clock.rate_hz if sample <= self._located[device] else 0.0
        instant = clock.timescale.at(sample, wait)
        return instant.time_ns, instant.flags

    def see_lag(self, device: str, sample: int, lag_s: float, sigma_s: float) -> bool:
        """Offer the lag that is still left in a device's positions, with the sign of `gps.lag_s`.

        Returns whether it was adopted. A clock with no pulse adopts it, and its uncertainty, for the samples that
        are yet to come, unless it knows its time better already. A clock with a pulse never does.
        """
        usable = math.isfinite(lag_s + sigma_s) and not self._beacon
        return usable and self._clocks[device].see_lag(sample, lag_s, sigma_s)

    def clock_status(self, device: str, sample: int) -> dict[str, Any]:
        """The fields of a `clock` message."""
        return self._clocks[device].status(sample)

    def health(self) -> dict[str, Any]:
        source = self._source.health()
        gps = self._watch.health() | (source if self._watch.fresh else dict.fromkeys(source)) | {"epsg": self.epsg}
        gps |= self._beacon.health() if self._beacon else {}
        return {"gps": gps, "clocks": {name: clock.status(clock.end_sample) for name, clock in self._clocks.items()}}
