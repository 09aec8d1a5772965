"""Caesium magnetometers on two serial consoles, with an altimeter and a tilt meter, towed or under a helicopter."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Annotated

import numpy as np
from msgspec import Meta

from hil_sim.arrays import Floats
from hil_sim.physics.noise import Patches, SampleCounter, Wander, WhiteNoise, generator
from hil_sim.rigs.counter import LinkSettings, SensorSettings, carry, counter_record
from hil_sim.rigs.rig import Height, Offset, Stimulus, Swath
from hil_sim.route import Pose
from hil_sim.terrain import Terrain
from hil_sim.world import World

_CONSOLES = {"mtads.console_a": slice(0, 4), "mtads.console_b": slice(4, 7)}
_SENSORS = 7
_COUNTS_PER_V = 9999 / 5
_AIRCRAFT_HZ = np.array([6.5, 13.0, 25.0])  # Rotor, blades and vibration.
_AIRCRAFT_SHARES = np.array([1.0, 0.6, 0.25])
_ANCILLARY_HZ = 10


class MtadsSettings(SensorSettings, frozen=True):
    """The total-field array: seven sensors abreast, numbered from the left."""

    offset_m: Offset = (0.0, 0.0, -1.5)
    height_m: Height = 0.25
    swath_m: Swath = 1.75
    spacing_m: Annotated[float, Meta(ge=0.01, le=10, description="From one sensor to the next.")] = 0.25
    tagged: Annotated[bool, Meta(description="Each console digitizes the tag on its first spare input.")] = True
    free_running_hz: Annotated[
        float, Meta(ge=0, le=1000, description="The consoles' own rate; 0 to answer the trigger.")
    ] = 0.0
    link: LinkSettings = LinkSettings()
    ancillary: Annotated[bool, Meta(description="An altimeter and a tilt meter ride at the array's centre.")] = False
    dead: Annotated[
        tuple[Annotated[int, Meta(ge=1, le=_SENSORS)], ...], Meta(description="Sensors that have lost their signal.")
    ] = ()
    rotor_nt: Annotated[
        float, Meta(ge=0, le=1000, description="Amplitude at 6.5 Hz; 0.6 of it is at 13 Hz and 0.25 at 25 Hz.")
    ] = 0.0

    def rig(self, world: World) -> "MtadsRig":
        return MtadsRig(self, world)


class MtadsRig:
    signals: tuple[str, ...] = ("pps",)

    def __init__(self, settings: MtadsSettings, world: World) -> None:
        self._settings, self._world = settings, world
        rng = generator(world.seed, "mtads")
        self._arms = np.outer(np.arange(_SENSORS) - _SENSORS // 2, (settings.spacing_m, 0, 0))
        self._arms += world.build.shifts_m("mtads", "sensor", _SENSORS)
        self._geology, self._diurnal = Patches(rng, (80, 800)), Wander(rng, (600, 86_400))
        self._platform_nt = settings.platform_nt * (rng.normal(0, 0.55, 3) + rng.normal(0, 0.2, (_SENSORS, 3)))
        self._rotor_speed = Wander(rng, (5, 60))
        self._rotor_phases = rng.uniform(0, 2 * np.pi, 3) + rng.normal(0, 0.5, (_SENSORS, 3))
        self._rotor_nt = settings.rotor_nt * _AIRCRAFT_SHARES * rng.uniform(0.7, 1.3, (_SENSORS, 3))
        self._counter = SampleCounter()
        self._white = WhiteNoise(world.seed, "mtads white", world.pps.settings.noise_v)
        self._noise = {port: generator(world.seed, "noise", port) for port in _CONSOLES}
        self._links = {port: generator(world.seed, "link", port) for port in _CONSOLES}
        self._was_high = False
        self._lived_s = 0.0
        for port in _CONSOLES:
            world.attach(port)
        if settings.ancillary:
            world.attach("mtads.altimeter", self._ancillary("altimeter", partial(_altitude, world.terrain)))
            world.attach("mtads.tilt", self._ancillary("tilt", _tilt))

    def coil_current_a(self) -> float:
        return 0.0

    def render(self, start_s: float, step_s: float, stimulus: Stimulus) -> Floats:
        count = len(stimulus.volts)
        out = self._world.pps.volts(start_s + step_s * np.arange(count))[None]
        self._white.add(out, self._counter.advance(start_s, step_s, count)[0])
        return out

    def run(self, times_s: Floats, levels: Mapping[str, Floats]) -> None:
        high = levels.get("pulse", 0 * times_s) > 0.5
        edges = high & ~np.append(self._was_high, high[:-1])
        for port in _CONSOLES:
            if rate_hz := self._settings.free_running_hz:
                clock = self._world.oscillator(port)
                first, end = np.ceil(clock.nominal_s(np.array([self._lived_s, times_s[-1]])) * rate_hz + 0.3)
                taken_s = clock.true_s((np.arange(first, end) - 0.3) / rate_hz)
            else:
                taken_s = times_s[edges]
            if taken_s.size:
                self._answer(port, taken_s, np.interp(taken_s, times_s, levels.get("tag", 0 * times_s)))
        self._was_high, self._lived_s = bool(high[-1]), float(times_s[-1])

    def field_nt(self, times_s: Floats) -> Floats:
        """Time × sensor, before the sensors' own noise."""
        settings, world = self._settings, self._world
        centre, attitude = world.pose(times_s, settings)
        to_world = attitude.transpose(0, 2, 1)
        points = centre[:, None] + self._arms @ to_world
        items = world.anomaly_nt(points, 10 + 10 * settings.height_m)
        total = np.linalg.norm(world.site.earth_field_nt + items + self._platform_nt @ to_world, axis=-1)
        total += settings.geology_nt * self._geology(points) + settings.diurnal_nt * self._diurnal(times_s)[:, None]
        turns = np.outer(times_s + 0.01 * self._rotor_speed.integral(times_s), _AIRCRAFT_HZ)
        field: Floats = total + (self._rotor_nt * np.sin(2 * np.pi * turns[:, None] + self._rotor_phases)).sum(-1)
        return field

    def _answer(self, port: str, taken_s: Floats, tags_v: Floats) -> None:
        """As a chain of CM-221 counters does: each adds its field, its signal level, and any spare input in use."""
        settings, rng, sensors = self._settings, self._noise[port], _CONSOLES[port]
        for time_s, fields, tag_v in zip(taken_s.tolist(), self.field_nt(taken_s)[:, sensors], tags_v, strict=True):
            parts = []
            for number, field in enumerate(fields.tolist(), sensors.start + 1):
                field, level = field + settings.noise_nt * rng.standard_normal(), rng.integers(1200, 1300)
                if number in settings.dead:
                    field, level = rng.uniform(0, 99_999), rng.integers(0, 40)
                parts.append(counter_record(field, int(level)))
            if settings.tagged:
                parts[0] += f",{min(max(round(tag_v * _COUNTS_PER_V + rng.normal(0, 3)), 0), 9999):04d}"
            self._world.send(port, *carry(settings.link, self._links[port], time_s, f"${','.join(parts)}\r\n"))

    def _ancillary(self, name: str, line: Callable[[Pose, np.random.Generator], str]) -> Iterator[tuple[float, bytes]]:
        rng, arrived_s = generator(self._world.seed, "mtads", name), 0.0
        for time_s in itertools.count(0.013, 1 / _ANCILLARY_HZ):
            text = line(self._world.pose(time_s, self._settings), rng)
            arrival_s, data = carry(self._settings.link, rng, time_s, text)
            yield (arrived_s := max(arrived_s, arrival_s)), data


def _altitude(terrain: Terrain, pose: Pose, rng: np.random.Generator) -> str:
    """The range along the body's down axis. Now and then a bush cuts it short."""
    range_m = terrain.range_m(pose.position, -pose.rotation[:, :, 2])[0] + rng.normal(0, 0.02)
    return f"{range_m - (rng.random() < 0.05) * rng.uniform(0, 0.8):.2f}\r\n"


def _tilt(pose: Pose, rng: np.random.Generator) -> str:
    right, forward, up = pose.rotation[0, 2]
    pitch, roll = np.degrees([np.arcsin(forward), np.arctan2(-right, up)]) + rng.normal(0, 0.1, 2)
    return f"P{pitch:+.2f} R{roll:+.2f}\r\n"


SETTINGS = MtadsSettings
