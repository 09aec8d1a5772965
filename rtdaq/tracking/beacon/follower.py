"""Following one transmitter: each pulse's own solution, and the motion filter over them."""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.dsp.amplitudes import Amplitudes
from rtdaq.tracking.beacon.coil_search import FEWEST_SENSORS, Found, doubtful, labelled, search, without_fault
from rtdaq.tracking.beacon.coils import MOMENT, PARAMETERS, POSITION, TURN, VELOCITY, CoilFit, CoilReadings
from rtdaq.tracking.beacon.loop_turn import LOOP_TURN_RAD, LoopTurn
from rtdaq.tracking.beacon.motion import Estimate, MotionFilter
from rtdaq.tracking.inversion.quality import POOR_MISFIT

MomentMode = Literal["known", "tracked", "free"]

_UNSEEN_MOTION = np.array([1.0, 1.0, 0.2, 0.5])  # Velocity and rate of turn, before any has been seen.
_UNSEEN_MOMENT, _RESTARTED_MOMENT, _FREE_FLICKER = 0.25, 0.05, 0.3
_HOPELESS_MISFIT = 0.3
_STALE_S = 2.0
_LEAST_SPEED_M_S = 0.1
_MOVING_PULSES = 3  # When another guess of a loop's turn takes the lead, the jump looks like speed for a pulse or two.
_FAULT_S = 10.0  # A sensor that spoilt a fit is left out for so long, and then tried again.
_BLAME_S = 1.0  # Looking for that sensor takes many searches, so it is done no more often than this.
_SCALE_FITS = 32
_TRAIL_GAIN = 0.3
_FINEST_M = 5e-4  # No loop is known better, however many pulses are averaged.


@dataclass(frozen=True)
class Transmitter:
    corners: Floats  # Coil × corner × 3.
    moment_am2: float
    mode: MomentMode
    flicker: float  # The relative change of the moment from pulse to pulse.


@dataclass(frozen=True, slots=True)
class Solution:
    sample: int
    filtered: Estimate
    single: Estimate
    misfit: float
    coil: int
    readings_nt: Floats  # Of that coil, with the sign of a positive current.
    flags: tuple[str, ...]


class Follower:
    """With three coils a solution takes three bursts, and applies to the middle one."""

    def __init__(self, positions: Floats, directions: Floats, transmitter: Transmitter, rate_hz: float) -> None:
        self._positions, self._directions = positions, directions
        self._transmitter, self._rate_hz = transmitter, rate_hz
        self._coils = len(transmitter.corners)
        self._recent: deque[Amplitudes] = deque(maxlen=self._coils)
        self._filter: MotionFilter | None = None
        self._sample = 0  # Of the filter's latest step.
        self._sign, self._shift = 1.0, 0
        self._moment = (math.log(transmitter.moment_am2), 0.0 if transmitter.mode == "known" else _UNSEEN_MOMENT**2)
        self._turn = LoopTurn(transmitter.corners[-1:], self._moment)
        self._left_over: deque[tuple[float, int]] = deque(maxlen=_SCALE_FITS)
        self._faulty_until = np.full(len(positions), -1)
        self._blame_at = 0.0
        self._trail_m, self._moving_pulses = np.zeros(3), 0
        self.baffled = False  # No transmitter explains the latest amplitudes.

    @property
    def noise_scale(self) -> float:
        """How much more variance the fits leave than the samples' noise explains: slow noise, and wrong geometry."""
        chi2, freedom = (sum(column) for column in zip((0.0, 0), *self._left_over, strict=True))
        return max(float(chi2 / max(freedom, 1)), 1.0)

    def faulty(self, sample: int) -> list[int]:
        return [int(sensor) for sensor in np.flatnonzero(self._faulty_until > sample)]

    def add(self, amplitudes: Amplitudes, flicker: float | None = None) -> Solution | None:
        """`flicker` replaces the transmitter's, for a pulse whose strength was measured and divided out."""
        flicker = self._transmitter.flicker if flicker is None else flicker
        step_s = (amplitudes.sample - self._sample) / self._rate_hz
        if step_s > _STALE_S or (self._coils > 1 and amplitudes.number == 0):
            self._forget()
        if self._recent and amplitudes.number != self._recent[-1].number + 1:
            self._recent.clear()
        self.baffled = False
        readings = self._readings([amplitudes], amplitudes.sample)
        if len(readings.values) < FEWEST_SENSORS:
            return None
        self._recent.append(amplitudes)
        single = self._follow(step_s, readings, flicker) if self._filter else None
        self._sample = amplitudes.sample
        if len(self._recent) < self._coils:
            return None
        if self._filter is None:
            return self._start(flicker)
        if self._coils == 1:
            assert single is not None
            return self._solution(single, self._filter.now, ())
        single = self._fit_cycle(self._filter, flicker)
        return self._solution(single, self._filter.previous, ()) if single else None

    def _fit_cycle(self, motion: MotionFilter, flicker: float) -> CoilFit | None:
        """The fit takes the motion as steady. What the filter has seen of rocking and swerving widens it."""
        filtered, readings = motion.previous, labelled(self._cycle(), self._sign, self._shift)
        prior = self._prior(filtered.cart, flicker, np.sqrt(filtered.covariance.diagonal()[VELOCITY.start :]))
        fit = readings.fit(filtered.cart, *prior)
        if fit.covariance is None:
            return None
        slopes, covariance = readings.linearised(fit.cart)[1], fit.covariance.copy()
        for time_s in np.unique(readings.times_s).tolist():
            burst = slopes[:, readings.times_s == time_s]
            effect = fit.covariance @ burst @ burst.T
            covariance += effect * motion.unsteadiness(time_s) @ effect.T
        return replace(fit, covariance=covariance)

    def _follow(self, step_s: float, readings: CoilReadings, flicker: float) -> CoilFit | None:
        """Step the filter, or forget it. Returns the fit to a flat loop's pulse."""
        assert self._filter is not None
        single, cart = None, self._filter.now.cart
        if self._coils == 1:
            self._sign = math.copysign(1, readings.linearised(cart)[0] @ (readings.values / readings.noise))
        readings = labelled(readings, self._sign, self._shift)
        if self._coils == 1:
            self._steer(self._filter, readings)
            single = self._turn.fit(readings, cart, self._prior(cart, flicker)[1], flicker)
        scale, loose = self.noise_scale, _FREE_FLICKER if self._transmitter.mode == "free" else flicker
        failed, log_moment = single is not None and single.covariance is None, self._filter.moment[0]
        if not failed and self._filter.update(step_s, readings, loose, single):
            chi2, freedom = self._filter.left_over
            if not doubtful(math.sqrt(chi2 / np.square(readings.values / readings.noise).sum()), chi2, freedom):
                self._left_over.append((min(chi2, 10 * freedom) * scale, freedom))
                self._turn.fade(self._filter.moment[0] - log_moment)
                self._moment = self._filter.moment
                return single
        self._forget()
        return None

    def _start(self, flicker: float) -> Solution | None:
        self._left_over.clear()
        self._trail_m[:], self._moving_pulses = 0, 0
        readings, prior = self._cycle(), self._prior(np.zeros(PARAMETERS), flicker, _UNSEEN_MOTION)
        found, faulty = search(readings, *prior), list[int]()
        if found and doubtful(found.fit.misfit, found.fit.cost, found.fit.freedom) and self._sample >= self._blame_at:
            self._blame_at = self._sample + _BLAME_S * self._rate_hz
            found, faulty = without_fault(readings, found, *prior)
        self._faulty_until[faulty] = self._sample + round(_FAULT_S * self._rate_hz)
        if found is None or found.fit.misfit > _HOPELESS_MISFIT:
            self.baffled = True
            return None
        self._sign, self._shift = found.sign, found.shift
        fit = self._with_own_noise(found, *prior, flicker)
        if fit.covariance is None:
            return None
        start = Estimate(fit.cart, fit.covariance)
        if found.ambiguous:
            return self._solution(fit, start, ("ambiguous", "unfiltered"))
        cart, covariance = fit.cart.copy(), fit.covariance.copy()
        if self._coils == 1:
            covariance[VELOCITY, VELOCITY] = np.diag(_UNSEEN_MOTION[:3] ** 2)
        if known := self._transmitter.mode == "known":
            cart[MOMENT], covariance[MOMENT], covariance[:, MOMENT] = self._moment[0], 0, 0
        self._filter = MotionFilter(Estimate(cart, covariance), moment_fades=not known, turn_shows=self._coils > 1)
        self._filter.coast((self._sample - self._middle.sample) / self._rate_hz)
        return self._solution(fit, start, ("unfiltered",))

    def _with_own_noise(self, found: Found, mean: Floats, sigmas: Floats, flicker: float) -> CoilFit:
        """A first fit has only its own residuals to say how good the geometry is."""

        def fit_from(start: Floats) -> CoilFit:
            readings = labelled(self._cycle(), found.sign, found.shift)
            if self._coils > 1:
                return readings.fit(start, mean, sigmas)
            self._turn.restart(self._moment)
            return self._turn.fit(readings, start, sigmas, flicker)

        fit = fit_from(found.fit.cart)
        if fit.cost < 3 * fit.freedom:
            return fit
        self._left_over.append((fit.cost * 5 / max(fit.freedom, 1), 5))
        return fit_from(fit.cart)

    def _steer(self, motion: MotionFilter, readings: CoilReadings) -> None:
        """A cart points the way that it goes, and keeps pointing that way when it stops."""
        estimate = motion.now
        east, north, _ = estimate.cart[VELOCITY].tolist()
        least = max(_LEAST_SPEED_M_S**2, 9 * estimate.covariance[VELOCITY, VELOCITY].trace())
        self._moving_pulses = self._moving_pulses + 1 if east * east + north * north > least else 0
        if self._moving_pulses >= _MOVING_PULSES:
            # The filter has learnt its moment under whichever guess was leading.
            motion.doubt_moment(self._turn.moment_variance(motion.moment[0]), readings.positions.mean(axis=0))
            self._turn.restart(motion.moment, math.atan2(-east, north))

    def _forget(self) -> None:
        if self._filter and self._transmitter.mode != "known":
            self._moment = (self._moment[0], self._moment[1] + _RESTARTED_MOMENT**2)
        self._filter = None

    def _prior(self, cart: Floats, flicker: float, motion: Floats | None = None) -> tuple[Floats, Floats]:
        """What a single solution takes from outside: the moment, and how the cart moved between three bursts."""
        mean, sigmas = cart.copy(), np.full(PARAMETERS, np.inf)
        mean[MOMENT] = self._moment[0]
        if self._transmitter.mode != "free":
            sigmas[MOMENT] = math.sqrt(self._moment[1] + flicker**2)
        sigmas[VELOCITY.start :] = motion if self._coils > 1 else 0
        if self._coils == 1:
            sigmas[TURN] = LOOP_TURN_RAD
        return mean, sigmas

    @property
    def _middle(self) -> Amplitudes:
        return self._recent[self._coils // 2]

    def _cycle(self) -> CoilReadings:
        return self._readings(list(self._recent), self._middle.sample)

    def _readings(self, bursts: list[Amplitudes], sample: int) -> CoilReadings:
        values, noise = np.array([each.values for each in bursts]), np.array([each.noise for each in bursts])
        burst, sensors = np.nonzero(np.isfinite(values + noise) & (self._faulty_until <= sample))
        coils = np.array([each.number % self._coils for each in bursts])[burst]
        times_s = np.array([(each.sample - sample) / self._rate_hz for each in bursts])[burst]
        noise = noise[burst, sensors]
        if noise.size:  # A sensor far quieter than the others is more likely dead than better.
            noise = np.maximum(noise, 0.7 * np.median(noise)) * math.sqrt(self.noise_scale)
        where = self._positions[sensors], self._directions[sensors]
        return CoilReadings(self._transmitter.corners, *where, coils, times_s, values[burst, sensors], noise, sensors)

    def _solution(self, single: CoilFit, filtered: Estimate, flags: tuple[str, ...]) -> Solution:
        assert single.covariance is not None
        middle, own = self._middle, single.covariance
        if self._filter and not flags:
            blur = np.diag(self._filter.blur(middle.span / self._rate_hz))
            covariance, own = filtered.covariance + blur, own + blur
            # What the samples' noise does not explain may be the same in every pulse, and then does not average out.
            unexplained = (1 - 1 / self.noise_scale) ** 2 * single.covariance[POSITION, POSITION]
            covariance[POSITION, POSITION] += unexplained + single.lasting + _FINEST_M**2 * np.eye(3)
            if self._coils == 1:  # In a gentle turn the filter trails, which shows as single solutions all to one side.
                self._trail_m += _TRAIL_GAIN * (single.cart[POSITION] - filtered.cart[POSITION] - self._trail_m)
                covariance[POSITION, POSITION] += np.outer(self._trail_m, self._trail_m)
            filtered = Estimate(filtered.cart, covariance)
        if single.misfit > POOR_MISFIT and single.cost * self.noise_scale > 3 * single.freedom:
            flags += ("poor_fit",)
        coil, alone = (middle.number + self._shift) % self._coils, Estimate(single.cart, own)
        return Solution(middle.sample, filtered, alone, single.misfit, coil, self._sign * middle.values, flags)
