"""Statistics of the source fits, on simulated readings: `python -m benchmarks.dipoles [COUNT]`."""

import functools
import itertools
import sys
import time
from collections.abc import Callable

import numpy as np

from harness.dipoles import (
    LAYOUTS,
    TRIAL,
    Random,
    chi_squared,
    loop_recovery_error,
    noisy_loop_errors,
    recovery_error,
)
from rtdaq.bench import tracking


def report_noisy_loops(count: int) -> None:
    print(f"{'simulated loop, 0.65 nT':26}{'bias mm':>9}{'spread mm':>11}{'stated mm':>11}{'χ² < 7.81 (95%)':>17}")
    for known, position in itertools.product((True, False), TRIAL):
        errors, covariances = noisy_loop_errors(position, np.random.default_rng(0), count, known)
        name = f"{np.linalg.norm(position):.1f} m, moment {'known' if known else 'free'}"
        bias, spread = np.linalg.norm(errors.mean(axis=0)), np.linalg.norm(errors.std(axis=0))
        stated = np.sqrt(np.trace(covariances.mean(axis=0)))
        inside = np.mean(chi_squared(errors, covariances) < 7.81)
        print(f"{name:26}{bias * 1e3:9.1f}{spread * 1e3:11.1f}{stated * 1e3:11.1f}{inside:17.1%}", flush=True)


def main(count: int = 10_000) -> int:
    trials: dict[str, Callable[[Random], float]] = {
        layout.__name__: functools.partial(recovery_error, layout) for layout in LAYOUTS
    }
    trials["loop, moment free"] = functools.partial(loop_recovery_error, known=False)
    trials["loop, moment known"] = functools.partial(loop_recovery_error, known=True)
    print(f"{'simulated, noiseless, no start':32}{'sources':>8}{'missed':>8}{'worst error/range':>19}{'ms each':>9}")
    missed = 0
    for seed, (name, trial) in enumerate(trials.items()):
        random, began = np.random.default_rng(seed), time.process_time()
        errors = np.array([trial(random) for _ in range(count)])
        each_ms = (time.process_time() - began) / count * 1e3
        missed += (misses := int(np.sum(~(errors < 1e-5))))
        print(f"{name:32}{count:8}{misses:8}{errors.max():19.1e}{each_ms:9.2f}", flush=True)
    report_noisy_loops(max(count // 10, 10))
    for row in tracking.comparisons(with_jacobian=True):
        print(f"{row.name}: {row.seconds * 1e6:.1f} µs, {row.ratio:.0f}× {row.baseline}")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:2])))
