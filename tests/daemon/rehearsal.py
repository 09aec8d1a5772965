"""Running daemons side by side through faults, and judging what each left behind."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pytest

from harness.cart import RATE_HZ, Live
from rtdaq.instruments.alltem.profile import PROFILE
from rtdaq.record.reader import Recording
from rtdaq.record.verify import Verdict, verify

# A busy machine must not expire the hardware watchdog in a test of something else.
PATIENT = "--set=alltem.transmitter.watchdog_s=10"
# Empty ground and a cart at rest leave the faults as the only news.
QUIET = {"targets": [], "route": {"speed_m_per_s": 0}}
BURST_SAMPLES = PROFILE.schedule().burst_samples


def row(*names):
    """Marks a test as the proof of these rows of the table in docs/operating.md."""

    def mark(test):
        test.proves_rows = names
        return test

    return mark


def side_by_side(tmp_path_factory, *stories):
    """Each story's result, by its function. One that failed raises when it is asked for.

    Two run at a time, since a daemon and its simulator take over a third of a core.
    """
    with ThreadPoolExecutor(2) as pool:
        futures = {story: pool.submit(story, tmp_path_factory.mktemp(story.__name__)) for story in stories}
    return lambda story: futures[story].result()


def alarm(code):
    return lambda event: event["kind"] == "alarm" and event["code"] == code


def cleared(code):
    return lambda event: event["kind"] == "cleared" and event["code"] == code


def locked(health):
    return health["instruments"]["alltem"]["lock"] == "locked" and health["instruments"]["alltem"]["transmitter"]


@dataclass
class Aftermath:
    """Making one checks what must hold after any fault."""

    live: Live
    verdict: Verdict
    truth: dict

    @classmethod
    def of(cls, cart, live, damage=()):
        assert live.stop() == 0, live.output()
        assert "Traceback" not in live.output()
        self = cls(live, verify(Recording(live.folder)), cart.truth())
        assert [each.kind for each in self.verdict.damaged] == list(damage)
        declared = sum(gap.samples for gap in self.verdict.gaps)
        doubt = sum(gap.uncertainty_samples for gap in self.verdict.gaps)
        assert abs(self.verdict.samples["alltem"] + declared - self.truth["delivered"]) <= doubt
        assert (self.truth["coil_current_a"], self.truth["output_v"], self.truth["enabled"]) == (0, 0, False)
        for gap, picks in itertools.product(self.events("gap"), self.on("em.picks")):
            # A burst's `sample` has the converters' delay of 39 samples taken out.
            first, end = (picks["sample"] + 39 + side * (BURST_SAMPLES // 2 - 2) for side in (-1, 1))
            assert end <= gap["sample"] or first >= gap["sample"] + gap["samples"]
        return self

    def on(self, topic):
        return [message for message in self.live.seen if message["topic"] == topic]

    def events(self, kind, **fields):
        return [event for event in self.on("event") if event.items() >= {"kind": kind, **fields}.items()]

    def told(self, code):
        """What the operator read of an alarm or warning."""
        return " | ".join(event["text"] for event in self.events("alarm", code=code))

    def gaps_between(self, start_s, end_s):
        return [g for g in self.verdict.gaps if start_s * RATE_HZ - g.samples < g.first_sample < end_s * RATE_HZ]

    def gap(self, cause):
        """The first of that cause, which must have been published as it was recorded."""
        gap = next((gap for gap in self.verdict.gaps if gap.cause == cause), None)
        assert gap, self.live.output()
        fields = {"sample": gap.first_sample, "samples": gap.samples, "uncertainty_samples": gap.uncertainty_samples}
        assert self.events("gap", cause=cause, level="alarm", **fields)
        return gap

    def assert_in_lock_after(self, gap):
        """Before anything else goes wrong, every coil has its full current, and its corner where it always was."""
        states = [health["instruments"]["alltem"] for health in self.on("health") if locked(health)]
        number = [event["sample"] for event in self.events("gap")].index(gap.first_sample) + 1
        after = next((state for state in states if state["gaps"] == number), None)
        assert after, self.live.output()
        assert after["corner_s"] == pytest.approx(states[0]["corner_s"], abs=1e-6)
        assert after["current_a"] == pytest.approx(dict.fromkeys("XYZ", 8), abs=0.1)
