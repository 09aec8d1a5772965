"""The real daemon through faults of its own computer: the disk, a stage, its subscribers, and the process itself."""

import contextlib
import os
import signal
import sys
import time
from pathlib import Path

import pytest

from harness.cart import COIL_LIMIT_S, LOSS_LIMIT_S, RATE_HZ, simulated_cart
from harness.faulty_disk import FaultyDisk
from harness.loads import busy_core, stalled_disk, stalled_subscriber, twenty_subscribers
from rtdaq.errors import InputError
from rtdaq.publish.control import request
from rtdaq.publish.keys import make_keys
from rtdaq.record.reader import Recording
from rtdaq.record.verify import verify
from tests import running
from tests.daemon.rehearsal import PATIENT, QUIET, Aftermath, alarm, locked, row, side_by_side

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses LD_PRELOAD and abstract sockets")


def recording(state):
    return lambda health: health["recording"]["state"] == state


def disk_fails(folder):
    disk = FaultyDisk(folder)
    with simulated_cart(QUIET) as cart, cart.daemon(folder / "runs", PATIENT, env=disk.environment) as live:
        live.wait_for("health", locked)
        with disk.having("free", 200_000_000):
            live.wait_for("event", alarm("disk_filling"))
            live.wait_for("health", lambda health: (health["recording"]["time_left_s"] or 999) < 120)
        for state, trouble in (("full", disk.having("free", 60_000_000)), ("failed", disk.having("error"))):
            with trouble:
                live.wait_for("health", recording(state))
                live.listen(0.5)
            live.wait_for("health", recording("recording"))
        with disk.having("stall"):
            before = live.wait_for("health", lambda health: health["recording"]["queued_bytes"] > 45e6)["recording"]
            live.listen(2)
        # The loss is counted once the writer has worked its way to the hole.
        live.wait_for("health", lambda health: health["recording"]["lost_samples"] > before["lost_samples"])
        live.wait_for("health", recording("recording"))
        return Aftermath.of(cart, live, damage=["unfinished"])  # The segment whose write failed.


def stage_fails(folder):
    @contextlib.contextmanager
    def staged(order):
        (folder / order).touch()
        yield
        (folder / order).unlink()

    disk = FaultyDisk(folder)
    paths = os.pathsep.join(filter(None, [str(Path(__file__).with_name("breaking")), os.environ.get("PYTHONPATH")]))
    environment = {"PYTHONPATH": paths, "BREAKING": str(folder), **disk.environment}
    with simulated_cart(QUIET) as cart, cart.daemon(folder / "runs", PATIENT, env=environment) as live:
        live.wait_for("health", locked)
        with staged("raise"):
            live.wait_for("event", alarm("processing_failed"))
            live.listen(0.5)
        with staged("odd"):
            live.wait_for("event", alarm("unpublishable"))
        with staged("hang"):
            running.until(lambda: live.receive() is None and "WATCHDOG=1" not in live.notified[-1])
        running.until(lambda: live.receive() and "WATCHDOG=1" in live.notified[-1])
        loads = {case: case(live, disk, 3) for case in (stalled_disk, twenty_subscribers, busy_core)}
        live.wait_for("health", locked)
        with staged("hang"):
            running.until(lambda: live.receive(0.5) is None)
            live.process.terminate()
            running.until(lambda: not cart.truth()["enabled"])
        live.process.wait(60)
        return Aftermath.of(cart, live), loads


def others_intrude(folder):
    keys = make_keys(folder / "keys", "tablet")
    with (
        simulated_cart(QUIET) as cart,
        cart.daemon(folder / "runs", PATIENT, f"--set=control.keys={keys.parent}") as live,
    ):
        live.wait_for("health", locked)
        with pytest.raises(InputError) as malformed:
            request(live.control, "note", {"text": {"dtype": "(1,", "shape": [1], "data": b""}}, keys, timeout_s=30)
        request(live.control, "note", {"text": "still here"}, keys, timeout_s=30)
        sockets = ["--pub", cart.endpoint("stream2"), "--control", cart.endpoint("control2")]
        by_name = f"--set=alltem.daq.server={cart.simulator.server.replace('127.0.0.1', 'localhost')}"
        same_boards = running.rtdaq("run", *cart.wiring, by_name, *sockets, "--record", folder / "other", status=1)
        other_boards = ["--profile=tmgs", f"--set=tmgs.daq.server={cart.simulator.server}", "--set=gps.port="]
        same_folder = running.rtdaq("run", *other_boards, *sockets, "--record", live.folder, status=2)
        after_refusal = running.rtdaq("safe", "--unless-running", *cart.wiring, status=1)
        undisturbed = cart.truth()["enabled"]
        stalled = stalled_subscriber(live, None, 3)
        running.rtdaq("safe", *cart.wiring)
        live.wait_for("event", alarm("outputs_taken"))
        live.listen(1)
        made_safe = cart.truth()
        refusals = {"boards": same_boards.stderr, "folder": same_folder.stderr, "safe": after_refusal.stderr}
        refusals["request"] = str(malformed.value)
        return Aftermath.of(cart, live), refusals, undisturbed, stalled, made_safe


def a_second_later(cart, live, how):
    """The simulator's truth before the signal and 1 s after it. A busy machine can only make that later."""
    running.until(lambda: live.wait_for("em.picks") and cart.truth()["enabled"])
    before = cart.truth()
    live.process.send_signal(how)
    time.sleep(COIL_LIMIT_S)
    return before, cart.truth()


def process_freezes(folder):
    with simulated_cart(QUIET) as cart, cart.daemon(folder / "runs") as live:
        live.wait_for("health", locked)
        frozen = []
        for longer_s in (0.2, 2.5):
            frozen.append(a_second_later(cart, live, signal.SIGSTOP)[1])
            time.sleep(longer_s)
            live.process.send_signal(signal.SIGCONT)
            live.wait_for("event", lambda event: event["kind"] == "armed")
            live.wait_for("health", locked)
        return Aftermath.of(cart, live), frozen


def process_dies(folder):
    with simulated_cart(QUIET) as cart:
        with cart.daemon(folder / "runs") as killed:
            killed.wait_for("health", locked)
            killed.listen(1)
            before, dead = a_second_later(cart, killed, signal.SIGKILL)
        running.rtdaq("safe", "--unless-running", *cart.wiring)
        made_safe = cart.truth()
        with cart.daemon(folder / "runs", PATIENT) as successor:
            successor.wait_for("health", locked)
            assert successor.stop() == 0
    return killed, before, dead, made_safe


@pytest.fixture(scope="module")
def after(tmp_path_factory):
    return side_by_side(tmp_path_factory, disk_fails, stage_fails, others_intrude, process_freezes, process_dies)


@row("Disk filling")
def test_a_filling_disk_is_a_warning_with_the_time_left(after):
    run = after(disk_fails)
    assert "will be full in about" in run.told("disk_filling")
    assert len(run.events("alarm", code="disk_filling", level="warning")) == 1
    # 136 MB above the reserve, at 1.9 MB/s.
    assert any(40 < (health["recording"]["time_left_s"] or 0) < 120 for health in run.on("health"))


@row("Disk full", "Disk fails", "Disk stalls for over 12 s")
@pytest.mark.parametrize(
    ("code", "cause"), [("disk_full", "disk full"), ("disk_error", "disk error"), ("disk_slow", "disk too slow")]
)
def test_what_the_disk_could_not_take_is_an_exact_gap_and_was_still_published(after, code, cause):
    run = after(disk_fails)
    assert run.events("alarm", code=code, level="alarm")
    assert run.events("cleared", code=code)
    (gap,) = [gap for gap in run.verdict.gaps if gap.cause == cause]
    assert gap.uncertainty_samples == 0
    assert [picks for picks in run.on("em.picks") if 0 < picks["sample"] - gap.first_sample < gap.samples]
    assert (run.events("gap"), run.live.subscription.missed) == ([], 0)
    assert run.on("health")[-1]["recording"]["lost_samples"] == sum(gap.samples for gap in run.verdict.gaps)


@row("A stage fails")
def test_a_stage_that_raises_or_gives_nonsense_is_reported_and_every_sample_is_recorded(after):
    run, _ = after(stage_fails)
    assert "ZeroDivisionError('staged')" in run.told("processing_failed")
    assert "clock could not be published" in run.told("unpublishable")
    assert run.verdict.gaps == []
    assert run.events("cleared", code="unpublishable")


@row("A stage hangs")
def test_a_stage_that_hangs_starves_systemds_watchdog_and_keeps_no_transmitter_on_and_every_sample_is_recorded(after):
    run, _ = after(stage_fails)
    fed = "".join("+" if "WATCHDOG=1" in text else "-" for text in run.live.notified)
    assert "-" in fed.strip("-")
    assert run.verdict.gaps == []


@row("Disk stalls for 5 s", "Twenty subscribers", "A busy core")
@pytest.mark.parametrize("case", [stalled_disk, twenty_subscribers, busy_core])
def test_load_costs_no_sample(after, case):
    run, loads = after(stage_fails)
    text, held = loads[case]
    assert held, text
    assert "waiting in memory" in run.told("disk_slow")
    assert run.verdict.gaps == []
    assert {message["topic"] for message in run.live.seen if "missed" in message} <= {"clock"}  # The odd results.


@row("A subscriber stalls")
def test_a_stalled_subscriber_costs_no_sample_and_no_other_subscribers_message(after):
    run, _, _, (text, held), _ = after(others_intrude)
    assert held, text
    assert (run.verdict.gaps, run.live.subscription.missed) == ([], 0)


@row("A malformed request")
def test_a_malformed_request_is_refused_and_the_next_is_obeyed(after):
    run, refusals, *_ = after(others_intrude)
    assert "not an rtdaq message" in refusals["request"]
    assert [event["arguments"] for event in run.events("command")] == [{"text": "still here"}]


@row("A second daemon")
def test_a_second_daemon_on_the_same_boards_or_folder_is_refused_and_disturbs_nothing(after):
    run, refusals, undisturbed, _, _ = after(others_intrude)
    assert "in use by another rtdaq" in refusals["boards"]
    assert "another rtdaq is recording in" in refusals["folder"]
    assert "NOT made safe" in refusals["safe"]
    assert undisturbed
    assert [path.name for path in run.live.folder.iterdir()] == ["run-0001"]
    assert (run.verdict.gaps, len(run.events("armed"))) == ([], 1)


@row("rtdaq safe during a run")
def test_safe_overrules_a_running_daemon_which_records_on(after):
    run, _, _, _, truth = after(others_intrude)
    assert (truth["coil_current_a"], truth["output_v"], truth["enabled"], truth["running"]) == (0, 0, False, True)
    assert "stays off until it is switched on" in run.told("outputs_taken")


@row("The daemon freezes")
def test_a_frozen_daemons_coil_is_dead_within_a_second_and_it_recovers_when_it_thaws(after):
    run, frozen = after(process_freezes)
    assert [(truth["coil_current_a"], truth["enabled"]) for truth in frozen] == [(0, False)] * 2
    assert {gap.cause for gap in run.verdict.gaps} <= {"watchdog", "host_stall"}
    run.assert_in_lock_after(run.verdict.gaps[-1])


@row("The daemon is killed")
def test_a_killed_daemons_coil_is_dead_within_a_second_and_its_successor_starts_a_new_run(after):
    killed, before, dead, made_safe = after(process_dies)
    assert (dead["coil_current_a"], dead["enabled"], made_safe["output_v"]) == (0, False, 0)
    first, second = (verify(Recording(folder)) for folder in sorted(killed.folder.iterdir()))
    assert [damage.kind for damage in first.damaged] == ["unfinished"]
    accounted = first.samples["alltem"] + sum(gap.samples + gap.uncertainty_samples for gap in first.gaps)
    assert before["delivered"] - accounted <= LOSS_LIMIT_S * RATE_HZ
    assert second.ok


@row("The power is cut")
def test_a_recording_whose_unsynced_end_turned_to_zeros_is_recovered_up_to_there(after, tmp_path):
    killed, *_ = after(process_dies)
    whole = killed.folder / "run-0001" / "segment-000000.mcap"
    unsynced_bytes = 2_000_000  # About a second.
    (tmp_path / whole.name).write_bytes(whole.read_bytes()[:-unsynced_bytes] + bytes(unsynced_bytes))
    running.rtdaq("recover", tmp_path)
    mended = verify(Recording(tmp_path))
    assert mended.ok
    assert 0 < verify(Recording(whole)).samples["alltem"] - mended.samples["alltem"] < 1.5 * RATE_HZ
