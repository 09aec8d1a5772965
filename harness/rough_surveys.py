"""Seeded surveys of ordnance, scrap and fragments on the simulator's rough ground, with the default config."""

import math
import time
import tomllib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs

import hil_sim
from harness.own_peaks import own_peaks, threshold
from harness.scoring import Score, is_large, score
from harness.simulated import process, simulated
from hil_sim.clutter import FragmentSettings, fragments
from hil_sim.scenario import build_scenario
from rtdaq.config import Config
from rtdaq.events import Event
from rtdaq.messages import Message
from rtdaq.simulation.offline import SimulatedRun

Table = dict[str, Any]

ROUGH = Path(hil_sim.__file__).parent / "scenarios" / "rough.toml"
SPEED_M_PER_S = 0.9
LINE_SPACING_M = 0.5

_EFFECTS: Table = {name: table for name, table in tomllib.loads(ROUGH.read_text()).items() if name != "version"}
GROUNDS: dict[str, Table] = {
    "ideal": {},
    **{name: {name: table} for name, table in _EFFECTS.items()},
    "all": _EFFECTS,
    "3x-soil": _EFFECTS | {"soil": _EFFECTS["soil"] | {"susceptibility": 3 * _EFFECTS["soil"]["susceptibility"]}},
    "3x-relief": _EFFECTS | {"terrain": _EFFECTS["terrain"] | {"relief_m": 3 * _EFFECTS["terrain"]["relief_m"]}},
}

_LARGE_PER_M2 = 0.16  # Ordnance and scrap, in turn.
_CALIBRES_MM = (37, 105, 60, 81, 40, 57, 75, 90)
_SCRAP = (
    *(("irregular", "steel"), ("disk", "steel"), ("ball", "steel"), ("irregular", "steel")),
    *(("disk", "aluminium"), ("irregular", "steel"), ("disk", "steel"), ("irregular", "steel")),
)
_APART_M = 1.0  # The least between two large items. Fragments lie anywhere.
_CLEAR_M = 2.5  # The operator takes the background this far from any metal.
_MARGIN_M = 0.5  # Large items are this far inside the area, so that lines pass on both sides.
_TURN_RADIUS_M = 0.5
_TURN_M = 3.02  # The length of a turn of that radius between neighbouring lines.
_STILL_S = 3.0
_SENTENCES = ["GGA", "HDT", "RMC", "GST"]


@dataclass(frozen=True)
class Plan:
    instrument: str
    seed: int
    tilt: bool  # Whether the receiver sends pitch and roll.
    ground: str = "all"
    width_m: float = 10.0
    length_m: float = 10.0

    @property
    def area_m2(self) -> float:
        """Without the turns, though a false target in one counts."""
        return self.width_m * self.length_m

    def scenario(self) -> tuple[Table, float]:
        """Its tables, and how long it takes to drive. A seed has the same large items on every ground."""
        random, ground = np.random.default_rng(self.seed), GROUNDS[self.ground]
        # An instrument that trails the antenna covers that much less of a line, at one end or the other.
        behind_m = -build_scenario({}, [self.instrument]).rigs[self.instrument].offset_m[1]
        lines, line_m = round(self.width_m / LINE_SPACING_M), self.length_m + 2 * behind_m
        x_m, y_m = (-LINE_SPACING_M / 2, self.width_m - LINE_SPACING_M / 2), (behind_m, behind_m + self.length_m)
        route = {
            "still_s": _STILL_S,
            "speed_m_per_s": SPEED_M_PER_S,
            "azimuth_deg": random.uniform(0, 360),
            "line_spacing_m": LINE_SPACING_M,
            "line_length_m": line_m,
            "lines": lines,
            "turn_radius_m": _TURN_RADIUS_M,
        }
        places = _places(round(_LARGE_PER_M2 * self.area_m2), x_m, y_m, random)
        items = [place | _large_item(number, random) for number, place in enumerate(places)]
        if "fragments" in ground:
            items += _fragments(FragmentSettings(**ground["fragments"], x_m=x_m, y_m=y_m, clear_m=_CLEAR_M), self.seed)
        around = {"x_m": [x_m[0] - 2, x_m[1] + 2], "y_m": [-2 - behind_m, line_m + 2 + behind_m]}
        tables = ground | {
            "seed": self.seed,
            "route": route,
            "targets": items,
            "fragments": {},
            "rocks": ground.get("rocks", {}) | around,
            "receiver": ground.get("receiver", {}) | {"sentences": _SENTENCES + ["PASHR"] * self.tilt},
        }
        return tables, _STILL_S + 2 + (lines * line_m + (lines - 1) * _TURN_M) / SPEED_M_PER_S

    def simulated(self) -> tuple[Config, SimulatedRun]:
        return simulated(self.instrument, *self.scenario())


@dataclass(frozen=True)
class Surveyed:
    plan: Plan
    score: Score  # Its expected items are the large ones above the threshold. Each item has `over_threshold` added.
    duration_s: float
    simulator_s: float  # These two are CPU time.
    pipeline_s: float


def survey(plan: Plan) -> Surveyed:
    """The events go straight from the simulator into the pipeline, since a survey's raw data is some 500 MB."""
    config, run = plan.simulated()
    simulator_s = 0.0

    def events() -> Iterator[Event]:
        nonlocal simulator_s
        began_s = time.thread_time()
        for event in run.events():
            simulator_s += time.thread_time() - began_s
            yield event
            began_s = time.thread_time()

    start_s = time.thread_time()
    targets = list(_targets(process(config, events())))
    pipeline_s = time.thread_time() - start_s - simulator_s
    truth, profile = run.truth(), config.instruments[plan.instrument]
    peaks = own_peaks(profile, run.world, truth["duration_s"])
    for item in truth["targets"] + truth["nearby"]:
        item["over_threshold"] = peaks[item["number"]] / threshold(profile)
    scored = score(targets, truth, plan.area_m2, lambda item: is_large(item) and item["over_threshold"] >= 1)
    return Surveyed(plan, scored, truth["duration_s"], simulator_s, pipeline_s)


def _targets(messages: Iterable[Message]) -> Iterator[Message]:
    """The pipeline outlives a stage that fails, which would pass for a survey with few false targets."""
    for message in messages:
        if message["topic"] == "target":
            yield message
        elif message.get("code") == "processing_failed":
            raise RuntimeError(f"{message['text']}: {message.get('trace')}")


def _places(count: int, x_m: tuple[float, float], y_m: tuple[float, float], random: np.random.Generator) -> list[Table]:
    low, high = np.array([x_m, y_m]).T + np.array([[_MARGIN_M], [-_MARGIN_M]])
    places: list[list[float]] = []
    for place in random.uniform(low, high, (100 * count, 2)).tolist():
        if math.hypot(*place) >= _CLEAR_M and all(math.dist(place, other) >= _APART_M for other in places):
            places.append(place)
            if len(places) == count:
                return [{"x_m": x, "y_m": y} for x, y in places]
    raise ValueError("the area is too small to hold its items clear of the start")


def _large_item(number: int, random: np.random.Generator) -> Table:
    """At any angle, under 5 cm of soil or more, and down to 8 diameters or 0.6 m."""
    turn, is_scrap = divmod(number, 2)
    kind, material = _SCRAP[turn % len(_SCRAP)] if is_scrap else ("rod", "steel")
    if kind == "rod":
        diameter_m = _CALIBRES_MM[turn % len(_CALIBRES_MM)] / 1000
        sizes = {"length_m": diameter_m * random.uniform(3.5, 4.5)}
    elif kind == "irregular":
        diameter_m = random.uniform(0.06, 0.12)
        sizes = {"length_m": diameter_m * random.uniform(1.8, 2.6), "width_m": diameter_m * random.uniform(0.2, 0.4)}
    elif kind == "disk":
        diameter_m = random.uniform(0.1, 0.2)
        sizes = {"length_m": diameter_m * random.uniform(0.06, 0.15)}
    else:
        diameter_m, sizes = random.uniform(0.06, 0.12), {}
    dip = math.asin(random.random())
    shallowest_m = 0.05 + max(diameter_m, sizes.get("length_m", 0) * math.sin(dip)) / 2
    return {
        "kind": kind,
        "material": material,
        "role": "scrap" if is_scrap else "ordnance",
        "diameter_m": diameter_m,
        **sizes,
        "depth_m": random.uniform(shallowest_m, min(8 * diameter_m, 0.6)),
        "azimuth_deg": random.uniform(0, 360),
        "dip_deg": math.degrees(dip),
        "roll_deg": random.uniform(0, 360),
        "remanence": 1.0 if is_scrap else 0.2,
    }


def _fragments(settings: FragmentSettings, seed: int) -> list[Table]:
    """The simulator's own. More are drawn than are needed, to make up for those that it clears from the start."""
    drawn = list(fragments(structs.replace(settings, per_m2=3 * settings.per_m2), seed))[: settings.count]
    return [{key: value for key, value in structs.asdict(each).items() if value is not None} for each in drawn]
