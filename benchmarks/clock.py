"""The clock's accuracy over many seeded scenarios, and the navigator's cost. All of it is simulated."""

import argparse
import datetime
import math
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.clock_scenarios import DEVICE, Scenario, clock_text, gga, rmc, sentence
from rtdaq.arrays import Floats
from rtdaq.events import Block
from rtdaq.timing.navigator import Navigator
from rtdaq.timing.settings import GpsSettings, PoseSettings, PpsSettings

LATENCY_S = (0.05, 1.05)
_PULSES_S = 60
_HOLDOVER_S = 60


@dataclass(frozen=True)
class Outcome:
    """Errors and stated uncertainties are for every 50th sample."""

    pulses_to_lock: int
    locked_errors_s: Floats
    holdover_error_s: float
    sigmas_off: Floats  # In every state that has a time.
    ambiguous: bool
    wrong_unflagged: int
    runs_backwards: bool


def scenario(seed: int, *, synchronised: bool = False) -> Scenario:
    """Half have a steady delay, anywhere in the range and often at its ends. In the rest each epoch draws its own."""
    rng = np.random.default_rng(seed)
    steady_s = float(np.clip(rng.uniform(-0.05, 1.15), LATENCY_S[0], LATENCY_S[1] - 0.01))
    return Scenario(
        seed,
        _PULSES_S + _HOLDOVER_S + 1,
        block_s=0.5,
        synchronised=synchronised,
        ppm=float(np.clip(rng.uniform(-110, 110), -100, 100)),
        missing=0.05,
        false_per_s=0.05,
        pulses_until_s=_PULSES_S,
        epoch_s=1.0 if seed % 4 < 2 else 0.2,
        latency_s=LATENCY_S if seed % 2 else (steady_s, steady_s + 0.01),
    )


def run(seed: int, gps: GpsSettings, *, synchronised: bool = False) -> Outcome:
    world = scenario(seed, synchronised=synchronised)
    navigator = Navigator(gps, PoseSettings(), {DEVICE: PpsSettings()})
    locked_at = math.inf
    for event in world.events():
        for result in navigator.handle(event):
            if result.topic == "clock" and result.fields["state"] == "locked":
                locked_at = min(locked_at, result.sample or 0)
    rows, times_ns = [], []
    for sample in range(0, round(world.duration_s * world.rate_hz), 50):
        time_ns, flags = navigator.time_of(DEVICE, sample)
        if time_ns is not None:
            status = navigator.clock_status(DEVICE, sample)
            error_s = (time_ns - world.true_ns(sample)) * 1e-9
            rows.append((error_s, status["uncertainty_s"], status["state"] == "locked", bool(flags)))
            times_ns.append(time_ns)
    errors_s, sigmas_s, locked, flagged = np.array(rows).T
    end = world.sample_at(_PULSES_S + _HOLDOVER_S)
    return Outcome(
        int((world.pulses_s < world.true_s(locked_at)).sum()),
        errors_s[locked > 0],
        ((navigator.time_of(DEVICE, end)[0] or 0) - world.true_ns(end)) * 1e-9,
        np.abs(errors_s) / sigmas_s,
        bool(flagged[locked > 0].any()),
        int((np.abs(errors_s[flagged == 0]) > 100e-6).sum()),
        bool((np.diff(times_ns) <= 0).any()),
    )


def figures(outcomes: Sequence[Outcome]) -> list[tuple[str, float, float]]:
    """Each figure with its limit."""
    errors_us = [outcome.locked_errors_s * 1e6 for outcome in outcomes]
    sigmas_off = np.concatenate([outcome.sigmas_off for outcome in outcomes])
    return [
        ("locked error, µs rms", math.sqrt(np.square(np.concatenate(errors_us)).mean()), 3),
        ("locked error in the worst scenario, µs rms", max(math.sqrt(np.square(e).mean()) for e in errors_us), 3),
        ("locked error at worst, µs", max(np.abs(errors).max() for errors in errors_us), 10),
        ("pulses to lock, at most", max(outcome.pulses_to_lock for outcome in outcomes), 5),
        ("error after 60 s of holdover at worst, µs", max(abs(o.holdover_error_s) for o in outcomes) * 1e6, 100),
        ("errors beyond three stated uncertainties, %", float((sigmas_off > 3).mean()) * 100, 1),
        ("scenarios in which time ran backwards", sum(outcome.runs_backwards for outcome in outcomes), 0),
    ]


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
