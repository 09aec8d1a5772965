"""The dig list on simulated rough ground, with the default config. It exits with 1 if a figure misses its limit.

The default seeds were never used in development. Develop on seeds under 100, or they stop being a test.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import tomlkit

from benchmarks import daemon
from benchmarks.outcome import conclude
from harness import blind_grid
from harness.mtads_runs import close_rods
from harness.outcome import Outcome
from harness.rough_surveys import GROUNDS, ROUGH, Plan, Surveyed, survey
from harness.scoring import Score, all_items, combined, is_large, score
from harness.simulated import process, simulated
from hil_sim.rigs import rig_names
from hil_sim.scenario import load_scenario
from rtdaq.instruments.profile import default_profile
from rtdaq.offline import record_events
from rtdaq.simulation.offline import SimulatedRun

INSTRUMENTS = ("alltem", "emtg", "tmgs")
SEEDS = tuple(range(7302, 7320))
SURVEYS = {"alltem": 13, "emtg": 13, "tmgs": 18}  # So that some 200 large items are above the threshold.
FALSE_PER_100_M2 = 1.0
WITHIN = (0.90, 0.99)
SHAPES_RIGHT = 0.90
MEDIAN_M = {True: 0.03, False: 0.05}  # With a tilt sensor, and without.
NEEDLESS_DIGS, IN_SHARE_OF_SURVEYS = 6, 0.9
CLOSE_RODS = 23
REPLAY_SPEED = 40
TEN_TIMES_THE_AREA = 12
LATE_S, CORE_SHARE, MEMORY_BYTES = 1.0, 0.2, 250e6

_TILT = {True: "tilt", False: "no tilt"}
_TIMED_S = 30


@dataclass
class Options:
    parts: Sequence[str] = ()
    instruments: Sequence[str] = ()
    grounds: Sequence[str] = ()
    seeds: Sequence[int] = ()
    tilt: str = "even"
    size: Sequence[float] = (10.0, 10.0)
    jobs: int = 1

    def plans(self, instrument: str, count: int, ground: str = "all") -> list[Plan]:
        """`count` is how many of the default seeds to take, if none were given."""
        return [
            Plan(instrument, seed, self.tilt == "yes" or (self.tilt == "even" and seed % 2 == 0), ground, *self.size)
            for seed in self.seeds or SEEDS[:count]
        ]

    def run(self, plans: Sequence[Plan]) -> list[Surveyed]:
        if self.jobs == 1:
            return [_shown(survey(plan)) for plan in plans]
        # Each worker has one core. It reads this as it starts, which a forked one would not.
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        with multiprocessing.get_context("spawn").Pool(self.jobs) as pool:
            return [_shown(each) for each in pool.imap_unordered(survey, plans)]


def surveys(options: Options) -> Iterator[Outcome]:
    """All effects at once."""
    for instrument in options.instruments or INSTRUMENTS:
        results = options.run(options.plans(instrument, SURVEYS[instrument]))
        for tilt, name in _TILT.items():
            if scores := [each.score for each in results if each.plan.tilt == tilt]:
                group = combined(scores)
                print(f"{instrument}, {name}, all {len(scores)} surveys: {_figures(group)}")
                worse_m = max(group.median_position_m, group.median_depth_m)
                yield f"{instrument}, {name}: {_medians(group)}", worse_m <= MEDIAN_M[tilt]
        # Shares of a hundred items, or of six surveys, are too coarse for these limits, so the two kinds are pooled.
        for text, held in _limits(combined([each.score for each in results]), has_shapes=instrument != "tmgs"):
            yield f"{instrument}: {text}", held


def effects(options: Options) -> Iterator[Outcome]:
    """Each effect alone, and harder ground. Two surveys cannot test a share, so only a miss fails."""
    for instrument in options.instruments or INSTRUMENTS[:1]:
        grounds = options.grounds or list(GROUNDS)
        results = options.run([plan for ground in grounds for plan in options.plans(instrument, 2, ground)])
        for ground in grounds:
            total = combined([each.score for each in results if each.plan.ground == ground])
            yield f"{instrument}, {ground}: {_figures(total)}", not total.missed


def rods(options: Options) -> Iterator[Outcome]:
    """The total-field array over 24 rods that lie 1 m apart."""
    for seed in options.seeds or SEEDS[:3]:
        config, run = simulated("mtads", *close_rods(seed))
        result = score(process(config, run.events()), all_items(run.world))
        # A list that is strewn with targets would find every rod too.
        held = len(result.found) >= CLOSE_RODS and len(result.false + result.doubles) <= 1
        yield f"mtads, seed {seed}: {result.counts()}; {_medians(result)}", held


def replay(options: Options) -> Iterator[Outcome]:
    config, run = options.plans("alltem", 1)[0].simulated()
    with tempfile.TemporaryDirectory() as scratch:
        folder = record_events(config, run.events(), Path(scratch))
        command = [sys.executable, "-m", "rtdaq", "replay", str(folder), "--json", "--topic=target"]
        began_s = time.monotonic()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        took_s = time.monotonic() - began_s
    speed = run.truth()["duration_s"] / took_s
    yield f"alltem replays in {took_s:.1f} s, start-up included: {speed:.0f}× real time", speed >= REPLAY_SPEED


def prompt(options: Options) -> Iterator[Outcome]:
    """How long after the cube has left a large item's footprint its target is out, in simulated time."""
    for plan in options.plans("alltem", 2):
        config, run = plan.simulated()
        log, items = blind_grid.survey(config, run.events()), run.truth()["targets"]
        late_s = max(blind_grid.late_s(log, item) for item in items if is_large(item))
        longest_ms = 1e3 * max(log.seconds_after_burst)
        text = f"seed {plan.seed}: published {late_s:+.1f} s after the footprint at worst"
        yield f"{text}; the longest work between two bursts is {longest_ms:.0f} ms", late_s <= LATE_S


def live(options: Options) -> Iterator[Outcome]:
    """The real daemon, recording a whole survey in real time."""
    tables, duration_s = options.plans("alltem", 1)[0].scenario()
    with tempfile.TemporaryDirectory() as scratch:
        (scenario := Path(scratch) / "scenario.toml").write_text(tomlkit.dumps(tables))
        (folder := Path(scratch) / "run").mkdir()
        share, peak_bytes = daemon.live(folder, duration_s - daemon.SETTLE_S, f"--scenario={scenario}")
    yield f"the daemon takes {share:.1%} of a core", share < CORE_SHARE
    yield f"the daemon takes {peak_bytes / 1e6:.0f} MB", peak_bytes < MEMORY_BYTES


def area(options: Options) -> Iterator[Outcome]:
    """Ten times the lines. It is the pipeline's CPU time that is compared, since a recording would take 5 GB."""
    plan = options.plans("alltem", 1)[0]
    results = options.run([replace(plan, width_m=10 * plan.width_m), plan])
    small_s, large_s = (each.pipeline_s for each in sorted(results, key=lambda each: each.plan.width_m))
    text = f"ten times the area takes {large_s / small_s:.1f} times the time: {large_s:.1f} s against {small_s:.1f} s"
    yield text, large_s <= TEN_TIMES_THE_AREA * small_s


def simulator(options: Options) -> Iterator[Outcome]:
    """A demo on this ground needs the simulator to keep up with the clock."""
    for name in options.instruments or rig_names():
        run = SimulatedRun([default_profile(name).acquisition()], load_scenario(ROUGH, [name]), _TIMED_S)
        start_s = time.process_time()
        deque(run.events(), 0)
        ratio = _TIMED_S / (time.process_time() - start_s)
        yield f"{name} is simulated at {ratio:.0f}× real time", ratio > 1


def _limits(total: Score, *, has_shapes: bool) -> Iterator[Outcome]:
    found = f"{len(total.found)} of {len(total.expected)} large items above the threshold found"
    yield found, bool(total.found) and not total.missed
    listed, loud = _fragments(total)
    yield f"{listed} of {loud} fragments above the threshold found", listed == loud
    for name, targets in (("false targets", total.false), ("doubles", total.doubles)):
        rate = 100 * len(targets) / total.area_m2
        yield f"{len(targets)} {name}, {rate:.2f} to 100 m²", rate <= FALSE_PER_100_M2
    for name, share in (("positions", total.positions_within), ("depths", total.depths_within)):
        yield f"{share:.1%} of {name} within their 95% limit", WITHIN[0] <= share <= WITHIN[1]
    if has_shapes:
        yield f"{total.shapes_right:.1%} of shapes right", total.shapes_right >= SHAPES_RIGHT
    share = float(np.mean(np.array(total.needless_digs) <= NEEDLESS_DIGS))
    text = f"at most {NEEDLESS_DIGS} needless digs in {share:.0%} of surveys: {sorted(total.needless_digs)}"
    yield text, share >= IN_SHARE_OF_SURVEYS


def _medians(result: Score) -> str:
    return f"median errors {100 * result.median_position_m:.1f} cm across, {100 * result.median_depth_m:.1f} cm down"


def _fragments(result: Score) -> tuple[int, int]:
    """Of those above the threshold: how many have a target, and how many there are."""
    loud = [each for each in result.others if not is_large(each.item) and each.item["over_threshold"] >= 1]
    return sum(each.target is not None for each in loud), len(loud)


def _figures(result: Score) -> str:
    listed, loud = _fragments(result)
    return (
        f"{result.counts()}; {result.false_per_100_m2:.1f} false to 100 m²; {_medians(result)}; within limits "
        f"{result.positions_within:.0%} and {result.depths_within:.0%}; shapes {result.shapes_right:.0%}; needless "
        f"digs {result.needless_digs}; {sum(is_large(each.item) for each in result.others)} large items too faint; "
        f"{listed} of {loud} fragments above the threshold found"
    )


def _shown(result: Surveyed) -> Surveyed:
    plan = result.plan
    lines = [
        f"{plan.instrument}, {plan.ground}, seed {plan.seed}, {_TILT[plan.tilt]}: {_figures(result.score)}; "
        f"{result.duration_s:.0f} s took {result.simulator_s:.0f} s to simulate, {result.pipeline_s:.1f} s to process"
    ]
    lines += [
        f"    missed item {item['number']}: {item['material']} {item['kind']} of {1000 * item['diameter_m']:.0f} mm at "
        f"{item['depth']:.2f} m, {item['over_threshold']:.1f} × the threshold"
        for item in (match.item for match in result.score.missed)
    ]
    print("\n".join(lines), flush=True)
    return result


PARTS: dict[str, Callable[[Options], Iterator[Outcome]]] = {
    part.__name__: part for part in (surveys, effects, rods, replay, prompt, live, area, simulator)
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.rough", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"from {', '.join(PARTS)}; all by default")
    parser.add_argument("--instruments", nargs="+", choices=INSTRUMENTS, help="`effects` has only alltem by default")
    parser.add_argument("--grounds", nargs="+", choices=list(GROUNDS), help="for `effects`")
    parser.add_argument("--seeds", nargs="+", type=int, help="one survey for each")
    parser.add_argument("--tilt", choices=("even", "yes", "no"), help="by default even seeds have a tilt sensor")
    parser.add_argument("--size", nargs=2, type=float, metavar=("WIDTH", "LENGTH"), help="in metres; 10 by 10")
    parser.add_argument("--jobs", type=int, choices=range(1, 65), metavar="N", help="surveys to run at once")
    options = parser.parse_args(namespace=Options())
    if not set(options.parts) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    conclude(outcome for name in options.parts or PARTS for outcome in PARTS[name](options))


if __name__ == "__main__":
    main()
