"""The real daemon through every fault that a scenario can stage."""

import pytest

from harness.cart import RATE_HZ, simulated_cart
from rtdaq.drivers.ni.failures import Outage, remedy
from tests.daemon.rehearsal import PATIENT, QUIET, Aftermath, alarm, cleared, locked, row, side_by_side


def fault(kind, at_s, duration_s=1.0, **more):
    return {"kind": kind, "at_s": at_s, "duration_s": duration_s, **more}


def rehearse(folder, faults, operate):
    with simulated_cart({**QUIET, "faults": faults}) as cart, cart.daemon(folder / "runs", PATIENT) as live:
        operate(live)
        return Aftermath.of(cart, live)


def until_locked_after(cause):
    def operate(live):
        live.wait_for("event", lambda event: event.get("cause") == cause)
        live.wait_for("health", locked)

    return operate


# The faults of one run are some 6 s apart, which is three times what arming and locking take on a busy machine.
def boards_fail(folder):
    faults = [fault("fifo_overflow", 3), fault("underflow", 9), fault("pll_unlock", 15), fault("timeout", 21, 3)]
    return rehearse(folder, faults, until_locked_after("timeout"))


def server_fails(folder):
    faults = [fault("unplug", 3, target="Dev2"), fault("server_dead", 11), fault("server_stall", 19, 3.5)]
    return rehearse(folder, faults, until_locked_after("server_stall"))


def clock_runs_on(folder):
    def operate(live):
        live.wait_for("event", cleared("port"))
        live.wait_for("health", lambda health: health["verdict"] == "GO")

    faults = [fault("short_read", 2), fault("timeout", 4, 0.5), fault("overflow", 7, 0.3), fault("slip", 11)]
    return rehearse(folder, [*faults, fault("serial_unplug", 15, 3)], operate)


def late_start_and_trips(folder):
    def operate(live):
        for code in ("over_current", "open_coil"):
            live.wait_for("event", alarm(code))
            live.listen(1.5)
            live.command("transmitter.on")
            until_locked_after("transmitter_start")(live)

    absent = [fault("unplug", 0, 3, target="Dev2"), fault("reserved", 3, 3), fault("serial_unplug", 0, 6)]
    return rehearse(folder, [*absent, fault("over_current", 12), fault("open_coil", 20)], operate)


@pytest.fixture(scope="module")
def after(tmp_path_factory):
    return side_by_side(tmp_path_factory, boards_fail, server_fails, late_start_and_trips, clock_runs_on)


RESTARTS = {
    "fifo_overflow": (boards_fail, "overflow", "-200361", 3),
    "underflow": (boards_fail, "underflow", "-200621", 9),
    "pll_unlock": (boards_fail, "pll_unlock", "-200246", 15),
    "timeout": (boards_fail, "timeout", "delivers no samples", 21),
    "unplug": (server_fails, "unplugged", "not present", 3),
    "server_dead": (server_fails, "server_dead", "cannot be reached", 11),
    "server_stall": (server_fails, "server_stall", "does not answer", 19),
}


@row(*RESTARTS)
@pytest.mark.parametrize("kind", RESTARTS)
def test_the_boards_are_armed_again_in_lock_and_the_gap_is_declared(after, kind):
    story, cause, said, at_s = RESTARTS[kind]
    run = after(story)
    gap = run.gap(cause)
    assert run.gaps_between(at_s - 0.5, at_s + 0.5) == [gap]
    assert 0 < gap.uncertainty_samples < gap.samples
    assert said in run.told("boards")
    assert remedy(Outage(cause, "")) in run.told("boards")
    run.assert_in_lock_after(gap)


@row("short_read", "timeout")
def test_short_and_late_reads_lose_nothing(after):
    assert after(clock_runs_on).gaps_between(0, 6.5) == []


@row("overflow")
def test_an_overflow_is_one_exact_gap_with_no_restart(after):
    run = after(clock_runs_on)
    gap = run.gap("overflow")
    assert (run.verdict.gaps, gap.uncertainty_samples, len(run.events("armed"))) == ([gap], 0, 1)
    assert gap.first_sample <= 7 * RATE_HZ < 7.3 * RATE_HZ <= gap.first_sample + gap.samples
    assert "overwritten" in run.told("overflow")
    run.assert_in_lock_after(gap)


@row("slip")
def test_a_slip_is_an_alarm_and_flags_readings_until_time_zero_has_followed_it(after):
    run = after(clock_runs_on)
    assert "slipped" in run.told("phase_slip")
    flagged_s = [picks["sample"] / RATE_HZ for picks in run.on("em.picks") if "phase_slip" in picks["flags"]]
    assert 10.9 < min(flagged_s) < 11.5
    first, *_, last = (health["instruments"]["alltem"]["corner_s"] for health in run.on("health") if locked(health))
    assert last["Z"] - first["Z"] == pytest.approx(20 / RATE_HZ, abs=1e-6)


@row("serial_unplug")
def test_readings_go_on_with_no_position_while_the_receiver_is_unplugged(after):
    run = after(clock_runs_on)
    assert "check the cable" in run.told("port")
    during = [picks for picks in run.on("em.picks") if 16 < picks["sample"] / RATE_HZ < 17]
    assert len(during) >= 7
    assert all(picks["easting"] is None and "no_position" in picks["flags"] for picks in during)
    assert run.gaps_between(14, 100) == []


@row("No boards at power-on", "No receiver at power-on", "reserved")
def test_it_starts_with_nothing_and_says_what_it_waits_for(after):
    run = after(late_start_and_trips)
    told = run.live.notified
    assert told[0].startswith("READY=1")
    waiting = "\n".join(told[: next(number for number, text in enumerate(told) if "WATCHDOG=1" in text)])
    for awaited in ("Waiting for samples from alltem", "no board named Dev2", "reserved", "gps does not exist"):
        assert awaited in waiting
    assert {health["verdict"] for health in run.on("health") if not health["instruments"]["alltem"]["samples"]} == {
        "NO-GO"
    }
    assert run.events("armed")[0]["sample"] == 0
    assert any(health["gps"]["quality"] == "fixed" for health in run.on("health"))


@row("over_current", "open_coil")
@pytest.mark.parametrize(("number", "code"), [(0, "over_current"), (1, "open_coil")])
def test_a_trip_lasts_until_the_operator_switches_on_and_the_inputs_are_recorded_meanwhile(after, number, code):
    run = after(late_start_and_trips)
    (tripped,) = run.events("alarm", code=code)
    assert "stays off until it is switched on" in tripped["text"]
    assert [gap.cause for gap in run.verdict.gaps] == ["transmitter_start"] * 2
    gap = run.verdict.gaps[number]
    assert gap.first_sample - tripped["sample"] > RATE_HZ
    assert not [picks for picks in run.on("em.picks") if tripped["sample"] < picks["sample"] < gap.first_sample]
    run.assert_in_lock_after(gap)
