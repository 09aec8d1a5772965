"""Seeded simulated receivers on the `tmgs` cart, whose sensor is 1.4 m behind the antenna, with default settings."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from harness.outcome import Outcome
from hil_sim.scenario import build_scenario
from rtdaq.arrays import Floats
from rtdaq.config import load_config
from rtdaq.pipeline import Pipeline
from rtdaq.simulation.offline import SimulatedRun

SIGMAS_95 = math.sqrt(-2 * math.log(0.05))  # The radius that holds 95%, in standard deviations along one axis.
HEADINGS = ("HDT", "THS", "AVR", "PASHR", "HPR", "PSAT", "HRP", "KSXT", "PAOGI", "PANDA", "")

_DURATION_S = 24.0
# Most are good, since only those reach GO. The last three say "fixed", and are not.
_GOOD: dict[str, Any] = {}
_FIXES: tuple[dict[str, Any], ...] = (
    *[_GOOD] * 7,
    *({"quality": quality} for quality in ("float", "dgps", "single")),
    *({"noise_m": 0.4}, {"decimals": 3}, {"correction_age_s": 45.0}),
)


@dataclass(frozen=True)
class Case:
    seed: int
    heading: str
    pulse: bool
    reversing: bool
    good: bool  # RTK fixed to 2 cm.
    rate_hz: int
    scenario: dict[str, Any]


@dataclass(frozen=True)
class Trial:
    case: Case
    go_s: float  # When the verdict first was GO.
    errors_m: Floats  # These two are of the readings that were published under GO.
    stated_m: Floats

    @property
    def within(self) -> Floats:
        return np.asarray(self.errors_m <= SIGMAS_95 * self.stated_m, float)


def case(seed: int) -> Case:
    """A reversing cart is simulated by its mirror image: sensor and antennas' baseline are turned half round."""
    rng = np.random.default_rng(seed)
    heading, fix = HEADINGS[seed % len(HEADINGS)], _FIXES[seed % len(_FIXES)]
    pulse, reversing = seed % 2 == 0, bool(heading) and seed % 4 > 1
    position = [] if heading in ("KSXT", "PAOGI", "PANDA") else [str(rng.choice(["GGA", "GGA", "GNS", "GGK"]))]
    extras = [name for name in ("RMC", "GST") if rng.random() < 0.6 or "noise_m" in fix or fix.get("correction_age_s")]
    if "correction_age_s" in fix and (heading == "KSXT" or position == ["GGK"]):
        position = ["GGA"]  # Those two do not say how old the corrections are.
    rate_hz = int(rng.choice([1, 2, 5, 10, 20]))
    receiver = {
        "sentences": [*position, *filter(None, [heading]), *extras],
        "rate_hz": rate_hz,
        "latency_s": float(np.clip(rng.uniform(-0.1, 1.05), 0, 0.95)),
        "noise_m": rng.uniform(0.005, 0.02),
        "heading_offset_deg": 180 * reversing,
        **fix,
    }
    route = {
        "speed_m_per_s": rng.uniform(0.3, 1.3),
        "azimuth_deg": rng.uniform(0, 360),
        "still_s": rng.uniform(3, 10),
        "line_length_m": rng.uniform(6, 14),
        "line_spacing_m": 2.0,
        "pitch_deg": rng.uniform(0, 1),
        "roll_deg": rng.uniform(0, 1),
    }
    scenario = {"seed": seed, "targets": [], "receiver": receiver, "route": route, "pps": {"missing": float(not pulse)}}
    scenario["tmgs"] = {"offset_m": [0, 1.4 if reversing else -1.4, -0.73]}
    return Case(seed, heading, pulse, reversing, fix is _GOOD, rate_hz, scenario)


def trial(case: Case, duration_s: float = _DURATION_S) -> Trial:
    config, scenario = load_config(None, ["tmgs"]), build_scenario(case.scenario, ["tmgs"])
    plan, pipeline = config.instruments["tmgs"].acquisition(), Pipeline(config, "sweep")
    run, go, go_s, rows = SimulatedRun([plan], scenario, duration_s), False, math.inf, []
    for event in run.events():
        for message in pipeline.process(event):
            if message["topic"] == "health":
                go = message["verdict"] == "GO"
                go_s = min(go_s, message["uptime_s"]) if go else go_s
            elif go and message["topic"] == "mag.tensor" and message["easting"] is not None:
                rows.append([message[key] for key in ("sample", "easting", "northing", "position_uncertainty_m")])
    samples, eastings, northings, stated_m = np.array(rows, float).reshape(-1, 4).T
    crystal = run.world.oscillator("tmgs")
    times_s = [crystal.true_s(sample / plan.daq.rate_hz) for sample in samples]
    true = run.world.pose(times_s, scenario.rigs["tmgs"]).position
    return Trial(case, go_s, np.hypot(eastings - true[:, 0], northings - true[:, 1]), stated_m)


def outcomes(trials: Sequence[Trial]) -> Iterator[Outcome]:
    groups: dict[str, Callable[[Case], bool]] = {
        "with a pulse and a heading": lambda case: case.pulse and bool(case.heading),
        "with a pulse and no heading": lambda case: case.pulse and not case.heading,
        "with no pulse": lambda case: not case.pulse,
        "reversing": lambda case: case.reversing,
        "at 1 or 2 Hz": lambda case: case.rate_hz < 5,
    }
    going = [each for each in trials if each.errors_m.size]
    for name, belongs in groups.items():
        if shares := [each.within for each in going if belongs(each.case)]:
            share = np.concatenate(shares).mean()
            yield (
                f"{share:.1%} of readings under GO lie within their 95% limit, in {len(shares)} cases {name}",
                share >= 0.95,
            )
    short = {each.case.seed: round(float(each.within.mean()), 2) for each in going if each.within.mean() < 0.95}
    # A receiver's error wanders over minutes, so one case is almost one draw, and one in twenty may lie outside.
    yield f"{len(short)} of {len(going)} cases have under 95% by themselves: {short}", len(short) <= 0.05 * len(going)
    good = [each for each in trials if each.case.good and each.case.rate_hz >= 5]
    slowest = max(good, key=lambda each: each.go_s)
    yield (
        f"{len(good)} good receivers reach GO, case {slowest.case.seed} last, at {slowest.go_s:g} s",
        slowest.go_s <= 15,
    )
    most_m = max(each.stated_m.max(initial=0) for each in good if each.case.pulse and each.case.heading)
    yield f"with a pulse and a heading they state at most {100 * most_m:.1f} cm", 0 < most_m <= 0.05
    poor = [each for each in trials if not each.case.good]
    passed = [each.case.seed for each in poor if math.isfinite(each.go_s)]
    yield f"{len(passed)} of {len(poor)} poor receivers ever get GO: {passed}", not passed
