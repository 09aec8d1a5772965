"""Whether memory stays flat and every sample is kept over a working day. Exits with 1 if not.

python -m benchmarks.soak simulated [HOURS]    pipeline, publisher and recorder, as fast as they go (8)
python -m benchmarks.soak live [MINUTES]       the daemon itself (20)
python -m benchmarks.soak reading [SECONDS]    reading a recording of this length (60), and one ten times longer
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

import rtdaq
from benchmarks.outcome import conclude
from harness.long_runs import GROWTH_LIMIT, PARTS, flatness, simulated
from harness.outcome import Outcome
from rtdaq.record.reader import Recording
from rtdaq.record.verify import verify

RTDAQ = [sys.executable, "-m", "rtdaq"]


def live(folder: Path, minutes: float = 20.0) -> Iterator[Outcome]:
    stream = f"ipc://{folder}/stream"
    command = [*RTDAQ, "run", "--sim", f"--record={folder}", f"--pub={stream}", f"--control=ipc://{folder}/control"]
    rss_bytes, handles = [], []
    with (
        rtdaq.subscribe(stream, timeout_s=60) as messages,
        subprocess.Popen(command, stdout=subprocess.DEVNULL) as child,
    ):
        try:
            daemon = psutil.Process(child.pid)
            for health in (message for message in messages if message["topic"] == "health"):
                rss_bytes.append(daemon.memory_info().rss)
                handles.append(daemon.num_fds())
                if health["uptime_s"] >= 60 * minutes:
                    break
        finally:
            child.terminate()
    verdict = verify(Recording(folder))
    yield (
        f"{minutes:g} min: {verdict.samples['alltem']:,} samples, gaps {verdict.gaps or 'none'}, "
        f"{messages.missed} messages missed by a subscriber to everything",
        verdict.ok and not verdict.gaps and not messages.missed and child.returncode == 0,
    )
    early, *_, late = (int(np.median(part)) for part in np.array_split(handles, PARTS)[1:])
    yield f"open files: {early}, and {late} at the end", late <= early
    yield flatness(rss_bytes)


def reading(folder: Path, seconds: float = 60.0) -> Iterator[Outcome]:
    runs = {folder / "short": seconds, folder / "long": 10 * seconds}
    for run, duration_s in runs.items():
        subprocess.run([*RTDAQ, "simulate", f"--duration={duration_s}", "-o", run], check=True, capture_output=True)
    script = "import sys, rtdaq\nfor _ in rtdaq.open_recording(sys.argv[1], '', 'raw.'): pass"
    readers = {
        "open_recording": [sys.executable, "-c", script],
        "verify": [*RTDAQ, "verify"],
        "replay": [*RTDAQ, "replay", "--json", "--topic=target"],
    }
    # A child's peak starts from its parent's size, so the readers are started by a small process in between.
    measure = (
        "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], stdout=s.DEVNULL, check=True);"
        "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    )
    for name, command in readers.items():
        short_mb, long_mb = (
            int(subprocess.check_output([sys.executable, "-c", measure, *command, run])) * 1024 / 1e6 for run in runs
        )
        text = f"{name}: {short_mb:.1f} MB for {seconds:g} s, {long_mb:.1f} MB for {10 * seconds:g} s"
        yield text, long_mb <= (1 + GROWTH_LIMIT) * short_mb


def main() -> None:
    soaks = {"simulated": simulated, "live": live, "reading": reading}
    if not sys.argv[1:] or sys.argv[1] not in soaks:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        conclude(soaks[sys.argv[1]](Path(folder), *map(float, sys.argv[2:3])))


if __name__ == "__main__":
    main()
