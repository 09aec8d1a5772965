"""What the running daemon costs, how soon a burst reaches a subscriber, and how fast a recording replays.

python -m benchmarks.daemon [SECONDS]
"""

import bisect
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import rtdaq
from rtdaq.events import Armed, Block
from rtdaq.instruments.alltem.profile import PROFILE
from rtdaq.record.reader import Recording

RTDAQ = [sys.executable, "-m", "rtdaq"]
SETTLE_S = 8  # Start-up, the background and the clock's lock are over by then.
REPLAYED_S = 120


def live(folder: Path, seconds: float, *options: str) -> tuple[float, int]:
    """Prints its figures, and returns the daemon's share of a core and its peak memory in bytes."""
    stream = f"ipc://{folder}/stream"
    command = [*RTDAQ, "run", "--sim", "--record", str(folder), "--pub", stream, "--control", f"ipc://{folder}/control"]
    arrivals_ns: dict[int, int] = {}
    with (
        rtdaq.subscribe(stream, "em.", timeout_s=30) as messages,
        subprocess.Popen([*command, *options], stdout=subprocess.DEVNULL) as child,
    ):
        try:
            daemon = psutil.Process(child.pid)
            while next(messages)["sample"] < SETTLE_S * PROFILE.daq.rate_hz:
                pass
            began_s, cpu_s, peak_bytes = time.monotonic(), sum(daemon.cpu_times()[:2]), 0
            while time.monotonic() - began_s < seconds:
                message = next(messages)
                if message["topic"] == "em.waveform":  # The later of a burst's two messages.
                    arrivals_ns[message["sample"]] = time.monotonic_ns()
                    peak_bytes = max(peak_bytes, daemon.memory_info().rss)
            share = (sum(daemon.cpu_times()[:2]) - cpu_s) / (time.monotonic() - began_s)
        finally:
            child.terminate()

    ends, reads_ns, delay_samples = [], [], 0.0
    for event in Recording(folder).events():
        if isinstance(event, Armed):
            delay_samples = event.channels[0].delay_s * event.rate_hz
        elif isinstance(event, Block):
            ends.append(event.end_sample)
            reads_ns.append(event.host_ns)
    latencies_ms, ages_ms = [], []
    for middle, arrival_ns in arrivals_ns.items():
        last = middle + delay_samples + PROFILE.schedule().burst_samples // 2
        read = bisect.bisect_left(ends, last)
        latencies_ms.append((arrival_ns - reads_ns[read]) / 1e6)
        ages_ms.append(latencies_ms[-1] + 1e3 * (ends[read] - last) / PROFILE.daq.rate_hz)
    print(f"daemon, recording: {share:.1%} of a core, {peak_bytes / 1e6:.0f} MB")
    for start, values in (("the read that ends a burst", latencies_ms), ("a burst's last sample", ages_ms)):
        median, p99, worst = np.percentile(values, (50, 99, 100))
        print(
            f"from {start} to a subscriber: median {median:.2f} ms, p99 {p99:.2f}, worst {worst:.2f} of {len(values)}"
        )
    return share, peak_bytes


def replayed(folder: Path) -> None:
    subprocess.run(
        [*RTDAQ, "simulate", f"--duration={REPLAYED_S}", "-o", folder], check=True, stdout=subprocess.DEVNULL
    )
    for words in (["--json", "--topic", "em.picks"], ["--json"]):
        times_s = []
        for _ in range(3):
            began_s = time.monotonic()
            subprocess.run([*RTDAQ, "replay", folder, *words], check=True, stdout=subprocess.DEVNULL)
            times_s.append(time.monotonic() - began_s)
        print(f"replay {' '.join(words)}: {REPLAYED_S / np.median(times_s):.0f}× real time, start-up included")


def main() -> None:
    print("All data are simulated.")
    before = psutil.cpu_times()
    with tempfile.TemporaryDirectory() as folder:
        live(Path(folder), float(sys.argv[1]) if sys.argv[1:] else 120.0)
    with tempfile.TemporaryDirectory() as folder:
        replayed(Path(folder))
    # On a virtual machine the figures above include the time for which the host took a core away.
    stolen_s, worked_s = (getattr(psutil.cpu_times(), key, 0) - getattr(before, key, 0) for key in ("steal", "user"))
    print(f"the host withheld a core for {stolen_s:.1f} s, against {worked_s:.1f} s of work")


if __name__ == "__main__":
    main()
