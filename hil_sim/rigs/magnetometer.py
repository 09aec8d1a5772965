"""Free-running caesium magnetometers on one CM-221 chain, carried or on a light cart. They have no board."""

import itertools
from collections.abc import Iterator
from typing import Annotated

import numpy as np
from msgspec import Meta

from hil_sim.arrays import Floats
from hil_sim.physics.noise import Patches, Wander, generator
from hil_sim.rigs.counter import LinkSettings, SensorSettings, carry, counter_record
from hil_sim.rigs.rig import Height, Offset, Stimulus, Swath
from hil_sim.world import World

_PORT = "magnetometer"
_BATCH = 50
_Arm = Annotated[float, Meta(ge=-100, le=100)]


class MagnetometerSettings(SensorSettings, frozen=True):
    """Total-field sensors that read at their own rate."""

    offset_m: Offset = (0.0, 0.0, -1.5)
    height_m: Height = 0.3
    swath_m: Swath = 0.5
    sensors_m: Annotated[
        tuple[tuple[_Arm, _Arm, _Arm], ...],
        Meta(min_length=1, max_length=16, description="Each sensor from the centre: right, forward, up."),
    ] = ((0.0, 0.0, 0.0),)
    rate_hz: Annotated[float, Meta(ge=0.5, le=1000, description="Readings a second, by the counter's clock.")] = 10.0
    link: LinkSettings = LinkSettings(jitter_s=0.05)

    def rig(self, world: World) -> "MagnetometerRig":
        return MagnetometerRig(self, world)


class MagnetometerRig:
    signals: tuple[str, ...] = ()

    def __init__(self, settings: MagnetometerSettings, world: World) -> None:
        self._settings, self._world = settings, world
        self._rng = rng = generator(world.seed, _PORT)
        self._arms = np.array(settings.sensors_m) + world.build.shifts_m(_PORT, "sensor", len(settings.sensors_m))
        self._geology, self._diurnal = Patches(rng, (80, 800)), Wander(rng, (600, 86_400))
        self._platform_nt = settings.platform_nt * rng.normal(0, 3**-0.5, self._arms.shape)
        world.attach(_PORT, self._lines())

    def coil_current_a(self) -> float:
        return 0.0

    def render(self, start_s: float, step_s: float, stimulus: Stimulus) -> Floats:
        return np.empty((0, len(stimulus.volts)))

    def field_nt(self, times_s: Floats) -> Floats:
        """Time × sensor, before the sensors' own noise."""
        settings, world = self._settings, self._world
        centre, attitude = world.pose(times_s, settings)
        to_world = attitude.transpose(0, 2, 1)
        points = centre[:, None] + self._arms @ to_world
        items = world.anomaly_nt(points, 10 + 10 * settings.height_m)
        total: Floats = np.linalg.norm(world.site.earth_field_nt + items + self._platform_nt @ to_world, axis=-1)
        total += settings.geology_nt * self._geology(points) + settings.diurnal_nt * self._diurnal(times_s)[:, None]
        return total

    def _lines(self) -> Iterator[tuple[float, bytes]]:
        settings, rng, clock, arrived_s = self._settings, self._rng, self._world.oscillator(_PORT), 0.0
        for first in itertools.count(0, _BATCH):
            times_s = clock.true_s((first + 0.3 + np.arange(_BATCH)) / settings.rate_hz)
            fields = self.field_nt(times_s) + settings.noise_nt * rng.standard_normal((_BATCH, len(self._arms)))
            for time_s, row in zip(times_s.tolist(), fields.tolist(), strict=True):
                line = ",".join(counter_record(field, int(rng.integers(1200, 1300))) for field in row)
                arrival_s, data = carry(settings.link, rng, time_s, f"${line}\r\n")
                yield (arrived_s := max(arrived_s, arrival_s)), data


SETTINGS = MagnetometerSettings
