"""The cube over a seeded blind grid, simulated: what is found, how well it is placed, and what it is called.

Run as `python -m benchmarks.blind_grid [SEED...]`. It exits with 1 if a figure misses its limit.
"""

import sys
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.outcome import conclude
from harness.blind_grid import blind_grid, late_s, simulate, survey
from harness.outcome import Outcome
from harness.own_peaks import own_peaks, threshold
from harness.scoring import Match, Score, all_items, combined, score

SEEDS = (9305, 9306, 9307, 9308)  # Nothing was tuned on these. Develop on others, or they stop being a test.


def _row(label: str, items: Sequence[Match]) -> str:
    found = [each for each in items if each.target]
    if not found:
        return f"| {label} | {len(items)} | 0 | | | | |"
    across, down = np.median([each.errors_m for each in found], axis=0) * 100
    axes = [each.axis_error_deg for each in found if each.item["kind"] == "rod"]
    right = sum(each.shape_right for each in found)
    axis = f"{np.median(axes):.1f}°" if axes else ""
    return f"| {label} | {len(items)} | {len(found)} | {across:.1f} cm | {down:.1f} cm | {axis} | {right} |"


def _table(items: Sequence[Match]) -> Iterator[str]:
    yield "| Items | Buried | Found | Position | Depth | Rod axis | Shape right |\n|---|---|---|---|---|---|---|"
    steel = [each for each in items if each.item["ferrous"]]
    rods = [each for each in steel if each.item["kind"] == "rod"]
    for least, most in ((20, 20), (37, 40), (57, 60), (81, 81), (105, 105)):
        label = f"Steel rods, {least} mm" if least == most else f"Steel rods, {least}–{most} mm"
        yield _row(label, [each for each in rods if least <= round(each.item["diameter_m"] * 1000) <= most])
    for kind, label in (("ball", "Steel balls"), ("disk", "Steel disks"), ("irregular", "Steel scrap")):
        yield _row(label, [each for each in steel if each.item["kind"] == kind])
    yield _row("Non-ferrous", [each for each in items if not each.item["ferrous"]])
    for top, bottom in ((0, 0.2), (0.2, 0.4), (0.4, 0.7), (0.7, 1.4), (1.4, 2.2)):
        yield _row(f"{top}–{bottom} m deep", [each for each in items if top <= each.item["depth"] < bottom])
    deep = [each for each in items if each.item["depth"] > 8 * each.item["diameter_m"]]
    yield _row("Below 8 diameters", deep)
    yield _row("All", items)


def report(total: Score, threshold_v: float) -> list[Outcome]:
    """Prints the results, and returns each claim with whether it holds. Items have `peak_v` and `late_s` added."""
    print("\n".join(_table(total.expected)))
    print(total.counts())
    found = total.found
    for each in (*total.missed, *(each for each in found if each.item["late_s"] > 1)):
        item = each.item
        what = f"Published {item['late_s']:.0f} s late" if each.target else "Missed"
        print(
            f"{what}: {item['material']} {item['kind']} of {item['diameter_m'] * 1000:.0f} mm at "
            f"{item['depth']:.2f} m, whose own peak is {item['peak_v'] * 1e3:.2f} mV"
        )
    wrong = Counter(
        f"{'steel' if each.item['ferrous'] else 'non-ferrous'} {each.item['kind']} called {each.stated('shape')}"
        for each in found
        if not each.shape_right
    )
    print("Shapes:", ", ".join(f"{count} {what}" for what, count in wrong.most_common()) or "all right")
    metals = Counter(
        {None: "unknown", each.item["ferrous"]: "right"}.get(each.stated("ferrous"), "wrong") for each in found
    )
    print("Ferrous or not:", dict(metals))
    print(
        f"Inside the stated 95% limits: {total.positions_within:.0%} of positions, {total.depths_within:.0%} of depths"
    )
    worst_cm = 100 * np.max([each.errors_m for each in found], axis=0)
    print(f"Largest errors: {worst_cm[0]:.1f} cm in position, {worst_cm[1]:.1f} cm in depth")
    print(f"Needless digs before each grid's last steel rod: {total.needless_digs}")

    across, down, right = total.median_position_m, total.median_depth_m, total.shapes_right
    rods = [each for each in found if each.item["kind"] == "rod"]
    axes = [each.axis_error_deg for each in rods if each.item["ferrous"]]
    other_axes = sorted(round(each.axis_error_deg, 1) for each in rods if not each.item["ferrous"])
    print(f"Axes of the non-ferrous rods, in degrees: {other_axes}")
    loud = sum(each.item["peak_v"] >= threshold_v for each in total.missed)
    unknown = sum(each.stated("shape") is None for each in found) / len(found)
    # One that is under the threshold may take several lines to show at all.
    late = sorted(each.item["late_s"] for each in found if each.item["peak_v"] >= threshold_v)
    return [
        (f"{loud} items above {threshold_v * 1e3:g} mV missed", not loud),
        (f"{len(total.false)} false targets and {len(total.doubles)} doubles", not (total.false or total.doubles)),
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
    scores: list[Score] = []
    seconds: list[float] = []
    surveyed_s = 0.0
    for seed in seeds:
        tables, duration_s = blind_grid(seed)
        config, run = simulate(tables, duration_s)
        log, truth, profile = survey(config, run.events()), all_items(run.world), config.instruments["alltem"]
        peaks_v = own_peaks(profile, run.world, duration_s)
        for item in truth["targets"]:
            item |= {"peak_v": peaks_v[item["number"]], "late_s": late_s(log, item)}
        scores.append(score(log.targets, truth))
        seconds += log.seconds_after_burst
        surveyed_s += duration_s
    claims = report(combined(scores), threshold(profile))
    print(f"Detection and fits: {sum(seconds) / surveyed_s * 1e3:.1f} ms for each second of data")
    claims.append((f"{max(seconds) * 1e3:.0f} ms for the longest fit", max(seconds) <= 0.05))
    conclude(claims)


if __name__ == "__main__":
    main([int(argument) for argument in sys.argv[1:]] or SEEDS)
