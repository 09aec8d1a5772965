"""A window's sources, fitted with all of its errors."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtdaq.arrays import Floats
from rtdaq.tracking.inversion.covariance import Covariance, Term
from rtdaq.tracking.inversion.quality import POOR_MISFIT
from rtdaq.tracking.inversion.sources import Inversion, Solution, signals
from rtdaq.tracking.models.forward import Model
from rtdaq.tracking.survey.errors import MODEL_SHARE, Errors
from rtdaq.tracking.survey.policy import Policy
from rtdaq.tracking.survey.sources import FittedSource
from rtdaq.tracking.survey.window import Window

_SETTLED_WIDTHS = 0.04  # The errors are worked out again for a source that has moved by more.
_MOVE_WIDTHS, _BEYOND_WIDTHS, _DEEPEST_WIDTHS, _HIGHEST_WIDTHS = 1.0, 2.5, 1.9, 0.125
_SHARED_BY_PASSES = 0.7  # Of a fix's error: the part that lasts from one pass to the next.
_WANDER_M = 0.03  # Beyond this, the error is a datum's, a lag's or a poor solution's, and more passes do not lessen it.


class Fit:
    """The `neighbours` around the window stay as they are."""

    def __init__(
        self, model: Model, policy: Policy, errors: Errors, window: Window, neighbours: Sequence[FittedSource]
    ) -> None:
        self.model, self.errors, self.window, self.policy = model, errors, window, policy
        added, *self._around, self._of_neighbours = errors.of_neighbours(window, neighbours)
        self.values = window.levelled(window.values - added)
        self._unlisted = [each for each in neighbours if each.target_id is None]
        self.of_others = np.square(added[0] * window.known).sum(axis=1)  # The neighbours' energy in each sounding.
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

    def picks(self) -> Floats:
        """The size of what the listed targets leave of each sounding."""
        window, values = self.window, self.values[0]
        if self._unlisted:
            places = window.local(np.array([each.position for each in self._unlisted]))
            amounts = np.array([each.amounts[0] for each in self._unlisted])
            values = values + np.tensordot(amounts, self.model.couplings(window.soundings, places), 2)
        return self.model.sizes(window.levelled(values, self.spikes))

    def settle(self, places: Floats, amounts: Floats) -> None:
        """Fit sources from these starts. Most errors grow with the signal, so they follow the fit."""
        model, window = self.model, self.window
        self.misplaced = np.zeros(len(window.soundings))
        for _ in range(3):
            every = np.vstack([places, self._around[0]]), np.vstack([amounts, self._around[1]])
            self.of_signal = self.errors.of_signal(window, *every, self.misplaced)
            most = np.abs(self.values[0]).max() / 4  # A poor guess must not feed on its own correction.
            values = self.values[0] - np.clip(model.nonlinear(window.soundings, *every), -most, most) * window.known
            self.inversion = Inversion(model, window.soundings, values, self.covariance_without())
            self.solution = self.descend(places)
            moved_m = np.abs(self.solution.places - places).max(initial=0)
            places, amounts = self.solution.places, self.solution.amounts
            if not self._allow_for_outliers() and moved_m < _SETTLED_WIDTHS * window.width_m:
                break

    def _allow_for_outliers(self) -> bool:
        """A stated error of position may be far too cautious, so it counts in full only where the readings show it."""
        left, squares = self.residuals()
        if squares.max() < self.policy.outlier:
            return False
        if not self.misplaced.any() and (misplaced := self.errors.misplaced(self.window))[squares.argmax()]:
            self.misplaced = misplaced
            return True
        return self._allow_for_spikes(left, squares)

    def _allow_for_spikes(self, left: Floats, squares: Floats) -> bool:
        """Lightning and sparks hit one sounding. An item shows in the next ones too, if those are near enough."""
        reach = self.model.drives
        around = sliding_window_view(np.pad(squares, reach), 2 * reach + 1)
        steps_m = np.linalg.norm(np.diff(self.window.soundings.positions, axis=0), axis=1)
        next_m = np.minimum(np.append(steps_m, np.inf), np.append(np.inf, steps_m))
        least = np.maximum(self.policy.outlier, self.policy.spike * np.delete(around, reach, axis=1).max(axis=1))
        spikes = (squares > least) & (next_m < self.policy.dense_widths * self.window.width_m)
        if spikes.any():
            self.spikes |= spikes
            term = Term("spikes", np.eye(left.shape[1])[:, None] * 3 * left * spikes[:, None], own=True)
            self._background = Covariance(self._background.noise, [term], self.errors.scales, self._background)
        return bool(spikes.any())

    def descend(self, starts: Floats) -> Solution:
        return self.inversion.fit(starts, self.limits(starts))

    def freedom(self, sources: int) -> int:
        zeros = np.count_nonzero(self.window.groups @ self.window.known)
        return int(self.window.known.sum() - zeros) - sources * (3 + self.model.amounts)

    def limits(self, starts: Floats) -> Floats:
        """The lowest and the highest places to which one descent may take each source."""
        window, ground_m = self.window, self.window.surface.at(starts)[0]
        limits = starts + _MOVE_WIDTHS * window.width_m * np.array([-1.0, 1.0])[:, None, None]
        # Far beyond the soundings, a source could stand in for any gentle slope of the background.
        places, beyond_m = window.soundings.positions, _BEYOND_WIDTHS * window.width_m
        limits = limits.clip(places.min(axis=0) - beyond_m, places.max(axis=0) + beyond_m)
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
        terms = [term for term in self.of_signal if term.name not in names]
        return Covariance(self._background.noise, terms, self.errors.scales, self._background)

    def estimate(self, effects: Floats, term: str) -> tuple[Floats, Floats]:
        """As `Inversion.estimate`, for effects that this term of the errors stood for."""
        inversion = Inversion(self.model, self.window.soundings, self.values[0], self.covariance_without(term))
        return inversion.estimate(inversion.fit(self.solution.places, self.limits(self.solution.places), 0), effects)

    def sources(self) -> list[FittedSource]:
        solution, window, policy = self.solution, self.window, self.policy
        if not solution:
            return []
        each, (left, squares), records = self.signals(solution), self.residuals(), window.records
        estimator = self.inversion.estimator(solution).reshape(*solution.amounts.shape, -1)
        columns = (estimator @ self.values.reshape(len(self.values), -1).T).mT
        columns[:, 0] = solution.amounts
        spread = estimator * np.repeat(records["noise"], self.model.channels)
        energies, limits = np.square(each).sum(axis=2), self.limits(solution.places)
        found, peaks = [], self.peaks(solution)
        trust = 1 / (1 + np.square(self.misplaced / MODEL_SHARE))
        for index, (place, position) in enumerate(zip(solution.places, window.on_map(solution.places), strict=True)):
            # A sounding counts towards a source's misfit as far as that source is what it shows.
            distances_m, energy = window.distances_m(place), energies[index]
            shares, counts = trust * energy / (energies.sum(axis=0) + self.of_others + 1e-300), window.known.sum(axis=1)
            misfit = math.sqrt(shares @ np.square(left).sum(axis=1) / (shares @ energy + 1e-300))
            of_noise = float(shares @ (self.errors.noise_variance(window) * counts) / (shares @ energy + 1e-300))
            # Where errors are large a fit is free to put a peak that the readings do not show.
            shown = 1 + float(shares @ (left * each[index]).sum(axis=1) / (shares @ energy + 1e-300))
            core = shares * energy / (energy + 0.1 * energy.max() + 1e-300)
            chi2 = float(core @ squares / (core @ counts + 1e-300))
            poor = misfit > POOR_MISFIT and chi2 > policy.poor_chi2
            poor |= misfit**2 - 2 * of_noise > policy.poor_misfit**2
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
            variance = max(chi2, solution.cost / max(self.freedom(len(solution)), 1), 0.5)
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
