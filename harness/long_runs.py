"""A long simulated run through the pipeline, the publisher and the recorder, and whether its memory stays flat."""

import sys
import time
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import psutil

from harness.outcome import Outcome
from hil_sim.scenario import build_scenario
from rtdaq.config import load_config
from rtdaq.events import Block, Tick
from rtdaq.messages import Message
from rtdaq.offline import new_header
from rtdaq.pipeline import Pipeline
from rtdaq.publish.publisher import publishing
from rtdaq.record.backlog import Item
from rtdaq.record.folders import segments_in
from rtdaq.record.format import pack_result
from rtdaq.record.keeper import Keeper
from rtdaq.record.reader import EARLIER, Recording
from rtdaq.record.verify import verify
from rtdaq.simulation.offline import SimulatedRun

GROWTH_LIMIT = 0.05
TIME_LIMIT_S = 10e-6
PARTS = 20  # Of a run. The first is its warm-up, and the second is what the rest are compared with.


def flatness(rss_bytes: Sequence[int]) -> Outcome:
    levels_mb = [np.median(part) / 1e6 for part in np.array_split(rss_bytes, PARTS) if part.size]
    growth = max(levels_mb[1:]) / levels_mb[1] - 1
    shown = " ".join(f"{level:.1f}" for level in levels_mb)
    return (
        f"memory grew {growth:.1%}, peak {max(rss_bytes) / 1e6:.1f} MB; by twentieths: {shown}",
        growth <= GROWTH_LIMIT,
    )


class Audit:
    """Checks finished segments and removes them, since a day fills 55 GB."""

    def __init__(self, folder: Path) -> None:
        self.samples = self.segments = self.size_bytes = self.unsound = 0
        self._folder = folder

    def take(self, *, last_too: bool = False) -> None:
        for path in list(segments_in(self._folder).values())[: None if last_too else -1]:
            verdict = verify(Recording(path))
            earlier = [(EARLIER, self.samples)] if self.segments else []
            follows_on = [(gap.cause, gap.samples) for gap in verdict.gaps] == earlier
            self.unsound += not (verdict.ok and follows_on)
            self.samples += verdict.samples.get("alltem", 0)
            self.segments += 1
            self.size_bytes += path.stat().st_size
            path.unlink()


class Readings:
    """What came out, held against the simulator's truth."""

    def __init__(self, run: SimulatedRun, rate_hz: float) -> None:
        self.count = self.unplaced = self.last_sample = 0
        self.worst_time_s = 0.0
        self.alarms: list[str] = []
        self._world, self._rate_hz = run.world, rate_hz

    def see(self, message: Message) -> None:
        if message["topic"] == "event" and message["level"] == "alarm" and len(self.alarms) < 10:
            self.alarms.append(message["text"])
        elif message["topic"] == "em.picks" and message["sample"] > 10 * self._rate_hz:
            self.count += 1
            self.last_sample = message["sample"]
            self.unplaced += message["easting"] is None
            true_s = float(self._world.oscillator("alltem").true_s(message["sample"] / self._rate_hz))
            stated_s = np.inf if message["time_ns"] is None else (message["time_ns"] - self._world.start_ns) / 1e9
            self.worst_time_s = max(self.worst_time_s, abs(stated_s - true_s))


def simulated(folder: Path, hours: float = 8.0) -> Iterator[Outcome]:
    config = load_config(None, [], [f"record.directory={folder}", f"publish.endpoint=ipc://{folder}/stream"])
    plan = config.instruments["alltem"].acquisition()
    run = SimulatedRun([plan], build_scenario({}, ["alltem"]), 3600 * hours)
    header = new_header(config)
    pipeline, keeper = Pipeline(config, header.run), Keeper(config.record, header)
    assert keeper.folder
    audit, readings = Audit(keeper.folder), Readings(run, plan.daq.rate_hz)
    process = psutil.Process()
    rss_bytes = array("q")  # These count towards what they measure, and a list would take four times as much.
    items: list[Item] = []
    with publishing(config.publish) as publisher:
        for event in run.events():
            items.append(event)
            for message in pipeline.process(event):
                publisher.send(message)
                items.append(pack_result(message))
                readings.see(message)
            if isinstance(event, Block):  # About as often as the daemon flushes.
                keeper.work(items, event.host_ns / 1e9)
                items.clear()
            elif isinstance(event, Tick):
                rss_bytes.append(process.memory_info().rss)
                audit.take()
                if len(rss_bytes) % 900 == 0:
                    print(f"{len(rss_bytes) / 3600:.2f} h: {rss_bytes[-1] / 1e6:.1f} MB", file=sys.stderr)
    keeper.work(items, time.monotonic())
    keeper.close()
    audit.take(last_too=True)
    made = round(3600 * hours * plan.daq.rate_hz)
    yield (
        f"{hours:g} h in {time.process_time() / 60:.1f} min of CPU: {audit.samples:,} of {made:,} samples "
        f"({made / 2**31:.2f} × 2³¹) in {audit.segments} segments, {audit.size_bytes / 1e9:.1f} GB, "
        f"{audit.unsound} unsound",
        audit.samples == made and not audit.unsound,
    )
    bursts = (made - 10 * plan.daq.rate_hz) / plan.block_samples
    yield (
        f"{readings.count:,} readings after the first 10 s, the last at sample {readings.last_sample:,}; "
        f"{readings.unplaced} without a position; worst time error {1e6 * readings.worst_time_s:.1f} µs",
        readings.count > bursts - 3 and not readings.unplaced and readings.worst_time_s <= TIME_LIMIT_S,
    )
    yield f"alarms: {readings.alarms or 'none'}", not readings.alarms
    yield flatness(rss_bytes)
