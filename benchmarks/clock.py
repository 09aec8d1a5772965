"""The clock's accuracy over many seeded scenarios, and the navigator's cost. All of it is simulated."""

import argparse
import datetime
import math
import sys
import time

import numpy as np

from harness.clock_scenarios import DEVICE, Scenario, clock_text, gga, rmc, sentence
from harness.clock_trials import LATENCY_S, figures, run
from rtdaq.events import Block
from rtdaq.timing.navigator import Navigator
from rtdaq.timing.settings import GpsSettings, PoseSettings, PpsSettings


def _driving(utc: datetime.datetime, time_s: float) -> bytes:
    data = gga(clock_text(utc), 40 + time_s * 1e-5) + sentence("GNHDT,0.00,T")
    return data if utc.microsecond else data + rmc(clock_text(utc), utc)


def cost_ms_per_s(rate_hz: float, readings_per_block: int) -> float:
    """CPU time for a second of data with a 20 Hz receiver, placing readings ten times a second."""
    world = Scenario(duration_s=20, rate_hz=rate_hz, epoch_s=0.05, sentences=_driving)
    events, best_s = world.events(), math.inf
    for _ in range(7):
        navigator = Navigator(GpsSettings(), PoseSettings(epsg=32613), {DEVICE: PpsSettings()})
        offsets, start_s = np.arange(readings_per_block) - rate_hz / 2, time.process_time()
        for event in events:
            navigator.handle(event)
            if isinstance(event, Block) and navigator.ready(DEVICE, event.first_sample + offsets[-1]):
                navigator.locate(DEVICE, event.first_sample + offsets, (0.0, -1.4, -0.7))
        best_s = min(best_s, time.process_time() - start_s)
    return best_s / world.duration_s * 1e3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=200)
    seeds = range(parser.parse_args().scenarios)
    print(f"{len(seeds)} simulated scenarios at 1 kS/s, with gps.latency_s = {list(LATENCY_S)}")
    rows = figures([run(seed, GpsSettings(latency_s=LATENCY_S)) for seed in seeds])
    older = [run(seed, GpsSettings(latency_s=(0, 1.07))) for seed in seeds]
    rows.append(("with [0, 1.07]: wrong and not flagged", sum(o.wrong_unflagged for o in older), 0))
    unknown = [run(seed, GpsSettings(), synchronised=True) for seed in seeds]
    rows.append(("default, host synchronised: wrong and not flagged", sum(o.wrong_unflagged for o in unknown), 0))
    for name, value, limit in rows:
        print(f"{name:<56}{value:8.3g}   limit {limit:g}{'' if value <= limit else '   MISSED'}")
    print(f"{'default, host synchronised: scenarios flagged':<56}{sum(o.ambiguous for o in unknown):8}")
    for rate_hz, readings in ((100_000, 1), (1000, 10)):
        name = f"CPU ms per s at {rate_hz // 1000} kS/s and {readings * 10} readings/s"
        print(f"{name:<56}{cost_ms_per_s(rate_hz, readings):8.3g}")
    sys.exit(any(value > limit for _, value, limit in rows))


if __name__ == "__main__":
    main()
