"""The driver through each fault that the simulator can stage."""

import threading
import time
from contextlib import ExitStack

import grpc
import numpy as np
import pytest
from nidaqmx.errors import RpcError

from hil_sim.faults import Fault
from rtdaq.drivers.ni import connection, inputs
from rtdaq.drivers.ni.device import NiDevice
from rtdaq.drivers.ni.failures import HOST_STALLED
from rtdaq.drivers.ni.outputs import Outputs
from rtdaq.drivers.ni.probe import probe
from rtdaq.drivers.ni.safe import make_safe, output_task
from rtdaq.drivers.ni.tasks import Tasks
from rtdaq.errors import RtdaqError
from rtdaq.events import Armed, Block, Condition, Gap, Transmitter
from rtdaq.timing.settings import PpsSettings
from tests.drivers.ni.cart import Run, boards, passive_plan, transmitting_plan
from tests.running import until


def assert_indices_tell_the_time(run):
    """The rig's `time` signal says when each block was really taken."""
    rate_hz, slack = run.of(Armed)[0].rate_hz, 0.1
    for event in run.events:
        if isinstance(event, Gap):
            slack += event.uncertainty_samples
        elif isinstance(event, Block) and event.counts.shape[1] > 100 * (rate_hz > 1000):
            volts, indices = run.volts("time", [event])
            true_index = (volts[-1] * (1 + 80e-6) + run.of(Armed)[0].channels[0].delay_s) * rate_hz
            assert volts[-1] > 9.9 or abs(true_index - indices[-1]) <= slack + 0.2


@pytest.mark.parametrize("kind", ["short_read", "timeout"])
def test_short_and_late_reads_lose_nothing(kind):
    with boards(transmitting_plan(), Fault(kind, 0.05, 0.4)) as cart, Run(cart.plan) as run:
        run.until(lambda: len(run.of(Block)) >= 13)
    assert not run.of(Gap)
    volts, _ = run.volts("time")
    assert np.diff(volts[39:]) == pytest.approx(1e-5, abs=2e-6)
    amps, indices = run.volts("current", run.of(Block)[1:13])
    assert amps == pytest.approx(cart.plan.drive.amps[(indices - 76) % 6000], abs=1e-5)


def test_an_overflow_is_one_exact_gap_and_the_clock_runs_on():
    with boards(transmitting_plan(), Fault("overflow", 0.1, 0.1, "Dev1")) as cart:
        with Run(cart.plan) as run:
            run.until_blocks(2, after=Gap)
        assert run.tiled_samples() == cart.status()["delivered"]
    assert run.of(Gap) == [Gap(run.of(Gap)[0].host_ns, "cart", 9500, 12000, "overflow", 0)]
    assert len(run.of(Armed)) == 1
    assert_indices_tell_the_time(run)
    assert not run.alarms()


def test_a_reader_that_falls_behind_the_buffer_loses_a_counted_stretch(monkeypatch):
    monkeypatch.setattr(inputs, "BUFFER_S", 0.4)

    def stall_once(event):
        if isinstance(event, Block) and event.first_sample == 40:
            time.sleep(0.6)

    with boards(passive_plan()) as cart:
        with Run(cart.plan, on_event=stall_once) as run:
            run.until_blocks(2, after=Gap)
        assert run.tiled_samples() == cart.status()["delivered"]
    assert {(gap.cause, gap.uncertainty_samples) for gap in run.of(Gap)} == {("overflow", 0)}
    assert_indices_tell_the_time(run)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (Fault("unplug", 0.1, 0.2, "Dev1"), "unplugged"),
        (Fault("unplug", 0.1, 0.2, "Dev2"), "unplugged"),
        (Fault("unplug", 0.1, 0.2, "Dev3"), "unplugged"),
        (Fault("fifo_overflow", 0.1), "overflow"),
        (Fault("pll_unlock", 0.1), "pll_unlock"),
        (Fault("underflow", 0.1), "underflow"),
        (Fault("server_dead", 0.1, 0.3), "server_dead"),
        (Fault("server_stall", 0.1, 1.5), "server_stall"),
        (Fault("timeout", 0.1, 1.0), "timeout"),
    ],
    ids=lambda value: f"{value.kind}{value.target}" if isinstance(value, Fault) else "",
)
def test_the_boards_are_armed_again_in_lock_and_the_gap_is_honest(fault, cause, monkeypatch):
    if cause == "timeout":
        monkeypatch.setattr(inputs, "SILENCE_S", 0.2)
    if cause == "server_stall":
        monkeypatch.setattr(connection, "DEADLINE_S", 0.7)
    with boards(transmitting_plan(), fault) as cart:
        with Run(cart.plan) as run:
            run.until_blocks(3, after=Gap)
        status = cart.status()
    gap, armed = run.of(Gap)[0], run.of(Armed)[1]
    assert gap.cause == cause
    assert abs(run.tiled_samples() - status["delivered"]) <= sum(gap.uncertainty_samples for gap in run.of(Gap))
    assert 0 < gap.uncertainty_samples < gap.samples
    assert_indices_tell_the_time(run)
    amps, indices = run.volts("current", [b for b in run.of(Block) if b.first_sample > armed.first_sample][:2])
    assert amps == pytest.approx(cart.plan.drive.amps[(indices - armed.first_sample - 76) % 6000], abs=1e-5)
    assert [event.on for event in run.of(Transmitter)[:3]] == [True, False, True]
    assert (status["output_v"], status["enabled"]) == (0, False)
    assert not run.alarms()


@pytest.mark.parametrize(
    ("fault", "text"),
    [
        (Fault("unplug", 0, 1000, "Dev2"), "no board named Dev2 (found: Dev1)"),
        (Fault("reserved", 0, 1000), "reserved"),
        (Fault("server_dead", 0, 1000), "cannot be reached"),
    ],
)
def test_it_says_what_it_waits_for_and_then_starts_at_sample_zero(fault, text):
    with boards(passive_plan(), fault) as cart, Run(cart.plan) as run:
        run.until(run.alarms)
        assert text in run.alarms()["boards"]
        cart.chassis.faults = ()
        run.until_blocks(2)
    assert run.of(Armed)[0].first_sample == 0
    assert [condition.active for condition in run.of(Condition)] == [True, False]


def test_a_stop_during_an_outage_declares_the_outage():
    with boards(passive_plan(), Fault("unplug", 0.1, 1000)) as cart, Run(cart.plan) as run:
        run.until(run.alarms)
    assert run.of(Gap)[-1].cause == "unplugged"
    assert run.tiled_samples() >= 100 - run.of(Gap)[-1].uncertainty_samples


@pytest.mark.parametrize("kind", ["over_current", "open_coil"])
def test_a_trip_stops_the_transmitter_until_it_is_switched_on(kind):
    with boards(transmitting_plan(), Fault(kind, 0.1, 0.2)) as cart, Run(cart.plan) as run:
        run.until(run.alarms)
        run.until_blocks(6)
        assert list(run.alarms()) == [kind]
        assert (cart.status()["output_v"], cart.status()["enabled"]) == (0, False)
        off = run.of(Transmitter)[-1]
        assert (off.on, off.reason) == (False, kind)
        assert 10_000 < off.sample <= 21_500
        assert not run.of(Gap)
        run.device.set_transmitter(True)
        run.until_blocks(3, after=Gap)
        assert not run.alarms()
        assert cart.status()["enabled"]


def test_a_slipped_output_is_no_trip():
    with boards(transmitting_plan(), Fault("slip", 0.05, samples=250)) as cart, Run(cart.plan) as run:
        run.until_blocks(6)
    amps, indices = run.volts("current", run.of(Block)[2:6])
    assert amps == pytest.approx(cart.plan.drive.amps[(indices - 76 - 250) % 6000], abs=1e-5)
    assert not run.alarms()


class Freezer:
    """Holds the driver's thread at its first block."""

    def __init__(self):
        self.frozen, self.thaw = threading.Event(), threading.Event()

    def __call__(self, event):
        if isinstance(event, Block):
            self.frozen.set()
            self.thaw.wait(30)


def test_the_watchdog_disables_a_frozen_driver_which_recovers_when_it_thaws():
    freezer = Freezer()
    with boards(transmitting_plan(watchdog_s=0.4)) as cart, Run(cart.plan, on_event=freezer) as run:
        freezer.frozen.wait(30)
        until(lambda: not cart.status()["enabled"])
        assert np.flatnonzero(np.concatenate(cart.rig.currents))[-1] <= 40_010
        freezer.thaw.set()
        run.until_blocks(2, after=Gap)
    assert run.of(Gap)[0].cause == "watchdog"
    assert run.of(Gap)[0].first_sample > 30_000  # What the boards took meanwhile is kept.
    assert [event.reason for event in run.of(Transmitter)[:3]] == ["armed", "watchdog", "armed"]


def test_make_safe_stops_what_another_process_runs_and_that_one_does_not_restart_it():
    with boards(transmitting_plan()) as cart, Run(cart.plan, on_event=(freezer := Freezer())) as run:
        freezer.frozen.wait(30)
        make_safe(cart.plan)
        assert (cart.status()["output_v"], cart.status()["enabled"]) == (0, False)
        freezer.thaw.set()
        run.until(run.alarms)
        run.until_blocks(3)
        assert list(run.alarms()) == ["outputs_taken"]
        assert (cart.status()["output_v"], cart.status()["enabled"]) == (0, False)
    assert not run.of(Gap)


def test_a_driver_that_looks_while_make_safe_is_half_way_stays_off_too():
    with boards(transmitting_plan()) as cart, Run(cart.plan, on_event=(freezer := Freezer())) as run:
        freezer.frozen.wait(30)
        with connection.Connection(cart.plan.daq.server, cart.plan.device) as other:
            output_task(other, cart.plan.drive.settings)  # An idle task has taken the running one's name.
            freezer.thaw.set()
            run.until(run.alarms)
        run.until_blocks(3)
        assert list(run.alarms()) == ["outputs_taken"]
        assert not cart.status()["enabled"]
    assert [event.on for event in run.of(Transmitter)].count(True) == 1


def test_recovering_from_a_freeze_does_not_undo_make_safe(monkeypatch):
    feed = Outputs.feed

    def frozen_while_made_safe(outputs):
        monkeypatch.setattr(Outputs, "feed", feed)
        make_safe(cart.plan)
        raise RpcError(grpc.StatusCode.DEADLINE_EXCEEDED, HOST_STALLED)

    monkeypatch.setattr(Outputs, "feed", frozen_while_made_safe)
    with boards(transmitting_plan()) as cart, Run(cart.plan) as run:
        run.until_blocks(3, after=Gap)
        assert list(run.alarms()) == ["outputs_taken"]
        assert not cart.status()["enabled"]
    assert [event.on for event in run.of(Transmitter)].count(True) == 1


def test_make_safe_does_what_it_can_and_it_and_the_run_fail_for_what_it_could_not():
    with boards(transmitting_plan()) as cart, ExitStack() as running:
        run = running.enter_context(Run(cart.plan, on_event=(freezer := Freezer())))
        freezer.frozen.wait(30)
        cart.chassis.faults = (Fault("unplug", 0, 1000, "Dev2"),)
        with pytest.raises(RtdaqError, match="not every output could be made safe"):
            make_safe(cart.plan)
        assert not cart.status()["enabled"]
        freezer.thaw.set()
        with pytest.raises(RtdaqError, match="not every output could be made safe"):
            running.close()
    assert "outputs_unsafe" in run.alarms()


def test_a_stop_after_a_first_start_whose_answer_was_lost_leaves_no_current(monkeypatch):
    stop, start = threading.Event(), Tasks.start

    def no_answer(*_, **__):
        raise RpcError(grpc.StatusCode.DEADLINE_EXCEEDED, "no answer")

    def start_unanswered(tasks, *, transmit):
        start(tasks, transmit=transmit)
        stop.set()
        no_answer()

    monkeypatch.setattr(Tasks, "start", start_unanswered)
    monkeypatch.setattr(Outputs, "shut_down", no_answer)
    with boards(transmitting_plan()) as cart:
        NiDevice(cart.plan, PpsSettings(), lambda event: None).run(stop)
        assert (cart.status()["output_v"], cart.status()["enabled"]) == (0, False)


def test_a_probe_neither_transmits_nor_disturbs_a_run():
    with boards(transmitting_plan()) as cart:
        lines = probe(cart.plan, PpsSettings())
        assert (cart.tasks(), cart.status()["samples"], cart.status()["enabled"]) == ([], 0, False)
        with Run(cart.plan) as run:
            run.until_blocks(1)
            assert probe(cart.plan, PpsSettings()) == lines
            run.until_blocks(2)
    assert "Dev2: PXI-4461, delta-sigma, master" in lines
    assert "output delay 370.0 µs" in lines
    assert not run.of(Gap | Condition)
