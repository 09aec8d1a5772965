import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Tests run side by side, and a thread pool in each would only make them wait for one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=50, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# These drive real daemons in real time. They share one worker, so that no more than two carts run at once.
_REAL_TIME = (
    "tests/daemon/test_hardware_faults.py",
    "tests/daemon/test_host_faults.py",
    "tests/daemon/test_restarts.py",
    "tests/daemon/test_run.py",
    "tests/qc/test_browser.py",
)
_NICENESS = 5


def _in_real_time(item):
    return item.nodeid.startswith(_REAL_TIME)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The real-time tests take longest, so they start first. Each other file stays whole, to make its fixtures once."""
    items.sort(key=_in_real_time, reverse=True)
    for item in items:
        item.add_marker(pytest.mark.xdist_group("real_time" if _in_real_time(item) else item.nodeid.split("::")[0]))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """A worker that is past the real-time tests gives way to the one that runs them."""
    if "PYTEST_XDIST_WORKER" in os.environ and not _in_real_time(item):
        os.nice(max(0, _NICENESS - os.nice(0)))


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the outside data in ../shared/data")
    return folder


@pytest.fixture
def endpoint():
    """Makes Unix-socket endpoints. pytest's own folders have paths that are too long for a socket."""
    with tempfile.TemporaryDirectory(prefix="rtdaq-") as folder:
        yield lambda name="stream": f"ipc://{folder}/{name}"
