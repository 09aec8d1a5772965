"""A seeded blind grid, and the simulated cube driven over it."""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from harness.dig_lists import DETECTED_M, dig_list
from hil_sim.scenario import build_scenario
from rtdaq.config import Config, load_config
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
    config = load_config(profiles=["alltem"], overrides=["gps.latency_s=[0,0.5]", *overrides])
    scenario = build_scenario(tables, ["alltem"])
    return config, SimulatedRun([config.instruments["alltem"].acquisition()], scenario, duration_s)


@dataclass
class Outcome:
    targets: list[Message] = field(default_factory=list)  # Every message, in order.
    track: list[tuple[float, float, float, float]] = field(default_factory=list)  # Seconds, place, largest `gated`.
    seconds_after_burst: list[float] = field(default_factory=list)  # CPU time from a burst's messages to the next's.
    rate_hz: float = 100_000.0


def survey(config: Config, events: Iterable[Event]) -> Outcome:
    outcome, pipeline = Outcome(), Pipeline(config, "benchmark")

    def take(messages: Iterator[Message]) -> None:
        since_s = None
        for message in messages:
            if message["topic"] == "target":
                outcome.targets.append(message)
            elif message["topic"] == "em.waveform":
                since_s = time.thread_time()
            elif message["topic"] == "em.picks" and message["easting"] is not None:
                size = max(map(abs, message["gated"].values()))
                outcome.track.append(
                    (message["sample"] / outcome.rate_hz, message["easting"], message["northing"], size)
                )
            elif message.get("code") == "processing_failed":
                raise RuntimeError(f"{message['text']}: {message.get('trace')}")
        if since_s is not None:
            outcome.seconds_after_burst.append(time.thread_time() - since_s)

    for event in events:
        take(pipeline.process(event))
    take(pipeline.finish())
    return outcome


@dataclass
class Scored:
    truth: Table
    target: Message | None
    peak_v: float = math.nan  # The item's own, with nothing else in the ground.
    late_s: float = math.nan  # From leaving its footprint on the first line over it, until it was published.

    def errors(self) -> tuple[float, float]:
        assert self.target
        return _apart_m(self.target, self.truth), abs((self.target["depth"] or math.inf) - self.truth["depth"])

    def axis_error_deg(self) -> float:
        if not self.target or self.target["azimuth_deg"] is None:
            return 90.0
        azimuth, dip = math.radians(self.target["azimuth_deg"]), math.radians(self.target["dip_deg"])
        axis = math.sin(azimuth) * math.cos(dip), math.cos(azimuth) * math.cos(dip), -math.sin(dip)
        return math.degrees(math.acos(min(abs(np.dot(axis, self.truth["axis"])), 1)))

    def says(self, key: str, truth_key: str) -> bool:
        return self.target is not None and self.target[key] == self.truth[truth_key]


def score(outcome: Outcome, truths: Sequence[Table]) -> tuple[list[Scored], list[Message]]:
    """Each item with its target, and the targets that are left over."""
    left, scored = dig_list(outcome.targets), []
    track, listed = np.array(outcome.track), [each for each in outcome.targets if "withdrawn" not in each["flags"]]
    for truth in truths:
        nearest = min(left, key=lambda target: _apart_m(target, truth), default=None)
        found = nearest if nearest and _apart_m(nearest, truth) <= DETECTED_M else None
        left = [target for target in left if target is not found]
        distances = np.hypot(track[:, 1] - truth["easting"], track[:, 2] - truth["northing"])
        over = int(np.argmax(distances < max(distances.min() + 0.02, LINE_SPACING_M / 2)))
        left_s = track[over + int(np.argmax(distances[over:] > FOOTPRINT_M)), 0]
        samples = [each["sample"] for each in listed if _apart_m(each, truth) <= DETECTED_M]
        scored.append(Scored(truth, found, late_s=min(samples, default=math.inf) / outcome.rate_hz - left_s))
    return scored, left


def _apart_m(a: Table, b: Table) -> float:
    return math.hypot(a["easting"] - b["easting"], a["northing"] - b["northing"])
