"""The ALLTEM cube: three transmitters driven in turn, and seven gradiometer channels."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from msgspec import Meta

from hil_sim.arrays import Floats, Singles
from hil_sim.physics.fields import MU0, loop_field, square_loop
from hil_sim.physics.footprint import Footprint
from hil_sim.physics.induction import Modes
from hil_sim.physics.noise import Patches, Wander, WhiteNoise, generator
from hil_sim.rigs.induction import STRETCH, Amplifier, InductionRig, mains_lines, picked_up, vlf_lines
from hil_sim.rigs.rig import Rig, RigSettings
from hil_sim.route import Pose
from hil_sim.targets import Target, fade, parts_of
from hil_sim.world import World
from rtdaq.files.schema import Section

RECEIVERS = ("E", "F", "G", "H", "M", "X1", "Y1")
_TURNS = 63
_NOMINAL_A = 8.0
_NOMINAL_A_PER_S = 4 * _NOMINAL_A * 90
_REACH_M = 4.0
_MAINS_HARMONICS = {1: 1.0, 3: 0.05, 5: 0.05, 7: 0.02}


class NoiseSettings(Section, frozen=True):
    """What the receivers pick up besides targets. Amplitudes are typical: each channel has its own."""

    scale: Annotated[float, Meta(ge=0, le=1000, description="Multiplies every level in this table.")] = 1.0
    white_v: Annotated[float, Meta(ge=0, le=10, description="White noise of one sample, rms.")] = 1.3e-3
    mains_v: Annotated[float, Meta(ge=0, le=10, description="Amplitude of mains, which has odd harmonics.")] = 5e-3
    synchronous_v: Annotated[float, Meta(ge=0, le=10, description="Amplitude at twice the drive frequency.")] = 6e-4
    line_v: Annotated[float, Meta(ge=0, le=10, description="Amplitude of the line at 4.3 kHz.")] = 8e-3
    vlf_v: Annotated[float, Meta(ge=0, le=10, description="Amplitude of each of three VLF stations.")] = 3e-3
    drift_v: Annotated[float, Meta(ge=0, le=10, description="Offset that wanders over minutes, rms.")] = 5e-3
    monitor_v: Annotated[float, Meta(ge=0, le=10, description="White noise on `current`, rms.")] = 5e-4


class AlltemSettings(RigSettings, frozen=True):
    """The cube and its electronics."""

    amplifier_a_per_v: Annotated[float, Meta(gt=0, le=100, description="Coil current for one volt.")] = 1.0
    amplifier_limit_a: Annotated[float, Meta(gt=0, le=1000, description="The most that it can drive.")] = 12.0
    monitor_v_per_a: Annotated[float, Meta(gt=0, le=100, description="Volts on `current` for one ampere.")] = 1.0
    rounding_s: Annotated[float, Meta(ge=0, le=1e-3, description="How long the current takes to turn.")] = 60e-6
    low_pass_hz: Annotated[float, Meta(ge=500, le=1e5, description="Corner of the two-pole Bessel filter.")] = 6800.0
    leakage_v: Annotated[
        float, Meta(ge=0, le=20, description="Square wave that the primary field leaves, rms over the channels.")
    ] = 0.15
    leakage_variation: Annotated[float, Meta(ge=0, le=1, description="Its relative change as the cart flexes.")] = 0.03
    soil_susceptibility: Annotated[
        float, Meta(ge=0, le=1, description="Of level ground with no viscosity, in SI units; `[soil]` takes its place.")
    ] = 1e-3
    soil_variation: Annotated[float, Meta(ge=0, le=1, description="Its relative change from place to place.")] = 0.3
    noise: NoiseSettings = NoiseSettings()

    def rig(self, world: World) -> Rig:
        return AlltemRig(self, world)


SETTINGS = AlltemSettings


def _coils() -> tuple[Floats, Floats, Floats]:
    """The transmitters, the receiver loops, and each loop's signed gain × turns by drive × channel × loop."""
    small, large = 400.2 * 100, 220.7 * 50
    loops: list[Floats] = []
    wiring = np.zeros((3, len(RECEIVERS), 18))

    def wind(channel: str, centre: Floats, normal: int, side_m: float, gain_by_drive: Floats | float) -> None:
        wiring[:, RECEIVERS.index(channel), len(loops)] = gain_by_drive
        loops.append(square_loop(centre, normal, side_m))

    for sign in (1, -1):
        wind("M", sign * np.array([0, 0, 0.513]), 2, 0.942, sign * large)
        for channel, (x, y) in zip("EFGH", ((1, 1), (-1, 1), (-1, -1), (1, -1)), strict=True):
            wind(channel, sign * np.array([0.25 * x, 0.25 * y, 0.5]), 2, 0.285, sign * small)
        for axis, channel in enumerate(("X1", "Y1")):
            side, up = sign * 0.523 * np.eye(3)[axis], np.array([0, 0, 0.292])
            wind(channel, side - up, axis, 0.285, small * np.array([sign, sign, 1.0]))
            wind(channel, side + up, axis, 0.285, small * np.array([0, 0, -1.0]))
    return np.array([square_loop((0, 0, 0), axis, 1.0) for axis in range(3)]), np.array(loops), wiring


_TRANSMITTERS, _LOOPS, _WIRING = _coils()


def _soil_coupling(height_m: float) -> Floats:
    """Volts for 1 A/s, drive × channel, from each transmitter's mirror image in the ground."""
    images = _TRANSMITTERS * (1, 1, -1) - (0, 0, 2 * height_m)
    nodes, weights = np.polynomial.legendre.leggauss(6)
    u, v = (grid.reshape(-1, 1) for grid in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
    fluxes = []
    for corner, after, _, before in _LOOPS:
        field = loop_field(images, corner + u * (after - corner) + v * (before - corner))
        fluxes.append(field @ np.cross(after - corner, before - corner) @ np.outer(weights, weights).ravel() / 4)
    coupling: Floats = MU0 * _TURNS * np.einsum("dcl,ld->dc", _WIRING, np.array(fluxes))
    return coupling


class AlltemRig(InductionRig):
    signals: tuple[str, ...] = (*RECEIVERS, "current", "pps")

    def __init__(self, settings: AlltemSettings, world: World) -> None:
        amplifier = Amplifier(settings.amplifier_a_per_v, settings.amplifier_limit_a, relays=3)
        knot_s = 0.01 / max(world.route.settings.speed_m_per_s, 1.0)  # At least every centimetre.
        super().__init__(world, amplifier, settings.rounding_s, settings.low_pass_hz, knot_s)
        self._settings = settings
        self._signals = np.ones((3 * Modes.ROWS + 2, STRETCH + Modes.RUN), np.float32)
        channels, noise = len(RECEIVERS), settings.noise
        rng = generator(world.seed, "alltem")
        self._leakage = settings.leakage_v / _NOMINAL_A_PER_S * rng.standard_normal((3, channels))
        self._flexing = Wander(rng, (1, 30), (3, channels))
        build = world.build
        self._transmitters = _TRANSMITTERS + build.shifts_m("alltem", "transmitter", 3)[:, None]
        self._loops = _LOOPS + build.shifts_m("alltem", "loop", len(_LOOPS))[:, None]
        gains = np.outer(build.gains("alltem", "transmitter", 3), build.gains("alltem", "receiver", channels))
        self._wiring = _WIRING * gains[..., None]
        lowest_m = -float(self._loops[..., 2].min())
        self._footprint = Footprint(self._product, settings.height_m, lowest_m) if world.soil else None
        self._soil, self._patches = _soil_coupling(settings.height_m), Patches(rng, (2, 30))
        self._synchronous_v = noise.scale * noise.synchronous_v * rng.uniform(0.7, 1.3, channels)
        self._drift = Wander(rng, (60, 3600), (2, channels))
        mains = mains_lines(world.site.settings.mains_hz, noise.mains_v, _MAINS_HARMONICS)
        lines = [*mains, (4300, noise.line_v, 0.05), *vlf_lines(noise.vlf_v)]
        self._tones = picked_up(lines, channels, noise.scale, rng)
        rms = [*[noise.scale * noise.white_v] * channels, noise.scale * noise.monitor_v, world.pps.settings.noise_v]
        self._white = WhiteNoise(world.seed, "alltem white", rms)

    def _respond(self, start_s: float, step_s: float, out: Singles) -> None:
        """The mixer's signals are the modes of each coil's dI/dt, then the synchronous ripple, then a constant."""
        samples = out.shape[1]
        for coil in range(3):
            connected = (self._select & (1 << coil)) != 0
            rows = self._signals[coil * Modes.ROWS : (coil + 1) * Modes.ROWS]
            if connected.any():
                self._modes.run(self._path.slope(self._amps * connected, step_s), self._states[coil], rows)
            else:
                self._modes.decay(samples, self._states[coil], rows)
        monitored = self._path.level(self._amps).astype(np.float32)
        # The amplifier loads its supply alike in both directions: for a triangle, a sine at twice the frequency.
        self._signals[-2, :samples] = 1 - np.cos(monitored * np.float32(np.pi / _NOMINAL_A))
        self._mixer.mix(self._signals, start_s, step_s, out[:-1])
        out[-1] = self._settings.monitor_v_per_a * monitored

    def _pick_up(self, receivers: Singles, start_s: float, step_s: float, first: int) -> None:
        self._tones.add(receivers, start_s, step_s)

    def _weights(self, times_s: Floats) -> Floats:
        settings = self._settings
        position, rotation = self._world.pose(times_s, settings)
        coupling = self._target_coupling(position, rotation)
        if self._footprint:
            coupling += self._soil_flux(self._footprint, position, rotation).reshape(coupling.shape)
        else:
            soil = settings.soil_susceptibility * np.maximum(1 + settings.soil_variation * self._patches(position), 0)
            coupling[..., 0] += (soil / (2 + soil))[:, None, None] * self._soil
        # The frame flexes with the ground under it, so a standing cart's leakage is steady.
        flexing = (self._flexing(position[:, 0]) + self._flexing(position[:, 1])) / 2**0.5
        coupling[..., 0] += self._leakage * (1 + settings.leakage_variation * flexing)
        ripple, offset = self._drift(times_s).transpose(1, 0, 2)[..., None]
        driven = coupling.transpose(0, 2, 1, 3).reshape(len(times_s), len(RECEIVERS), -1)
        offset_v = settings.noise.scale * settings.noise.drift_v * offset
        return np.concatenate([driven, self._synchronous_v[:, None] * (1 + 0.2 * ripple), offset_v], axis=2)

    def _product(self, points: Floats) -> Floats:
        """Point × (drive × channel)."""
        sensed = np.tensordot(self._wiring, loop_field(self._loops, points), 1)
        product: Floats = _TURNS * np.einsum("dpa,dcpa->pdc", loop_field(self._transmitters, points), sensed)
        return product.reshape(len(points), -1)

    def _target_coupling(self, position: Floats, rotation: Floats) -> Floats:
        """Volts for 1 A/s, time × drive × channel × mode."""
        times = len(position)
        targets = self._world.targets.near(position, _REACH_M)
        if not targets:
            return np.zeros((times, 3, len(RECEIVERS), Modes.ROWS))
        owners, by_axis = self._by_part(targets, position, rotation)
        weights = np.concatenate([self._mode_weights(targets[owner].number) for owner in owners])
        coupling: Floats = by_axis.transpose(0, 2, 3, 1, 4).reshape(times, 3, len(RECEIVERS), -1) @ weights
        return coupling

    def coupling(self, target: Target, pose: Pose) -> Floats:
        """Of one item alone: volts for 1 A/s and 1 m³, time × drive × channel × the item's axis."""
        coupling: Floats = self._by_part([target], *pose)[1].sum(axis=1)
        return coupling

    def _by_part(self, targets: Sequence[Target], position: Floats, rotation: Floats) -> tuple[list[int], Floats]:
        """Each part's target, and time × part × drive × channel × axis. By reciprocity, the flux of a moment m through
        a loop is μ0 m·H, where H is the field that one ampere in that loop would make at the moment.
        """
        times = len(position)
        owners, places, shares = parts_of(targets)
        offsets = places - position[:, None]
        points = (offsets @ rotation).reshape(-1, 3)
        axes = rotation.transpose(0, 2, 1)[:, None] @ np.array([target.axes for target in targets])[owners]
        # Time × part × loop × the target's axis.
        sent, sensed = (
            loop_field(loops, points).transpose(1, 0, 2).reshape(times, len(owners), -1, 3) @ axes
            for loops in (self._transmitters, self._loops)
        )
        sent *= MU0 * _TURNS * (shares * fade(offsets, _REACH_M))[..., None, None]
        return owners, (self._wiring @ sensed[:, :, None]) * sent[:, :, :, None]
