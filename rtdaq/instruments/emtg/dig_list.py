"""From placed readings to `target` messages."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from rtdaq.arrays import Mask
from rtdaq.instruments.background_check import BackgroundCheck, Sounding
from rtdaq.instruments.emtg.array import Array
from rtdaq.instruments.emtg.front_end import Reading, Whole
from rtdaq.instruments.emtg.layout import RECEIVERS
from rtdaq.instruments.emtg.section import EmtgSection
from rtdaq.instruments.motion import Motion
from rtdaq.instruments.mounting import on_cart
from rtdaq.messages import Result
from rtdaq.timing.poses import Poses
from rtdaq.tracking.classify.induced import Induced
from rtdaq.tracking.classify.library import Library
from rtdaq.tracking.models.induction import MU0, Coils, Drive, Loop
from rtdaq.tracking.survey.engine import Engine
from rtdaq.tracking.survey.policy import Policy

_FIELD_RANGE_M = 1.0  # The centre's field is taken over this range, which makes it about as noisy as a gradient.
_MAGNITUDE_RATIO = 1.25  # A dipole's tensor magnitude over its largest element, roughly.
_LEAST_NOISE_SHARE = 0.02  # Of the threshold. Uniform noise below twice this is harmless, however quiet the cubes are.
_EVEN_SHARE = 0.5  # Of the threshold, in each difference: what a source right below gives when its magnitude is there.
_LEVEL_NOISES = 8  # Two readings of empty ground differ by well under this many times the noise of one.


class DigList:
    """Items are fitted to nine channels: six differences across the cross, which uniform noise does not reach, and
    the field at the centre while that noise is low.
    """

    def __init__(self, profile: EmtgSection, array: Array, mend: Callable[[list[list[Whole]]], None]) -> None:
        self._profile = profile
        self._current_a, self._rate_hz = profile.transmitter.current_a, profile.daq.rate_hz
        coils, schedule = profile.coils, profile.schedule()
        spans_s = schedule.target_spans_s(profile.gating, self._rate_hz)
        lengths_s = spans_s[:, 1] - spans_s[:, 0]
        # Each column is then what the item loses within its gate, in the volts of the first.
        self._scales = -(lengths_s / lengths_s[0])[:, None]
        self._wide_start_s = float(spans_s[0, 0])
        self._v_per_nt = 1 / profile.nt_per_v()
        self._noise_v_per_nt = self._v_per_nt * math.sqrt(np.diff(profile.gating.main_s).item() / lengths_s[0])

        self._field_share = coils.baseline_m / _FIELD_RANGE_M
        by_cube = [(0, 1, 0, -1, 0), (0, 0, 1, 0, -1), (self._field_share, 0, 0, 0, 0)]
        self._mixing = np.kron(by_cube, np.eye(3))
        turns = coils.area_m2 / coils.cube_side_m**2
        receivers = [
            [
                Loop(tuple(array.positions_m[n].tolist()), n % 3, coils.cube_side_m, turns * row[n])
                for n in range(len(RECEIVERS))
                if row[n]
            ]
            for row in self._mixing.tolist()
        ]
        loop = Loop((0, 0, 0), 2, coils.loop_side_m, MU0 * coils.loop_turns * self._current_a / lengths_s[0])
        threshold_v = profile.targets.threshold_nt_per_m * coils.baseline_m * self._v_per_nt / _MAGNITUDE_RATIO
        self._least_noise_v = _LEAST_NOISE_SHARE * threshold_v
        gates = profile.gates(self._rate_hz)
        library = Library(profile.targets.entries(), gates)
        soil = profile.gates(self._rate_hz, first=0).soil_decay
        shape = 1, len(soil), len(receivers)
        unit = "nT/m", profile.targets.threshold_nt_per_m / threshold_v
        self.background = BackgroundCheck(
            profile.name, shape, soil, mend, unit, subtracts=bool(profile.background.readings)
        )
        policy = Policy(profile.name, self._rate_hz, threshold_v, columns=len(soil))
        self.engine = Engine(Coils([Drive([loop], receivers)], profile.height_m), policy, Induced(gates, library))
        self._motion = Motion(schedule.smear_samples / self._rate_hz, 5)

    def add(self, reading: Reading, sample: int, poses: Poses, *, opposed: bool) -> Iterator[Result]:
        """`opposed` says that the reading fits a dipole which no item could have."""
        scale, whole = self._current_a / reading.current_a, reading.whole
        values, background = (
            (scale * self._scales * volts.T) @ self._mixing.T
            for volts in (whole.columns_v, whole.columns_v - reading.columns_v)
        )
        values[:, self._spoiled(reading.dead)] = np.nan
        metal = float(values[0, -1]), float(background[0, -1])  # The upward field at the transmitter's centre.
        noise_v = max(math.sqrt(2) * reading.own_noise_nt * self._noise_v_per_nt * scale, self._least_noise_v)
        if self._field_share * reading.common_noise_nt * self._noise_v_per_nt * scale > 2 * noise_v:
            values[:, -3:] = np.nan
        clipped = self._spoiled(whole.faults.clipped_until_s * ~reading.dead > self._wide_start_s)
        values[:, clipped] = np.nan
        time_s, position, rotation = sample / self._rate_hz, poses.position[0], poses.rotation[0]
        sounding = Sounding(whole, sample, time_s, position, 0, values, background, whole.taking, metal, opposed)
        yield from self.background.add(sounding, max(_EVEN_SHARE * self.engine.threshold, _LEVEL_NOISES * noise_v))
        where = poses.position, poses.rotation, poses.uncertainty_m
        record = on_cart(self.engine, self._profile, np.array([sample]), *where)
        record["sweep"], record["turn_rad"] = self._motion.follow(time_s, position, rotation)
        record["noise"], record["values"] = noise_v, values
        record["epoch"], record["clipped"] = self.background.epoch, clipped.any()
        yield from self.engine.add(record)

    def _spoiled(self, receivers: Mask) -> Mask:
        """The channels that these receivers are a part of."""
        return np.asarray(np.abs(self._mixing) @ receivers > 0)

    def interrupt(self) -> Iterator[Result]:
        self.background.interrupt()
        self._motion.interrupt()
        return self.engine.interrupt()
