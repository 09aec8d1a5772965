"""One instrument on a simulated scenario, and its events through the pipeline."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from hil_sim.scenario import build_scenario
from rtdaq.config import Config, load_config
from rtdaq.events import Event
from rtdaq.messages import Message
from rtdaq.pipeline import Pipeline
from rtdaq.simulation.offline import SimulatedRun

PROMPT_RECEIVER = "gps.latency_s=[0,0.5]"


def simulated(
    instrument: str, tables: Mapping[str, Any], duration_s: float, overrides: Sequence[str] = ()
) -> tuple[Config, SimulatedRun]:
    config = load_config(profiles=[instrument], overrides=overrides)
    plan = config.instruments[instrument].acquisition()
    return config, SimulatedRun([plan], build_scenario(tables, [instrument]), duration_s)


def process(config: Config, events: Iterable[Event]) -> Iterator[Message]:
    pipeline = Pipeline(config, "benchmark")
    for event in events:
        yield from pipeline.process(event)
    yield from pipeline.finish()
