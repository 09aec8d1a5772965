"""What the rigs of the induction instruments share: the way from the boards' outputs to their inputs."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hil_sim.arrays import Floats, Singles
from hil_sim.physics.footprint import Footprint
from hil_sim.physics.induction import AnalogPath, Mixer, Modes
from hil_sim.physics.noise import SampleCounter, Tones, Wander, WhiteNoise
from hil_sim.rigs.rig import Stimulus
from hil_sim.soil import Soil
from hil_sim.world import World

STRETCH = 128 * Modes.RUN  # Samples worked on at once: few enough to stay in the processor's cache.
_VLF_HZ = (21_400, 24_000, 24_800)

Line = tuple[float, float, float]  # Its frequency, its amplitude in volts, and how far its frequency wanders.


@dataclass(frozen=True)
class Amplifier:
    """A current source behind one relay for each coil. Coils that are connected together are in series."""

    a_per_v: float
    limit_a: float
    relays: int = 0  # 0 where the only coil is wired straight to it.

    def current_a(self, stimulus: Stimulus) -> Floats:
        if stimulus.open_coil or not stimulus.enabled:
            return np.zeros(len(stimulus.volts))
        amps = np.clip(stimulus.volts * (self.a_per_v * stimulus.amplifier_gain), -self.limit_a, self.limit_a)
        if self.relays:
            amps *= (stimulus.select & (2**self.relays - 1)) != 0
        return amps


def mains_lines(mains_hz: float, volts: float, harmonics: Mapping[int, float]) -> list[Line]:
    return [(n * mains_hz, volts * share, n * 0.01) for n, share in harmonics.items()]


def vlf_lines(volts: float) -> list[Line]:
    return [(hz, volts, 0) for hz in _VLF_HZ]


def picked_up(lines: Sequence[Line], rows: int, scale: float, rng: np.random.Generator) -> Tones:
    """Each row has its own amplitude and phase of each line."""
    hz, volts, wander_hz = np.array(lines).T
    shape = (rows, len(lines))
    phasors = scale * volts * rng.uniform(0.7, 1.3, shape) * np.exp(2j * np.pi * rng.random(shape))
    return Tones(hz, phasors, Wander(rng, (20, 600)), wander_hz)


class InductionRig(ABC):
    """Its signals are the receivers, then `current`, then `pps`."""

    signals: tuple[str, ...]
    _white: WhiteNoise

    def __init__(
        self, world: World, amplifier: Amplifier, rounding_s: float, low_pass_hz: float, knot_s: float
    ) -> None:
        """`knot_s` is how often the weights are worked out."""
        self._world, self._amplifier = world, amplifier
        self._rounding_s, self._low_pass_hz, self._knot_s = rounding_s, low_pass_hz, knot_s
        self._counter = SampleCounter()
        self._step_s = np.inf
        self._amps: Floats = np.zeros(1)  # The stretch in hand, after what the analog path remembers.

    def coil_current_a(self) -> float:
        return float(self._amps[-1])

    def render(self, start_s: float, step_s: float, stimulus: Stimulus) -> Singles:
        amps = self._amplifier.current_a(stimulus)
        out = np.empty((len(self.signals), len(amps)), np.float32)
        if not len(amps):
            return out
        first, jumped = self._counter.advance(start_s, step_s, len(amps))
        if abs(self._step_s / step_s - 1) > 3e-3:  # Another rate, not just a clock's error.
            self._design(step_s)
            jumped = True
        if jumped:
            self._amps = np.repeat(amps[:1], self._path.memory)
            self._select = np.repeat(stimulus.select[:1], self._path.memory)
            self._states = np.zeros((self._amplifier.relays or 1, Modes.ROWS - 1))
        for at in range(0, len(amps), STRETCH):
            self._amps = np.concatenate([self._amps[-self._path.memory :], amps[at : at + STRETCH]])
            self._select = np.concatenate([self._select[-self._path.memory :], stimulus.select[at : at + STRETCH]])
            self._respond(start_s + at * step_s, step_s, out[:-1, at : at + STRETCH])
        self._pick_up(out[:-2], start_s, step_s, first)
        out[-1] = self._world.pps.volts(start_s + step_s * np.arange(len(amps)))
        self._white.add(out, first)
        return out

    def _design(self, step_s: float) -> None:
        self._step_s = step_s
        self._path = AnalogPath(step_s, self._rounding_s, self._low_pass_hz)
        self._modes = modes = Modes(step_s)
        targets = self._world.targets
        self._mode_weights = lru_cache(maxsize=512)(lambda number: modes.weights_m3(targets[number].responses()))
        self._soil_weights = modes.weights_m3(Soil.RESPONSES)
        self._mixer = Mixer(self._knot_s, self._weights)

    def _soil_flux(self, footprint: Footprint, position: Floats, rotation: Floats) -> Floats:
        """Time × channel × mode."""
        return self._world.soil.flux(footprint, position, rotation) @ self._soil_weights

    @abstractmethod
    def _respond(self, start_s: float, step_s: float, out: Singles) -> None:
        """Fill the receivers and `current` for the stretch in hand."""

    @abstractmethod
    def _pick_up(self, receivers: Singles, start_s: float, step_s: float, first: int) -> None:
        """Add what comes from outside. `first` is the number of the first sample."""

    @abstractmethod
    def _weights(self, times_s: Floats) -> Floats:
        """The mixer's, time × receiver × signal."""
