"""What a day's run meets, without taking a day. benchmarks/soak.py takes the day."""

import pytest
from msgspec import structs

from harness import long_runs
from hil_sim.scenario import build_scenario
from rtdaq import open_recording
from rtdaq.config import load_config
from rtdaq.events import Armed, Block, Gap
from rtdaq.offline import record_events
from rtdaq.record.reader import Recording
from rtdaq.record.verify import verify
from rtdaq.simulation.offline import SimulatedRun


def test_results_and_recording_are_the_same_across_sample_2_to_the_31_and_32(tmp_path):
    config = load_config(None, [], ["gps.latency_s=0,0.5"])
    events = list(
        SimulatedRun([config.instruments["alltem"].acquisition()], build_scenario({}, ["alltem"]), 7).events()
    )

    def last_picks(first):
        shifted = [
            structs.replace(event, first_sample=event.first_sample + first)
            if isinstance(event, Armed | Block)
            else event
            for event in events
        ]
        folder = record_events(config, [Gap(events[0].host_ns, "alltem", 0, first, "earlier"), *shifted], tmp_path)
        verdict = verify(Recording(folder))
        assert (verdict.ok, verdict.samples) == (True, {"alltem": 700_000})
        picks = list(open_recording(folder, "em.picks"))[-3]
        return picks["sample"] - first, picks["picks"], picks["time_ns"], picks["northing"]

    sample, volts, time_ns, northing = last_picks(1)
    for first in (2**31 - 500_000, 2**32 - 500_000):
        expected = (sample, volts, pytest.approx(time_ns, abs=100, rel=0), pytest.approx(northing, abs=1e-4, rel=0))
        assert last_picks(first) == expected


def test_the_soak_accounts_for_every_sample_and_removes_its_segments(tmp_path):
    samples, readings, alarms, _memory = long_runs.simulated(tmp_path, 12 / 3600)
    assert [text for text, held in (samples, readings, alarms) if not held] == []
    assert not list(tmp_path.rglob("*.mcap"))


def test_the_soak_notices_a_leak_but_not_a_warm_up():
    assert long_runs.flatness([50] * 5 + [100] * 95)[1]
    assert not long_runs.flatness(list(range(1000, 1100)))[1]
