"""The main job, through the real process, driver, simulator and sockets."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import msgpack
import numpy as np
import psutil
import pytest
import zmq

import rtdaq
from harness.cart import daemon
from rtdaq.drivers.clock_sync import clock_status
from rtdaq.offline import replay
from rtdaq.publish import wire
from rtdaq.publish.topics import TOPICS
from rtdaq.record.reader import Recording
from tests import running
from tests.running import RTDAQ, json_lines, until

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
COMBINATIONS = {f"{axis}Z{coil}" for axis in "XYZ" for coil in "EFGHM"} | {"XX1", "YY1", "ZX1", "ZY1"}


def first_line(*command):
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            return process.stdout.readline()
        finally:
            process.kill()


def plain_messages(stream, topic, count):
    """As an outside program gets them."""
    with zmq.Context() as context, context.socket(zmq.SUB) as client:
        client.rcvtimeo = 30_000
        client.connect(stream)
        client.subscribe(topic)
        return [msgpack.unpackb(client.recv_multipart()[1]) for _ in range(count)]


def test_a_simulated_cart_with_two_instruments_publishes_obeys_records_and_replays(tmp_path, endpoint):
    with tempfile.TemporaryDirectory() as short, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"{short}/notify")
        systemd.settimeout(30)
        environment = {**os.environ, "NOTIFY_SOCKET": f"{short}/notify", "WATCHDOG_USEC": "30000000"}
        with daemon(tmp_path / "runs", endpoint, "--sim", "--profile", "alltem,tmgs", env=environment) as live:
            assert b"READY=1" in systemd.recv(4096)
            until(lambda: b"WATCHDOG=1" in systemd.recv(4096))
            systemd.close()
            live.wait_for("health", lambda m: {clock["state"] for clock in m["clocks"].values()} == {"locked"})
            simulators = psutil.Process(live.process.pid).children()

            picks = plain_messages(live.stream, "em.picks", 3)
            assert {name for message in picks for name in message["picks"]} == COMBINATIONS
            assert all(m["time_ns"] and m["easting"] and m["northing"] and m["current"] > 7.9 for m in picks)
            (waveform,) = plain_messages(live.stream, "em.waveform", 1)
            assert waveform["volts"]["shape"] == [len(waveform["combinations"]), 555]
            (raw,) = plain_messages(live.stream, "raw.alltem", 1)
            assert (raw["seq"], raw["counts"]["shape"][0]) == (0, 9)
            assert "ZM" in first_line(sys.executable, EXAMPLES / "subscribe.py", live.stream)
            assert json_lines("watch", "config", "--pub", live.stream, "--count", 1)[0]["config"]["version"] == 1

            running.rtdaq("ctl", "note", "=fence", "post", "--control", live.control)
            (health,) = json_lines("status", "--control", live.control)
            assert [state["lost_samples"] for state in health["instruments"].values()] == [0, 0]
            assert health["clock_synchronised"] is clock_status()["clock_synchronised"]
            assert "RTK fixed" in running.rtdaq("status", "--control", live.control).stdout
            assert live.stop(signal.SIGINT) == 0
    assert simulators
    assert not any(simulator.is_running() for simulator in simulators)
    assert "Traceback" not in live.output()

    (verdict,) = json_lines("verify", live.folder)
    assert (verdict["ok"], verdict["gaps"]) == (True, [])
    recorded = list(rtdaq.open_recording(live.folder))
    replayed = list(replay(Recording(live.folder)))
    assert [wire.pack(message) for message in replayed] == [wire.pack(message) for message in recorded]
    by_number = {(message["topic"], message["seq"]): wire.pack(message) for message in replayed}
    fresh = [message for message in live.seen if "repeated" not in message["flags"]]
    assert len(fresh) > 300
    assert all(wire.pack(message) == by_number[message["topic"], message["seq"]] for message in fresh)
    assert all(set(TOPICS[message["topic"]].fields) <= message.keys() for message in replayed)
    assert [m["arguments"] for m in replayed if m.get("command") == "note"] == [{"text": "=fence post"}]
    # Each instrument's clock is its own.
    assert np.ptp([clock["ppm"] for clock in health["clocks"].values()]) > 0


def test_a_real_receivers_log_places_the_readings(tmp_path, endpoint, shared_data):
    scenario = tmp_path / "real.toml"
    scenario.write_text(f"[receiver]\nlog = '{shared_data / 'nmea/nmea-rtk.log'}'")
    with daemon(tmp_path / "runs", endpoint, "--sim", "--scenario", scenario) as live:
        reading = live.wait_for("em.picks", lambda message: message["easting"] is not None)
    # 41°34.498′ N, 93°45.034′ W on 18 March 2020, from 13:28:19.
    assert (reading["easting"], reading["northing"]) == pytest.approx((437_425, 4_602_860), abs=10)
    assert 0 <= reading["time_ns"] / 1e9 - 1_584_538_099 < 14


def test_a_run_ends_after_its_duration(tmp_path, endpoint):
    words = ["--sim", "--duration", 1, "--pub", endpoint(), "--control", endpoint("control")]
    running.rtdaq("run", *words, cwd=tmp_path)
    (verdict,) = json_lines("verify", tmp_path / "recordings")
    assert verdict["samples"]["alltem"] >= 100_000


@pytest.mark.skipif(Path("/usr/lib/x86_64-linux-gnu/libnidaqmx.so").exists(), reason="NI's driver is installed")
def test_without_the_ni_driver_run_points_to_the_simulator_and_leaves_nothing(tmp_path):
    assert "--sim" in running.rtdaq("run", status=1, cwd=tmp_path).stderr
    assert list(tmp_path.iterdir()) == []


def test_a_closed_terminal_does_not_stop_the_run(tmp_path, endpoint):
    words = ["run", "--sim", "--duration", "2", "--pub", endpoint(), "--control", endpoint("control")]
    with subprocess.Popen([*RTDAQ, *words], cwd=tmp_path, stdout=subprocess.PIPE) as process:
        process.stdout.close()
        process.wait(60)
    (verdict,) = json_lines("verify", tmp_path / "recordings")
    assert verdict["ok"]
    assert verdict["samples"]["alltem"] >= 200_000
