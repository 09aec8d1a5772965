"""The cube over a seeded blind grid, simulated: what is found, how well it is placed, and what it is called.

Run as `python -m benchmarks.blind_grid [SEED...]`. It exits with 1 if a figure misses its limit.
"""

import math
import sys
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.outcome import conclude
from harness.blind_grid import (
    LINE_SPACING_M,
    SPEED_M_PER_S,
    Scored,
    Table,
    blind_grid,
    score,
    simulate,
    survey,
)
from rtdaq.messages import Message

SEEDS = (9301, 9302, 9303, 9304)  # Nothing was tuned on these. Develop on others, or they stop being a test.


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
