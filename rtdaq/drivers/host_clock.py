"""The sample clock of an instrument that has no board."""

import threading
import time
from collections.abc import Callable

import numpy as np

from rtdaq.drivers.plan import Acquisition
from rtdaq.events import Armed, Block, Event


class HostClock:
    """Counts the host's monotonic clock off as samples, in blocks that have no channel.

    So the instrument has a sample index like any other, and shares the clock model, the recorder and the checks.
    """

    def __init__(self, plan: Acquisition, emit: Callable[[Event], None]) -> None:
        self._plan, self._emit = plan, emit

    def run(self, stop: threading.Event) -> None:
        device, rate_hz = self._plan.device, self._plan.daq.rate_hz
        origin_ns, sample = time.monotonic_ns(), 0
        self._emit(Armed(origin_ns, device, 0, rate_hz, ()))
        while not stop.wait(self._plan.block_samples / rate_hz):
            now_ns = time.monotonic_ns()
            end = int((now_ns - origin_ns) * rate_hz / 1e9)
            self._emit(Block(now_ns, device, sample, np.empty((0, end - sample), np.int32)))
            sample = end
