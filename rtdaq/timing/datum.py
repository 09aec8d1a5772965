"""Latitude and longitude from one datum to another, as well as this computer's PROJ can, and how well that is."""

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

WGS84 = 4326

_UNRELATED_M = 200.0  # The usual distance between an old national datum and a modern one.


@dataclass(frozen=True)
class Shift:
    steps: tuple["Transformer", ...] = ()
    name: str = "no datum shift"
    accuracy_m: float = 0.0
    missing_files: tuple[str, ...] = ()  # PROJ's grid files that would give a better one.

    def apply(self, longitudes: Any, latitudes: Any, *, inverse: bool = False) -> tuple[Any, Any]:
        for step in reversed(self.steps) if inverse else self.steps:
            longitudes, latitudes = step.transform(longitudes, latitudes, direction="INVERSE" if inverse else "FORWARD")
        return longitudes, latitudes


def choose_shift(source: "CRS", target: "CRS", latitude: float, longitude: float) -> Shift:
    """The best for this place. It is chosen once, since PROJ would change it from point to point without a word."""
    import pyproj

    if source.equals(target, ignore_axis_order=True):
        return Shift()
    direct = _direct(source, target, latitude, longitude)
    pivot = pyproj.CRS.from_epsg(WGS84)
    if direct.accuracy_m < _UNRELATED_M or pivot in (source, target):
        return direct
    # For want of a grid file PROJ would take the two datums as one, though it knows how each lies to WGS 84.
    legs = _direct(source, pivot, latitude, longitude), _direct(pivot, target, latitude, longitude)
    accuracy_m = math.hypot(*(leg.accuracy_m for leg in legs))
    if accuracy_m >= _UNRELATED_M:
        return direct
    name = " + ".join(leg.name for leg in legs)
    return Shift(legs[0].steps + legs[1].steps, name, accuracy_m, direct.missing_files)


def _direct(source: "CRS", target: "CRS", latitude: float, longitude: float) -> Shift:
    from pyproj.transformer import AreaOfInterest, Transformer, TransformerGroup

    area = AreaOfInterest(longitude, latitude, longitude, latitude)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of the missing file, which the caller reports.
        group = TransformerGroup(source, target, always_xy=True, area_of_interest=area)
    usable = [each for each in group.transformers if math.isfinite(sum(each.transform(longitude, latitude)))]
    best = min(usable, key=_accuracy_m, default=None) or Transformer.from_crs(source, target, always_xy=True)
    name = " + ".join(part for part in best.description.split(" + ") if not part.startswith("axis order"))
    better = min(group.unavailable_operations, key=_accuracy_m, default=None)
    if better is None or _accuracy_m(better) >= _accuracy_m(best):
        return Shift((best,), name, _accuracy_m(best))
    files = tuple(grid.short_name for grid in better.grids if not grid.available)
    return Shift((best,), name, _accuracy_m(best), files)


def _accuracy_m(operation: Any) -> float:
    return float(operation.accuracy) if operation.accuracy >= 0 else _UNRELATED_M
