"""Kills or freezes a transmitting daemon at random moments. Exits with 1 if any costs more than the limits allow.

python -m benchmarks.kills kill|freeze [TIMES [SEED]]

Every daemon after the first starts on the boards as the one before left them. A frozen one is killed once the coil is
dead, as systemd would. Loss counts from the last recorded sample to the last that the boards took before the signal.
"""

import random
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.outcome import conclude
from harness.cart import COIL_LIMIT_S, LOSS_LIMIT_S, RATE_HZ, Cart, simulated_cart
from harness.outcome import Outcome
from rtdaq.events import Block
from rtdaq.messages import Message
from rtdaq.publish import wire
from rtdaq.record.reader import Recording
from rtdaq.record.recover import recover
from rtdaq.record.verify import verify

DEAD_A = 1e-3
_SIGNALS = {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP}
_LATEST_S = 1.5  # After the first reading. That spans every phase of a read, a flush, a sync and a change of segment.


@dataclass(frozen=True)
class Ending:
    lost_s: float
    coil_s: float
    readable: bool


def seconds_until_dead(cart: Cart, since_s: float) -> float:
    while (truth := cart.truth())["enabled"] or abs(truth["coil_current_a"]) > DEAD_A:
        if time.monotonic() - since_s > 10 * COIL_LIMIT_S:
            break
        time.sleep(0.01)
    return time.monotonic() - since_s


def recorded_until_s(folder: Path) -> float:
    """When the boards took the last recorded sample, on the host's clock. The promptest read places sample 0."""
    events = Recording(folder, lambda _: None).events()
    reads = [(event.host_ns / 1e9, event.end_sample / RATE_HZ) for event in events if isinstance(event, Block)]
    return min(read_s - end_s for read_s, end_s in reads) + reads[-1][1]


def is_readable(folder: Path, published: list[Message]) -> bool:
    """With no hole, with the results that were published, and unchanged by `recover`."""
    found = verify(Recording(folder))
    whole = not found.gaps and {damage.kind for damage in found.damaged} <= {"unfinished"}
    picks = {m["seq"]: wire.pack(m) for m in Recording(folder, lambda _: None).messages("em.picks")}
    earlier = [m for m in published if m["topic"] == "em.picks" and m["seq"] < len(picks)]
    same = all(picks.get(message["seq"]) == wire.pack(message) for message in earlier)
    list(recover(Recording(folder)))
    mended = verify(Recording(folder))
    return whole and same and mended.ok and (mended.samples, mended.messages) == (found.samples, found.messages)


def end_one(cart: Cart, folder: Path, how: signal.Signals, after_s: float) -> Ending:
    with cart.daemon(folder, "--set=record.segment_mb=1") as live:
        live.wait_for("em.picks")
        live.listen(after_s)
        was_on = cart.truth()["enabled"]
        signalled_s = time.monotonic()
        live.process.send_signal(how)
        coil_s = seconds_until_dead(cart, signalled_s)
    assert was_on, "the transmitter was off, so this shows nothing"
    return Ending(signalled_s - recorded_until_s(folder), coil_s, is_readable(folder, live.seen))


def endings(how: str, times: int = 100, seed: int = 1) -> Iterator[Outcome]:
    rng, results = random.Random(seed), []
    with tempfile.TemporaryDirectory() as scratch, simulated_cart() as cart:
        for _ in range(times):
            folder = Path(scratch) / "runs"
            results.append(end_one(cart, folder, _SIGNALS[how], rng.uniform(0, _LATEST_S)))
            print(results[-1], file=sys.stderr)
            shutil.rmtree(folder)
    for name, values, limit_s in (
        ("data lost", [each.lost_s for each in results], LOSS_LIMIT_S),
        ("time until the coil is dead", [each.coil_s for each in results], COIL_LIMIT_S),
    ):
        yield f"{how}, {name}: median {np.median(values):.3f} s, worst {max(values):.3f} s", max(values) <= limit_s
    readable = sum(each.readable for each in results)
    yield f"{readable} of {times} recordings hold all that came earlier, and verify once recovered", readable == times


def main() -> None:
    if not sys.argv[1:] or sys.argv[1] not in _SIGNALS:
        sys.exit(__doc__)
    conclude(endings(sys.argv[1], *map(int, sys.argv[2:4])))


if __name__ == "__main__":
    main()
