"""The total-field array, simulated: how records are timed on a bad link, and how well items are placed."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from benchmarks.outcome import chosen
from harness.mtads_runs import BAD_LINK, NO_TAG, Survey, score, timing


def _report_timing(name: str, settings: Mapping[str, Any], *overrides: str) -> None:
    errors_s, doubts_s = np.abs(timing({"mtads": settings}, 60, *overrides))
    sure, doubtful = errors_s[doubts_s == 0], doubts_s > 0
    line = f"{name:42} {len(errors_s)} records, {1 - doubtful.mean():7.2%} timed"
    if sure.size:
        line += f", {(sure > 1e-3).sum()} of them over 1 ms off (worst {1e3 * sure.max():.2f} ms)"
    if doubtful.any():
        rms_ms, stated_ms = (1e3 * np.sqrt(np.mean(each[doubtful] ** 2)) for each in (errors_s, doubts_s))
        line += f"; the flagged are {rms_ms:.0f} ms off (rms), stated {stated_ms:.0f} ms"
    print(line, flush=True)


def _report_items(name: str, surveys: Sequence[Survey], seconds: float) -> None:
    scores, cpu_s = [], 0.0
    for survey in surveys:
        events, start_s = list(survey.run.events()), time.process_time()
        scores.append(score(survey, survey.messages(events)))
        cpu_s += time.process_time() - start_s
    rows = np.concatenate([each for each, _ in scores])
    found = 100 * rows[np.isfinite(rows[:, 0])]
    sizes = np.linalg.norm(found[:, :3], axis=1)
    print(
        f"{name:42} {len(found)} of {len(rows)} found, {sum(false for _, false in scores)} false; "
        f"error in 3D: median {np.median(sizes):.1f} cm, worst {sizes.max():.1f}; "
        f"east, north, depth: bias {found[:, :3].mean(0).round(1)}, spread {found[:, :3].std(0).round(1)}; "
        f"{np.mean(np.abs(found[:, :2]) < 2 * found[:, 3:]):.0%} within twice the stated uncertainty; "
        f"{100 * cpu_s / seconds / len(surveys):.1f}% of a core",
        flush=True,
    )


def _timings() -> None:
    for name, delayed in (("1% of records delayed", 0.01), ("all delayed", 1.0)):
        link = {**BAD_LINK, "delayed": delayed}
        _report_timing(f"tagged, {name}", {"link": link})
        _report_timing(f"untagged, {name}", {"link": link, "tagged": False}, NO_TAG)
    _report_timing("untagged, always 25 ms late", {"link": {"latency_s": 0.025, "lost": 0.01}, "tagged": False}, NO_TAG)
    _report_timing("free-running, 1% delayed", {"link": BAD_LINK, "free_running_hz": 100}, 'mtads.trigger.pulse=""')


def _items() -> None:
    for name, seeds, tables, overrides in (
        ("lane at 20 m/s", 10, {}, ()),
        ("lane, bad link, untagged", 3, {"mtads": {"link": BAD_LINK, "tagged": False}}, (NO_TAG,)),
        ("lane, inclination set 10° off", 3, {}, ("mtads.targets.inclination_deg=68",)),
    ):
        surveys = [Survey.of({"seed": seed, **tables}, 24, *overrides, airborne=True) for seed in range(seeds)]
        _report_items(name, surveys, 24)
    _report_items("towed over the grid", [Survey.of({}, 150)], 150)


if __name__ == "__main__":
    _PARTS = {"timing": _timings, "items": _items}
    for part in chosen(_PARTS):
        _PARTS[part]()
