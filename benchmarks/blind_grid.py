"""The cube over a seeded blind grid, simulated: what is found, how well it is placed, and what it is called.

Run as `python -m benchmarks.blind_grid [SEED...]`. It exits with 1 if a figure misses its limit.
"""

import math
import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks.dig_lists import DETECTED_M, dig_list
from benchmarks.outcome import conclude
from hil_sim.scenario import build_scenario
from rtdaq.config import Config, load_config
from rtdaq.events import Event
from rtdaq.messages import Message
from rtdaq.pipeline import Pipeline
from rtdaq.simulation.offline import SimulatedRun

SEEDS = (9301, 9302, 9303, 9304)  # Nothing was tuned on these. Develop on others, or they stop being a test.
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


def own_peak_v(tables: Table, number: int) -> float:
    """The largest `gated` value of one item alone, with no noise, from the line that passes nearest."""
    item = tables["targets"][number]
    beside_m = math.remainder(item["x_m"], LINE_SPACING_M)
    alone = {
        "targets": [
            item | {"x_m": beside_m, "y_m": 4.0, "azimuth_deg": item["azimuth_deg"] - tables["route"]["azimuth_deg"]}
        ],
        "route": {"speed_m_per_s": SPEED_M_PER_S, "still_s": 2},
        "alltem": {"noise": {"scale": 0}},
    }
    config, run = simulate(alone, 14)
    return max(size for *_, size in survey(config, run.events()).track[20:])


def _apart_m(a: Table, b: Table) -> float:
    return math.hypot(a["easting"] - b["easting"], a["northing"] - b["northing"])


def _row(label: str, items: Sequence[Scored]) -> str:
    found = [each for each in items if each.target]
    if not found:
        return f"| {label} | {len(items)} | 0 | | | | |"
    across, down = np.median([each.errors() for each in found], axis=0) * 100
    axes = [each.axis_error_deg() for each in found if each.truth["kind"] == "rod"]
    right = sum(each.says("shape", "kind") for each in found)
    axis = f"{np.median(axes):.1f}°" if axes else ""
    return f"| {label} | {len(items)} | {len(found)} | {across:.1f} cm | {down:.1f} cm | {axis} | {right} |"


def _table(items: Sequence[Scored]) -> Iterator[str]:
    yield "| Items | Buried | Found | Position | Depth | Rod axis | Shape right |\n|---|---|---|---|---|---|---|"
    steel = [each for each in items if each.truth["ferrous"]]
    rods = [each for each in steel if each.truth["kind"] == "rod"]
    for least, most in ((20, 20), (37, 40), (57, 60), (81, 81), (105, 105)):
        label = f"Steel rods, {least} mm" if least == most else f"Steel rods, {least}–{most} mm"
        yield _row(label, [each for each in rods if least <= round(each.truth["diameter_m"] * 1000) <= most])
    for kind, label in (("ball", "Steel balls"), ("disk", "Steel disks"), ("irregular", "Steel scrap")):
        yield _row(label, [each for each in steel if each.truth["kind"] == kind])
    yield _row("Non-ferrous", [each for each in items if not each.truth["ferrous"]])
    for top, bottom in ((0, 0.2), (0.2, 0.4), (0.4, 0.7), (0.7, 1.4), (1.4, 2.2)):
        yield _row(f"{top}–{bottom} m deep", [each for each in items if top <= each.truth["depth"] < bottom])
    deep = [each for each in items if each.truth["depth"] > 8 * each.truth["diameter_m"]]
    yield _row("Below 8 diameters", deep)
    yield _row("All", items)


def report(items: Sequence[Scored], false: Sequence[Message], threshold_v: float) -> list[tuple[str, bool]]:
    """Prints the results, and returns each claim with whether it holds."""
    print("\n".join(_table(items)))
    found = [each for each in items if each.target]
    missed = [each for each in items if not each.target]
    for each in (*missed, *(each for each in found if each.late_s > 1)):
        what = f"Published {each.late_s:.0f} s late" if each.target else "Missed"
        truth = each.truth
        print(
            f"{what}: {truth['material']} {truth['kind']} of {truth['diameter_m'] * 1000:.0f} mm at "
            f"{truth['depth']:.2f} m, whose own peak is {each.peak_v * 1e3:.2f} mV"
        )
    wrong = Counter(
        f"{'steel' if each.truth['ferrous'] else 'non-ferrous'} {each.truth['kind']} called {each.target['shape']}"
        for each in found
        if each.target and not each.says("shape", "kind")
    )
    print("Shapes:", ", ".join(f"{count} {what}" for what, count in wrong.most_common()) or "all right")
    metals = Counter(
        "unknown" if each.target["ferrous"] is None else "right" if each.says("ferrous", "ferrous") else "wrong"
        for each in found
        if each.target
    )
    print("Ferrous or not:", dict(metals))
    errors = np.array([each.errors() for each in found])
    stated = np.array(
        [
            [each.target[key] or math.inf for key in ("position_uncertainty_m", "depth_uncertainty_m")]
            for each in found
            if each.target
        ]
    )
    within = (errors <= stated * (2.45, 1.96)).mean(axis=0)
    print(f"Inside the stated 95% limits: {within[0]:.0%} of positions, {within[1]:.0%} of depths")
    print(f"Largest errors: {errors[:, 0].max() * 100:.1f} cm in position, {errors[:, 1].max() * 100:.1f} cm in depth")
    ranks = [
        (each.target["priority"], each.truth["kind"] == "rod" and each.truth["ferrous"])
        for each in found
        if each.target
    ]
    last = min(rank for rank, is_rod in ranks if is_rod)
    others = [rank for rank, is_rod in ranks if not is_rod]
    print(f"Dug by the last steel rod found: {sum(rank >= last for rank in others)} of {len(others)} other items")

    across, down = np.median(errors, axis=0)
    rods = [each for each in found if each.truth["kind"] == "rod"]
    axes = [each.axis_error_deg() for each in rods if each.truth["ferrous"]]
    other_axes = sorted(round(each.axis_error_deg(), 1) for each in rods if not each.truth["ferrous"])
    print(f"Axes of the non-ferrous rods, in degrees: {other_axes}")
    right = sum(each.says("shape", "kind") for each in found) / len(found)
    loud = sum(each.peak_v >= threshold_v for each in missed)
    unknown = sum(each.target["shape"] is None for each in found if each.target) / len(found)
    # One that is under the threshold may take several lines to show at all.
    late = sorted(each.late_s for each in found if not each.peak_v < threshold_v)
    return [
        (f"{loud} items above {threshold_v * 1e3:g} mV missed", not loud),
        (f"{len(false)} false targets", not false),
        (
            f"median errors of {across * 100:.1f} cm in position and {down * 100:.1f} cm in depth",
            max(across, down) <= 0.02,
        ),
        (f"steel rods' axes: median {np.median(axes):.1f}°, worst {max(axes):.1f}°", max(axes) <= 5),
        (f"{right:.1%} of shapes right, {unknown:.1%} unknown, {1 - right - unknown:.1%} wrong", right >= 0.95),
        (
            f"published {late[-1]:+.1f} s after leaving the footprint at worst, median {np.median(late):+.1f} s",
            late[-1] <= 1,
        ),
    ]


def main(seeds: Sequence[int]) -> None:
    items: list[Scored] = []
    false: list[Message] = []
    seconds: list[float] = []
    surveyed_s = 0.0
    for seed in seeds:
        tables, duration_s = blind_grid(seed)
        config, run = simulate(tables, duration_s)
        outcome = survey(config, run.events())
        scored, left = score(outcome, [target.truth() for target in run.world.targets])
        for each in scored:
            if not each.target or each.late_s > 1:
                each.peak_v = own_peak_v(tables, each.truth["number"])
        items, false, surveyed_s = items + scored, false + left, surveyed_s + duration_s
        seconds += outcome.seconds_after_burst
    claims = report(items, false, config.to_dict()["alltem"]["targets"]["threshold_v"])
    print(f"Detection and fits: {sum(seconds) / surveyed_s * 1e3:.1f} ms for each second of data")
    claims.append((f"{max(seconds) * 1e3:.0f} ms for the longest fit", max(seconds) <= 0.05))
    conclude(claims)


if __name__ == "__main__":
    main([int(argument) for argument in sys.argv[1:]] or SEEDS)
