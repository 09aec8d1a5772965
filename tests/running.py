"""Running the real command, for tests that go through it."""

import json
import subprocess
import sys
import time

RTDAQ = [sys.executable, "-m", "rtdaq"]


def rtdaq(*words, status=0, **options):
    done = subprocess.run([*RTDAQ, *map(str, words)], capture_output=True, text=True, timeout=150, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def json_lines(*words):
    return [json.loads(line) for line in rtdaq(*words, "--json").stdout.splitlines()]


def until(condition, timeout_s=30.0):
    """Waits for the condition to give something true, and returns that."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)
    return value
