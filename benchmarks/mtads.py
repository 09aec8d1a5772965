"""The total-field array, simulated: how records are timed on a bad link, and how well items are placed.

Run as `python -m benchmarks.mtads [timing] [items]`. It exits with 1 if a figure misses its limit. The limits are the
figures of docs/mtads.md, with a margin.
"""

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from benchmarks.outcome import conclude_parts
from harness import mtads_runs
from harness.mtads_runs import BAD_LINK, NO_TAG, Survey
from harness.outcome import Outcome
from harness.scoring import combined

TIMED_S = 1e-3  # The most that a record may be off without a flag.


def _timed(name: str, settings: Mapping[str, Any], *overrides: str, share: float, flagged_ms: float = 0) -> Outcome:
    """At least `share` of the records must be timed, and the rest within `flagged_ms`, rms."""
    errors_s, stated_s = np.abs(mtads_runs.timing({"mtads": settings}, 60, *overrides))
    sure, flagged = errors_s[stated_s == 0], stated_s > 0
    text = f"{name}: {len(errors_s)} records, {1 - flagged.mean():.2%} timed"
    held = 1 - flagged.mean() >= share and not (sure > TIMED_S).any()
    if sure.size:
        text += f", {(sure > TIMED_S).sum()} of them over 1 ms off (worst {1e3 * sure.max():.2f} ms)"
    if flagged.any():
        rms_ms, stated_ms = (1e3 * np.sqrt(np.mean(each[flagged] ** 2)) for each in (errors_s, stated_s))
        text += f"; the flagged are {rms_ms:.0f} ms off (rms), stated {stated_ms:.0f} ms"
        held = held and rms_ms <= flagged_ms
    return text, bool(held)


def timing() -> Iterator[Outcome]:
    for name, delayed, share, flagged_ms in (("1% of records delayed", 0.01, 0.8, 5), ("all delayed", 1.0, 0, 200)):
        link = {**BAD_LINK, "delayed": delayed}
        yield _timed(f"tagged, {name}", {"link": link}, share=1)
        yield _timed(f"untagged, {name}", {"link": link, "tagged": False}, NO_TAG, share=share, flagged_ms=flagged_ms)
    late = {"link": {"latency_s": 0.025, "lost": 0.01}, "tagged": False}
    yield _timed("untagged, always 25 ms late", late, NO_TAG, share=0, flagged_ms=25)
    free = {"link": BAD_LINK, "free_running_hz": 100}
    yield _timed("free-running, 1% delayed", free, 'mtads.trigger.pulse=""', share=0, flagged_ms=4)


def _placed(name: str, surveys: Sequence[Survey], median_m: float, worst_m: float, within: float) -> Outcome:
    scores, cpu_s, surveyed_s = [], 0.0, 0.0
    for survey in surveys:
        events, start_s = list(survey.run.events()), time.process_time()
        messages = survey.messages(events)
        cpu_s += time.process_time() - start_s
        surveyed_s += (events[-1].host_ns - events[0].host_ns) / 1e9
        scores.append(survey.score(messages))
    total = combined(scores)
    placed_cm = 100 * total.offsets_m[np.isfinite(total.offsets_m).all(axis=1)]
    text = (
        f"{name}: {total.counts()}; in 3D: median {100 * total.median_m:.1f} cm, worst {100 * total.worst_m:.1f}; "
        f"east, north, depth: bias {placed_cm.mean(0).round(1)}, spread {placed_cm.std(0).round(1)}; "
        f"{total.positions_within:.0%} of positions within their 95% limit; {100 * cpu_s / surveyed_s:.1f}% of a core"
    )
    close = total.median_m <= median_m and total.worst_m <= worst_m and total.positions_within >= within
    return text, close and not (total.false or total.doubles)


def items() -> Iterator[Outcome]:
    def lanes(seeds: int, *overrides: str, **tables: Any) -> list[Survey]:
        return [Survey.of({"seed": seed, **tables}, 24, *overrides, airborne=True) for seed in range(seeds)]

    yield _placed("lane at 20 m/s", lanes(10), 0.03, 0.13, 0.9)
    untagged = lanes(3, NO_TAG, mtads={"link": BAD_LINK, "tagged": False})
    yield _placed("lane, bad link, untagged", untagged, 0.04, 0.18, 0.9)
    # The stated uncertainty does not allow for a wrong setting, which is warned of instead.
    yield _placed("lane, inclination set 10° off", lanes(3, "mtads.targets.inclination_deg=68"), 0.14, 0.23, 0)
    yield _placed("towed over the grid", [Survey.of({}, 150)], 0.008, 0.015, 0.9)


if __name__ == "__main__":
    conclude_parts(timing, items)
