"""The pulsed EM gradiometer on simulated surveys: dipole mapping, targets, and what the daemon costs.

Run as `python -m benchmarks.emtg [mapping] [conditions] [bias] [targets] [daemon]`.
It exits with 1 if a figure misses its limit.
"""

import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import psutil

import rtdaq
from benchmarks.outcome import conclude_parts
from harness.emtg_runs import (
    LIMIT_M,
    TEST_TARGET_M3,
    Mapped,
    drive_over,
    simulate,
    standard_target,
)
from harness.outcome import Outcome
from harness.scoring import Score, all_items, score
from harness.simulated import process

GHOST_M = 0.1
UNBALANCED_LIMIT_M = 0.06  # Gains that are 1% apart are outside the specification. Their worst error is 51 mm.


def measured_gains(tables: dict[str, Any]) -> list[float]:
    """As `health` gives them after a second of standing still."""
    config, run = simulate(tables, 1.0)
    state = [message for message in process(config, run.events()) if message["topic"] == "health"][-1]
    return list(state["instruments"]["emtg"]["gains"])


def _attitudes(rng: np.random.Generator, count: int) -> list[tuple[float, float]]:
    """Upright, level along the line and across it, then any."""
    anyhow = [(rng.uniform(0, 360), math.degrees(math.asin(rng.uniform(-1, 1)))) for _ in range(count - 3)]
    return [(0.0, 90.0), (0.0, 0.0), (90.0, 0.0), *anyhow]


def _summary(result: Mapped, limit_m: float = LIMIT_M) -> Outcome:
    sizes = result.sizes_m
    missing, ghosts = int(np.isnan(sizes).sum()), int((sizes > GHOST_M).sum())
    world_m = np.nanmax(np.linalg.norm(result.world_errors_m, axis=1))
    text = (
        f"{len(sizes)} points, {missing} without a solution, {ghosts} ghosts; error median "
        f"{1e3 * np.nanmedian(sizes):.1f} mm, worst {1e3 * np.nanmax(sizes):.1f} mm ({1e3 * world_m:.1f} mm in the "
        f"world); closed form, median {1e3 * np.median(np.linalg.norm(result.closed_errors_m, axis=1)):.0f} mm"
    )
    return text, bool(not missing and sizes.max() <= limit_m)


def mapping() -> Iterator[Outcome]:
    rng = np.random.default_rng(1532)
    for seed, below_m in enumerate((0.4, 0.5, 0.6, 0.7)):
        items = [(x, below_m, *each) for x in (0, -0.15, 0.3, -0.4, 0.48) for each in _attitudes(rng, 8)]
        text, good = _summary(drive_over(items, seed=seed))
        yield f"{below_m} m below: {text}", good


def conditions() -> Iterator[Outcome]:
    rng = np.random.default_rng(50)
    hard: dict[str, dict[str, Any]] = {
        "50 Hz mains": {"site": {"mains_hz": 50}, "overrides": ["emtg.mains_hz=50"]},
        "1 m/s, rocking by 1°": {"route": {"speed_m_per_s": 1, "pitch_deg": 1, "roll_deg": 1}},
        "gains 1% apart": {"emtg": {"imbalance": 0.01}},
        "the same, balanced on the hum": {"emtg": {"imbalance": 0.01}},
        "2 µV of each receiver's own noise": {"emtg": {"noise": {"white_v": 38e-6}}},
    }
    items = [(x, below_m, *each) for x, below_m in ((0, 0.4), (0.3, 0.7)) for each in _attitudes(rng, 5)]
    for name, tables in hard.items():
        if "balanced" in name:
            tables["overrides"] = [f"emtg.coils.gains={measured_gains({'seed': 9, **tables})}"]
        limit_m = UNBALANCED_LIMIT_M if name == "gains 1% apart" else LIMIT_M
        text, good = _summary(drive_over(items, seed=9, **tables), limit_m)
        yield f"{name}: {text}", good


def bias() -> Iterator[Outcome]:
    """Right over the item, at a range of twice the baseline. Each run has other gain errors."""
    runs = [drive_over([(0, 0.4, *each)], seed=n) for n, each in enumerate(_attitudes(np.random.default_rng(4), 16))]
    fitted, closed = (
        np.concatenate([getattr(run, name)[np.abs(run.offsets_m[:, 1]) < 0.05, 2] for run in runs])
        for name in ("errors_m", "closed_errors_m")
    )
    text = f"mean error in depth: fit {-1e3 * fitted.mean():+.2f} mm, closed form {-1e3 * closed.mean():+.0f} mm"
    yield f"{len(fitted)} points; {text}", bool(abs(fitted.mean()) < 1e-3)


def survey(items: int, lines: int, seed: int) -> Score:
    """The score of a row of test targets, which the first line passes within 0.25 m."""
    rng = np.random.default_rng(seed)
    buried = [
        standard_target(rng.uniform(-0.25, 0.25), 2.5 + 2.5 * n, rng.uniform(0.4, 0.7), *attitude)
        for n, attitude in enumerate(_attitudes(rng, items))
    ]
    route = {"still_s": 1.2, "speed_m_per_s": 0.7, "line_length_m": 2.5 * items + 2, "lines": lines}
    duration_s = 2.5 + (lines * (route["line_length_m"] + 7) - 7) / route["speed_m_per_s"]
    config, run = simulate({"seed": seed, "route": route, "targets": buried}, duration_s)
    return score(process(config, run.events()), all_items(run.world))


def targets() -> Iterator[Outcome]:
    for lines in (1, 2):
        result = survey(24, lines, seed=7)
        whole = [
            each["polarizability"][:, 1]
            for each in result.targets
            if each.get("polarizability") is not None and "partial_polarizability" not in each["flags"]
        ]
        errors = np.array([np.abs(each - TEST_TARGET_M3).max() for each in whole] or [np.nan]) / TEST_TARGET_M3[0]
        shapes = [each.shape_right for each in result.found if each.stated("shape")]
        text = (
            f"{lines} lines: {result.counts()}; error median {1e3 * result.median_m:.0f} mm, worst "
            f"{1e3 * result.worst_m:.0f} mm; {len(whole)} whole polarizabilities, off by a median "
            f"{np.median(errors):.1%} of the largest value, at worst {errors.max():.0%}; {len(shapes)} shapes given, "
            f"{sum(shapes)} right"
        )
        # One line cannot light every item from all sides, but what it does say must be right.
        shaped = all(shapes) and (lines == 1 or len(shapes) == len(result.expected))
        yield text, result.worst_m <= LIMIT_M and not (result.false or result.doubles) and shaped


def daemon() -> Iterator[Outcome]:
    """The live daemon with its recorder, through the NI driver, over the default survey. The simulator is apart."""
    with tempfile.TemporaryDirectory() as folder:
        stream = f"ipc://{folder}/stream"
        command = [sys.executable, "-m", "rtdaq", "run", "--profile=emtg", "--sim", f"--record={folder}"]
        command += [f"--pub={stream}", f"--control=ipc://{folder}/control"]
        with (
            rtdaq.subscribe(stream, "em.", "t", "health", timeout_s=120) as messages,
            subprocess.Popen(command, stdout=subprocess.DEVNULL) as child,
        ):
            try:
                watched, seen = psutil.Process(child.pid), [next(messages)]
                began_s, cpu_s = time.monotonic(), sum(watched.cpu_times()[:2])
                while time.monotonic() - began_s < 60:
                    seen.append(next(messages))
                seconds = time.monotonic() - began_s
                share, megabytes = (sum(watched.cpu_times()[:2]) - cpu_s) / seconds, watched.memory_info().rss / 1e6
            finally:
                child.terminate()
    state = [message for message in seen if message["topic"] == "health"][-1]["instruments"]["emtg"]
    rate_hz = sum(message["topic"] == "em.tensor" for message in seen) / seconds
    text = f"{share:.1%} of a core, {megabytes:.0f} MB, {rate_hz:.1f} readings a second, {state['gaps']} gaps"
    yield text, share <= 0.5 and not state["gaps"] and state["transmitter"] and rate_hz > 9.8


if __name__ == "__main__":
    conclude_parts(mapping, conditions, bias, targets, daemon)
