"""The Earth's main field, from the World Magnetic Model."""

from typing import NamedTuple

from pygeomag import GeoMag

_YEAR_NS = 31_556_952 * 10**9
_FIRST_YEAR, _LAST_MODEL_YEAR, _END_YEAR = 2010, 2025, 2030


class MainField(NamedTuple):
    strength_nt: float
    inclination_deg: float
    declination_deg: float  # From true north.
    year: float  # The date that the model was asked for.


def main_field(latitude: float, longitude: float, time_ns: int | None) -> MainField:
    """For a date beyond the models, their nearest one; for no date, the newest model's first.

    The direction seldom drifts by more than 0.2° a year, and height changes it less still.
    """
    year = _LAST_MODEL_YEAR if time_ns is None else min(max(1970 + time_ns / _YEAR_NS, _FIRST_YEAR), _END_YEAR)
    found = GeoMag(base_year=min(year, _LAST_MODEL_YEAR)).calculate(latitude, longitude, 0.0, year)
    return MainField(found.f, found.i, found.d, year)
