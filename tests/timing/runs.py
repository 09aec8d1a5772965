"""Running a navigator over events the way the pipeline does."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from harness.clock_scenarios import DEVICE
from rtdaq.events import Block, SerialBytes
from rtdaq.timing.navigator import Navigator
from rtdaq.timing.settings import GpsSettings, PoseSettings, PpsSettings


@dataclass
class Reading:
    sample: float
    time_ns: int | None
    position: np.ndarray
    rotation: np.ndarray
    uncertainty_m: float
    flags: tuple
    placed_ns: int


@dataclass
class Run:
    navigator: Navigator
    results: list = field(default_factory=list)
    readings: list = field(default_factory=list)

    def topic(self, topic):
        return [result for result in self.results if result.topic == topic]

    def events(self, kind):
        return [result.fields for result in self.topic("event") if kind in (result.fields["kind"], _alarm(result))]

    def states(self):
        states = [result.fields["state"] for result in self.topic("clock")]
        return [state for state, before in zip(states, [None, *states], strict=False) if state != before]

    def between(self, first, end):
        chosen = [reading for reading in self.readings if first <= reading.sample < end]
        assert chosen
        return chosen

    def never_runs_backwards(self):
        times_ns = [reading.time_ns for reading in self.readings if reading.time_ns is not None]
        return len(times_ns) > 1 and (np.diff(times_ns) > 0).all()


def _alarm(result):
    return result.fields["code"] if result.fields["kind"] == "alarm" else None


def navigate(events, *, gps=None, pose=None, pps=None, offset_m=(0, 0, -1), every=100, samples=None):
    navigator = Navigator(gps or GpsSettings(), pose or PoseSettings(), {DEVICE: pps or PpsSettings()})
    run, waiting = Run(navigator), deque()

    def place(host_ns):
        sample = waiting.popleft()
        poses = navigator.locate(DEVICE, np.array([sample], float), offset_m)
        row = (poses.time_ns[0], poses.position[0], poses.rotation[0], poses.uncertainty_m[0], poses.flags[0])
        run.readings.append(Reading(sample, *row, host_ns))

    for event in events:
        run.results += navigator.handle(event)
        if isinstance(event, Block):
            due = samples or range(-(-event.first_sample // every) * every, event.end_sample, every)
            waiting.extend(sample for sample in due if event.first_sample <= sample < event.end_sample)
        while waiting and navigator.ready(DEVICE, waiting[0]):
            place(event.host_ns)
    run.results += navigator.finish()
    while waiting:
        place(None)
    return run


def errors_s(world, readings):
    return np.array([reading.time_ns - world.true_ns(reading.sample) for reading in readings]) * 1e-9


def fixes(*pieces, **settings):
    run = navigate([SerialBytes(0, "gps", piece) for piece in pieces], **settings)
    return run.topic("gps.fix")
