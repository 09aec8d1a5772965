"""The fewest items that explain a window of induction readings, judged by what stands out of them."""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking.items import SEPARABLE_M, Item
from rtdaq.tracking.polarizability import MOST_ITEMS, TensorFit, best_start, fit_tensors, richer_starts, search
from rtdaq.tracking.remainder import Remainder

_MODEL_SHARE = 0.01  # What gains and loop positions are good to, of a shot's largest value,
_PEAK_SHARE = 0.002  # and what items too far away to be known may add, of the window's.
_OFFSET_SHARE = 0.5
_SAME_MINIMUM_M = 0.1
_SPLIT_M = 0.2
_BLENDED_LEVELS = 40
_LEAST_CHI2 = 70  # An item must explain this much. Noise alone offers a best one of about 25.


class Patch:
    def __init__(self, remainder: Remainder) -> None:
        self._remainder = remainder
        noise, doubt = remainder.window.noise, remainder.doubt
        plain = remainder.evidence(noise + doubt, _OFFSET_SHARE)
        self._sizes = remainder.sizes(plain.without_offsets(remainder.values))
        errors = np.sqrt(
            np.square(noise)
            + np.square(_MODEL_SHARE * self._sizes)
            + np.square(doubt / 2)
            + (_PEAK_SHARE * self._sizes.max()) ** 2
        )
        self._evidence = remainder.evidence(errors, _OFFSET_SHARE)

    def shows_something(self) -> bool:
        return self._shows(self._remainder.values, self._sizes)

    def explain(self, earlier: Sequence[Item]) -> Generator[None, None, list[Item]]:
        """Returns the items that take the place of the `earlier` ones. It yields between its longer steps.

        An item is added only while it explains much of what is left.
        """
        remainder, evidence = self._remainder, self._evidence
        window, limits = remainder.window, remainder.limits
        places = [item.position - window.origin for item in earlier]
        fit = fit_tensors(evidence, places[0], limits) if len(earlier) == 1 else None
        # Unless a line has come nearer, no other minimum is likely.
        nearer = fit is not None and window.distances_m(places[0]).min() < earlier[0].closest_m - 0.1
        if fit is None or nearer or not fit.cost < fit.freedom:
            start = search(evidence, limits, places)
            if fit is None or not math.dist(start, fit.positions[0]) < _SAME_MINIMUM_M:
                found = fit_tensors(evidence, start, limits)
                fit = fit if fit is not None and fit.cost <= found.cost else found
        if not math.isfinite(fit.cost):
            return []
        crowded = False
        while len(fit.positions) < MOST_ITEMS and remainder.can_be_fitted(len(fit.positions) + 1):
            signals = remainder.signals(fit)
            left = remainder.residuals(evidence, signals)
            blended = self._is_blend(signals, left)
            if fit.cost < 2 * fit.freedom and not (blended or self._is_more(left)):
                break
            yield
            place = search(replace(evidence, shots=fit.shots, values=left), limits)
            start = best_start(evidence.rough(), richer_starts(fit, place, places, _SPLIT_M), limits)
            yield
            richer = fit_tensors(evidence, start, limits)
            most_cost = min((0.8 if blended else 0.6) * fit.cost, fit.cost - 50)
            if not (richer.cost < most_cost and self._could_be_items(richer)):
                break
            if richer.least_apart_m() < SEPARABLE_M:
                crowded = richer.cost < 0.3 * fit.cost and fit.cost > fit.freedom
                break
            fit = richer
        items = remainder.items(evidence, fit, remainder.doubt, crowded=crowded)
        return [item for item, signal in items if self._is_significant(fit, signal)]

    def _is_significant(self, fit: TensorFit, signal: Floats) -> bool:
        varying = self._evidence.without_offsets(signal)
        least = _LEAST_CHI2 * min(max(fit.variance, 0.3), 1)
        chi2 = float(np.square(varying * self._evidence.weights).sum())
        return chi2 > least and self._shows(signal, self._remainder.sizes(varying))

    def _could_be_items(self, fit: TensorFit) -> bool:
        """Each shows by itself, and none is there only to cancel a part of another."""
        shown = (self._stands_out(self._remainder.sizes(each)) for each in self._remainder.signals(fit))
        return fit.polarity() != 0 and all(shown)

    def _is_more(self, residuals: Floats) -> bool:
        return self._stands_out(self._remainder.sizes(residuals) - 2 * _MODEL_SHARE * self._sizes)

    def _is_blend(self, signals: Floats, residuals: Floats) -> bool:
        """The flank of an item that no line has reached can draw a weak one away, and leave no residual that stands
        out. But the residuals then run on from shot to shot.
        """
        if np.abs(signals).max() > _BLENDED_LEVELS * self._remainder.thresholds.min():
            return False
        return self._evidence.persistence(residuals) > max(
            50, 0.2 * np.square(residuals * self._evidence.weights).sum()
        )

    def _shows(self, values: Floats, varying_sizes: Floats) -> bool:
        """Most of a deep item's anomaly is level across a window, so that part counts once the zero is known."""
        return self._stands_out(self._remainder.sizes(values) if self._remainder.window.zero_known else varying_sizes)

    def _stands_out(self, sizes: Floats) -> bool:
        """One shot alone may be a spike."""
        return bool(np.count_nonzero(sizes - self._remainder.doubt >= self._remainder.thresholds) >= 2)
