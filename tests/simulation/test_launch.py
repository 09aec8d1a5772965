"""The simulator as a process."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import serial

from hil_sim.status import read_status
from hil_sim.terminal import PseudoTerminal
from rtdaq.drivers.ni.safe import make_safe
from rtdaq.errors import InputError
from rtdaq.events import Gap
from rtdaq.instruments.profile import default_profile
from rtdaq.simulation.launch import launch
from tests.drivers.ni.cart import Run, at_server
from tests.running import until

PLAN = default_profile("alltem").acquisition()
PRELUDE = """
import sys, threading, time
from rtdaq.instruments.profile import default_profile
plan = default_profile("alltem").acquisition()
"""


def python(script, *arguments):
    command = [sys.executable, "-c", PRELUDE + script, *arguments]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parents[2])


def ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_killed_driver_leaves_no_current_and_its_successor_takes_the_boards_back():
    script = """
from tests.drivers.ni.cart import Run, at_server
with Run(at_server(plan, sys.argv[1])) as run:
    run.until_blocks(2)
    print(flush=True)
    time.sleep(60)
"""
    with launch([PLAN], None) as simulator:
        plan = at_server(PLAN, simulator.server)

        def cube():
            return simulator.status()["instruments"]["alltem"]

        with python(script, simulator.server) as driver:
            driver.stdout.readline()
            driver.kill()
        until(lambda: abs(cube()["coil_current_a"]) < 1e-6 and not cube()["enabled"])
        assert "rtdaq-alltem-output" in simulator.status()["tasks"]
        make_safe(plan)
        assert cube()["output_v"] == 0
        with serial.Serial(simulator.ports["gps"], timeout=30) as port, Run(plan) as run:
            run.until_blocks(3)
            assert port.read_until(b"GGA,").endswith(b"GGA,")
        assert run.volts("current")[0].max() == pytest.approx(8, abs=0.1)
        assert not run.of(Gap)
        assert (simulator.status()["tasks"], cube()["hot_switches"]) == ([], 0)
    assert ended(simulator.pid)
    assert not Path(simulator.ports["gps"]).parent.exists()


def test_it_dies_with_its_parent_misses_its_ctrl_c_and_keeps_the_physics_out_of_it():
    script = """
from rtdaq.simulation.launch import launch
with launch([plan], None) as simulator:
    print(simulator.pid, "scipy" in sys.modules or "hil_sim.world" in sys.modules, flush=True)
    time.sleep(60)
"""
    with python(script) as parent:
        pid, heavy = parent.stdout.readline().split()
        groups = os.getpgid(int(pid)), os.getpgid(parent.pid)
        parent.kill()
    until(lambda: ended(int(pid)))
    assert heavy == "False"
    assert groups[0] != groups[1]


def test_a_fault_that_strikes_nothing_is_a_bad_scenario(tmp_path):
    scenario = tmp_path / "rehearsal.toml"
    scenario.write_text('[[faults]]\nkind = "unplug"\nat_s = 1\ntarget = "altem"\n')
    with pytest.raises(InputError, match=r"rehearsal.toml: faults.1.target.*'alltem'"), launch([PLAN], scenario):
        pass


def test_alone_it_prints_how_to_reach_it_and_stages_an_unplugged_port(tmp_path):
    scenario = tmp_path / "late.toml"
    scenario.write_text('[[faults]]\nkind = "serial_unplug"\nat_s = 0\nduration_s = 0.1\n')
    command = [sys.executable, "-m", "hil_sim", "--scenario", scenario]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            line = next(line for line in process.stdout if "rtdaq run" in line)
            server, port = re.search(r"alltem.daq.server=(\S+) --set gps.port=(\S+)", line).groups()
            assert read_status(server)["time_s"] == 0
            assert not Path(port).exists()
            with Run(at_server(PLAN, server)):
                until(Path(port).exists)
        finally:
            process.send_signal(signal.SIGINT)
    assert process.returncode == 0


def test_a_port_never_blocks_its_sender_and_passes_bytes_unchanged(tmp_path):
    terminal = PseudoTerminal(tmp_path / "gps")
    for _ in range(100):
        terminal.send(bytes(10_000))
    with serial.Serial(str(terminal.link), timeout=30) as port:
        port.reset_input_buffer()
        terminal.send(bytes(range(256)))
        assert port.read_until(b"\xff").lstrip(b"\0") == bytes(range(1, 256))
        terminal.unplug()
        with pytest.raises(serial.SerialException):
            port.read(1)
