"""Ports on a network, against servers on loopback and the real gpsd."""

import functools
import os
import shutil
import socket
import subprocess
import threading
from contextlib import ExitStack, contextmanager

import pytest

from harness.terminal import Terminal
from rtdaq.drivers.links import network
from rtdaq.drivers.links.address import parse_address
from rtdaq.drivers.links.link import LinkError
from rtdaq.drivers.serial_port import SerialPort, is_port, probe_port
from rtdaq.errors import InputError
from tests import running
from tests.drivers.terminals import Listener

HOST = "127.0.0.1"


def sentence(body):
    return b"$%s*%02X\r\n" % (body, functools.reduce(int.__xor__, body))


FIX = sentence(b"GNGGA,120000.00,3251.12345678,N,11415.12345678,W,4,20,0.7,100.123,M,-30.1,M,1.0,0001")
HEADING = sentence(b"GNHPR,120000.00,180.00,0.10,0.00,4,20,0.00,0999")


@pytest.fixture
def server():
    """It has its port, and refuses connections until it is told to listen."""
    with socket.socket() as bound:
        bound.bind((HOST, 0))
        bound.settimeout(30)
        yield bound


def address(scheme, bound):
    return f"{scheme}://{HOST}:{bound.getsockname()[1]}"


def test_tcp_waits_for_its_server_and_connects_again_when_dropped(server):
    data = bytes(range(256)) * 100
    with Listener(address("tcp", server)) as listener:
        listener.wait(lambda: listener.troubles)
        server.listen()
        for count in (1, 2):
            with server.accept()[0] as client:
                client.sendall(data)
            listener.wait(lambda count=count: listener.data == data * count)
    refused, opened, dropped, reopened = listener.troubles[:4]
    assert [event.active for event in (refused, opened, dropped, reopened)] == [True, False, True, False]
    assert "refuses the connection; check the port number" in refused.text
    assert "closed the connection" in dropped.text


def test_a_peer_that_goes_silent_without_closing_is_connected_to_again(server, monkeypatch):
    server.listen()
    monkeypatch.setattr(network, "PATIENCE_S", 0.2)
    with Listener(address("tcp", server)) as listener, server.accept()[0] as first, server.accept()[0]:
        assert first.recv(1) == b""
    assert "sends nothing" in listener.troubles[0].text


def test_a_server_that_drops_every_client_raises_one_alarm(server):
    server.listen()
    with Listener(address("tcp", server)) as listener:
        for _ in range(3):
            server.accept()[0].close()
    assert [event.active for event in listener.troubles] == [True]


def test_a_port_that_was_opened_first_loses_nothing(server):
    events, stop = [], threading.Event()
    port = SerialPort("gps", address("tcp", server), 9600, lambda event: (events.append(event), stop.set()))
    with pytest.raises(LinkError, match="refuses"):
        port.open()
    server.listen()
    port.open()
    with server.accept()[0] as client:
        client.sendall(FIX)
    port.run(stop)
    assert [event.data for event in events] == [FIX]


def test_udp_waits_for_its_port_and_takes_datagrams_from_a_sender_that_restarts():
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind((HOST, 0))
        source, place = address("udp", other), other.getsockname()
        with Listener(source) as listener:
            listener.wait(lambda: listener.troubles)
            other.close()
            listener.wait_until_open()
            for datagram in (FIX, b"", HEADING.strip()):
                with socket.socket(type=socket.SOCK_DGRAM) as sender:
                    sender.sendto(datagram, place)
            listener.wait(lambda: listener.data == FIX + HEADING.strip())
    assert [event.active for event in listener.troubles] == [True, False]
    assert "in use by another program" in listener.troubles[0].text


@pytest.fixture
def gpsd(server):
    """Starts gpsd on terminals that each send a fix and a heading, over and over. Gives its port."""
    if not shutil.which("gpsd") and not os.environ.get("CI"):
        pytest.skip("needs gpsd")
    port = server.getsockname()[1]
    server.close()

    @contextmanager
    def start(*paths):
        stop = threading.Event()

        def send(terminals):
            while not stop.wait(0.1):
                for terminal in terminals:
                    terminal.write(FIX + HEADING)

        with ExitStack() as stack:
            terminals = [stack.enter_context(Terminal(path)) for path in paths]
            # With -b it sends the receiver no probes, which take it seconds.
            process = subprocess.Popen(["gpsd", "-N", "-n", "-b", "-S", str(port), *paths], stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
            sender = threading.Thread(target=send, args=(terminals,))
            sender.start()
            stack.callback(sender.join)
            stack.callback(stop.set)
            yield

    start.source = f"gpsd://{HOST}:{port}"
    return start


def test_gpsd_passes_the_receivers_own_sentences_also_after_it_restarts(gpsd, tmp_path):
    with Listener(gpsd.source) as listener:
        for _ in range(2):
            listener.wait(lambda: listener.troubles and listener.troubles[-1].active)
            before = len(listener.data)
            with gpsd(tmp_path / "receiver"):
                listener.wait(lambda before=before: FIX + HEADING in listener.data[before:])
    assert "that gpsd is running" in listener.troubles[0].text
    assert set(listener.data.splitlines(keepends=True)) == {FIX, HEADING}


def test_of_gpsds_several_receivers_one_must_be_named(gpsd, tmp_path):
    with gpsd(tmp_path / "first", tmp_path / "second"):
        running.until(lambda: "has several receivers" in "".join(probe_port(gpsd.source, 9600)))
        assert probe_port(f"{gpsd.source}{tmp_path}/second", 9600) == []
        assert "No such device" in probe_port(f"{gpsd.source}{tmp_path}/third", 9600)[0]
        assert "write gpsd://" in probe_port(gpsd.source.replace("gpsd", "tcp"), 9600)[0]


def test_check_probes_an_address_and_refuses_a_malformed_one(server):
    assert "gps: NOT READY: tcp://" in running.rtdaq("check", "--set", f"gps.port={address('tcp', server)}").stdout
    refused = running.rtdaq("check", "--set", f"gps.port=tcp://{HOST}", status=2)
    assert "gps.port: 'tcp://127.0.0.1' needs a port number" in refused.stderr
    assert refused.stdout == ""


@pytest.mark.parametrize(
    ("source", "parts"),
    [
        (" TCP://localhost:5017/ ", ("tcp", "localhost", 5017, "")),
        ("udp://[::1]:9999", ("udp", "::1", 9999, "")),
        ("gpsd://localhost", ("gpsd", "localhost", 2947, "")),
        ("gpsd://localhost:3000/dev/ttyUSB1", ("gpsd", "localhost", 3000, "/dev/ttyUSB1")),
    ],
)
def test_addresses_are_read_as_people_write_them(source, parts):
    assert is_port(source)
    assert parse_address(source)[1:] == parts


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("tcp://localhost:70000", "port number"),
        ("udp://localhost:0", "port number"),
        ("tcp://localhost:nmea", "port number"),
        ("tcp://:5017", "no valid host"),
        ("tcp:/localhost:5017", "no valid host"),
        ("tcp://a..b:5017", "no valid host"),
        ("tcp://[::1:5017", "no valid host"),
        ("ntrip://localhost:2101", "does not read"),
        ("tcp://localhost:5017/nmea", "after its port number"),
    ],
)
def test_a_malformed_address_is_refused_with_its_key(source, cause):
    with pytest.raises(InputError, match=f"gps.port: .*{cause}"):
        SerialPort("gps", source, 9600, print)
