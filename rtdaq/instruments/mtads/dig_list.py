"""From placed readings to `target` messages."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rtdaq.arrays import Floats, Mask
from rtdaq.instruments.earth_field import EarthField, TargetSettings
from rtdaq.instruments.mtads.earth_check import EarthCheck
from rtdaq.instruments.tracks import ABOVE_GROUND_M
from rtdaq.messages import Result
from rtdaq.tracking.models.fields import Source
from rtdaq.tracking.models.total_field import Patch, angle_deg, equivalent_size_m
from rtdaq.tracking.picker import Anomaly, AnomalyPicker
from rtdaq.tracking.survey.store import ReadingStore
from rtdaq.tracking.survey.targets import Estimate, Target, TargetList

_SPACING_M = 0.03
_MOST_PICKS = 64
_FEWEST_READINGS = 24
_WIDENINGS = (1.0, 1.5, 2.25, 3.4)
_POOR_MISFIT = 0.3
_RTK_M = 0.03
_FAINTEST = 0.5  # A share of the threshold. Taking out each trace's line lowers a peak.
_UNEXPLAINED = 0.1  # Errors of position leave up to this share of a known item's anomaly.


class Swath(NamedTuple):
    """Consecutive readings."""

    samples: Floats
    uncertainty_m: Floats
    height_assumed: Mask
    steps_m: Floats  # Reading × 3: the way from one to the next.
    sensors: Floats  # Reading × sensor × (easting, northing, height above the ground).
    fields_nt: Floats  # After the low-pass.
    local_nt: Floats  # Less their mean over a few window radii of track.


def window_radius_m(height_m: float) -> float:
    """Of the ground whose readings are fitted. An anomaly's width grows with the sensor's height."""
    return 2 * (max(height_m, 0.0) + 0.4)


class DigList:
    def __init__(
        self,
        name: str,
        settings: TargetSettings,
        arms: Floats,
        taps: Floats,
        pause_samples: float,
        followed: Callable[[Floats], None] = lambda _: None,
    ) -> None:
        """`followed` is told each place that is looked into."""
        self.pause_samples = pause_samples  # A longer one ends a pass.
        self.more_lines = True  # Whether any may yet come.
        self._followed = followed
        self._taps, self._threshold_nt, self._count = taps, settings.threshold_nt, len(arms)
        self._half_width_m = float(np.linalg.norm(arms - arms.mean(axis=0), axis=1).max())
        self._earth_check = EarthCheck(name)
        self._warnings: list[Result] = []
        # A row holds a reading's part of the `Swath`, field after field, without the last.
        self._store = ReadingStore(6 + 4 * len(arms), _SPACING_M, capacity=100_000, cell_m=2.0)
        # An array meets items side by side, so each sensor picks for itself.
        self._pickers = [AnomalyPicker(settings.threshold_nt) for _ in arms]
        self._targets = TargetList(name, device=name)
        self._picks: list[Anomaly] = []
        self._unresolved: deque[Floats] = deque(maxlen=10_000)
        self._sample = 0
        self._unplaced_sample = -math.inf

    def __len__(self) -> int:
        return len(self._targets)

    def orient(self, earth: EarthField) -> None:
        """Before any reading that has a place."""
        if earth.direction is not None:
            self._earth_check.take(earth.direction, earth.modelled)

    def extend(self, swath: Swath) -> Iterator[Result]:
        centres, self._sample = swath.sensors.mean(axis=1), round(swath.samples[-1])
        parts = (*swath[:4], swath.sensors.reshape(len(centres), -1), swath.fields_nt)
        self._store.add(swath.samples, centres, np.column_stack(parts))
        sizes = np.abs(swath.local_nt)
        for sensor, picker in enumerate(self._pickers):
            known = np.isfinite(sizes[:, sensor])
            self._picks += picker.feed(swath.samples[known], sizes[known, sensor], swath.sensors[known, sensor])
        yield from self._drop_unplaced()
        picks, self._picks = self._picks, []
        due: list[Anomaly] = []
        for pick in picks:
            away_m = np.hypot(*(swath.sensors[-1, :, :2] - pick.position[:2]).T).min()
            passed = away_m > 1.5 * window_radius_m(pick.position[2])
            (due if passed or len(picks) > _MOST_PICKS else self._picks).append(pick)
        yield from self.follow_up(_strongest_first(due))

    def close(self) -> Iterator[Result]:
        """The readings break off here: make the best of what is open."""
        self._picks += [each for picker in self._pickers for each in picker.flush()]
        yield from self._drop_unplaced()
        picks, self._picks = self._picks, []
        yield from self.follow_up(_strongest_first(picks))

    def unresolved(self) -> list[Result]:
        """The picks that gave no believable fit, and that no later target accounts for."""
        left: list[Floats] = []
        for place in self._unresolved:
            reach_m = 2 * window_radius_m(place[2])
            if not self._targets.near(place, reach_m) and all(math.dist(place, each) > reach_m for each in left[-8:]):
                left.append(place)
        return self._targets.unresolved(left)

    def _drop_unplaced(self) -> Iterator[Result]:
        """With one warning for all the sensors and lobes of an anomaly."""
        for pick in self._picks:
            if "no_position" in pick.flags:
                if pick.first_sample > self._unplaced_sample + self.pause_samples:
                    yield self._targets.unplaced(round(pick.peak_sample), pick.peak)
                self._unplaced_sample = max(self._unplaced_sample, pick.last_sample)
        self._picks = [each for each in self._picks if "no_position" not in each.flags]

    def follow_up(self, places: list[Floats]) -> Iterator[Result]:
        """Each is where a sensor was over an anomaly."""
        seen: list[Floats] = []
        for place in places:
            if all(math.dist(place, each) > window_radius_m(place[2]) / 4 for each in seen):
                seen.append(place)
                self._followed(place)
                yield from self._explain(place)
        warnings, self._warnings = self._warnings, []
        yield from warnings

    def _explain(self, place: Floats) -> Iterator[Result]:
        """By the known items, fitted to any new readings; and then by a new one, if they leave enough."""
        radius_m = self._radius_m(place)
        for target in self._targets.near(place, radius_m):
            yield from self._fit(target.estimate.position, radius_m, target, if_new=True)
        if (found := self._patch(place, radius_m)) is None:
            self._unresolved.append(place)
            return
        patch = found[0]
        known_nt = patch.modelled(self._sources(place, radius_m))
        excess = np.abs(patch.levelled(patch.fields_nt - known_nt)) - _UNEXPLAINED * np.abs(known_nt).max()
        near = np.hypot(*(patch.points[:, :2] - place[:2]).T) < radius_m / 3
        if excess.max(where=near, initial=0.0) < _FAINTEST * self._threshold_nt:
            return
        if not (results := self._fit(place, radius_m)):
            self._unresolved.append(place)
            return
        # The window moves over the item, and neighbours that were fitted without it are fitted again.
        place = np.array([results[0].fields[key] for key in ("easting", "northing")])
        nearby = self._targets.near(place, 2.5 * radius_m)
        for target in nearby + nearby[:1] if len(nearby) > 1 else nearby:
            if target.id in self._targets:
                results += self._fit(target.estimate.position, radius_m, target)
        yield from {result.fields["id"]: result for result in results}.values()

    def _radius_m(self, place: Floats) -> float:
        """The usual window, or for sparse readings a wider one that holds enough. A lone line waits for the next."""
        usual_m = window_radius_m(place[2])
        for radius_m in (widening * usual_m for widening in _WIDENINGS):
            if (found := self._patch(place, radius_m)) and (radius_m == usual_m or found[1] > 1 or not self.more_lines):
                return radius_m
        return usual_m

    def _sources(self, place: Floats, radius_m: float, without: Target | None = None) -> list[Source]:
        return [_source(each) for each in self._targets.near(place, 3.5 * radius_m) if each is not without]

    def _fit(
        self, place: Floats, radius_m: float, known: Target | None = None, *, if_new: bool = False
    ) -> list[Result]:
        if (found := self._patch(place, radius_m)) is None:
            return []
        patch, passes, uncertainty_m, height_assumed = found
        if known and if_new and len(patch.points) < 1.1 * known.estimate.fields["readings"]:
            return []
        values_nt = patch.fields_nt - patch.modelled(self._sources(place, radius_m, known))
        fit = patch.fit(values_nt, _source(known) if known else None, ABOVE_GROUND_M)
        if known and (fit.misfit or 1.0) > _POOR_MISFIT:
            fit = min(fit, patch.fit(values_nt, None, ABOVE_GROUND_M), key=lambda each: each.cost)
        if fit.source is None or fit.misfit is None:
            return []
        source, own_nt = fit.source, patch.modelled([fit.source])
        beside_m = float(np.hypot(*(patch.points[:, :2] - source.position[:2]).T).min())
        # Under the array even a poor fit is worth a look. Beside it, the next line will know better.
        believable = beside_m < radius_m / 4 or (beside_m < radius_m / 2 and fit.misfit < _POOR_MISFIT)
        if not believable or np.abs(patch.levelled(own_nt)).max() < _FAINTEST * self._threshold_nt:
            return [self._targets.withdraw(known.id, self._sample)] if known else []
        fields = {
            "moment": source.moment,
            "size_m": equivalent_size_m(source.moment, patch.earth_nt),
            "angle_deg": angle_deg(source.moment, patch.earth_nt),
            "coherence": 1 - fit.misfit**2,
            "peak_nt": float(np.abs(own_nt).max()),
            "readings": len(own_nt),
            "passes": passes,
        }
        if known:
            self._warnings += self._earth_check.vote(known.id, patch, values_nt, source, self._sample)
        flags = tuple(flag for flag in fit.flags if flag != "poor_fit" or fit.misfit > _POOR_MISFIT)
        flags += ("wrong_earth_field",) * self._earth_check.failed
        depth_m = None if height_assumed else -float(source.position[2])
        estimate = Estimate(source.position, depth_m, fit.covariance, fit.misfit, fields, flags, uncertainty_m)
        return self._targets.report(estimate, self._sample, known.id if known else None)

    def _patch(self, place: Floats, radius_m: float) -> tuple[Patch, int, float, bool] | None:
        """From every line so far. With it: the passes, their usual uncertainty, and whether heights were assumed."""
        centres, rows = self._store.around(place, radius_m + self._half_width_m)
        sensors, fields_nt = rows[:, 6 : -self._count].reshape(-1, self._count, 3), rows[:, -self._count :]
        inside = np.hypot(sensors[..., 0] - place[0], sensors[..., 1] - place[1]) <= radius_m
        row, sensor = (inside & np.isfinite(fields_nt)).nonzero()
        if len(row) < _FEWEST_READINGS:
            return None
        samples, uncertainty_m, assumed = rows[:, :3].T
        moves_m = np.linalg.norm(np.diff(centres, axis=0, prepend=centres[:1]), axis=1)
        passes = np.cumsum(np.diff(samples, prepend=samples[0]) > self.pause_samples)[row]
        traces = np.unique(passes * self._count + sensor, return_inverse=True)[1]
        along_m = moves_m.cumsum()[row]
        along_m -= (np.bincount(traces, along_m) / np.bincount(traces))[traces]
        earth_nt = float(np.median(fields_nt[row, sensor]))
        weights = 1 / np.fmax(uncertainty_m[row] / _RTK_M, 1)
        readings = sensors[row, sensor], rows[row, 3:6], fields_nt[row, sensor] - earth_nt, weights, traces, along_m
        patch = Patch(*readings, earth_nt * self._earth_check.direction, self._taps)
        return patch, len(np.unique(passes)), float(np.median(uncertainty_m[row])), bool(assumed[row].any())


def _strongest_first(picks: list[Anomaly]) -> list[Floats]:
    return [pick.position for pick in sorted(picks, key=lambda each: -each.peak)]


def _source(target: Target) -> Source:
    return Source(target.estimate.position, target.estimate.fields["moment"])
