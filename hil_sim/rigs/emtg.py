"""The pulsed EM gradiometer: one level transmitter, and five three-axis receiver cubes in its plane."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from msgspec import Meta

from hil_sim.arrays import Floats, Singles
from hil_sim.physics.fields import MU0, loop_field, square_loop
from hil_sim.physics.footprint import Footprint
from hil_sim.physics.induction import Modes
from hil_sim.physics.noise import Wander, WhiteNoise, generator
from hil_sim.rigs.induction import STRETCH, Amplifier, InductionRig, mains_lines, picked_up, vlf_lines
from hil_sim.rigs.rig import Height, Offset, Rig, RigSettings, Stimulus
from hil_sim.route import Pose
from hil_sim.targets import Target, fade
from hil_sim.world import World
from rtdaq.files.schema import Section

RECEIVERS = tuple(f"c{cube}{axis}" for cube in range(5) for axis in "xyz")
_TURNS = 16
_CUBE_M = 0.1
_AREA_M2 = 100.0
_RAIL_V = 12.0
_REACH_M = 4.0
_CART_MODES = slice(5, 8)  # Eddy currents in the cart's own metal last 0.1 to 0.5 ms.
_MAINS_HARMONICS = {1: 1.0, 3: 0.2, 5: 0.1, 7: 0.05}
_TRANSMITTER = square_loop((0, 0, 0), 2, 1.0)


class NoiseSettings(Section, frozen=True):
    """What the receivers pick up besides targets. All but `white_v` is a uniform field, the same at every cube."""

    scale: Annotated[float, Meta(ge=0, le=1000, description="Multiplies every level in this table.")] = 1.0
    common_v: Annotated[
        float, Meta(ge=0, le=10, description="White noise of one sample; 38 µV leaves 2 µV in six gates of 500 µs.")
    ] = 38e-6
    white_v: Annotated[float, Meta(ge=0, le=10, description="Each receiver's own noise of one sample, rms.")] = 10e-6
    mains_v: Annotated[float, Meta(ge=0, le=10, description="Amplitude of mains, which has odd harmonics.")] = 2e-3
    vlf_v: Annotated[float, Meta(ge=0, le=10, description="Amplitude of each of three VLF stations.")] = 3e-5
    drift_v: Annotated[float, Meta(ge=0, le=10, description="Each receiver's wandering offset, rms.")] = 1e-3
    monitor_v: Annotated[float, Meta(ge=0, le=10, description="White noise on `current`, rms.")] = 5e-4


class EmtgSettings(RigSettings, frozen=True):
    """The gradiometer and its electronics."""

    offset_m: Offset = (0.0, 0.0, -1.5)
    height_m: Height = 0.2
    baseline_m: Annotated[float, Meta(ge=0.05, le=0.8, description="Between opposite cubes of the cross.")] = 0.2
    amplifier_a_per_v: Annotated[float, Meta(gt=0, le=100, description="Coil current for one volt.")] = 2.0
    amplifier_limit_a: Annotated[float, Meta(gt=0, le=1000, description="The most that it can drive.")] = 16.0
    monitor_v_per_a: Annotated[float, Meta(gt=0, le=100, description="Volts on `current` for one ampere.")] = 0.5
    rounding_s: Annotated[float, Meta(ge=0, le=1e-3, description="How long the current takes to turn.")] = 10e-6
    low_pass_hz: Annotated[float, Meta(ge=500, le=1e5, description="Corner of the two-pole Bessel filter.")] = 30e3
    imbalance: Annotated[float, Meta(ge=0, le=0.3, description="Error of each receiver's gain, rms.")] = 0.002
    cart_v: Annotated[
        float, Meta(ge=0, le=10, description="The cart's own decay, 500 µs after 10 A ends; rms over the channels.")
    ] = 5e-4
    motion: Annotated[bool, Meta(description="Moving through static fields induces a voltage.")] = True
    noise: NoiseSettings = NoiseSettings()

    def rig(self, world: World) -> Rig:
        return EmtgRig(self, world)


SETTINGS = EmtgSettings


class EmtgRig(InductionRig):
    signals: tuple[str, ...] = (*RECEIVERS, "current", "pps")

    def __init__(self, settings: EmtgSettings, world: World) -> None:
        amplifier = Amplifier(settings.amplifier_a_per_v, settings.amplifier_limit_a)
        # At least every 5 mm, since items come within 20 cm of the cubes.
        knot_s = 0.005 / max(world.route.settings.speed_m_per_s, 0.5)
        super().__init__(world, amplifier, settings.rounding_s, settings.low_pass_hz, knot_s)
        self._settings = settings
        self._signals = np.ones((Modes.ROWS + 1, STRETCH + Modes.RUN), np.float32)

        # The centre, then forward, right, back and left.
        self._centres = settings.baseline_m / 2 * np.array([(0, 0, 0), (0, 1, 0), (1, 0, 0), (0, -1, 0), (-1, 0, 0)])
        self._centres += world.build.shifts_m("emtg", "cube", 5)
        self._loops = np.array([square_loop(centre, axis, _CUBE_M) for centre in self._centres for axis in range(3)])
        channels, noise = len(RECEIVERS), settings.noise
        rng = generator(world.seed, "emtg")
        self.gains = 1 + settings.imbalance * rng.standard_normal(channels)
        # Balancing on mains hum makes the five cubes alike, but cannot compare one axis with another.
        self.gains *= np.tile(world.build.gains("emtg", "axis", 3), 5)
        self._footprint = Footprint(self._product, settings.height_m, _CUBE_M / 2) if world.soil else None
        self._own = np.zeros((channels, Modes.ROWS))
        self._own[:, 0] = MU0 * _TURNS * _AREA_M2 * loop_field(_TRANSMITTER, self._centres).ravel()
        lasting_s = Modes.TIME_CONSTANTS_S[_CART_MODES]
        volts_per_weight = 10 * np.linalg.norm(np.exp(-500e-6 / lasting_s) / lasting_s)
        self._own[:, 1:][:, _CART_MODES] = rng.normal(0, settings.cart_v / volts_per_weight, (channels, len(lasting_s)))

        self._drift = Wander(rng, (60, 3600), (channels,))
        mains = mains_lines(world.site.settings.mains_hz, noise.mains_v, _MAINS_HARMONICS)
        self._tones = picked_up([*mains, *vlf_lines(noise.vlf_v)], 3, noise.scale, rng)
        self._common = WhiteNoise(world.seed, "emtg common", [noise.scale * noise.common_v] * 3)
        rms = [*[noise.scale * noise.white_v] * channels, noise.scale * noise.monitor_v, world.pps.settings.noise_v]
        self._white = WhiteNoise(world.seed, "emtg white", rms)

    def render(self, start_s: float, step_s: float, stimulus: Stimulus) -> Singles:
        out = super().render(start_s, step_s, stimulus)
        # The primary field overloads the amplifiers at every turn-off.
        np.clip(out[:-2], -_RAIL_V, _RAIL_V, out=out[:-2])
        return out

    def _respond(self, start_s: float, step_s: float, out: Singles) -> None:
        self._modes.run(self._path.slope(self._amps, step_s), self._states[0], self._signals[:-1])
        self._mixer.mix(self._signals, start_s, step_s, out[:-1])
        out[-1] = self._settings.monitor_v_per_a * self._path.level(self._amps)

    def _pick_up(self, receivers: Singles, start_s: float, step_s: float, first: int) -> None:
        uniform = np.zeros((3, receivers.shape[1]), np.float32)
        self._tones.add(uniform, start_s, step_s)
        self._common.add(uniform, first)
        cubes = receivers.reshape(5, 3, -1)
        cubes += uniform
        receivers *= self.gains[:, None].astype(np.float32)

    def _weights(self, times_s: Floats) -> Floats:
        """Time × channel × (the modes of dI/dt, then a constant)."""
        settings = self._settings
        slow_v = settings.noise.scale * settings.noise.drift_v * self._drift(times_s)
        if settings.motion:
            slow_v += _AREA_M2 * 1e-9 * (self._static_nt(times_s + 1e-3) - self._static_nt(times_s - 1e-3)) / 2e-3
        pose = self._world.pose(times_s, settings)
        coupling = self._own + self._target_coupling(*pose)
        if self._footprint:
            coupling += self._soil_flux(self._footprint, *pose)
        return np.concatenate([coupling, slow_v[..., None]], axis=2)

    def _static_nt(self, times_s: Floats) -> Floats:
        """The Earth's field and the ground's, along each receiver's axis."""
        position, rotation = self._world.pose(times_s, self._settings)
        points = position[:, None] + self._centres @ rotation.transpose(0, 2, 1)
        field = self._world.site.earth_field_nt + self._world.anomaly_nt(points, _REACH_M)
        along: Floats = (field @ rotation).reshape(len(times_s), -1)
        return along

    def _product(self, points: Floats) -> Floats:
        """Point × channel."""
        product: Floats = np.einsum("pa,cpa->pc", loop_field(_TRANSMITTER, points), loop_field(self._loops, points))
        return _TURNS * _AREA_M2 / _CUBE_M**2 * product

    def _target_coupling(self, position: Floats, rotation: Floats) -> Floats:
        """Volts for 1 A/s, time × channel × mode, by reciprocity."""
        coupling = np.zeros((len(position), len(RECEIVERS), Modes.ROWS))
        for target in self._world.targets.near(position, _REACH_M):
            for part in self._by_part(target, position, rotation):
                coupling += part @ self._mode_weights(target.number)
        return MU0 * _TURNS * _AREA_M2 / _CUBE_M**2 * coupling

    def coupling(self, target: Target, pose: Pose) -> Floats:
        """Of one item alone: volts for 1 A/s and 1 m³, time × channel × the item's axis."""
        coupling: Floats = np.sum(list(self._by_part(target, *pose)), axis=0)
        return MU0 * _TURNS * _AREA_M2 / _CUBE_M**2 * coupling

    def _by_part(self, target: Target, position: Floats, rotation: Floats) -> Iterator[Floats]:
        axes = rotation.transpose(0, 2, 1) @ target.axes
        for place, share in zip(*target.parts, strict=True):
            offsets = place - position
            points = np.einsum("tw,twb->tb", offsets, rotation)
            sent = np.einsum("tb,tba->ta", loop_field(_TRANSMITTER, points), axes)
            sent *= share * fade(offsets, _REACH_M)[:, None]
            sensed = loop_field(self._loops, points).transpose(1, 0, 2) @ axes
            yield sensed * sent[:, None]
