"""The fluxgate array's rack: four three-axis heads with their bin electronics, and the ancillary sensors."""

from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from hil_sim.arrays import Floats
from hil_sim.physics.fluxgate import SPIKE_S, Bins, Spikes, calibrated_heads, ideal_heads, reported_heads
from hil_sim.physics.noise import SampleCounter, Wander, WhiteNoise, generator
from hil_sim.rigs.rig import Height, Offset, RigSettings, Stimulus, Swath
from hil_sim.route import rotation
from hil_sim.world import World
from rtdaq.files.schema import Section

_ROOM_C = 25.0
_VOLTS_PER_C = 0.1
_VOLTS_PER_DEGREE = 0.1
_TURNS_PER_TUMBLE = 10
_KNOT_M = 0.01  # The items' field is computed this often along the track, and interpolated.
_Radius = Annotated[float, Meta(ge=0.01, le=5)]


class SpikeSettings(Section, frozen=True):
    """What a bin step on any axis does to all 12 error signals."""

    size_nt: Annotated[float, Meta(ge=0, le=1000, description="Rms of the peaks, over all pairs of channels.")] = 30.0
    shape: Annotated[
        Literal["ringing", "decay", "hump", "random"], Meta(description="Each pair has its own spike of this family.")
    ] = "ringing"
    variation: Annotated[
        float, Meta(ge=0, le=10, description="Rms change of size from one step to the next, as a fraction.")
    ] = 0.0
    duration_s: Annotated[float, Meta(ge=0.001, le=0.1, description="How long a spike lasts.")] = SPIKE_S


class TmgsSettings(RigSettings, frozen=True):
    """The fluxgate tensor gradiometer."""

    offset_m: Offset = (0.0, -1.4, -0.73)
    height_m: Height = 0.67
    swath_m: Swath = 1.0
    radii_m: Annotated[
        tuple[_Radius, _Radius, _Radius], Meta(description="How far out along its arm a head's x, y and z sensors sit.")
    ] = (0.22, 0.19, 0.25)
    heads: Annotated[
        Literal["calibrated", "report", "ideal"],
        Meta(description="Their errors: what a good calibration leaves, those of MM-1328's raw heads, or none."),
    ] = "calibrated"
    noise_scale: Annotated[float, Meta(ge=0, le=1000, description="Multiplies the sensors' 0.14 to 0.33 nT.")] = 1.0
    bin_noise_v: Annotated[float, Meta(ge=0, le=1, description="Rms noise on the bin channels.")] = 0.002
    hysteresis_nt: Annotated[
        float, Meta(ge=0, le=200, description="How far past its edge the field goes before a bin steps.")
    ] = 3.0
    spikes: SpikeSettings = SpikeSettings()
    warming_c_per_h: Annotated[
        float,
        Meta(ge=-10_000, le=10_000, description="How fast the heads warm at first; they level off after an hour."),
    ] = 2.0
    tumble_s: Annotated[
        float, Meta(ge=0, le=1e5, description="For a spin calibration: turn through every attitude in this time.")
    ] = 0.0

    def rig(self, world: World) -> "TmgsRig":
        return TmgsRig(self, world)


class TmgsRig:
    signals: tuple[str, ...] = (
        *(f"h{head}{axis}_{part}" for part in ("bin", "err") for head in range(1, 5) for axis in "xyz"),
        *(f"{place}_temp" for place in ("h1", "h2", "h3", "h4", "internal", "ambient")),
        *("pitch", "roll", "accel1x", "accel1y", "accel1z", "accel2x", "accel2y", "accel2z", "spare", "pps"),
    )

    def __init__(self, settings: TmgsSettings, world: World) -> None:
        self._settings, self._world = settings, world
        rng = generator(world.seed, "tmgs heads")
        self.heads = {"calibrated": calibrated_heads, "report": reported_heads, "ideal": ideal_heads}[settings.heads](
            rng
        )
        # The report's frame for head 1 is north, east, down on a cart that heads north; each next head is 90° further.
        clock = rotation(np.radians([0, 90, 180, 270]), 0, 0)
        self._frames = clock @ np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
        self._sensors = clock[:, None, :, 1] * np.array(settings.radii_m)[:, None]
        self._sensors += world.build.shifts_m("tmgs", "head", 4)[:, None]
        spikes = settings.spikes
        self._spikes = Spikes(world.seed, spikes.shape, spikes.size_nt, spikes.variation, spikes.duration_s)
        # Real heads step at different moments because of their offsets, which a calibration does not change.
        edges_nt = rng.uniform(-250, 250, (12, 1)) if settings.heads == "calibrated" else 0.0
        self._bins = Bins(settings.hysteresis_nt, edges_nt)
        self._counter = SampleCounter()
        self._draughts = Wander(generator(world.seed, "tmgs draughts"), (300, 3000), (6,))
        field_v = settings.noise_scale * generator(world.seed, "tmgs noise").uniform(0.14, 0.33, 12) / Bins.NT_PER_V
        rms = [*[settings.bin_noise_v] * 12, *field_v, *[2e-4] * 15, world.pps.settings.noise_v]
        self._white = WhiteNoise(world.seed, "tmgs white", rms)

    def coil_current_a(self) -> float:
        return 0.0

    def render(self, start_s: float, step_s: float, stimulus: Stimulus) -> Floats:
        count = len(stimulus.volts)
        out = np.zeros((len(self.signals), count))
        if not count:
            return out
        first, jumped = self._counter.advance(start_s, step_s, count)
        if jumped:
            self._bins.reset()
            self._spikes.reset()
        times_s = start_s + step_s * np.arange(count)
        attitude = self._pose(times_s)[1]
        ends_c = self._temperatures_c(times_s[[0, -1]])
        temperatures_c = np.linspace(ends_c[0], ends_c[1], count)
        sensed = self.heads.read(self._field_nt(times_s, attitude), temperatures_c[:, :4] - _ROOM_C)
        out[:12], out[12:24], steps = self._bins.split(sensed.reshape(count, 12).T)
        out[12:24] += self._spikes.render(steps, first, step_s) / Bins.NT_PER_V
        out[24:30] = _VOLTS_PER_C * temperatures_c.T
        up = attitude[:, 2].T  # In the body frame. The accelerometers give 1 V for 1 g, and feel only gravity.
        out[30:32] = _VOLTS_PER_DEGREE * np.degrees([np.arcsin(np.clip(up[1], -1, 1)), np.arctan2(-up[0], up[2])])
        out[32:35] = out[35:38] = up
        out[39] = self._world.pps.volts(times_s)
        self._white.add(out, first)
        return out

    def _pose(self, times_s: Floats) -> tuple[Floats, Floats]:
        position, attitude = self._world.pose(times_s, self._settings)
        if self._settings.tumble_s:
            # The field's direction spirals over the array from pole to pole.
            turns = times_s / self._settings.tumble_s
            east, north, up = self._world.site.earth_field_nt
            along_field = rotation(np.arctan2(east, north), np.arctan2(up, np.hypot(east, north)), 0)
            attitude = (
                along_field
                @ rotation(0, np.pi * (turns - 0.5), 0)
                @ rotation(2 * np.pi * _TURNS_PER_TUMBLE * turns, 0, 0)
            )
        return position, attitude

    def _temperatures_c(self, times_s: Floats) -> Floats:
        warmed = self._settings.warming_c_per_h * np.tanh(times_s / 3600)
        draughts = 0.1 * (self._draughts(times_s) - self._draughts(0.0))
        temperatures: Floats = _ROOM_C + warmed[:, None] * (1.0, 0.9, 1.1, 0.95, 1.3, 1.5) + draughts
        return temperatures

    def _field_nt(self, times_s: Floats, attitude: Floats) -> Floats:
        """Time × head × sensor × component, along the head's nominal axes."""
        count = len(times_s)
        duration_s = times_s[-1] - times_s[0]
        knots = min(count, 2 + int(duration_s * max(self._world.route.settings.speed_m_per_s, 2.0) / _KNOT_M))
        position, turned = self._pose(np.linspace(times_s[0], times_s[-1], knots))
        points = position[:, None] + self._sensors.reshape(12, 3) @ turned.transpose(0, 2, 1)
        items = self._world.anomaly_nt(points)
        where = np.linspace(0, knots - 1, count)
        before = np.minimum(where.astype(int), max(knots - 2, 0))
        share = (where - before)[:, None, None]
        field = items[before] * (1 - share) + items[np.minimum(before + 1, knots - 1)] * share
        body = (field + self._world.site.earth_field_nt) @ attitude
        local: Floats = body.reshape(count, 4, 3, 3) @ self._frames
        return local


SETTINGS = TmgsSettings
