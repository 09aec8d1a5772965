"""From one unbroken run of raw blocks to calibrated readings at the output rate."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rtdaq.arrays import Counts, Floats
from rtdaq.dsp import _fluxgate
from rtdaq.dsp.bridging import Bridge
from rtdaq.dsp.deglitch import Deglitcher, States
from rtdaq.errors import InputError
from rtdaq.events import Armed, Block
from rtdaq.instruments.tmgs.calibration import Calibration
from rtdaq.instruments.tmgs.layout import AXES, BINS, ERRORS, TEMPERATURES
from rtdaq.instruments.tmgs.section import OUTPUT_HZ, TmgsSection

CHANNELS = (*BINS, *ERRORS)

_GROUP_OUTPUTS = 10
_DEAD_GROUPS = 10
_AUDIBLE_NOISE_NT = 0.02  # Made-up data with less noise than this may rightly hold a value.
_THERMOMETER_RANGE_C = (-50.0, 100.0)


@dataclass(frozen=True, slots=True)
class Group:
    """What a fixed group of samples completed."""

    samples: range
    readings: Floats  # The columns are those of `rtdaq.dsp.bridging`. NaN where no bridge could be made.
    temperature_c: Floats | None
    clipped: tuple[str, ...]
    dead: tuple[str, ...]


class FrontEnd:
    def __init__(self, profile: TmgsSection, armed: Armed, calibration: Calibration) -> None:
        index = {channel.name: row for row, channel in enumerate(armed.channels)}
        if missing := [name for name in CHANNELS if name not in index]:
            raise InputError(f"the array's data lack the channels {', '.join(missing)}")
        thermometers = TEMPERATURES if all(name in index for name in TEMPERATURES) else ()
        self._signals = _Rows(armed, [index[name] for name in CHANNELS])
        self._thermometers = _Rows(armed, [index[name] for name in thermometers]) if thermometers else None
        self._c_per_v = profile.heads.thermometer_c_per_v
        self._calibration = calibration
        delays_s = [armed.channels[index[name]].delay_s for name in ERRORS]
        self.delay_samples = round(sum(delays_s) / len(delays_s) * armed.rate_hz, 6)
        self.skew_s = max(delays_s) - min(delays_s)
        settings = profile.deglitch
        self.deglitcher = Deglitcher(
            AXES, profile.heads.scales(), armed.rate_hz, settings.spike_s, subtract=settings.subtract
        )
        self._factor = max(1, round(armed.rate_hz / OUTPUT_HZ))
        self._longest = round(settings.longest_bridge_s * armed.rate_hz)
        self._bridge: Bridge | None = None
        self._parts: list[Counts] = []
        self._temperature_c: Floats | None = None
        self._clipped_before: tuple[str, ...] = ()
        self._steady_groups = np.zeros(12, np.int64)

    def feed(self, block: Block) -> Iterator[Group]:
        if self._bridge is None:
            self._bridge = Bridge(block.first_sample, self._factor, self.deglitcher.span, self._longest)
        size, done, count = _GROUP_OUTPUTS * self._factor, 0, block.counts.shape[1]
        while done < count:
            end = done + size - (block.first_sample + done) % size
            self._parts.append(block.counts[:, done:end])
            if end <= count:
                yield self._process(self._bridge)
            done = end

    def flush(self) -> Iterator[Group]:
        """What is still inside. The next block starts afresh."""
        bridge, self._bridge = self._bridge, None
        if bridge is not None:
            if self._parts:
                yield self._process(bridge)
            yield self._complete(bridge, *self.deglitcher.flush(), (), final=True)

    def _process(self, bridge: Bridge) -> Group:
        parts, self._parts = self._parts, []
        counts = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        volts, clipped_samples, clipped_rows, steady_rows = self._signals.volts(counts)
        self._steady_groups += 1
        self._steady_groups *= steady_rows[12:] > clipped_rows[12:]
        if self._thermometers is not None:
            measured = self._thermometers.volts(counts)[0].sum(axis=1) * (self._c_per_v / counts.shape[1])
            degrees, (coldest, hottest) = measured.tolist(), _THERMOMETER_RANGE_C
            self._temperature_c = measured if coldest < min(degrees) and max(degrees) < hottest else None
        clipped = tuple(CHANNELS[row] for row in clipped_rows.nonzero()[0])
        return self._complete(bridge, *self.deglitcher.process(volts, clipped_samples), clipped)

    def _complete(
        self, bridge: Bridge, fields: Floats, states: States, clipped: tuple[str, ...], *, final: bool = False
    ) -> Group:
        samples, readings = bridge.feed(self._calibration.apply(fields, self._temperature_c), states, final=final)
        # Readings lag the samples that go in, so the previous group's clipping shows in these too.
        lately = tuple(dict.fromkeys(self._clipped_before + clipped))
        self._clipped_before = clipped
        return Group(samples, readings, self._temperature_c, lately, self._dead())

    def _dead(self) -> tuple[str, ...]:
        steady = self._steady_groups.tolist()
        noise_nt = self.deglitcher.noise_nt
        if max(steady) < _DEAD_GROUPS or noise_nt is None or noise_nt.max() < _AUDIBLE_NOISE_NT:
            return ()
        return tuple(name for name, groups in zip(ERRORS, steady, strict=True) if groups >= _DEAD_GROUPS)


class _Rows:
    """Some rows of a block, and how their counts become volts."""

    def __init__(self, armed: Armed, rows: list[int]) -> None:
        channels = [armed.channels[row] for row in rows]
        self._rows = np.array(rows, np.intp)
        terms = max(len(channel.scaling) for channel in channels)
        self._scaling = np.array([(*each.scaling, *[0.0] * (terms - len(each.scaling))) for each in channels], float)
        self._limits = np.clip([channel.clip_counts for channel in channels], -(2**31), 2**31 - 1).astype(np.int32)

    def volts(self, counts: Counts) -> tuple[Floats, States, States, States]:
        return _fluxgate.to_volts(counts, self._rows, self._scaling, self._limits)
