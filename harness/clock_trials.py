"""The clock's errors over seeded simulated scenarios, and their limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from harness.clock_scenarios import DEVICE, Scenario
from rtdaq.arrays import Floats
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
