"""Simulated rough ground: how fast each instrument is simulated on it, and what the cube's dig list makes of it."""

import statistics
import time
from collections import deque
from pathlib import Path

import hil_sim
from benchmarks.outcome import conclude
from harness.dig_lists import dig_list, process, score
from hil_sim.rigs import rig_names
from hil_sim.scenario import load_scenario
from rtdaq.config import load_config
from rtdaq.instruments.profile import default_profile
from rtdaq.simulation.offline import SimulatedRun

ROUGH = Path(hil_sim.__file__).parent / "scenarios" / "rough.toml"
TIMED_S = 30
SURVEY_S = 370  # Eight lines.


def speed(name: str) -> tuple[str, bool]:
    run = SimulatedRun([default_profile(name).acquisition()], load_scenario(ROUGH, [name]), TIMED_S)
    start_s = time.process_time()
    deque(run.events(), 0)
    ratio = TIMED_S / (time.process_time() - start_s)
    return f"{name} is simulated at {ratio:.0f}× real time", ratio > 1


def survey(path: Path | None) -> str:
    config = load_config(profiles=["alltem"])
    run = SimulatedRun([default_profile("alltem").acquisition()], load_scenario(path, ["alltem"]), SURVEY_S)
    targets, truth = dig_list(process(config, run.events())), run.truth()
    large = [item for item in truth["targets"] if item["role"] != "fragment"]
    errors_m, among_all = score(targets, large).errors_m, score(targets, truth["targets"] + truth["nearby"])
    return (
        f"{len(targets)} targets; {len(errors_m)} of {len(large)} items found, with a median error of "
        f"{100 * statistics.median(errors_m):.1f} cm; {len(truth['targets']) - len(large)} fragments passed; "
        f"{among_all.false} false targets and {among_all.doubled} doubles"
    )


if __name__ == "__main__":
    print(f"Default ground: {survey(None)}\nRough ground: {survey(ROUGH)}")
    conclude([speed(name) for name in rig_names()])
