import os
import subprocess
import tempfile
import threading
from types import SimpleNamespace

import pytest
import zmq

from rtdaq.cli.qc import page_process
from rtdaq.publish.control import answer_requests
from rtdaq.publish.sockets import serve
from tests.qc.surveys import TOKEN
from tests.running import RTDAQ


@pytest.fixture(scope="module")
def browser():
    from harness.browser import chromium, find_chromium

    if not find_chromium() and not os.environ.get("CI"):
        pytest.skip("needs chromium on PATH")
    with chromium() as browser:
        yield browser


@pytest.fixture
def address(endpoint):
    """Of a real `rtdaq qc`, on the endpoints `stream` and `control`."""
    with page_process(endpoint("stream"), endpoint("control"), 0) as address:
        yield address()


@pytest.fixture(scope="module")
def served():
    """The real command, with a token, in front of a control socket that only keeps what it is told."""
    told, stop = [], threading.Event()

    def obey(name, arguments):
        told.append((name, arguments))
        return {"text": "Done"}

    with tempfile.TemporaryDirectory() as folder, serve(zmq.REP, f"ipc://{folder}/control", None) as control:
        words = ["qc", "--port=0", f"--pub=ipc://{folder}/stream", f"--control=ipc://{folder}/control"]
        thread = threading.Thread(target=answer_requests, args=(control, obey, stop))
        thread.start()
        environment = {**os.environ, "RTDAQ_QC_TOKEN": TOKEN}
        with subprocess.Popen([*RTDAQ, *words], stdout=subprocess.PIPE, text=True, env=environment) as server:
            try:
                announced = server.stdout.readline()
                yield SimpleNamespace(host=announced.split("/")[2], told=told, announced=announced)
            finally:
                server.terminate()
                stop.set()
                thread.join()
    assert server.returncode == 0
