"""A path through the points of a plan, such as `rtdaq site plan -o plan.csv` writes."""

from pathlib import Path

import numpy as np

from hil_sim.arrays import Floats
from hil_sim.site import Site
from rtdaq.errors import InputError
from rtdaq.files.table import read_table

_CUT_M = 0.1  # A turn begins at most this far before its corner, so that the ends of the lines are driven.
_FURTHEST_M = 1e5


def read_waypoints(path: Path, site: Site) -> Floats:
    """(n, 2) on the simulator's grid, from `latitude` and `longitude`, or else from `easting_m` and `northing_m`."""
    try:
        table = read_table(path, ("latitude", "longitude"))
    except InputError:
        table = read_table(path, ("easting_m", "northing_m"))
    points: Floats = np.column_stack([table.numbers(name, allow_empty=False) for name in table.cells])
    if "latitude" in table:
        points = site.grid(*points.T)
    if (far := ~(np.hypot(*(points - site.origin[:2]).T) < _FURTHEST_M)).any():
        raise InputError(f"{table.where(int(far.argmax()))}: this is far from `site.latitude` and `site.longitude`")
    distinct: Floats = points[np.append(True, np.hypot(*np.diff(points, axis=0).T) > 1e-3)]
    if len(distinct) < 2:
        raise InputError(f"{path} needs at least two different points")
    return distinct


class WaypointPath:
    """Straight legs joined by tight arcs. The cart slows in those, so that it turns no faster than on `radius_m`."""

    def __init__(self, points: Floats, radius_m: float) -> None:
        legs = np.diff(points, axis=0)
        legs_m, headings = np.hypot(*legs.T), np.unwrap(np.arctan2(*legs.T))
        turns = np.diff(headings)
        cuts_m = np.minimum(_CUT_M, np.minimum(legs_m[:-1], legs_m[1:]) / 2)
        arcs_m = 2 * cuts_m * np.cos(turns / 2) / np.sinc(turns / 2 / np.pi)
        before_m, after_m = np.append(0, cuts_m), np.append(cuts_m, 0)
        ahead = legs / legs_m[:, None]
        self._corners = _alternating(
            points[:-1] + before_m[:, None] * ahead, (points[1:] - after_m[:, None] * ahead)[:-1]
        )
        self._headings = _alternating(headings, headings[:-1])
        self._lengths = _alternating(legs_m - before_m - after_m, arcs_m)
        self._turns = _alternating(np.zeros(len(legs)), turns)
        # How far the cart would have gone at full speed in the time that each piece takes.
        self._spans = np.maximum(np.maximum(self._lengths, np.abs(self._turns) * radius_m), 1e-9)
        self._starts = np.cumsum(self._spans) - self._spans
        self.length_m = float(self._spans.sum())

    def at(self, distance_m: Floats) -> tuple[Floats, Floats, Floats]:
        """Places, headings, and shares of the full speed."""
        piece = np.maximum(np.searchsorted(self._starts, distance_m, "right") - 1, 0)
        share = (distance_m - self._starts[piece]) / self._spans[piece]
        heading, turned = self._headings[piece], share * self._turns[piece]
        places = self._corners[piece] + chord(heading, turned, share * self._lengths[piece])
        return places, heading + turned, self._lengths[piece] / self._spans[piece]


def chord(heading: Floats, turned: Floats, length: Floats) -> Floats:
    """From the start of an arc to its end."""
    straight = length * np.sinc(turned / 2 / np.pi)
    return np.stack([straight * np.sin(heading + turned / 2), straight * np.cos(heading + turned / 2)], axis=-1)


def _alternating(legs: Floats, arcs: Floats) -> Floats:
    return np.insert(legs, np.arange(1, len(legs)), arcs, axis=0)
