import os
import shutil
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from rtdaq.errors import InputError, RtdaqError
from rtdaq.events import Block
from rtdaq.record import backlog
from rtdaq.record import recorder as recorder_module
from rtdaq.record.reader import Recording
from rtdaq.record.recorder import Recorder
from rtdaq.record.settings import RecordSettings
from rtdaq.record.verify import verify
from tests.record.runs import HEADER, account, armed, block, picks
from tests.running import until


@pytest.fixture
def start(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder_module, "FLUSH_S", 0.02)
    started = []

    def start(**settings):
        def report(condition):
            assert threading.current_thread() is not threading.main_thread()
            told.append((condition.code, condition.level, condition.active, condition.text))

        told = []
        started.append(Recorder(RecordSettings(directory=str(tmp_path), **settings), HEADER, report))
        return started[-1], told

    yield start
    for recorder in started:
        recorder.close()


@pytest.fixture
def stall(monkeypatch):
    """Writes hang from `begin` until `end`."""
    flowing, hung, write = threading.Event(), threading.Event(), os.write
    flowing.set()

    def hanging_write(descriptor, data):
        if not flowing.is_set():
            hung.set()
        flowing.wait(60)
        return write(descriptor, data)

    def begin(recorder):
        flowing.clear()
        recorder.event(armed())
        assert hung.wait(60)

    monkeypatch.setattr(os, "write", hanging_write)
    yield SimpleNamespace(begin=begin, end=flowing.set)
    flowing.set()


def test_data_reaches_the_file_with_nothing_more_to_push_it(start, tmp_path):
    recorder, _ = start()
    recorder.event(armed())
    recorder.event(block(0, 10))
    recorder.message(picks(0))
    until(lambda: list(Recording(tmp_path, lambda _: None).messages()) == [picks(0)])
    assert account(tmp_path)[0] == 10
    assert recorder.status()["folder"] == str(tmp_path / "run-0001")


def test_five_seconds_of_stall_at_four_megabytes_a_second_cost_nothing(start, stall, tmp_path):
    recorder, _ = start()
    stall.begin(recorder)
    for first in range(0, 2_750_000, 50_000):
        recorder.event(Block(first, "cube", first, np.zeros((2, 50_000), np.int32)))
    assert recorder.status()["queued_bytes"] > 5 * 4e6
    stall.end()
    recorder.close()
    verdict = verify(Recording(tmp_path))
    assert (verdict.ok, verdict.samples, verdict.gaps) == (True, {"cube": 2_750_000}, [])


@pytest.mark.parametrize("goes_on", [True, False])
def test_a_longer_stall_raises_an_alarm_while_it_lasts_and_leaves_one_gap(start, stall, tmp_path, monkeypatch, goes_on):
    monkeypatch.setattr(backlog, "LIMIT_BYTES", 30_000)
    recorder, told = start(warning_s=0)
    stall.begin(recorder)
    for first in range(0, 10_000, 1000):
        recorder.event(block(first, 1000))
    until(lambda: ("disk_slow", "alarm", True) in [each[:3] for each in told])
    assert recorder.status()["queued_bytes"] <= 30_000
    stall.end()
    if goes_on:
        until(lambda: recorder.status()["state"] == "recording")
        recorder.event(block(10_000, 1000))
    recorder.close()
    assert account(tmp_path) == (3000 + 1000 * goes_on, [(3000, 7000, "disk too slow")], [])
    assert recorder.status()["lost_samples"] == 7000
    assert (told[-1][0], told[-1][2]) == ("disk_slow", False)


def test_a_disk_that_hangs_does_not_hang_the_exit_and_is_an_error(start, stall, monkeypatch):
    monkeypatch.setattr(recorder_module, "CLOSE_S", 0.05)
    monkeypatch.setattr(recorder_module, "STALL_S", 0.01)
    recorder, _ = start()
    stall.begin(recorder)
    with pytest.raises(RtdaqError, match="end of the run is not recorded"):
        recorder.close()
    assert recorder.status()["state"] == "stalled"
    stall.end()
    until(lambda: recorder.status()["state"] == "off")


def test_a_filling_disk_warns_with_the_time_left_and_a_full_one_raises_an_alarm(start, monkeypatch):
    disk = SimpleNamespace(free=101e6)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: disk)
    recorder, told = start(reserve_mb=100)

    def said(*expected):
        recorder.event(block(0, 100))
        return [each[3] for each in told if each[:3] == expected]

    until(lambda: said("disk_filling", "warning", True))
    assert "will be full in about" in said("disk_filling", "warning", True)[0]
    disk.free = 0
    until(lambda: said("disk_full", "alarm", True))
    assert recorder.status()["state"] == "full"
    disk.free = 1e12
    until(lambda: said("disk_full", "alarm", False))


def test_a_stop_takes_effect_at_its_place_among_the_samples(start, tmp_path):
    recorder, _ = start()
    recorder.event(armed())
    for number, enabled in enumerate([True, False, True, False]):
        recorder.set_enabled(enabled)
        recorder.event(block(10 * number, 10))
        recorder.message(picks(number))
    assert recorder.status()["state"] == "off"
    recorder.close()
    assert account(tmp_path) == (20, [(10, 10, "recording stopped"), (30, 10, "recording stopped")], [])
    assert list(Recording(tmp_path).messages()) == [picks(0), picks(2)]


def test_two_threads_lose_nothing(start, tmp_path):
    recorder, _ = start()

    def feed(device):
        recorder.event(armed(device=device))
        for first in range(0, 5000, 10):
            recorder.event(block(first, 10, device))

    threads = [threading.Thread(target=feed, args=(device,)) for device in ("cube", "array")]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    recorder.close()
    assert account(tmp_path) == account(tmp_path, "array") == (5000, [], [])


def test_a_message_that_cannot_be_stored_is_a_warning(start):
    recorder, told = start()
    recorder.message({"topic": "odd", "value": object()})
    until(lambda: any("odd was not recorded" in each[3] for each in told))


def test_a_second_recorder_on_the_directory_is_refused_until_the_first_ends(start, tmp_path):
    first, _ = start()
    with pytest.raises(InputError, match="another rtdaq is recording"):
        start()
    first.close()
    assert start()[0].status()["folder"] == str(tmp_path / "run-0002")
