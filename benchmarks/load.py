"""Whether subscribers, a stalling disk or a busy core cost the daemon a raw sample. Exits with 1 if one does.

python -m benchmarks.load [CASE...]
"""

import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import psutil
import zmq

from benchmarks.cart import RATE_HZ, Live, simulated_cart
from benchmarks.faulty_disk import FaultyDisk
from benchmarks.outcome import Outcome, chosen, conclude
from rtdaq.publish import wire
from rtdaq.record.reader import Recording
from rtdaq.record.verify import verify

LOAD_S = 30.0
STALL_S = 5.0
GROWTH_LIMIT_MB = 60  # One full queue.

Case = Callable[[Live, FaultyDisk, float], Outcome]


def stalled_subscriber(live: Live, _: FaultyDisk, seconds: float) -> Outcome:
    with zmq.Context() as context, context.socket(zmq.SUB) as client:
        client.rcvhwm = 1  # Otherwise its own queue would take the strain off the daemon's.
        client.connect(live.stream)
        client.subscribe("")
        live.listen(seconds)
        return "subscribed to everything, raw blocks too, and read nothing", bool(client.poll(0))


def twenty_subscribers(live: Live, _: FaultyDisk, seconds: float) -> Outcome:
    received: dict[tuple[object, bytes], list[int]] = {}
    with zmq.Context() as context, ExitStack() as stack:
        poller, stop = zmq.Poller(), threading.Event()
        for _number in range(20):
            client = stack.enter_context(context.socket(zmq.SUB))
            client.connect(live.stream)
            client.subscribe("")
            poller.register(client, zmq.POLLIN)

        def read() -> None:
            while not stop.is_set():
                for client, _event in poller.poll(100):
                    topic, body = client.recv_multipart()
                    message = wire.unpack(body)
                    if "repeated" not in message["flags"]:
                        received.setdefault((client, topic), []).append(message["seq"])

        reader = threading.Thread(target=read)
        reader.start()
        try:
            live.listen(seconds)
        finally:
            stop.set()
            reader.join()
    missed = sum(numbers[-1] + 1 - numbers[0] - len(numbers) for numbers in received.values())
    served = sum(topic == b"raw.alltem" for _client, topic in received)
    total = sum(map(len, received.values()))
    return f"{served} took everything, raw blocks too: {total:,} messages, {missed} missed", served == 20 and not missed


def stalled_disk(live: Live, disk: FaultyDisk, _: float) -> Outcome:
    with disk.having("stall"):
        live.listen(STALL_S)
    live.wait_for("health", lambda health: health["recording"]["state"] == "recording")
    queued_bytes = max(m["recording"]["queued_bytes"] for m in live.seen if m["topic"] == "health")
    return f"{STALL_S:g} s, with {queued_bytes / 1e6:.0f} MB queued", queued_bytes > 10e6


def busy_core(live: Live, _: FaultyDisk, seconds: float) -> Outcome:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as spinner:
        try:
            os.sched_setaffinity(spinner.pid, {max(os.sched_getaffinity(0))})
            live.listen(seconds)
            share = sum(psutil.Process(spinner.pid).cpu_times()[:2]) / seconds
        finally:
            spinner.kill()
    return f"another program spun on it and got {share:.0%} of it", share > 0


CASES: dict[str, Case] = {
    case.__name__: case for case in (stalled_subscriber, twenty_subscribers, stalled_disk, busy_core)
}


def memory_mb(pid: int, field: str) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def under(name: str) -> Iterator[Outcome]:
    with tempfile.TemporaryDirectory() as scratch, simulated_cart() as cart:
        disk = FaultyDisk(Path(scratch))
        with cart.daemon(Path(scratch) / "runs", env=disk.environment) as live:
            live.wait_for("health", lambda health: health["verdict"] == "GO")
            before_mb = memory_mb(live.process.pid, "VmRSS")
            text, held = CASES[name](live, disk, LOAD_S)
            growth_mb = memory_mb(live.process.pid, "VmHWM") - before_mb
            ended_well = live.stop() == 0
        verdict, read = verify(Recording(live.folder)), cart.truth()["delivered"]
    recorded = verdict.samples["alltem"]
    yield f"{name.replace('_', ' ')}: {text}", held and ended_well
    yield (
        f"    {recorded:,} of {read:,} samples ({read / RATE_HZ:.0f} s) recorded, gaps {verdict.gaps or 'none'}; "
        f"the operator's subscriber missed {live.subscription.missed}",
        verdict.ok and recorded == read and not verdict.gaps and not live.subscription.missed,
    )
    yield f"    memory rose by {growth_mb:.0f} MB from {before_mb:.0f} MB", growth_mb <= GROWTH_LIMIT_MB


def main() -> None:
    names = chosen(CASES)
    conclude(outcome for name in names for outcome in under(name))


if __name__ == "__main__":
    main()
