"""The locator's accuracy on simulated data: `python -m benchmarks.locator [PART...]`. It exits with 1 on a miss."""

import math
import sys
import time
from collections.abc import Callable, Iterator

import numpy as np
from scipy import stats

from benchmarks.outcome import chosen
from harness.locator_runs import (
    STEADY_SOURCE,
    TRIAL_RIG,
    Tables,
    bound_m,
    found_and_sent,
    processed,
    simulate,
    standing,
    survey,
    target_errors_m,
)
from rtdaq.arrays import Floats

Lines = Iterator[tuple[str, bool]]

# SERDP MM-1643, appendix A: each place of the cart, by its code.
TRIAL = {
    "A": (-0.02, 2.83, 0.39), "O": (0.0, 3.83, 0.39), "B": (-1.04, 3.79, 0.35), "C": (-2.03, 3.75, 0.39),
    "D": (-3.02, 3.73, 0.39), "E": (-4.03, 3.70, 0.40), "F": (-5.02, 3.67, 0.40), "G": (-6.02, 3.65, 0.39),
    "G'": (-6.95, 3.64, 0.34), "L": (-6.92, -0.35, 0.47), "K": (-5.97, -0.32, 0.46), "J": (-4.98, -0.31, 0.43),
    "I": (-3.97, -0.28, 0.44), "V": (-6.92, -4.35, 0.36), "U": (-6.0, -4.31, 0.35), "T": (-5.00, -4.30, 0.36),
    "S": (-4.01, -4.28, 0.40), "R": (-3.01, -4.27, 0.39), "Q": (-2.01, -4.23, 0.39), "P": (-0.99, -4.20, 0.40),
    "N": (-0.03, -4.16, 0.42), "W": (-0.03, -5.17, 0.40), "X": (-0.05, -6.17, 0.42), "Y": (-0.02, -7.17, 0.41),
    "Z": (-0.02, -8.17, 0.39), "SS": (-0.02, -9.17, 0.39),
}  # fmt: skip
SEEDS = range(1, 7)
LEAST_INSIDE = 0.9  # Of positions, in their own 95% ellipsoid. Neighbours share their errors, so the share scatters.


def _rms(errors: Floats) -> float:
    return float(np.sqrt(np.square(errors).sum(axis=1).mean()))


def _worst(errors: Floats) -> float:
    return float(np.linalg.norm(errors, axis=1).max())


def _inside(chi2: Floats) -> float:
    return float((chi2 < stats.chi2.ppf(0.95, 3)).mean())


def trial() -> Lines:
    """Half a minute at each of the trial's places. The χ² test is of the mean, two-sided, at 1% over all the places."""
    for seed, (code, place) in enumerate(TRIAL.items()):
        run = simulate(30, standing(place, seed, **TRIAL_RIG), source=STEADY_SOURCE)
        (errors, chi2), (filtered, _) = run.errors(single=True), run.errors()
        noise_nt = np.sqrt(np.var([each["readings_nt"] for each in run.of("beacon")], axis=0).mean())
        bias, spread = np.linalg.norm(errors.mean(axis=0)), _rms(errors - errors.mean(axis=0))
        ratio = spread / np.sqrt(bound_m(run.rig, np.array(place), 0.65).trace())
        low, high = np.array(stats.chi2.interval(1 - 0.01 / len(TRIAL), 3 * len(chi2))) / len(chi2)
        line = (
            f"{code:2} {np.linalg.norm(place):.1f} m, {noise_nt:.2f} nT: bias {1e3 * bias:.1f} mm, spread "
            f"{(1e3 * errors.std(axis=0)).round(1)} mm, {ratio:.2f} of the bound, mean χ² {chi2.mean():.2f}, "
            f"{_inside(chi2):.0%} inside; filtered {1e3 * _rms(filtered):.1f} mm"
        )
        yield line, bool(bias < max(0.01, spread / 3) and ratio < 1.2 and low < chi2.mean() < high)


def detection() -> Lines:
    """At 9 m and the trial's noise, with no reference, under 50 nT of mains at either frequency."""
    counts, false = np.zeros(3, int), 0
    for seed in SEEDS:
        rig = {"noise": {"white_pt": 109, "mains_nt": 50, "pink_pt": 300}}
        site = {"site": {"mains_hz": (50, 60)[seed % 2]}}
        counts += found_and_sent(
            simulate(30, standing((9 * math.sin(seed), 9 * math.cos(seed), 0.39), seed, **rig) | site)
        )
        false += len(simulate(50, standing((0, 9, 0.39), seed, outages=[{}], **rig) | site).of("beacon"))
    yield f"{counts[0]} of {counts[1]} pulses found, {counts[2]} false", counts[0] >= 0.99 * counts[1] and not counts[2]
    yield f"{false} solutions in {50 * len(SEEDS)} s with the source off", not false


def _summary(name: str, scenarios: list[Tables], seconds: float, limit_m: float, **settings: object) -> Lines:
    runs = [simulate(seconds, scenario, **settings) for scenario in scenarios]
    for single in (False, True):
        errors, chi2 = map(np.concatenate, zip(*(run.errors(single=single, skip=8) for run in runs), strict=True))
        line = f"{1e3 * _rms(errors):.1f} mm rms, {1e3 * _worst(errors):.0f} at worst, {_inside(chi2):.0%} inside"
        honest = _inside(chi2) >= LEAST_INSIDE
        if single:
            yield f"    single: {line}", honest
        else:
            angle_deg = max(np.nanmax(np.abs(run.angle_errors_deg(8))) for run in runs)
            yield f"{name}: {line}; angles within {angle_deg:.2f}°", honest and _worst(errors) <= limit_m


def _driving(seed: int, source: str, range_m: float, **route: float) -> Tables:
    """Lines of 3 m and their turns, around a point at this range."""
    x, y = range_m * math.sin(seed), range_m * math.cos(seed)
    rig = {"source": source, "height_m": 0.7 if source == "cube" else 0.39, "origin_m": [-x, 1.5 - y]}
    lines = {"speed_m_per_s": 0.5, "line_length_m": 3, "line_spacing_m": 0, "still_s": 2}
    return {"seed": seed, "route": lines | route, "locator": rig}


def cube() -> Lines:
    """7 pT/√Hz and mains, on six bearings. The first second of each run is left out."""
    for range_m, limit_m in ((10, 0.01), (20, 0.1)):
        places = [(range_m * math.sin(seed), range_m * math.cos(seed), 0.7) for seed in SEEDS]
        scenarios = [standing(place, seed, source="cube") for seed, place in enumerate(places)]
        yield from _summary(f"at rest, {range_m} m", scenarios, 10, limit_m)
    steady = [_driving(seed, "cube", 10, still_s=0) for seed in SEEDS]
    yield from _summary("at 0.5 m/s, 10 m", steady, 6, 0.03)
    straight = [_driving(seed, "cube", 10, lines=1) for seed in SEEDS]
    yield from _summary("with a start and a stop", straight, 10, np.inf)
    yield from _summary("with turns, up to 14 m", [_driving(seed, "cube", 10) for seed in SEEDS], 25, np.inf)
    rough = [_driving(seed, "cube", 10, pitch_deg=1, roll_deg=0.5) for seed in SEEDS]
    yield from _summary("also rocking by 1°", rough, 10, np.inf)


def loops() -> Lines:
    """With the default settings, at 0.5 m/s with turns and 7 pT/√Hz; then at rest with the trial's noise."""
    yield from _summary("EM63, 3 to 11 m", [_driving(seed, "em63", 7) for seed in SEEDS], 15, np.inf)
    yield from _summary("EM61, 1.5 to 10 m", [_driving(seed, "em61", 5.5) for seed in SEEDS], 15, np.inf)
    stations = [{}, {"position_m": [10, 10, 0], "heading_deg": 90}]
    for count in (1, 2):
        scenarios = [standing((0, 10, 0.39), seed, stations=stations[:count], **TRIAL_RIG) for seed in (1, 2)]
        settings = {"stations": stations[:count], "source": STEADY_SOURCE}
        yield from _summary(f"EM63, {count} station(s) at 10 m", scenarios, 10, np.inf, **settings)


def surveys() -> Lines:
    """The cube over two lines of the default grid, 4 to 10 m from one station."""
    for sky in (False, True):
        run = survey(58, {"seed": 1 + sky, "route": {"line_length_m": 9, "lines": 2}}, sky=sky)
        errors_m = target_errors_m(run)
        line = f"timed by {'UTC' if sky else 'arrival'}: targets err by {np.round(1e3 * np.array(errors_m))} mm"
        yield line, max(errors_m) < 0.05


def speed() -> Lines:
    """CPU time of the whole pipeline for a second of data."""
    for name, rig in (("em63", {}), ("cube", {"source": "cube"}), ("no source", {"outages": [{}]})):
        run, times_s = simulate(20, {"locator": rig}), []
        for _ in range(3):
            start_s = time.process_time()
            processed(run.config, run.events)
            times_s.append(time.process_time() - start_s)
        yield f"{name}: {50 * min(times_s):.0f} ms", True


def main() -> int:
    everything: list[Callable[[], Lines]] = [trial, detection, cube, loops, surveys, speed]
    parts, missed = {part.__name__: part for part in everything}, False
    for name in chosen(parts):
        print(f"\n{name} (simulated). {parts[name].__doc__}")
        for line, met in parts[name]():
            print(line + ("" if met else "  MISSED"), flush=True)
            missed |= not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
