"""Whether subscribers, a stalling disk or a busy core cost the daemon a raw sample. Exits with 1 if one does.

python -m benchmarks.load [CASE...]
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.outcome import chosen, conclude
from harness.cart import RATE_HZ, simulated_cart
from harness.faulty_disk import FaultyDisk
from harness.loads import Case, busy_core, stalled_disk, stalled_subscriber, twenty_subscribers
from harness.outcome import Outcome
from rtdaq.record.reader import Recording
from rtdaq.record.verify import verify

LOAD_S = 30.0
GROWTH_LIMIT_MB = 60  # One full queue.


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
