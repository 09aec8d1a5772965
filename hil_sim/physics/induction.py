"""The parts that every induction instrument has: the analog path, and the eddy currents of targets."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from hil_sim.arrays import Floats, Singles
from hil_sim.physics.metal import Response


class AnalogPath:
    """Corners rounded over `rounding_s`, then a two-pole Bessel low-pass, for a current that is straight between
    its samples. The taps come from the response in continuous time, so they hold however near the corner
    frequency is to the sample rate.
    """

    def __init__(self, step_s: float, rounding_s: float, low_pass_hz: float) -> None:
        # s² + 3s + 3, scaled to be 3 dB down at the corner frequency.
        pole = 2 * np.pi * low_pass_hz * complex(-1.5, 0.75**0.5) / (1.5 * (5**0.5 - 1)) ** 0.5
        taps = int((rounding_s - 18 / pole.real) / step_s) + 2
        width_s = max(rounding_s, 1e-3 / abs(pole))

        def integrated(times_s: Floats, order: int) -> Floats:
            """The Bessel filter's step response, integrated `order` times (1 or 2)."""
            t = np.maximum(times_s, 0)
            ringing = np.expm1(pole * t) - (order - 1) * pole * t
            values: Floats = t**order / order + (pole.conjugate() * ringing / pole**order).imag / pole.imag
            return values

        times_s = step_s * np.arange(-1.0, taps + 1, dtype=np.float64)
        step, ramp = ((integrated(times_s, n) - integrated(times_s - width_s, n)) / width_s for n in (1, 2))
        self._slope = _Convolution(np.diff(step[1:]) / step[-1])
        self._level = _Convolution(np.diff(ramp, 2) / (ramp[-1] - ramp[-2]))
        self.memory = taps  # Both methods take this many earlier samples before those that they answer for.

    def level(self, amps: Floats) -> Floats:
        return self._level(amps[1:])

    def slope(self, amps: Floats, step_s: float) -> Floats:
        return self._slope(np.diff(amps)) / step_s


class _Convolution:
    """`np.convolve(values, taps, "valid")` as two matrix products, which is several times faster."""

    def __init__(self, taps: Floats) -> None:
        self._size = size = len(taps)
        lag = np.arange(size) + size - 1 - np.arange(2 * size)[:, None]
        self._matrix = np.where((lag >= 0) & (lag < size), taps[lag % size], 0)

    def __call__(self, values: Floats) -> Floats:
        size = self._size
        rows = np.zeros((len(values) // size + 1, size))
        rows.ravel()[: len(values)] = values
        sums: Floats = rows[:-1] @ self._matrix[:size] + rows[1:] @ self._matrix[size:]
        return sums.ravel()[: len(values) - size + 1]


class Modes:
    """One set of decaying modes that stands for every target, so that more targets need no more filters.

    Any target's polarizability is a weighted sum of the input itself and of these first-order low-passes.
    """

    TIME_CONSTANTS_S = 8e-6 * 2.0 ** np.arange(15)
    ROWS = len(TIME_CONSTANTS_S) + 1
    RUN = 32

    def __init__(self, step_s: float) -> None:
        self._step_s = step_s
        self._keep = np.exp(-step_s / np.maximum(self.TIME_CONSTANTS_S, step_s / 8))
        lag = np.arange(self.RUN) - np.arange(self.RUN)[:, None]
        keep = self._keep[:, None, None]
        # Mode × (a run's inputs, then every mode's value before the run) × the run's samples.
        within = np.where(lag >= 0, (1 - keep) * keep ** np.abs(lag), 0)
        carried = np.eye(len(keep))[:, :, None] * keep ** np.arange(1, self.RUN + 1)
        self._matrix = _singles(np.concatenate([within, carried], axis=1))
        self._ends = within[:, :, -1].T.copy()
        self._free = np.empty((len(keep), 0), np.float32)
        self._hz = np.geomspace(5, min(20e3, 0.2 / step_s), 80)
        delay = np.exp(-2j * np.pi * self._hz * step_s)[:, None]
        basis = np.hstack([np.ones_like(delay), (1 - self._keep) / (1 - self._keep * delay)])
        # Little of a signal lies near the sample rate, where a sampled filter cannot follow a real body anyway.
        weight = np.tile(1 / (1 + (self._hz * step_s / 0.02) ** 2), 2)
        self._fit = np.linalg.pinv(weight[:, None] * np.vstack([basis.real, basis.imag]), rcond=1e-7) * weight

    def weights_m3(self, responses: Sequence[Response]) -> Floats:
        """Response × row. Fitting the sampled filters to the true spectrum takes out the error of sampling too."""
        spectra = np.array([response.spectrum_m3(self._hz) for response in responses])
        weights: Floats = np.hstack([spectra.real, spectra.imag]) @ self._fit.T
        return weights

    def run(self, signal: Floats, state: Floats, out: Singles) -> None:
        """Fills `out` (row × sample), and moves `state`, the last value of each mode, on to the end.

        `out` has room for a whole number of runs. A recursion over samples is slow in NumPy; within a run it is a
        matrix product, and what each run hands to the next is summed in doubling strides.
        """
        samples = len(signal)
        runs = -(-samples // self.RUN)
        padded = np.zeros((runs, self.RUN))
        padded.ravel()[:samples] = signal
        before = np.vstack([state, padded[:-1] @ self._ends])
        stride, keep = 1, self._keep**self.RUN
        while stride < runs:
            before[stride:] += before[:-stride] * keep
            stride, keep = 2 * stride, np.where(keep > 1e-10, keep * keep, 0)
        inputs = np.concatenate([padded, _singles(before)], axis=1, dtype=np.float32)
        np.matmul(inputs, self._matrix, out=out[1:, : runs * self.RUN].reshape(len(state), runs, self.RUN))
        out[0, :samples] = signal
        state[:] = out[1:, samples - 1]

    def decay(self, samples: int, state: Floats, out: Singles) -> None:
        """As `run` for a signal of zeros, but faster."""
        if self._free.shape[1] < samples:
            self._free = _singles(self._keep[:, None] ** np.arange(1, samples + 1))
        out[0] = 0
        np.multiply(_singles(state)[:, None], self._free[:, :samples], out=out[1:, :samples])
        state[:] = out[1:, samples - 1]


def _singles(values: Floats) -> Singles:
    """Single precision, without the tiny values whose products would be subnormal and so very slow."""
    return np.where(np.abs(values) < 1e-13, 0, values).astype(np.float32)


class Mixer:
    """Sums fast signals with weights that change slowly, as the cart moves.

    The weights are worked out at knots that are fixed in scenario time, and are straight in between.
    """

    _PAGE = 50

    def __init__(self, knot_s: float, weights: Callable[[Floats], Floats]) -> None:
        """`weights(times)` is time × output × signal."""
        self._knot_s, self._weights = knot_s, weights
        self._number: int | None = None
        self._page = np.empty(0, np.float32)

    def mix(self, signals: Singles, start_s: float, step_s: float, out: Singles) -> None:
        outputs, samples = out.shape
        knots = (start_s + step_s * np.arange(samples)) / self._knot_s
        whole = np.floor(knots)
        fraction = (knots - whole).astype(np.float32)
        edges = [0, *(np.flatnonzero(whole[1:] != whole[:-1]) + 1).tolist(), samples]
        both = np.empty((2 * outputs, samples), np.float32)
        for start, end in pairwise(edges):
            np.matmul(self._value_and_change(int(whole[start])), signals[:, start:end], out=both[:, start:end])
        np.multiply(both[outputs:], fraction, out=out)
        out += both[:outputs]

    def _value_and_change(self, knot: int) -> Singles:
        number, index = divmod(knot, self._PAGE)
        if number != self._number:
            weights = self._weights((number * self._PAGE + np.arange(self._PAGE + 1, dtype=np.float64)) * self._knot_s)
            self._page = np.concatenate([weights[:-1], np.diff(weights, axis=0)], axis=1, dtype=np.float32)
            self._number = number
        pair: Singles = self._page[index]
        return pair
