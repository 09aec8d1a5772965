import os
import time
from itertools import pairwise

import pytest

from harness.terminal import Terminal
from rtdaq.drivers.serial_port import probe_port
from rtdaq.events import Condition
from tests.drivers.terminals import Listener


def test_every_byte_value_arrives_unchanged_and_stamped(tmp_path):
    data, before_ns = bytes(range(256)) * 100, time.monotonic_ns()
    with Terminal(tmp_path / "port") as terminal, Listener(terminal.path) as listener:
        listener.wait_until_open()
        terminal.write(data)
        listener.wait(lambda: listener.data == data)
    stamps = [before_ns, *(event.host_ns for event in listener.events), time.monotonic_ns()]
    assert stamps == sorted(stamps)


def test_it_says_what_it_waits_for_and_reconnects_by_itself(tmp_path):
    path = tmp_path / "port"
    with Listener(path) as listener:
        for round_ in (1, 2):
            listener.wait(lambda: listener.troubles and listener.troubles[-1].active)
            with Terminal(path) as terminal:
                listener.wait(lambda: not listener.troubles[-1].active)
                terminal.write(b"line\n")
                listener.wait(lambda count=round_: listener.data == b"line\n" * count)
    texts = [event.text for event in listener.events if isinstance(event, Condition)]
    assert "does not exist" in texts[0]
    assert "is open" in texts[1]
    assert "disconnected" in texts[2]


def test_a_trickle_of_bytes_is_gathered(tmp_path):
    with Terminal(tmp_path / "port") as terminal, Listener(terminal.path) as listener:
        listener.wait_until_open()
        for _ in range(300):
            terminal.write(b"x")
            time.sleep(1e-4)
        listener.wait(lambda: len(listener.data) == 300)
    stamps = [event.host_ns for event in listener.events if not isinstance(event, Condition)]
    assert all(later - earlier > 4e6 for earlier, later in pairwise(stamps))


def test_a_port_in_use_is_not_opened_twice(tmp_path):
    with Terminal(tmp_path / "port") as terminal:
        assert probe_port(str(terminal.path), 9600) == []
        with Listener(terminal.path) as listener:
            listener.wait_until_open()
            assert "in use" in probe_port(str(terminal.path), 9600)[0]


@pytest.mark.parametrize(
    ("name", "cause"), [("absent", "does not exist"), ("file", "not a serial port"), (".", "directory")]
)
def test_a_probe_names_the_cause(tmp_path, name, cause):
    (tmp_path / "file").touch()
    assert cause in probe_port(os.fspath(tmp_path / name), 9600)[0]
