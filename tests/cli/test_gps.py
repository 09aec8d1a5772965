import json
import socket
import subprocess
import sys
import threading

import pytest

from harness.clock_scenarios import START, gga, rmc, sentence
from harness.terminal import Terminal
from rtdaq.cli.gps import gps
from rtdaq.errors import InputError

LOG = b"".join(gga(f"09300{second}.00") + rmc(f"09300{second}.00", START) for second in range(5))
COMMAND = [sys.executable, "-m", "rtdaq", "gps"]


@pytest.mark.parametrize(
    "data", [LOG, LOG.replace(b"\n", b""), LOG.decode().encode("utf-16"), LOG.decode().encode("utf-8-sig")]
)
def test_a_log_gives_one_message_for_each_fix(tmp_path, capsys, data):
    (tmp_path / "log").write_bytes(data)
    gps(tmp_path / "log", as_json=True)
    messages = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [message["seq"] for message in messages] == [0, 1, 2, 3, 4]
    expected = {"topic": "gps.fix", "v": 1, "sample": None, "time_ns": int(START.timestamp()) * 10**9, "flags": []}
    expected |= {"time_of_day": 34200, "latitude": 40, "longitude": -105, "height": 100, "quality": "fixed"}
    assert messages[0].items() >= expected.items()


def test_without_json_it_ends_with_what_the_receiver_sent(tmp_path, capsys):
    (tmp_path / "log").write_bytes(LOG + gga("093009.00").replace(b"09300", b"09301"))
    gps(tmp_path / "log")
    printed = capsys.readouterr()
    assert printed.out.startswith("09:30:00.000")
    assert "5 fixes from 5 GGA, 5 RMC; 1 bad checksums" in printed.err


@pytest.mark.parametrize(
    ("data", "cause"), [(b"", "no sentences"), (b"\x84\xfe@D" * 500, "baud"), (None, "cannot read")]
)
def test_a_log_that_cannot_be_used_is_refused_with_the_cause(tmp_path, data, cause):
    if data is not None:
        (tmp_path / "log").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        gps(tmp_path / "log")


def test_a_real_log_at_the_wrong_baud_rate_exits_with_2(shared_data):
    path = shared_data / "nmea" / "gga10_bx982_bad_baud.txt"
    done = subprocess.run([*COMMAND, path, "--json"], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout, "baud rate" in done.stderr) == (2, "", True)


def test_what_is_not_understood_or_is_stale_is_told_on_standard_error(tmp_path, capsys):
    (tmp_path / "log").write_bytes(sentence("GNGLL,4000.0000001,N,10500.0000001,W,093000.00,A,D"))
    gps(tmp_path / "log", as_json=True)
    assert "GNGLL is not understood" in capsys.readouterr().err
    stale = sentence("GNGGA,093000.00,4000.0000001,N,10500.0000001,W,4,12,0.8,120,M,-20,M,75,1")
    (tmp_path / "log").write_bytes(stale + sentence("HCHDM,238.5,M"))
    gps(tmp_path / "log", as_json=True)
    told = capsys.readouterr().err
    assert "HCHDM seems to hold a heading" in told
    assert "75 s old" in told


def test_a_receiver_on_the_network_is_read_from_its_first_byte():
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(30)
        address = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        with (
            subprocess.Popen([*COMMAND, address, "--json", "--duration", "60"], stdout=subprocess.PIPE) as process,
            server.accept()[0] as connection,
        ):
            connection.sendall(LOG)
            fixes = [json.loads(process.stdout.readline()) for _ in range(4)]
            process.terminate()
    assert [fix["time_of_day"] for fix in fixes] == [34200, 34201, 34202, 34203]


def test_an_address_without_a_port_number_is_refused():
    with pytest.raises(InputError, match="port number"):
        gps("udp://127.0.0.1")


def test_a_port_is_read_until_the_command_is_stopped(tmp_path):
    heard = threading.Event()

    def send():
        for second in range(3600):
            terminal.write(gga(f"09{second // 60:02d}{second % 60:02d}.00"))
            if heard.wait(0.02):
                return

    with (
        Terminal(tmp_path / "port") as terminal,
        subprocess.Popen([*COMMAND, terminal.path, "--json", "--duration", "60"], stdout=subprocess.PIPE) as process,
    ):
        threading.Thread(target=send, daemon=True).start()
        line = process.stdout.readline()
        heard.set()
        process.terminate()
        assert process.wait(30) == 0
    assert json.loads(line)["latitude"] == 40
