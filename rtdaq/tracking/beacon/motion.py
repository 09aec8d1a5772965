"""A cart's motion from reading to reading: an iterated Kalman filter on the sensors' own readings.

Nobody can say beforehand how a cart will be driven, or how rough the ground is. So each step is taken under several
beliefs about both, which are weighed by how well they foresaw the readings and then merged.
"""

import math
from dataclasses import dataclass

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking.beacon.coils import (
    MOMENT,
    PARAMETERS,
    POSITION,
    TILT,
    TURN,
    TURN_RATE,
    VELOCITY,
    CoilFit,
    CoilReadings,
)

# How far each of these wanders in a second: at rest, on a line, swerving or changing speed unseen, in a turn, jolted.
# Range shows far better than bearing, so a steady range must not pass for proof of a steady speed across it.
_SPEED_M_S = np.array([0.002, 0.03, 0.03, 0.03, 0.25, 2.0])
_ACROSS_M_S = np.array([0.0, 0.0, 0.3, 0.3, 0.0, 0.0])
_TURN_RAD_S = np.array([0.002, 0.02, 0.4, 0.02, 0.4, 3.0])
_SLOPE_RAD = np.array([2e-4, 4e-3, 4e-3, 4e-3, 0.02, 0.2])
_FADING = np.array([2e-4] * 5 + [0.02])
_VERTICAL = 0.2  # Of the horizontal changes of speed.
# Rocking is too quick to follow, so it is new at each reading.
_ROCKING_RAD = np.array([1e-4, 3e-3, 0.012, 0.05])
_SWAY_M = 0.7  # A cart rocks about its wheels, so a radian of it also moves the transmitter by about this much.
_ROCKING_HZ = 3.0
# How often the manner of driving is taken to change, and the ground. A swerve that does not show as a turn has to be
# expected more often.
_DRIVING_PER_S, _UNSEEN_DRIVING_PER_S, _GROUND_PER_S = 0.1, 0.3, 0.05
# Rough driving shows at once, but calm takes seconds to prove. So the filter begins by believing in calm.
_FIRST_BELIEFS = np.outer([0.6, 0.2, 0.05, 0.05, 0.08, 0.02], [0.85, 0.1, 0.04, 0.01])

# The state is the cart, what of its tilt, place and moment belongs to this reading alone, and the previous cart.
_ROCK, _SWAY = slice(PARAMETERS, PARAMETERS + 2), slice(PARAMETERS + 2, PARAMETERS + 4)
_FLICKER, _NOW = PARAMETERS + 4, PARAMETERS + 5
_SIZE = _NOW + PARAMETERS
_CART = np.eye(PARAMETERS, _SIZE)
_CART[TILT, _ROCK], _CART[:2, _SWAY], _CART[MOMENT, _FLICKER] = np.eye(2), np.eye(2), 1
_SEEN = MOMENT + 1  # A reading depends on this many of the cart's numbers.
_LOST_CHI2 = 60.0


@dataclass(frozen=True, slots=True)
class Estimate:
    cart: Floats
    covariance: Floats


class MotionFilter:
    def __init__(self, start: Estimate, *, moment_fades: bool, turn_shows: bool) -> None:
        self._mean, self._covariance = np.zeros(_SIZE), np.zeros((_SIZE, _SIZE))
        self._mean[:PARAMETERS] = start.cart
        self._covariance[:PARAMETERS, :PARAMETERS] = start.covariance
        self._moment_fades, self._turn_shows = moment_fades, turn_shows
        self._beliefs = _FIRST_BELIEFS
        self.left_over = (0.0, 0)  # The last readings' χ² that no cart could explain, and its degrees of freedom.

    @property
    def now(self) -> Estimate:
        return Estimate(_CART @ self._mean, _CART @ self._covariance @ _CART.T)

    @property
    def previous(self) -> Estimate:
        """The cart at the step before, with what this one has shown."""
        return Estimate(self._mean[_NOW:], self._covariance[_NOW:, _NOW:])

    @property
    def moment(self) -> tuple[float, float]:
        """The logarithm of the moment without its flicker, and the variance of that."""
        return float(self._mean[MOMENT]), float(self._covariance[MOMENT, MOMENT])

    def doubt_moment(self, variance: float, sensors: Floats) -> None:
        """Raise the moment's variance to this. A stronger source reads alike from farther off, by the cube root."""
        together = np.zeros(_SIZE)
        together[POSITION], together[MOMENT] = (self._mean[POSITION] - sensors) / 3, 1
        self._covariance += max(variance - self.moment[1], 0) * np.outer(together, together)

    def unsteadiness(self, step_s: float) -> Floats:
        """The variance of each of the cart's numbers about a steady motion, this far from where that was taken."""
        driving, variances = self._beliefs.sum(axis=1), self._rocking()
        speed, across = driving @ _SPEED_M_S**2, driving @ _ACROSS_M_S**2
        variances[POSITION] += np.array([speed + across, speed + across, speed * _VERTICAL**2]) * abs(step_s) ** 3 / 3
        variances[TILT] += driving @ _SLOPE_RAD**2 * abs(step_s) / 4
        variances[TURN] = driving @ _TURN_RAD_S**2 * abs(step_s) ** 3 / 3
        return variances

    def blur(self, span_s: float) -> Floats:
        """The same about the mean that a reading of this length shows, which misses a part of the rocking."""
        return float(1 - np.sinc(_ROCKING_HZ * span_s)) ** 2 * self._rocking()

    def coast(self, step_s: float) -> None:
        mean, covariances, beliefs = self._predict(step_s, 0.0, None, np.zeros(3))
        self._mean, self._covariance = mean, np.tensordot(beliefs, covariances, 1)

    def update(self, step_s: float, readings: CoilReadings, flicker: float, near: CoilFit | None = None) -> bool:
        """False, with nothing changed, if no belief explains the readings. A flat loop's turn is taken from `near`.

        `flicker` is how far, relatively, this reading's moment may differ from the last ones'.
        """
        east, north, _ = self._mean[POSITION] - readings.positions.mean(axis=0)
        across = np.array((north, -east, 0)) / (math.hypot(east, north) or 1.0)
        prior, covariances, beliefs = self._predict(step_s, flicker, near, across)
        values, mean, cart = readings.values / readings.noise, prior, _CART @ prior
        for _ in range(8):
            expected, slopes = readings.linearised(cart)
            if not np.isfinite(slopes).all():
                return False
            # Only the part of the readings that a cart can change needs to go through the filter.
            span, square = np.linalg.qr(slopes[:_SEEN].T)
            seen, missed = square @ _CART[:_SEEN], values - expected
            surprise = span.T @ missed + square @ (cart - _CART @ prior)[:_SEEN]
            shared = seen @ covariances
            spreads = shared @ seen.T + np.eye(len(seen))
            pulls = np.linalg.solve(spreads, np.broadcast_to(surprise[:, None], (len(spreads), len(seen), 1)))[..., 0]
            chi2 = pulls @ surprise
            log_odds = np.log(beliefs) - (chi2 + np.linalg.slogdet(spreads)[1]) / 2
            weights = np.exp(log_odds - log_odds.max())
            weights /= weights.sum()
            means = prior + np.einsum("br,brs->bs", pulls, shared)
            mean = weights @ means
            step, cart = _CART @ mean - cart, _CART @ mean
            # What the linearisation missed is about the change of the readings times the relative step.
            change = float(np.linalg.norm(square @ step[:_SEEN]))
            if change * (change / float(np.linalg.norm(values)) + float(np.abs(step[TILT]).max())) < 0.1:
                break
        else:
            return False
        if not chi2.min() < _LOST_CHI2:
            return False
        apart = means - mean
        covariances = covariances - shared.transpose(0, 2, 1) @ np.linalg.solve(spreads, shared)
        covariance = np.tensordot(weights, covariances, 1) + (weights * apart.T) @ apart
        self._mean, self._covariance = mean, (covariance + covariance.T) / 2
        self._beliefs = weights.reshape(self._beliefs.shape)
        self.left_over = (float(np.square(missed - span @ (span.T @ missed)).sum()), len(values) - len(seen))
        return True

    def _rocking(self) -> Floats:
        variances, square_rad = np.zeros(PARAMETERS), self._beliefs.sum(axis=0) @ _ROCKING_RAD**2
        variances[:2], variances[TILT] = _SWAY_M**2 * square_rad, square_rad / 4
        return variances

    def _predict(
        self, step_s: float, flicker: float, near: CoilFit | None, across: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The state, and for each belief its covariance and its weight."""
        move = np.zeros((_SIZE, _SIZE))
        move[:PARAMETERS, :PARAMETERS] = np.eye(PARAMETERS)
        move[POSITION, VELOCITY], move[TURN, TURN_RATE] = step_s * np.eye(3), step_s
        move[_NOW:] = _CART
        noise = np.zeros((*self._beliefs.shape, _SIZE, _SIZE))

        def wander(place: slice, rate: slice, variances: Floats) -> None:
            power = variances[:, None] * step_s
            noise[..., rate, rate] = power
            noise[..., place, rate] = noise[..., rate, place] = power * step_s / 2
            noise[..., place, place] = power * step_s**2 / 3

        anyhow = np.multiply.outer(_SPEED_M_S**2, np.diag([1, 1, _VERTICAL**2]))
        wander(POSITION, VELOCITY, anyhow + np.multiply.outer(_ACROSS_M_S**2, np.outer(across, across)))
        for axis in range(2):  # A Gibbs vector is half the angle.
            noise[..., TILT.start + axis, TILT.start + axis] = (_SLOPE_RAD[:, None] / 2) ** 2 * step_s
            noise[..., _ROCK.start + axis, _ROCK.start + axis] = (_ROCKING_RAD / 2) ** 2
            noise[..., _SWAY.start + axis, _SWAY.start + axis] = (_SWAY_M * _ROCKING_RAD) ** 2
        noise[..., MOMENT, MOMENT] = _FADING[:, None] ** 2 * step_s * self._moment_fades
        noise[..., _FLICKER, _FLICKER] = flicker**2
        mean = move @ self._mean
        if self._turn_shows:
            wander(slice(TURN, TURN + 1), slice(TURN_RATE, TURN_RATE + 1), _TURN_RAD_S[:, None, None] ** 2)
        elif near and near.covariance is not None:
            move[TURN], mean[TURN], noise[..., TURN, TURN] = 0, near.cart[TURN], near.covariance[TURN, TURN]
        beliefs = self._beliefs
        for axis, rate in enumerate((_DRIVING_PER_S if self._turn_shows else _UNSEEN_DRIVING_PER_S, _GROUND_PER_S)):
            beliefs = beliefs + -math.expm1(-rate * step_s) * (beliefs.mean(axis, keepdims=True) - beliefs)
        return mean, move @ self._covariance @ move.T + noise.reshape(-1, _SIZE, _SIZE), beliefs.ravel() + 1e-12
