"""The simulated survey. Its times are true seconds from the scenario's start."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hil_sim.arrays import Floats
from hil_sim.build import Build
from hil_sim.clutter import fragments, rocks
from hil_sim.geology import Geology
from hil_sim.gnss.pps import Pps
from hil_sim.gnss.receiver import UNIX_EPOCH, bursts, transmit
from hil_sim.oscillator import Oscillator
from hil_sim.rigs.rig import Rig, RigSettings
from hil_sim.route import Pose, Route
from hil_sim.scenario import Scenario
from hil_sim.site import Site
from hil_sim.soil import Soil
from hil_sim.targets import Rock, Target, Targets, grid_items
from hil_sim.terrain import Terrain
from rtdaq.errors import InputError

TRUTH_VERSION = 1
_NEARBY_M = 2.0
_AROUND_M = np.array([(-0.5, 0), (0.5, 0), (0, -0.5), (0, 0.5)])


class World:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.seed = seed = scenario.seed
        self.start_ns = (scenario.start - UNIX_EPOCH) // timedelta(microseconds=1) * 1000
        self.site = Site(scenario.site)
        self.terrain = terrain = Terrain(scenario.terrain, seed)
        self.soil = Soil(scenario.soil, terrain, seed)
        self.geology = Geology(scenario.geology, self.site.earth_field_nt, seed)
        self.build = Build(scenario.build, seed)
        lead = next(iter(scenario.rigs.values()), RigSettings())
        self.route = Route(scenario.route, self.site.origin, lead, terrain, scenario.waypoints)
        items = [*scenario.targets, *grid_items(scenario.grid, seed)]
        items += [*fragments(scenario.fragments, seed), *rocks(scenario.rocks, seed)]
        self.targets = Targets(
            items,
            self.route,
            terrain,
            self.site.earth_field_nt,
            seed,
            extended=scenario.items.extended,
            dug=scenario.items.dug,
        )
        self.pps = Pps(scenario.pps, seed, self.start_ns)
        self._sources: dict[str, Iterator[tuple[float, bytes]]] = {}
        self._waiting: dict[str, tuple[float, bytes]] = {}
        self._sent: dict[str, deque[tuple[float, bytes]]] = {}
        log, receiver = scenario.log, scenario.receiver
        epochs = log.bursts if log else bursts(receiver, self.route, self.site, seed, self.start_ns)
        self.attach("gps", transmit(epochs, receiver, seed))
        self._rigs = {name: settings.rig(self) for name, settings in scenario.rigs.items()}

    def rig(self, instrument: str) -> Rig:
        if instrument not in self._rigs:
            raise InputError(f"the scenario was loaded for {', '.join(self._rigs) or 'nothing'}, not '{instrument}'")
        return self._rigs[instrument]

    def oscillator(self, name: str) -> Oscillator:
        """Each name has a clock of its own. An instrument's name gives its master clock."""
        return Oscillator(self.scenario.oscillators, self.seed, name)

    def pose(self, times_s: ArrayLike, mount: RigSettings | None = None) -> Pose:
        """Of the antenna, or of the centre of the instrument with these settings."""
        return self.route.pose(times_s, mount)

    def anomaly_nt(self, points: Floats, reach_m: float = 12.0) -> Floats:
        """What the ground adds to the Earth's field at world points (..., 3): items and rocks within the reach, geology
        and soil.
        """
        field = self.targets.static_field_nt(points, reach_m)
        if self.geology:
            field += self.geology.field_nt(points)
        if self.soil:
            field += self.soil.static_field_nt(self.site.earth_field_nt, points)
        return field

    def pulses(self, start_s: float, end_s: float) -> list[float]:
        return self.pps.pulses(start_s, end_s)

    @property
    def ports(self) -> tuple[str, ...]:
        return tuple(self._sources)

    def attach(self, port: str, source: Iterable[tuple[float, bytes]] = ()) -> None:
        """Adds a serial port, whose source yields arrival times and bytes in order; empty bytes while it is silent."""
        self._sources[port] = iter(source)
        self._waiting[port] = (-np.inf, b"")
        self._sent[port] = deque(maxlen=100_000)

    def send(self, port: str, arrival_s: float, data: bytes) -> None:
        """For bytes that cannot be known ahead, such as the answer to a trigger. They hold up those sent later."""
        sent = self._sent[port]
        sent.append((max(arrival_s, sent[-1][0]) if sent else arrival_s, data))

    def serial(self, until_s: float) -> list[tuple[float, str, bytes]]:
        """What has arrived on any port since the last call: time, port and bytes, in order."""
        arrived = []
        for port, source in self._sources.items():
            time_s, data = self._waiting[port]
            while time_s <= until_s:
                if data:
                    arrived.append((time_s, port, data))
                time_s, data = next(source, (np.inf, b""))
            self._waiting[port] = (time_s, data)
            while self._sent[port] and self._sent[port][0][0] <= until_s:
                time_s, data = self._sent[port].popleft()
                if data:
                    arrived.append((time_s, port, data))
        return sorted(arrived, key=lambda item: item[0])

    def truth(self, duration_s: float) -> dict[str, Any]:
        """`targets` were driven over. `nearby` items were not, but came close enough that they may show."""
        passed: dict[int, float] = {}
        closest: dict[int, float] = {}
        step_s = 0.02 / max(self.scenario.route.speed_m_per_s, 0.02)
        steps = int(duration_s / step_s) + 1
        for first in range(0, steps, 500):
            times_s = step_s * np.arange(first, min(first + 501, steps))
            for mount in self.scenario.rigs.values():
                position, rotation = self.pose(times_s, mount)
                for target in self.targets.near(position, _NEARBY_M + mount.swath_m / 2):
                    offsets = target.position[:2] - position[:, :2]
                    distance = np.hypot(*offsets.T)
                    ahead = (offsets * rotation[:, :2, 1]).sum(1) > 0
                    over = (ahead[:-1] != ahead[1:]) & (distance[1:] <= mount.swath_m / 2)
                    if over.any():
                        passed[target.number] = min(passed.get(target.number, np.inf), times_s[1:][over][0])
                    if distance.min() <= _NEARBY_M + mount.swath_m / 2:
                        closest[target.number] = min(closest.get(target.number, np.inf), distance.min())
        met = {n: {**self._described(self.targets[n]), "closest_m": float(closest[n])} for n in sorted(closest)}
        items = {n: each for n, each in met.items() if not isinstance(self.targets[n], Rock)}
        passed = {n: time_s for n, time_s in passed.items() if n in items}
        return {
            "version": TRUTH_VERSION,
            "seed": self.seed,
            "start": self.scenario.start.isoformat().replace("+00:00", "Z"),
            "start_ns": self.start_ns,
            "duration_s": duration_s,
            "epsg": self.site.epsg,
            "ppm": {name: self.oscillator(name).ppm for name in self._rigs},
            "targets": [{**items[n], "passed_s": float(passed[n])} for n in sorted(passed, key=passed.__getitem__)],
            "nearby": [item for n, item in items.items() if n not in passed],
            "rocks": [rock for n, rock in met.items() if n not in items],
            "build": self.build.truth,
        }

    def _described(self, target: Target) -> dict[str, Any]:
        """Heights are above the ellipsoid. The slope is the mean over a metre."""
        up = float(target.position[2]) + self.site.settings.height_m
        west, east, south, north = self.terrain.height_m(target.position[:2] + _AROUND_M).tolist()
        slope_deg = math.degrees(math.atan(math.hypot(east - west, north - south)))
        return {**target.truth(), "up": up, "ground_up": up + target.settings.depth_m, "slope_deg": slope_deg}
