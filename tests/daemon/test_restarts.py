"""What a run leaves for the next: with a real daemon and its simulated coil, and then case by case."""

import errno
import json
import os
import signal
import threading
import time

import pytest

from harness.cart import simulated_cart
from rtdaq.daemon import restarts, state_file
from rtdaq.daemon.restarts import Restarts
from rtdaq.drivers.ni.trips import SWITCHED_OFF, WAITING, Trip
from rtdaq.events import Transmitter
from rtdaq.record.reader import Recording
from tests.daemon.rehearsal import PATIENT, QUIET
from tests.running import until

TRIP = Trip("open_coil", "coil 2 carries 0% of its current")


def alarms_of_a_dead_coil(cart, live):
    """Once the boards run and the restart has been announced."""
    health = live.wait_for(
        "health",
        lambda health: (
            health["instruments"]["alltem"]["samples"] and "restart" in {each["code"] for each in health["alarms"]}
        ),
    )
    truth = cart.truth()
    assert (truth["running"], truth["enabled"], truth["coil_current_a"], truth["output_v"]) == (True, False, 0, 0)
    assert health["verdict"] == "NO-GO"
    return {each["code"]: each["text"] for each in health["alarms"]}


def test_the_coil_stays_dead_through_a_kill_after_off_and_after_a_trip_until_it_is_switched_on(tmp_path):
    folder = tmp_path / "runs"
    with simulated_cart(QUIET) as cart:
        with cart.daemon(folder, PATIENT) as live:
            until(lambda: live.receive() and cart.truth()["coil_current_a"], 60)
            live.command("transmitter.off")
            live.stop(signal.SIGKILL)
        # This one reads the monitor as twice the current, so it trips as soon as it transmits.
        with cart.daemon(folder, PATIENT, "--set=alltem.transmitter.monitor_v_per_a=0.5") as live:
            assert "The transmitter is kept off" in alarms_of_a_dead_coil(cart, live)["restart"]
            live.command("transmitter.on")
            live.wait_for("event", lambda event: event.get("reason") == "over_current")
            live.stop(signal.SIGKILL)
        with cart.daemon(folder, PATIENT, "--set=alltem.height_m=55") as live:
            told = alarms_of_a_dead_coil(cart, live)
            assert "the coil current reached" in told["over_current"]
            assert "look for a short circuit" in told["over_current"]
            assert "alltem.height_m is 55" in told["config"]  # An impossible size warns, and stops no run.
            live.command("transmitter.on")
            until(lambda: cart.truth()["coil_current_a"])
            assert live.stop() == 0
    assert sorted(path.name for path in folder.iterdir()) == ["run-0001", "run-0002", "run-0003"]
    for run, reason in (("run-0002", "operator"), ("run-0003", "over_current")):
        events = Recording(folder / run, lambda _: None).events()
        first = next(event for event in events if isinstance(event, Transmitter))
        assert (first.sample, first.on, first.reason) == (0, False, reason)


class Computer:
    """Its runs of a cube and a fluxgate array. Each start ends the one before as a kill would."""

    def __init__(self, path):
        self.folder, self.memory, self.boot = path / "runs", path / "memory", "first"
        self.folder.mkdir()
        self.run, self.conditions = None, []

    def start(self):
        if self.run:
            self.run.close()
        self.conditions.clear()
        self.run = self.another()
        self.run.tick(time.monotonic())
        return self.run

    def another(self):
        return Restarts(self.folder, {"alltem": True, "tmgs": False}, self.conditions.append, self.boot, self.memory)

    def survey(self, *, driving=False, off=None):
        run = self.start()
        run.see_samples()
        run.see_health({"gps": {"speed_m_s": 1.0}, "line": {"line": 1}})
        run.see_health({"gps": {"speed_m_s": 1.0 if driving else 0.01}, "line": None})
        run.keep_off("alltem", off)
        return run

    def told(self):
        return {code: last.text for code, last in {each.code: each for each in self.conditions}.items() if last.active}


@pytest.fixture
def computer(tmp_path):
    computer = Computer(tmp_path)
    yield computer
    computer.run.close()


def fail_on_disk(monkeypatch, computer, fault):
    replace = state_file._replace
    monkeypatch.setattr(
        state_file,
        "_replace",
        lambda path, state, sync: fault() if path.parent == computer.folder else replace(path, state, sync=sync),
    )


@pytest.mark.parametrize("off", [None, SWITCHED_OFF, TRIP])
def test_any_number_of_kills_keep_the_state_in_the_recording_folder(computer, off):
    computer.survey(off=off)
    for _ in range(2):
        assert computer.start().off("alltem") == off
        assert ("kept off" in computer.told()["restart"]) == bool(off)
    assert json.loads((computer.folder / ".state-alltem.json").read_text())["version"] == 1
    assert list(computer.memory.iterdir()) == []


def test_format_1_is_read(computer):
    (computer.folder / ".state-alltem.json").write_text(
        '{"version":1,"boot":"first","off":{"code":"open_coil","text":"coil 2 carries 0% of its current"},'
        '"acquiring":true,"on_line":false,"stopped_s":null}'
    )
    assert computer.start().off("alltem") == TRIP


def test_a_run_that_never_acquired_leaves_no_alarm(computer):
    computer.start()
    computer.start()
    assert computer.told() == {}


@pytest.mark.parametrize("as_service", [False, True])
def test_an_orderly_stop_forgets_unless_systemd_will_start_the_next_run(computer, as_service):
    computer.survey(off=TRIP).stop(stays_off=as_service, finished=False)
    assert computer.start().off("alltem") == (TRIP if as_service else None)
    assert computer.told() == {}


@pytest.mark.parametrize(
    ("finished", "restart_s", "alarmed"), [(False, 1e6, True), (True, 1e6, False), (False, 0, False)]
)
def test_an_orderly_restart_in_mid_line_is_an_alarm(computer, monkeypatch, finished, restart_s, alarmed):
    monkeypatch.setattr(restarts, "RESTART_S", restart_s)
    computer.survey(driving=True).stop(stays_off=False, finished=finished)
    computer.start()
    assert ("restart" in computer.told()) == alarmed
    assert list(computer.folder.iterdir()) == []


@pytest.mark.parametrize(("driving", "off"), [(False, SWITCHED_OFF), (False, None), (True, None)])
def test_a_new_boot_starts_afresh_and_tells_of_a_power_cut_in_mid_line(computer, driving, off):
    computer.survey(driving=driving, off=off)
    computer.boot = "second"
    assert computer.start().off("alltem") is None
    assert ("power supply" in computer.told().get("restart", "")) == driving


@pytest.mark.parametrize("content", [b"", b'{"version":1,"boot":"fi', bytes(200), b"[]", b'{"version":2,"boot":"x"}'])
def test_a_state_that_cannot_be_read_keeps_the_transmitter_off_until_it_is_switched_on(computer, content):
    (computer.folder / ".state-alltem.json").write_bytes(content)
    run = computer.start()
    assert run.off("alltem") == WAITING
    assert ".state-alltem.json is damaged" in computer.told()["restart"]
    run.keep_off("alltem", None)
    assert computer.start().off("alltem") is None


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EROFS])
def test_a_disk_that_takes_no_more_loses_no_trip(computer, monkeypatch, number):
    def refuse():
        raise OSError(number, os.strerror(number))

    computer.survey()
    run = computer.start()  # The disk now says that the transmitter is on.
    fail_on_disk(monkeypatch, computer, refuse)
    run.keep_off("alltem", TRIP)
    assert computer.start().off("alltem") == TRIP
    assert "state_not_kept" not in computer.told()


def test_a_disk_that_hangs_neither_delays_nor_loses_a_trip(computer, monkeypatch):
    never = threading.Event()
    fail_on_disk(monkeypatch, computer, never.wait)
    monkeypatch.setattr(state_file, "_CLOSE_S", 0)
    computer.survey(off=TRIP)
    assert computer.start().off("alltem") == TRIP
    never.set()


def test_with_recording_off_no_folder_is_made_and_the_state_is_still_kept(computer):
    computer.folder.rmdir()
    computer.survey(off=SWITCHED_OFF)
    assert computer.start().off("alltem") == SWITCHED_OFF
    assert not computer.folder.exists()


def test_the_operator_is_warned_if_the_state_can_be_kept_nowhere(computer):
    computer.folder.rmdir()
    computer.memory.touch()
    run = computer.survey(off=TRIP)
    until(lambda: run.tick(0) or "Choose another record.directory" in computer.told().get("state_not_kept", ""))


def test_a_second_daemon_neither_takes_nor_spoils_the_firsts_state(computer):
    computer.survey(off=TRIP)
    second = computer.another()
    second.see_samples()
    second.tick(0)
    second.stop(stays_off=False, finished=True)
    second.close()
    assert (second.off("alltem"), list(computer.told())) == (None, ["state_not_kept"])
    assert computer.start().off("alltem") == TRIP


@pytest.mark.parametrize("acknowledged", [False, True])
def test_the_alarm_lasts_until_it_is_acknowledged_or_samples_have_flowed_for_a_while(computer, acknowledged):
    computer.survey()
    run = computer.start()
    run.tick(time.monotonic() + 1000)
    assert "restart" in computer.told()
    run.see_samples()
    run.acknowledge() if acknowledged else run.tick(time.monotonic() + restarts.ALARM_S + 1)
    assert computer.told() == {}
