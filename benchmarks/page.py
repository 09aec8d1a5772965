"""The QC page in headless Chromium: updates a second, time from publication to the screen, and the server's load.

A simulated instrument's messages are published at their own pace, with their positions moved on to a long survey.
"""

import argparse
import itertools
import json
import statistics
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import psutil
from playwright.sync_api import Page
from websockets.sync.client import connect
from websockets.typing import Origin

from harness.browser import chromium
from hil_sim.scenario import build_scenario
from rtdaq.cli.qc import page_process
from rtdaq.config import load_config
from rtdaq.events import Block
from rtdaq.messages import Message
from rtdaq.pipeline import Pipeline
from rtdaq.publish.publisher import Publisher, publishing
from rtdaq.publish.settings import PublishSettings
from rtdaq.readings import READINGS
from rtdaq.simulation.offline import HOST_START_NS, SimulatedRun

_LEAD_IN_S, _MEASURED_S = 6, 15
_SPEED_M_S, _LINE_M = 0.5, 100.0
_PAST_HZ = 3.5  # Closer readings would be thinned to about this path.
_TARGET_EVERY_S = 20
_BATCH = 400  # Within half the publisher's queue, since ZeroMQ frees its room by halves.
# Notes when each frame with readings has been drawn: the page draws in an animation frame that it asked for before
# this one did, and the task after that runs once the browser has painted.
_HOOK = """
window.shown = [];
const parse = JSON.parse;
JSON.parse = (text) => {
    const frame = parse(text);
    const times = Object.values(frame.whole ? {} : frame.layers ?? {})
        .flatMap((layer) => Object.values(layer.strips ?? {})).flat().map((row) => row[0]);
    const note = (id) => setTimeout(() => shown.push([id, Date.now(), [...new Set(times)]]));
    if (times.length) queueMicrotask(() => requestAnimationFrame(note));
    return frame;
};
"""


class _Survey:
    def __init__(self, profile: str, publisher: Publisher) -> None:
        config = load_config(None, [profile], ["gps.latency_s=0,0.5"])
        plan = config.instruments[profile].acquisition()
        pipeline, self._timed = Pipeline(config, "benchmark"), list[tuple[float, Message]]()
        for event in SimulatedRun([plan], build_scenario({}, [profile]), _LEAD_IN_S + _MEASURED_S).events():
            messages = [*pipeline.process(event), pipeline.raw(event) if isinstance(event, Block) else None]
            self._timed += [((event.host_ns - HOST_START_NS) / 1e9, message) for message in messages if message]
        self._publisher, self._rate_hz = publisher, plan.daq.rate_hz
        self._past_s = 0.0
        self._seq: dict[str, Iterator[int]] = {}
        self._readings = [
            message for at_s, message in self._timed if message["topic"] in READINGS and at_s > _LEAD_IN_S
        ]
        self.send(self._timed[0][1], 0)

    def send(self, message: Message, sample: int) -> float:
        """Returns the reading's time, as the page knows it."""
        topic, time_s = message["topic"], sample / self._rate_hz
        message = {**message, "sample": sample, "seq": next(self._seq.setdefault(topic, itertools.count()))}
        if message.get("easting") is not None:
            line, along_m = divmod(_SPEED_M_S * time_s, _LINE_M)
            # One line in ten strays, and leaves a gap.
            place = np.array([line / 2 + line // 10, _LINE_M - along_m if line % 2 else along_m])
            place += np.random.default_rng(sample).normal((500_000, 4_000_000), 0.01)
            if message.get("positions") is not None:
                message["positions"] = message["positions"] + [*place - (message["easting"], message["northing"]), 0]
            message |= {"easting": float(place[0]), "northing": float(place[1]), "line": int(line) + 1}
        self._publisher.send(message)
        return round(time_s, 4)

    def play(self) -> dict[float, float]:
        """In real time. Returns when each reading was published, in ms on the calendar clock."""
        published, start_s = {}, time.monotonic() - _LEAD_IN_S
        for at_s, message in self._timed:
            if at_s >= _LEAD_IN_S:
                self._publisher.poll()
                time.sleep(max(0.0, start_s + at_s - time.monotonic()))
                now_ms = 1e3 * time.time()
                time_s = self.send(message, round(self._past_s * self._rate_hz) + (message["sample"] or 0))
                if message["topic"] in READINGS:
                    published[time_s] = now_ms
        self._past_s += _MEASURED_S
        return published

    def hurry(self, address: str, hours: float) -> None:
        """Gives the server a long day's readings and targets, as fast as it takes them."""
        start_s, count = self._past_s + _LEAD_IN_S, round(3600 * hours * _PAST_HZ)
        stride = max(1, round(len(self._readings) / _MEASURED_S / _PAST_HZ))
        target = {"topic": "target", "depth": 0.3, "misfit": 0.02}
        with connect(f"ws{address[4:]}live", origin=Origin(address[:-1]), max_size=None, proxy=None) as watcher:
            watcher.recv()
            for number, reading in zip(range(count), itertools.cycle(self._readings[::stride])):
                sample = round((start_s + number / _PAST_HZ) * self._rate_hz)
                time_s = self.send(reading, sample)
                if number % round(_TARGET_EVERY_S * _PAST_HZ) == 0:
                    self.send({**reading, **target, "id": f"past-{number}"}, sample)
                while (number % _BATCH == 0 or number == count - 1) and f"[{time_s}," not in watcher.recv(60):
                    pass
        self._past_s += 3600 * hours


def _measure(name: str, survey: _Survey, page: Page, server: psutil.Process) -> None:
    page.evaluate("shown.length = 0")
    session = page.context.new_cdp_session(page)
    session.send("Performance.enable", {"timeDomain": "threadTicks"})
    busy_s, start_s = sum(server.cpu_times()[:2]), time.monotonic()
    published = survey.play()
    share = (sum(server.cpu_times()[:2]) - busy_s) / (time.monotonic() - start_s)
    metrics = {metric["name"]: metric["value"] for metric in session.send("Performance.getMetrics")["metrics"]}
    page.wait_for_function("() => document.body.classList.contains('stale')")
    silence_s = time.time() - max(published.values()) / 1e3
    shown: list[Any] = page.evaluate("shown")
    delays = [at_ms - published[time_s] for _, at_ms, times_s in shown for time_s in times_s if time_s in published]
    figures = {
        "updates_per_s": round(len({frame for frame, _, _ in shown}) / _MEASURED_S, 1),
        "readings_shown": f"{len(delays)} of {len(published)}",
        "median_ms": round(statistics.median(delays)),
        "p99_ms": round(float(np.percentile(delays, 99))),
        "worst_ms": round(max(delays)),
        "no_go_after_silence_s": round(silence_s, 2),
        "server_cpu": f"{share:.1%}",
        "page_cpu": f"{metrics['TaskDuration'] / _MEASURED_S:.1%}",
        "server_mb": round(server.memory_info().rss / 1e6),
    }
    print(json.dumps({"case": name, **figures}), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--profile", default="alltem", help="an instrument that makes survey readings")
    parser.add_argument("--hours", type=float, default=8.0, help="the length of the long survey")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        publishing(PublishSettings(f"ipc://{folder}/stream")) as publisher,
        page_process(f"ipc://{folder}/stream", f"ipc://{folder}/control", 0) as started,
    ):
        (server,) = psutil.Process().children()
        address, survey = started(), _Survey(options.profile, publisher)
        with chromium() as browser, browser.new_page(viewport={"width": 1280, "height": 800}) as page:
            page.add_init_script(_HOOK)
            page.goto(address)
            survey.play()
            _measure("new survey", survey, page, server)
            page.goto("about:blank")
            survey.hurry(address, options.hours)
            start_s = time.monotonic()
            page.goto(address)
            page.wait_for_selector("#cart")
            print(json.dumps({"case": "reload", "seconds": round(time.monotonic() - start_s, 2)}), flush=True)
            page.wait_for_timeout(1000)
            _measure(f"{options.hours:g} h of track", survey, page, server)
            page.click("#tab-noise")
            _measure(f"{options.hours:g} h of track, spectrum open", survey, page, server)


if __name__ == "__main__":
    main()
