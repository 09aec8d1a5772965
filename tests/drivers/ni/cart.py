"""The driver against simulated boards in this process, with a rig simple enough to check by arithmetic."""

import contextlib
import threading
from dataclasses import dataclass, replace

import numpy as np
from msgspec import structs

from hil_sim.daqmx.chassis import Chassis
from hil_sim.daqmx.server import serve
from hil_sim.daqmx.settings import BoardSettings
from hil_sim.status import read_status
from rtdaq.drivers.ni.device import NiDevice
from rtdaq.drivers.plan import Acquisition, Drive
from rtdaq.drivers.settings import DaqSettings, TransmitterSettings
from rtdaq.events import Armed, Block, Condition, Gap
from rtdaq.simulation.wiring import wiring_of
from rtdaq.timing.settings import PpsSettings
from tests.running import until

PERIOD = 1000
PULSE_STEP_S = 0.1
SAWTOOTH_S = 0.02


@dataclass
class Crystal:
    ppm: float

    def true_s(self, nominal_s):
        return nominal_s / (1 + self.ppm * 1e-6)

    def nominal_s(self, true_s):
        return true_s * (1 + self.ppm * 1e-6)


class Rig:
    """`time` is 1 V a second, `saw` and `saw2` rise by 5 V in 20 ms, and `select` is the select lines' value."""

    signals = ("time", "saw", "saw2", "current", "select", "huge")

    def __init__(self):
        self.currents = [np.zeros(1)]

    def render(self, start_s, step_s, stimulus):
        time_s = start_s + step_s * np.arange(stimulus.volts.size)
        closed = (stimulus.select > 0) & (stimulus.enabled and not stimulus.open_coil)
        self.currents.append(stimulus.volts * closed * stimulus.amplifier_gain)
        saw = 5 * (time_s % SAWTOOTH_S) / SAWTOOTH_S
        return np.array([time_s, saw, saw, self.currents[-1], stimulus.select, 10 * saw - 25])

    def coil_current_a(self):
        return self.currents[-1][-1]


class World:
    def __init__(self):
        self.only_rig = Rig()

    def rig(self, instrument):
        return self.only_rig

    def oscillator(self, name):
        return Crystal(80 if name == "cart" else -500)

    def pulses(self, start_s, end_s):
        edges_s = 0.0123456 + PULSE_STEP_S * np.arange(1000)
        return edges_s[(edges_s >= start_s) & (edges_s < end_s)]


def transmitting_plan(rate_hz=100_000.0, **changes):
    """Wired like the induction cube: a 447x, a 446x with the output, and an X-series board for the lines."""
    inputs = {"time": "Dev1/ai0", "saw": "Dev1/ai1", "saw2": "Dev2/ai0", "current": "Dev1/ai2", "select": "Dev1/ai3"}
    wiring = {
        "output": "Dev2/ao0",
        "select_lines": ("Dev3/port0/line0", "Dev3/port0/line1", "Dev3/port0/line5"),
        "enable_line": "Dev3/port1/line0",
        "watchdog_s": 10.0,  # A loaded machine must not trip it in tests of other things.
    }
    triangle = np.interp(np.arange(PERIOD) / PERIOD, [0, 0.25, 0.75, 1], [0, 8, -8, 0])
    drive = Drive(TransmitterSettings(**wiring | changes), np.tile(triangle, 6), np.repeat(np.arange(3), 2 * PERIOD))
    return Acquisition("cart", DaqSettings(rate_hz=rate_hz, inputs=inputs), 4000, 1500, drive)


def passive_plan(rate_hz=1000.0, **inputs):
    inputs = inputs or {"time": "Dev1/ai0", "saw": "Dev1/ai1", "saw2": "Dev2/ai0"}
    return Acquisition("cart", DaqSettings(rate_hz=rate_hz, inputs=inputs), round(rate_hz / 25), round(rate_hz / 25))


def at_server(plan, server):
    return replace(plan, daq=structs.replace(plan.daq, server=server))


@dataclass
class Cart:
    plan: Acquisition
    rig: Rig
    chassis: Chassis

    def status(self):
        return read_status(self.plan.daq.server)["instruments"]["cart"]

    def tasks(self):
        return read_status(self.plan.daq.server)["tasks"]


@contextlib.contextmanager
def boards(plan, *faults, **models):
    world = World()
    settings = {name: BoardSettings(model) if isinstance(model, str) else model for name, model in models.items()}
    chassis = Chassis(world, [wiring_of(plan)], settings, faults)
    server, address = serve(chassis)
    try:
        yield Cart(at_server(plan, address), world.only_rig, chassis)
    finally:
        server.stop(None)


class Run:
    """A driver on its own thread, until the `with` ends."""

    def __init__(self, plan, pps=None, on_event=None):
        self.events, self._on_event = [], on_event
        self.device = NiDevice(plan, pps or PpsSettings(), self._emit)
        self._stop, self._error = threading.Event(), None
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        if self._error:
            raise self._error

    def of(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    def alarms(self):
        return {c.code: c.text for c in {c.code: c for c in self.of(Condition)}.values() if c.active}

    def until(self, condition):
        until(lambda: self._error or condition())

    def until_blocks(self, count, after=None):
        """Until `count` blocks have come since now, or since the first event of the kind `after`."""
        if after:
            self.until(lambda: self.of(after))
        start = next((i for i, e in enumerate(self.events) if isinstance(e, after)), 0) if after else len(self.events)
        self.until(lambda: sum(isinstance(event, Block) for event in self.events[start:]) >= count)

    def volts(self, name, blocks=None):
        """The channel, and the samples' indices."""
        channels = self.of(Armed)[0].channels
        row = [channel.name for channel in channels].index(name)
        blocks = blocks or self.of(Block)
        indices = np.concatenate([np.arange(block.first_sample, block.end_sample) for block in blocks])
        return channels[row].volts(np.concatenate([block.counts[row] for block in blocks])), indices

    def tiled_samples(self):
        """Blocks and gaps must cover every index once."""
        end = 0
        for event in self.of(Block | Gap | Armed):
            assert event.first_sample == end
            end += event.counts.shape[1] if isinstance(event, Block) else getattr(event, "samples", 0)
        return end

    def _emit(self, event):
        self.events.append(event)
        if self._on_event:
            self._on_event(event)

    def _run(self):
        try:
            self.device.run(self._stop)
        except Exception as error:
            self._error = error
