"""What the cube's default chain and the report's chain reject on simulated data, and what a burst costs."""

import numpy as np
from msgspec.structs import replace

from harness.chain_trials import CHAINS, NO_SQUARE_WAVES, Trial, advantage_db, decibels, default_noise, over_target, rms
from rtdaq.bench.alltem import comparisons
from rtdaq.instruments.alltem.profile import PROFILE
from rtdaq.instruments.alltem.settings import FilterSettings

UNFILTERED = FilterSettings(smoothing_samples=0)
_SILENCE = dict.fromkeys(("white_v", "mains_v", "synchronous_v", "line_v", "vlf_v", "drift_v"), 0)


def main() -> None:
    squares = Trial(0.41, {"alltem": {"noise": {"scale": 0}}})
    amplitudes = np.abs(squares.values(UNFILTERED, "sums")) / 2
    for chain, filters in CHAINS.items():
        for field in ("picks", "gated"):
            leak = (np.abs(squares.values(filters, field)) / amplitudes).max()
            print(f"square wave, {chain} chain, worst of `{field}`: {decibels(leak):.0f} dB")

    for mains_hz in (60, 50):
        for source in ("mains_v", "synchronous_v"):
            scenario = {"alltem": NO_SQUARE_WAVES | {"noise": _SILENCE | {source: 1}}}
            trial = Trial(20, scenario, replace(PROFILE, mains_hz=mains_hz))
            leak = max(np.abs(trial.values(CHAINS["smooth"], field)).max() for field in ("volts", "picks", "gated"))
            print(f"1 V of {source} at a {mains_hz} Hz site, worst of any output: {decibels(leak):.0f} dB")

    target = over_target(1e-3)
    change = rms(target.values(CHAINS["smooth"], "picks")) / rms(target.values(UNFILTERED, "picks")) - 1
    print(f"`picks` of a 1 ms target against no filter: {change:+.3%}")

    noises = [default_noise(40, seed) for seed in (1, 2, 3)]
    for time_constant_s in (0.5e-3, 2e-3):
        target = over_target(time_constant_s)
        for field in ("picks", "gated"):
            gains = ", ".join(f"{advantage_db(noise, target, field):+.1f}" for noise in noises)
            print(f"signal-to-noise of `{field}` over the report's picks, {time_constant_s * 1e3:g} ms: {gains} dB")

    for row in comparisons():
        times = f"{row.seconds * 1e6:.1f} µs against {row.baseline_seconds * 1e6:.1f} µs"
        print(f"a burst beside {row.baseline}: {times}, a ratio of {row.ratio:.2f}")


if __name__ == "__main__":
    main()
