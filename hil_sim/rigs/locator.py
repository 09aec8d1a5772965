"""Fluxgate tripods on the ground, and a transmitter on the cart."""

import math
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from hil_sim.arrays import Floats
from hil_sim.gnss.pps import Stretch
from hil_sim.physics.fields import MU0, loop_field, square_loop
from hil_sim.physics.noise import SampleCounter, Tones, Wander, WhiteNoise, generator
from hil_sim.physics.transmitters import Em63, cube_currents, em61_current
from hil_sim.rigs.rig import Height, Rig, RigSettings, Stimulus, Swath
from hil_sim.route import Pose, rotation
from hil_sim.world import World
from rtdaq.files.schema import Section

_NT_PER_V = 7000.0
_BANDWIDTH_HZ = 500.0
_KNOT_S = 0.004
_STOP_S, _MOVE_S = 5.0, 2.0
_SLOW_PERIODS_S = (0.04, 100.0)
_MOMENTS_AM2 = {"em63": 440.0, "em61": 150.0, "cube": 504.0}
_Metres = Annotated[float, Meta(ge=-1000, le=1000)]
_Degrees = Annotated[float, Meta(ge=-360, le=360)]


class Tripod(Section, frozen=True):
    """One station."""

    position_m: Annotated[
        tuple[_Metres, _Metres, _Metres], Meta(description="The ground under its apex, in the stations' frame.")
    ] = (0.0, 0.0, 0.0)
    heading_deg: Annotated[_Degrees, Meta(description="Of its first leg, clockwise from the frame's y axis.")] = 0.0
    pitch_deg: Annotated[_Degrees, Meta(description="That leg's end up.")] = 0.0
    roll_deg: Annotated[_Degrees, Meta(description="Its right side down.")] = 0.0


class NoiseSettings(Section, frozen=True):
    """What the heads pick up besides the transmitter."""

    scale: Annotated[float, Meta(ge=0, le=1000, description="Multiplies every level in this table.")] = 1.0
    white_pt: Annotated[float, Meta(ge=0, le=1e5, description="White noise in pT/√Hz, up to 500 Hz.")] = 7.0
    pink_pt: Annotated[float, Meta(ge=0, le=1e5, description="Each sensor's 1/f noise, in pT/√Hz at 1 Hz.")] = 10.0
    earth_pt: Annotated[float, Meta(ge=0, le=1e5, description="The same of the Earth's field, which all share.")] = 10.0
    mains_nt: Annotated[float, Meta(ge=0, le=1e4, description="Amplitude of mains, which has a third harmonic.")] = 5.0
    mains_wander_hz: Annotated[float, Meta(ge=0, le=2, description="Drift of its frequency, rms.")] = 0.03
    drift_nt_per_s: Annotated[float, Meta(ge=0, le=1e4, description="Steady drift of each sensor, rms.")] = 0.05


class LocatorSettings(RigSettings, frozen=True):
    """The stations, and the transmitter. The mount is the transmitter's; a running `alltem` brings its own."""

    height_m: Height = 0.39
    swath_m: Swath = 0.0
    origin_m: Annotated[
        tuple[_Metres, _Metres],
        Meta(description="The stations' frame has the route's axes, and starts this far right of and along line 1."),
    ] = (-4.0, 5.0)
    stations: Annotated[tuple[Tripod, ...], Meta(min_length=1, max_length=4, description="The tripods.")] = (Tripod(),)
    misalignment_deg: Annotated[float, Meta(ge=0, le=10, description="Of each head about each axis, rms.")] = 0.0
    gain_error: Annotated[float, Meta(ge=0, le=0.1, description="Of each sensor, rms.")] = 0.0
    dead: Annotated[tuple[str, ...], Meta(max_length=49, description="Inputs that show only noise, such as h2x.")] = ()
    source: Annotated[
        Literal["auto", "em63", "em61", "cube"],
        Meta(description="auto is the cube if `alltem` runs, and else an EM63."),
    ] = "auto"
    moment_am2: Annotated[float, Meta(ge=0, le=1e5, description="At the start; 0 for the source's usual one.")] = 0.0
    fading_per_hour: Annotated[float, Meta(ge=0, le=100, description="Of an EM63's or EM61's moment.")] = 0.02
    flicker: Annotated[float, Meta(ge=0, le=0.2, description="Between the pulses of an EM63's group.")] = 0.005
    tilt_deg: Annotated[
        tuple[_Degrees, _Degrees], Meta(description="The transmitter's steady pitch and roll on the cart.")
    ] = (0.0, 0.0)
    stops_m: Annotated[
        tuple[tuple[_Metres, _Metres], ...],
        Meta(
            max_length=1000, description="In place of the route: it stands for 5 s at each, and takes 2 s to the next."
        ),
    ] = ()
    cube_hz: Annotated[float, Meta(ge=20, le=200, description="The cube's frequency.")] = 1e5 / 1111
    outages: Annotated[tuple[Stretch, ...], Meta(max_length=1000, description="Times with the transmitter off.")] = ()
    reference_v_per_am2: Annotated[float, Meta(ge=0, le=1, description="Of the fluxgate on the cart.")] = 0.012
    noise: NoiseSettings = NoiseSettings()

    def __post_init__(self) -> None:
        if unknown := set(self.dead) - set(_signals(len(self.stations))):
            raise ValueError(f"dead: there is no input '{min(unknown)[:20]}'")

    def rig(self, world: World) -> Rig:
        return LocatorRig(self, world)


SETTINGS = LocatorSettings


def _signals(stations: int) -> tuple[str, ...]:
    return (*(f"h{head + 1}{axis}" for head in range(4 * stations) for axis in "xyz"), "reference", "pps")


def _sensors(settings: LocatorSettings, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Each sensor's place, and its axis times its gain. A tripod is a cube's corner, stood on its three edges."""
    bearings, dip = np.radians([0, 120, 240]), math.asin(3**-0.5)
    legs = np.column_stack([math.cos(dip) * np.sin(bearings), math.cos(dip) * np.cos(bearings), [-math.sin(dip)] * 3])
    places, axes = [], []
    for tripod in settings.stations:
        stance = rotation(*np.radians([tripod.heading_deg, tripod.pitch_deg, tripod.roll_deg]))
        for arm in (legs[0], np.zeros(3), legs[1], legs[2]):
            own = legs @ rotation(*np.radians(settings.misalignment_deg * rng.standard_normal(3))).T
            for along_m, axis in zip((-0.015, 0.0, 0.015), own, strict=True):
                places.append(tripod.position_m + stance @ ((0, 0, 0.45) + 0.6 * arm + along_m * own[0]))
                axes.append(stance @ axis * (1 + settings.gain_error * rng.standard_normal()))
    return np.array(places), np.array(axes)


class LocatorRig:
    def __init__(self, settings: LocatorSettings, world: World) -> None:
        self._settings, self._world = settings, world
        self.signals = _signals(len(settings.stations))
        cube = world.scenario.rigs.get("alltem")
        self._kind = ("cube" if cube else "em63") if settings.source == "auto" else settings.source
        self._mount = cube if cube and self._kind == "cube" else settings
        self._clock = world.oscillator("alltem" if self._kind == "cube" else "transmitter")
        self.em63 = Em63(world.seed, settings.flicker)
        self._loops = np.array([square_loop((0, 0, 0), axis, 1.0) for axis in range(3)])
        if self._kind != "cube":
            self._loops = self._loops[2:] * (1, 0.5 if self._kind == "em61" else 1, 1)
        self._nt_per_am2 = 1e9 * MU0 * (2 if self._kind == "em61" else 1)
        self.origin = world.route.place(*settings.origin_m)
        self.origin[2] = world.terrain.height_m(self.origin)
        self._frame = rotation(np.radians(world.route.settings.azimuth_deg), 0, 0)

        rng, noise = generator(world.seed, "locator"), settings.noise
        self.places, self.axes = _sensors(settings, rng)
        sensors = len(self.places)
        self.places += np.repeat(world.build.shifts_m("locator", "head", sensors // 3), 3, axis=0)
        self._earth_nt = self.axes @ (world.site.earth_field_nt @ self._frame)
        self._drift = noise.scale * noise.drift_nt_per_s * rng.standard_normal(sensors)
        self._pink, self._shared = Wander(rng, _SLOW_PERIODS_S, (sensors, 2)), Wander(rng, _SLOW_PERIODS_S, (3, 2))
        # Mains comes from afar, so the heads see nearly the same of it.
        field = rng.standard_normal((3, 2)) + 1j * rng.standard_normal((3, 2))
        phasors = self.axes @ (field / np.linalg.norm(field, axis=0) * 3**0.5) * rng.uniform(0.9, 1.1, (sensors, 2))
        harmonics = np.array([1, 3])
        self._mains = Tones(
            harmonics * world.site.settings.mains_hz,
            noise.scale * noise.mains_nt / _NT_PER_V * phasors * (1, 0.1),
            Wander(rng, (20, 600)),
            harmonics * noise.mains_wander_hz,
        )
        white_v = noise.scale * noise.white_pt * 1e-3 * _BANDWIDTH_HZ**0.5 / _NT_PER_V
        rms_v = [*[white_v] * sensors, noise.scale * 2e-4, world.pps.settings.noise_v]
        self._white, self._counter = WhiteNoise(world.seed, "locator white", rms_v), SampleCounter()

    def coil_current_a(self) -> float:
        return 0.0

    def pose(self, times_s: Floats) -> Pose:
        """The transmitter's, in the stations' frame."""
        position, turned = self._world.pose(times_s, self._mount)
        leaning = rotation(0, *np.radians(self._settings.tilt_deg))
        position, turned = (position - self.origin) @ self._frame, self._frame.T @ turned @ leaning
        if stops := self._settings.stops_m:
            leg, since_s = np.divmod(times_s, _STOP_S + _MOVE_S)
            progress = leg + np.sin(np.pi / 2 * np.maximum(since_s - _STOP_S, 0) / _MOVE_S) ** 2
            position[:, :2] = np.transpose(
                [np.interp(progress, range(len(stops)), axis) for axis in np.transpose(stops)]
            )
            turned[:] = leaning
            if self._world.terrain.waves:
                ground_m = self._world.terrain.height_m(self.origin + position @ self._frame.T)
                position[:, 2] = ground_m - self.origin[2] + self._mount.height_m
        return Pose(position, turned)

    def moments_am2(self, times_s: Floats) -> Floats:
        """Coil × time, as the heads' filters pass them."""
        settings, own_s = self._settings, self._clock.nominal_s(times_s[[0, -1]])
        own_s = np.interp(times_s, times_s[[0, -1]], own_s)
        if self._kind == "cube":
            currents = cube_currents(own_s, settings.cube_hz)
        else:
            current = em61_current(own_s) if self._kind == "em61" else self.em63.current(own_s)
            currents = (current * np.exp(-settings.fading_per_hour * times_s / 3600))[None]
        for outage in settings.outages:
            currents[:, (times_s >= outage.start_s) & (times_s < outage.start_s + outage.duration_s)] = 0
        return (settings.moment_am2 or _MOMENTS_AM2[self._kind]) * currents

    def render(self, start_s: float, step_s: float, stimulus: Stimulus) -> Floats:
        times_s = start_s + step_s * np.arange(len(stimulus.volts))
        out = np.zeros((len(self.signals), len(times_s)))
        if not len(times_s):
            return out
        knots_s = _KNOT_S * np.arange(start_s // _KNOT_S, times_s[-1] // _KNOT_S + 2)
        moments_am2, couplings, slow_nt = self.moments_am2(times_s), self._couplings(knots_s), self._slow_nt(knots_s)
        for sensor, row in enumerate(out[:-2]):
            row += np.interp(times_s, knots_s, slow_nt[:, sensor] / _NT_PER_V)
            for coupling, moment_am2 in zip(couplings, moments_am2, strict=True):
                row += moment_am2 * np.interp(times_s, knots_s, coupling[:, sensor] / _NT_PER_V)
        self._mains.add(out[:-2], start_s, step_s)
        out[-2] = self._settings.reference_v_per_am2 * moments_am2[-1]
        out[-1] = self._world.pps.volts(times_s)
        out[[self.signals.index(name) for name in self._settings.dead]] = 0
        self._white.add(out, self._counter.advance(start_s, step_s, len(times_s))[0])
        return out

    def _couplings(self, times_s: Floats) -> Floats:
        """nT for 1 A·m², coil × time × sensor."""
        position, turned = self.pose(times_s)
        points = (self.places - position[:, None]) @ turned
        fields = loop_field(self._loops, points.reshape(-1, 3)).reshape(-1, *points.shape)
        couplings: Floats = self._nt_per_am2 * (fields * (self.axes @ turned)).sum(-1)
        return couplings

    def _slow_nt(self, times_s: Floats) -> Floats:
        """Equal power in each octave is a 1/f spectrum."""
        noise = self._settings.noise
        nt_per_pt = noise.scale * 1e-3 * (math.log(_SLOW_PERIODS_S[1] / _SLOW_PERIODS_S[0]) / 2) ** 0.5
        pink = (
            noise.pink_pt * self._pink(times_s).sum(-1) + noise.earth_pt * self._shared(times_s).sum(-1) @ self.axes.T
        )
        slow_nt: Floats = self._earth_nt + np.outer(times_s, self._drift) + nt_per_pt * pink
        return slow_nt
