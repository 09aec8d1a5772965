"""A seeded blind grid, and the simulated cube driven over it."""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from harness.scoring import DETECTED_M, Item
from harness.simulated import PROMPT_RECEIVER, simulated
from rtdaq.config import Config
from rtdaq.events import Event
from rtdaq.messages import Message
from rtdaq.pipeline import Pipeline
from rtdaq.simulation.offline import SimulatedRun

CELL_M = 2.0
SPEED_M_PER_S = 0.5
LINE_SPACING_M = 0.5
GPS_ERROR_M = 0.02
DEEPEST_DIAMETERS = 11
FOOTPRINT_M = 1.0  # The least that one is taken to reach along the track: the cube is then half a metre clear.

Table = dict[str, Any]

_LEAD_IN_M = 4.0
_ROD_MM = (20, 37, 40, 57, 60, 81, 105)
# Of every 24 cells.
_MIX = {"rod": 9, "ball": 2, "disk": 3, "irregular": 3, "non-ferrous": 3, "empty": 4}


def draw_item(kind: str, random: np.random.Generator) -> Table:
    """Any size of its kind, at any angle, from just below the surface down to 11 diameters."""
    material = "steel"
    if kind == "non-ferrous":
        kind, material = (
            random.choice(["ball", "disk", "rod", "irregular"]),
            random.choice(["aluminium", "brass", "copper"]),
        )
    if kind == "rod":
        diameter = random.choice(_ROD_MM) / 1000
        sizes = {"length_m": diameter * random.uniform(3, 5)}
    elif kind == "irregular":
        diameter = random.uniform(0.04, 0.1)
        sizes = {"length_m": diameter * random.uniform(1.8, 2.6), "width_m": diameter * random.uniform(0.2, 0.4)}
    else:
        diameter = random.uniform(0.06, 0.2) if kind == "disk" else random.uniform(0.04, 0.12)
        sizes = {"length_m": diameter * random.uniform(0.06, 0.15)} if kind == "disk" else {}
    dip = math.asin(random.random())
    shallowest = 0.02 + max(diameter, sizes.get("length_m", 0) * math.sin(dip)) / 2
    return {
        "kind": str(kind),
        "material": str(material),
        "role": "ordnance" if (kind, material) == ("rod", "steel") else "scrap",
        "diameter_m": float(diameter),
        **{key: float(size) for key, size in sizes.items()},
        "depth_m": float(random.uniform(shallowest, DEEPEST_DIAMETERS * diameter)),
        "azimuth_deg": random.uniform(0, 360),
        "dip_deg": math.degrees(dip),
        "roll_deg": random.uniform(0, 360),
    }


def blind_grid(seed: int, rows: int = 12, columns: int = 10) -> tuple[Table, float]:
    """The scenario, and how long it takes to drive."""
    random = np.random.default_rng(seed)
    kinds = [kind for kind, count in _MIX.items() for _ in range(count)] * math.ceil(rows * columns / 24)
    targets = []
    for cell, kind in enumerate(random.permutation(kinds)[: rows * columns]):
        x, y = (np.array(divmod(cell, rows)) + 0.5) * CELL_M + random.uniform(-0.25, 0.25, 2)
        if kind != "empty":
            targets.append({"x_m": float(x), "y_m": float(y) + _LEAD_IN_M, **draw_item(kind, random)})
    lines, length_m = round(columns * CELL_M / LINE_SPACING_M) + 1, rows * CELL_M + _LEAD_IN_M + 1
    route = {
        "speed_m_per_s": SPEED_M_PER_S,
        "line_spacing_m": LINE_SPACING_M,
        "line_length_m": length_m,
        "lines": lines,
        "turn_radius_m": 0.5,
        "azimuth_deg": random.uniform(0, 360),
    }
    tables = {"seed": seed, "targets": targets, "route": route, "receiver": {"noise_m": GPS_ERROR_M}}
    return tables, 5 + lines * (length_m + 3.1) / SPEED_M_PER_S


def simulate(tables: Table, duration_s: float, overrides: Sequence[str] = ()) -> tuple[Config, SimulatedRun]:
    return simulated("alltem", tables, duration_s, [PROMPT_RECEIVER, *overrides])


@dataclass
class SurveyLog:
    targets: list[Message] = field(default_factory=list)  # Every message, in order.
    track: list[tuple[float, float, float]] = field(default_factory=list)  # Seconds, easting and northing.
    seconds_after_burst: list[float] = field(default_factory=list)  # CPU time from a burst's messages to the next's.
    rate_hz: float = 100_000.0


def survey(config: Config, events: Iterable[Event]) -> SurveyLog:
    log, pipeline = SurveyLog(), Pipeline(config, "benchmark")

    def take(messages: Iterator[Message]) -> None:
        since_s = None
        for message in messages:
            if message["topic"] == "target":
                log.targets.append(message)
            elif message["topic"] == "em.waveform":
                since_s = time.thread_time()
            elif message["topic"] == "em.picks" and message["easting"] is not None:
                log.track.append((message["sample"] / log.rate_hz, message["easting"], message["northing"]))
            elif message.get("code") == "processing_failed":
                raise RuntimeError(f"{message['text']}: {message.get('trace')}")
        if since_s is not None:
            log.seconds_after_burst.append(time.thread_time() - since_s)

    for event in events:
        take(pipeline.process(event))
    take(pipeline.finish())
    return log


def late_s(log: SurveyLog, item: Item) -> float:
    """From leaving the item's footprint on the first line over it, until a target was published on it."""
    track, place = np.array(log.track), (item["easting"], item["northing"])
    distances = np.hypot(*(track[:, 1:] - place).T)
    over = int(np.argmax(distances < max(distances.min() + 0.02, LINE_SPACING_M / 2)))
    left_s = track[over + int(np.argmax(distances[over:] > FOOTPRINT_M)), 0]
    samples = [
        each["sample"]
        for each in log.targets
        if "withdrawn" not in each["flags"] and math.dist((each["easting"], each["northing"]), place) <= DETECTED_M
    ]
    return float(min(samples, default=math.inf) / log.rate_hz - left_s)
