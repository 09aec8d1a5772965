"""How many sources a window holds. One test of the penalised likelihood adds, drops and merges them."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtdaq.arrays import Floats, Mask
from rtdaq.tracking.inversion.covariance import Covariance, Term
from rtdaq.tracking.inversion.quality import POOR_MISFIT
from rtdaq.tracking.inversion.sources import Inversion, Solution, signals
from rtdaq.tracking.models.forward import Model
from rtdaq.tracking.survey.errors import Errors
from rtdaq.tracking.survey.policy import Policy
from rtdaq.tracking.survey.sources import FittedSource
from rtdaq.tracking.survey.window import Window

# The search for one more source, in widths: a patch of 19 places on each of three levels, wider with depth.
_PATCH = np.array([(a + b / 2, b * 0.866, 0) for a in range(-2, 3) for b in range(-2, 3) if abs(a + b) <= 2])
_GRID = np.array([step * _PATCH - (0, 0, depth) for step, depth in ((0.28, 0.07), (0.5, 0.28), (0.8, 0.7))])
_GRID_SHARE = 0.4  # What a place of that grid gains at least, of what the best place near it would.
_SETTLED_WIDTHS = 0.04  # The errors are worked out again for a source that has moved by more.
_MOVE_WIDTHS, _DEEPEST_WIDTHS, _HIGHEST_WIDTHS = 1.0, 1.9, 0.125
_MERGED_WIDTHS = 0.5
_CLEAR = 30  # Penalties.
_SPIKE, _DENSE_WIDTHS = 10, 0.15  # Its sum of squares over its neighbours', and how near the next one must be.
_HYSTERESIS = 0.8  # Of the penalty, for a source that is there already.
_SHARED_BY_PASSES = 0.7  # Of a fix's error: the part that lasts from one pass to the next.
_WANDER_M = 0.03  # Beyond this, the error is a datum's, a lag's or a poor solution's, and more passes do not lessen it.
_POOR_CHI2 = 2.0  # For each reading over a source.


class Fit:
    """A window's sources. The `neighbours` around it stay as they are."""

    def __init__(
        self, model: Model, policy: Policy, errors: Errors, window: Window, neighbours: Sequence[FittedSource]
    ) -> None:
        self.model, self.errors, self.window, self._policy = model, errors, window, policy
        added, *self._around, self._of_neighbours = errors.of_neighbours(window, neighbours)
        self.values = window.levelled(window.values - added)
        self._neighbours = np.square(added[0] * window.known).sum(axis=1)
        self._penalty = policy.penalty * (3 + model.amounts)
        self.crowded = False  # More sources would fit better, but cannot be told apart.
        self.spikes = np.zeros(len(window.soundings), bool)
        self.inversion: Inversion
        self.solution: Solution

    @cached_property
    def _background(self) -> Covariance:
        noise = np.where(self.window.known, self.window.records["noise"][:, None], np.inf)
        return Covariance(
            noise,
            [*self.errors.background(self.window, np.abs(self.values[0]).max()), *self._of_neighbours],
            self.errors.scales,
        )

    def settle(self, places: Floats, amounts: Floats) -> None:
        """Fit sources from these starts. Most errors grow with the signal, so they follow the fit."""
        model, window = self.model, self.window
        for _ in range(3):
            every = np.vstack([places, self._around[0]]), np.vstack([amounts, self._around[1]])
            self._of_signal = self.errors.of_signal(window, *every)
            most = np.abs(self.values[0]).max() / 4  # A poor guess must not feed on its own correction.
            values = self.values[0] - np.clip(model.nonlinear(window.soundings, *every), -most, most) * window.known
            self.inversion = Inversion(model, window.soundings, values, self.covariance_without())
            self.solution = self.descend(places)
            moved_m = np.abs(self.solution.places - places).max(initial=0)
            places, amounts = self.solution.places, self.solution.amounts
            if not self._allow_for_spikes() and moved_m < _SETTLED_WIDTHS * window.width_m:
                break

    def _allow_for_spikes(self) -> bool:
        """Lightning and sparks hit one sounding. An item shows in the next ones too, if those are near enough."""
        (left, squares), reach = self.residuals(), self.model.drives
        if squares.max() < self._policy.outlier:
            return False
        around = sliding_window_view(np.pad(squares, reach), 2 * reach + 1)
        steps_m = np.linalg.norm(np.diff(self.window.soundings.positions, axis=0), axis=1)
        dense = np.minimum(np.append(steps_m, np.inf), np.append(np.inf, steps_m)) < _DENSE_WIDTHS * self.window.width_m
        spikes = dense & (
            squares > np.maximum(self._policy.outlier, _SPIKE * np.delete(around, reach, axis=1).max(axis=1))
        )
        if spikes.any():
            self.spikes |= spikes
            term = Term("spikes", np.eye(left.shape[1])[:, None] * 3 * left * spikes[:, None], own=True)
            self._background = Covariance(self._background.noise, [term], self.errors.scales, self._background)
        return bool(spikes.any())

    def descend(self, starts: Floats) -> Solution:
        return self.inversion.fit(starts, self.limits(starts))

    def candidate(self) -> Floats | None:
        """Where one more source may pass the test."""
        grid = _GRID * self.window.width_m
        grid[..., 2] += self.window.surface.at(grid.reshape(-1, 3))[0].reshape(grid.shape[:2])
        start, left = self.inversion.best_start(self.solution, grid)
        return start if self._gain(self.solution.residuals, left) > _GRID_SHARE else None

    def _gain(self, before: Floats, after: Floats) -> float:
        """From one set of residuals to another, in penalties."""
        deviance = self.inversion.covariance.deviance
        return (deviance(before) - deviance(after)) / self._penalty

    def gains(self) -> Floats:
        return np.array(
            [self._gain(self.solution.without(index), self.solution.residuals) for index in range(len(self.solution))]
        )

    def richer(self, hint: Floats | None = None) -> Solution | None:
        """With one more source, if that passes the test."""
        policy, count = self._policy, len(self.solution) + 1
        if self._freedom(count) < 3 + self.model.amounts:
            return None
        if not (starts := [each for each in (self.candidate(), hint) if each is not None]):
            return None
        richer = min(
            (self.descend(np.vstack([self.solution.places, each])) for each in starts), key=lambda each: each.cost
        )
        if not self._passes(richer, -1) or self._faint(richer, 1.0)[-1]:
            return None
        self.crowded = count > policy.most_sources
        return None if self.crowded else richer

    def choose(self, hint: Floats | None = None) -> None:
        """Add the sources that pass the test, and then drop those that fail it."""
        for _ in range(2):
            for _ in range(self._policy.most_sources):
                if (richer := self.richer(hint)) is None:
                    break
                hint = None
                self.settle(richer.places, richer.amounts)
            count = len(self.solution)
            while any(map(self._drop, self._suspects())):
                pass
            if len(self.solution) == count:
                return

    def learn(self) -> None:
        """What this fit shows of the whole survey."""
        solution = self.solution
        self.inversion.covariance.learn(solution.residuals)
        if len(solution) == 1 and self.gains()[0] > _CLEAR:
            self.errors.polarity = int(np.sign(solution.amounts[0] @ self.model.bounds.sum(axis=0)))

    def _suspects(self) -> list[int]:
        """Those that seem to explain little, or may be part of a long item beside them. The weakest is first."""
        if not (solution := self.solution):
            return []
        gains = self.gains()
        doubtful = (gains - self._unphysical(solution) / self._penalty < 1.2 * self._penalties(solution)) | self._faint(
            solution
        )
        for pair in self._pairs(solution, _MERGED_WIDTHS * self.window.width_m):
            doubtful[min(pair, key=gains.__getitem__)] = True
        return [index for index in np.argsort(gains).tolist() if doubtful[index]]

    def _drop(self, index: int) -> bool:
        """Unless it passes the test, against the errors that the other sources alone would bring."""
        kept = _, _, solution = self._of_signal, self.inversion, self.solution
        starts, amounts, rest = solution.places.copy(), solution.amounts.copy(), np.arange(len(solution)) != index
        for pair in [each for each in self._pairs(solution, _MERGED_WIDTHS * self.window.width_m) if index in each][:1]:
            shares = np.sqrt(np.abs(self.gains()[list(pair)])) + 1e-9
            starts[list(pair)], amounts[list(pair)] = (
                shares @ starts[list(pair)] / shares.sum(),
                amounts[list(pair)].sum(axis=0),
            )
        self.settle(starts[rest], amounts[rest])
        if self._faint(solution)[index] or not self._passes(self.descend(solution.places), index, _HYSTERESIS):
            return True
        self._of_signal, self.inversion, self.solution = kept
        return False

    def _faint(self, solution: Solution, share: float = _HYSTERESIS) -> Mask:
        return self.peaks(solution) < share * self._policy.faintest * self._policy.threshold

    def _passes(self, richer: Solution, added: int, share: float = 1.0) -> bool:
        unphysical = self._unphysical(richer).sum() - self._unphysical(self.solution).sum()
        physical = 1 - max(unphysical, 0) / max(self.solution.cost - richer.cost, 1e-9)
        gain = max(self._gain(self.solution.residuals, richer.residuals), 0) * physical
        return bool(gain > share * self._penalties(richer)[added])

    def _penalties(self, solution: Solution) -> Floats:
        """Errors that grow with the signal are only nearly linear, so under a stronger source the penalty doubles."""
        own = np.square(self.signals(solution)).sum(axis=2)
        others = (own * (own.sum(axis=0) - own + self._neighbours)).sum(axis=1)
        covered = others / (others + np.square(own).sum(axis=1) + 1e-300)
        faint = self.peaks(solution) < self._policy.listed * self._policy.threshold
        return np.asarray((1 + covered) * np.where(faint, self._policy.faint_penalties, 1))

    def _unphysical(self, solution: Solution) -> Floats:
        """For each source: how much of its gain it owes to amounts that no item could have, at the least."""
        bounds = self.model.bounds * (
            self.errors.polarity or np.sign(solution.amounts @ self.model.bounds.sum(axis=0))[:, None, None]
        )
        covariances = np.reshape(
            [solution.covariance(index)[3:, 3:] for index in range(len(solution))],
            (-1, self.model.amounts, self.model.amounts),
        )
        beyond = np.minimum(bounds @ solution.amounts[:, :, None], 0)[..., 0]
        return np.asarray((beyond**2 / ((bounds @ covariances) * bounds).sum(axis=2)).max(axis=1, initial=0))

    def _pairs(self, solution: Solution, apart_m: float) -> list[tuple[int, int]]:
        places = solution.places[:, :2].tolist()
        return [
            (a, b)
            for a, b in itertools.combinations(range(len(places)), 2)
            if math.dist(places[a], places[b]) < apart_m
        ]

    def _freedom(self, count: int) -> int:
        window = self.window
        return int(window.known.sum() - np.count_nonzero(window.groups @ window.known)) - count * (
            3 + self.model.amounts
        )

    def limits(self, starts: Floats) -> Floats:
        """The lowest and the highest places to which one descent may take each source."""
        window, ground_m = self.window, self.window.surface.at(starts)[0]
        limits = starts + _MOVE_WIDTHS * window.width_m * np.array([-1.0, 1.0])[:, None, None]
        limits[0, :, 2] = ground_m - _DEEPEST_WIDTHS * window.width_m
        limits[1, :, 2] = ground_m + min(_HIGHEST_WIDTHS * window.width_m, window.heights_m.min() / 2)
        return np.asarray(limits)

    def signals(self, solution: Solution) -> Floats:
        """Source × sounding × channel."""
        each = signals(self.model, self.window.soundings, solution.places[:, None], solution.amounts)[:, 0]
        return np.asarray(each * self.window.known)

    def peaks(self, solution: Solution) -> Floats:
        """What a source adds to all readings alike cannot be told from their zero, so it counts only so far."""
        each = self.signals(solution)
        whole, varying = (self.model.sizes(part).max(axis=1) for part in (each, self.window.levelled(each)))
        return np.asarray(np.minimum(whole, 2 * varying))

    def pulls(self) -> Floats:
        return np.asarray(self.inversion.covariance.pulls(self.solution.residuals[None])[0])

    def residuals(self) -> tuple[Floats, Floats]:
        """What neither the sources nor any shared error explain, and each sounding's sum of squares of that."""
        pulls, left = self.pulls(), self.values[0] - (self.signals(self.solution).sum(axis=0) if self.solution else 0)
        left = (left - self.inversion.covariance.shared_part(pulls)) * self.window.known
        return left, (left * pulls).sum(axis=1)

    def covariance_without(self, *names: str) -> Covariance:
        """With all but these of the errors that grow with the signal."""
        terms = [term for term in self._of_signal if term.name not in names]
        return Covariance(self._background.noise, terms, self.errors.scales, self._background)

    def estimate(self, effects: Floats, term: str) -> tuple[Floats, Floats]:
        """As `Inversion.estimate`, for effects that this term of the errors stood for."""
        inversion = Inversion(self.model, self.window.soundings, self.values[0], self.covariance_without(term))
        return inversion.estimate(inversion.fit(self.solution.places, self.limits(self.solution.places), 0), effects)

    def sources(self) -> list[FittedSource]:
        solution, window, policy = self.solution, self.window, self._policy
        if not solution:
            return []
        each, (left, squares), records = self.signals(solution), self.residuals(), window.records
        estimator = self.inversion.estimator(solution).reshape(*solution.amounts.shape, -1)
        columns = (estimator @ self.values.reshape(len(self.values), -1).T).mT
        columns[:, 0] = solution.amounts
        spread = estimator * np.repeat(records["noise"], self.model.channels)
        energies, limits = np.square(each).sum(axis=2), self.limits(solution.places)
        found, peaks = [], self.peaks(solution)
        for index, (place, position) in enumerate(zip(solution.places, window.on_map(solution.places), strict=True)):
            # A sounding counts towards a source's misfit as far as that source is what it shows.
            distances_m, energy = window.distances_m(place), energies[index]
            shares, counts = energy / (energies.sum(axis=0) + self._neighbours + 1e-300), window.known.sum(axis=1)
            misfit = math.sqrt(shares @ np.square(left).sum(axis=1) / (shares @ energy + 1e-300))
            of_noise = float(shares @ (self.errors.noise_variance(window) * counts) / (shares @ energy + 1e-300))
            # Where errors are large a fit is free to put a peak that the readings do not show.
            shown = 1 + float(shares @ (left * each[index]).sum(axis=1) / (shares @ energy + 1e-300))
            core = shares * energy / (energy + 0.1 * energy.max() + 1e-300)
            chi2 = float(core @ squares / (core @ counts + 1e-300))
            poor = (misfit > POOR_MISFIT and chi2 > _POOR_CHI2) or misfit**2 - 2 * of_noise > policy.poor_misfit**2
            nearest, over = records[distances_m.argmin()], distances_m < distances_m.min() + 0.6 * window.width_m
            others_m = np.hypot(
                *(np.vstack([np.delete(solution.places, index, axis=0), self._around[0]]) - place)[:, :2].T
            )
            conditions = {
                "poor_fit": poor or self.crowded or (others_m < policy.apart_m).any(),
                "overlapping": (others_m < 3 * policy.apart_m).any(),
                "at_limit": (np.abs(limits[:, index] - place) < 0.01).any(),
                "clipped": records["clipped"][over].any(),
                "no_depth": records["height_assumed"][over].any(),
            }
            variance = max(chi2, solution.cost / max(self._freedom(len(solution)), 1), 0.5)
            fix_m = float(nearest["uncertainty_m"])
            lever_m = float(nearest["antenna_m"][2] + window.heights_m.min() - position[2]) * bool(
                nearest["antenna_m"].any()
            )
            shared = fix_m**2 - (1 - _SHARED_BY_PASSES**2) * min(fix_m, _WANDER_M) ** 2
            source = FittedSource(
                position,
                columns[index],
                variance * solution.covariance(index),
                max(variance, 1) * spread[index] @ spread[index].T,
                math.sqrt(shared + (lever_m * window.surface.slope_error * _SHARED_BY_PASSES) ** 2),
                window.surface.height_error_m,
                float(peaks[index]) * min(max(shown, 0.0), 1.0),
                misfit,
                float(distances_m.min()),
                len(set(window.passes[over].tolist())),
                int(window.known.sum()),
                float(window.heights_m.min()),
                tuple(flag for flag, holds in conditions.items() if holds),
            )
            found.append(source)
        return found
