"""What the dig list of the total-field array needs, to serve sensors that cover no swath."""

import math
from collections.abc import Iterator

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.instruments.magnetometer.section import MagnetometerSection
from rtdaq.instruments.mtads.dig_list import DigList, Swath, window_radius_m
from rtdaq.messages import Result
from rtdaq.tracking.models.fields import NT_M3_PER_AM2
from rtdaq.tracking.survey.grid import ByPlace

_MOST_PLACES = 20_000
_BATCH_READINGS = 20_000
_Place = tuple[float, float, float]


class Targets:
    """An array sees across an item in one pass. One sensor sees only a line, which does not tell left from right, and
    the next line may pass too far off to pick. So each pick is taken up again after every pass through its window."""

    def __init__(self, profile: MagnetometerSection) -> None:
        self._sensors, arms = profile.fitted(), profile.arms()[profile.fitted()]
        self._rate_hz = profile.daq.rate_hz
        self._picked: ByPlace[_Place] = ByPlace(2.0)
        self._passing: dict[_Place, None] = {}
        # Nobody waits for a file's targets. So most are fitted once, with the lines on both sides, the strongest first.
        self.in_batches = False
        self._held: list[Swath] = []
        self._held_readings = 0
        self.dig_list = DigList(profile.name, profile.targets, arms, np.ones(1), self._rate_hz, self._remember)
        self._abreast = bool(np.ptp(arms[:, 0]))
        # An upper sensor sees nothing that the one below it does not see better.
        self._covered = ((arms[:, None, 0] == arms[:, 0]) & (arms[:, None, 2] > arms[:, 2])).any(axis=1)

    def extend(self, swath: Swath, interval_s: float) -> Iterator[Result]:
        """Of all the sensors."""
        self.dig_list.pause_samples = self._rate_hz * max(1.0, 3 * interval_s)
        self._held.append(swath)
        self._held_readings += len(swath.samples)
        if not self.in_batches or self._held_readings >= _BATCH_READINGS:
            yield from map(self._qualified, self._release())

    def close(self) -> Iterator[Result]:
        """The readings break off."""
        if not self.in_batches:
            yield from map(self._qualified, self.dig_list.close())
            yield from map(self._qualified, self._revisit(list(self._passing)))

    def finish(self) -> Iterator[Result]:
        self.in_batches = self.dig_list.more_lines = False
        yield from map(self._qualified, self._release() if self._held else ())
        yield from self.close()
        yield from self.dig_list.unresolved()

    def _qualified(self, result: Result) -> Result:
        """A source could lie anywhere on a ring around a lone line. Its covariance knows only of the spot it is in."""
        fields = result.fields
        if result.topic == "target" and fields["passes"] == 1 and not self._abreast:
            range_m = math.cbrt(2 * NT_M3_PER_AM2 * math.hypot(*fields["moment"]) / fields["peak_nt"])
            for key in ("position_uncertainty_m", "depth_uncertainty_m"):
                fields[key] = fields[key] and math.hypot(fields[key], range_m / 2)
            result.flags += ("one_line",)
        return result

    def _release(self) -> Iterator[Result]:
        swath = Swath(*map(np.concatenate, zip(*self._held, strict=True)))
        self._held, self._held_readings = [], 0
        sensors, fields_nt, local_nt = (part[:, self._sensors] for part in swath[-3:])
        local_nt[:, self._covered] = np.nan
        track = sensors[..., :2].reshape(-1, 2)
        if len(track := track[~np.isnan(track[:, 0])]):
            self._pass_over(track, window_radius_m(float(sensors[..., 2].min())))
        yield from self.dig_list.extend(swath._replace(sensors=sensors, fields_nt=fields_nt, local_nt=local_nt))
        if len(track):
            here = track[-len(self._sensors) :]
            yield from self._revisit([at for at in self._passing if _away(here, at) > 1.5 * window_radius_m(at[2])])

    def _pass_over(self, track: Floats, radius_m: float) -> None:
        least, most = track.min(axis=0), track.max(axis=0)
        for place in self._picked.around((least + most) / 2, math.dist(least, most) / 2 + radius_m):
            if _away(track, place) < window_radius_m(place[2]) * 2 / 3:
                self._passing[place] = None

    def _remember(self, position: Floats) -> None:
        """This place has just been followed up, which serves for those beside it too."""
        place, reach_m = tuple(position.tolist()), window_radius_m(position[2]) / 4
        for other in self._picked.around(position, reach_m):
            if math.dist(other, place) <= reach_m:
                self._picked.discard(other)
                self._passing.pop(other, None)
        self._picked.put(place, position)
        if len(self._picked) > _MOST_PLACES:
            self._picked.discard(next(iter(self._picked)))

    def _revisit(self, places: list[_Place]) -> Iterator[Result]:
        for place in places:
            del self._passing[place]
        return self.dig_list.follow_up([np.array(place) for place in places])


def _away(track: Floats, place: _Place) -> float:
    return float(np.hypot(track[:, 0] - place[0], track[:, 1] - place[1]).min())
