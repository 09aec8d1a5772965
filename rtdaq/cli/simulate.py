"""`rtdaq simulate`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from rtdaq.cli.options import ConfigFile, Overrides, Profiles, ScenarioFile, positive
from rtdaq.errors import InputError


def simulate(
    duration: Annotated[float, typer.Option(metavar="S", callback=positive, help="Seconds of data.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="For the run and its truth.json.")],
    config: ConfigFile = None,
    profile: Profiles = None,
    scenario: ScenarioFile = None,
    overrides: Overrides = None,
) -> None:
    """Write a simulated recording, faster than real time, and what was really buried."""
    from hil_sim.scenario import load_scenario
    from rtdaq.config import load_config
    from rtdaq.offline import record_events
    from rtdaq.simulation.beacon import with_beacons
    from rtdaq.simulation.offline import SimulatedRun

    settings = load_config(config, profile or (), overrides or ())
    truth = output / "truth.json"
    if truth.exists():
        raise InputError(f"{output} already holds a simulation, whose truth.json would be lost; choose another folder")
    acquisitions = [instrument.acquisition() for instrument in settings.instruments.values()]
    run = SimulatedRun(acquisitions, load_scenario(scenario, list(settings.instruments)), duration)
    folder = record_events(settings, with_beacons(run.events(), settings), output)
    truth.write_text(json.dumps(run.truth(), indent=2) + "\n")
    print(f"Simulated {duration:g} s into {folder}; what was buried is in {truth}")
