import os
import shutil
import socket
import subprocess
import sys
import uuid
from pathlib import Path
from types import SimpleNamespace

import pytest

from rtdaq.config import load_config
from rtdaq.daemon.service import Service

SYSTEMD = Path(__file__).resolve().parents[2] / "systemd"


@pytest.fixture(params=["path", "abstract"])
def systemd(request, endpoint):
    address = endpoint().removeprefix("ipc://") if request.param == "path" else f"@{uuid.uuid4()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(address.replace("@", "\0"))
        listener.settimeout(20)
        yield {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "30000000"}, lambda: listener.recv(4096).decode().split("\n")


def test_the_watchdog_starts_with_the_samples_and_starves_without_them(systemd):
    environment, heard = systemd
    service = Service(environment)
    service.ready()
    assert heard() == ["READY=1", "STATUS=Starting", "WATCHDOG_USEC=0"]
    for flowing, expected in (
        (False, []),
        (True, ["WATCHDOG_USEC=30000000", "WATCHDOG=1"]),
        (True, ["WATCHDOG=1"]),
        (False, []),
    ):
        service.report("two\nlines", flowing=flowing)
        assert heard() == ["STATUS=two lines", *expected]


def test_another_processs_watchdog_is_left_alone(systemd):
    environment, heard = systemd
    Service({**environment, "WATCHDOG_PID": "1"}).report("Acquiring", flowing=True)
    assert heard() == ["STATUS=Acquiring"]


def test_a_watchdog_that_ran_out_stays_so_though_it_is_fed_again(systemd, monkeypatch):
    service, now_s = Service(systemd[0]), [0.0]
    monkeypatch.setattr("rtdaq.daemon.service.time", SimpleNamespace(monotonic=lambda: now_s[0]))
    for fed_s, starved in ((100.0, False), (125.0, False), (156.0, True), (157.0, True)):
        now_s[0] = fed_s
        service.report("Acquiring", flowing=True)
        assert service.has_starved() == starved


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_the_units_pass_systemds_own_check():
    done = subprocess.run(["systemd-analyze", "verify", *SYSTEMD.glob("*.service")], capture_output=True, text=True)
    assert done.returncode == 0
    # An unknown key is only a warning.
    assert "rtdaq" not in done.stdout + done.stderr


@pytest.mark.parametrize("udevadm", [None, "exit 1", "exit 0"])
def test_the_install_enables_the_units_with_or_without_udev(tmp_path, udevadm):
    """As root on a live system, where every command that would change that system only writes its name down."""
    commands = dict.fromkeys(("mkdir", "ln", "install", "systemd-sysusers", "systemctl"), 'echo "${0##*/} $*"')
    commands |= {"id": "echo 0", "dirname": 'echo "${1%/*}"'} | ({"udevadm": udevadm} if udevadm else {})
    for name, body in commands.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "rtdaq.toml").touch()
    script = (SYSTEMD / "install").read_text().replace("$root/etc/rtdaq", str(tmp_path))
    environment = {"PATH": str(tmp_path), "RTDAQ": "rtdaq"}
    done = subprocess.run(
        ["/bin/sh", "-c", script, SYSTEMD / "install"], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "systemctl enable rtdaq rtdaq-qc" in done.stdout
    assert ("set gps.port" in done.stderr) == (udevadm != "exit 0")


def test_the_install_lays_out_a_working_config_and_keeps_an_edited_one(tmp_path):
    environment = {**os.environ, "DESTDIR": str(tmp_path), "RTDAQ": str(Path(sys.executable).parent / "rtdaq")}
    config = tmp_path / "etc/rtdaq/rtdaq.toml"
    subprocess.run([SYSTEMD / "install", "tmgs"], env=environment, check=True)
    assert list(load_config(config).instruments) == ["tmgs"]
    config.write_text("# edited")
    subprocess.run([SYSTEMD / "install"], env=environment, check=True)
    assert config.read_text() == "# edited"
    assert {path.name for path in (tmp_path / "etc").rglob("*") if path.is_file()} == {
        "rtdaq.toml",
        "rtdaq.service",
        "rtdaq-qc.service",
        "rtdaq.conf",
        "70-rtdaq.rules",
    }
