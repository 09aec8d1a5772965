"""Strains to put on a live daemon: subscribers, a stalling disk and a busy core."""

import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack

import psutil
import zmq

from harness.cart import Live
from harness.faulty_disk import FaultyDisk
from harness.outcome import Outcome
from rtdaq.publish import wire

STALL_S = 5.0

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
