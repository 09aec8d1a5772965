"""Seismic Unix files, laid out as the USGS did for ALLTEM (SERDP MM-1328, appendix AB)."""

import math
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from rtdaq.errors import InputError
from rtdaq.messages import Message
from rtdaq.office.flag_bits import FlagBits
from rtdaq.office.grid_unit import GridUnit
from rtdaq.office.run import Run
from rtdaq.office.series import WAVEFORMS, Series
from rtdaq.office.staging import Staging
from rtdaq.office.text import file_part

VERSION = 1

# Offsets from 0. Those up to `d1` are SEG-Y's and SU's own; the rest lie where both leave room.
_FIELDS = {
    "tracl": (0, "<i4"),
    "tracr": (4, "<i4"),
    "fldr": (8, "<i4"),
    "tracf": (12, "<i4"),
    "trid": (28, "<i2"),
    "gelev": (40, "<i4"),
    "selev": (44, "<i4"),
    "scalel": (68, "<i2"),
    "scalco": (70, "<i2"),
    "source": (72, "(2,)<i4"),
    "group": (80, "(2,)<i4"),
    "counit": (88, "<i2"),
    "ns": (114, "<u2"),
    "dt": (116, "<u2"),
    "clock": (156, "(6,)<i2"),  # Year, day, hour, minute, second, and the kind of time.
    "d1": (180, "<f4"),
    "origin": (212, "(2,)<i4"),
    "epsg": (220, "<i4"),
    "microsecond": (224, "<i4"),
    "flags": (228, "<i4"),
    "version": (232, "<i2"),
}
_HEADER = np.dtype(
    {
        "names": list(_FIELDS),
        "offsets": [offset for offset, _ in _FIELDS.values()],
        "formats": [kind for _, kind in _FIELDS.values()],
        "itemsize": 240,
    }
)
_THOUSANDTHS = -1000  # A negative scalar divides.
_UTC = 4
_REACH = (2**31 - 1) // 1000
_ORIGIN_STEP = 1000


def write_su(run: Run, stem: str, out: Staging, origin: tuple[int, int] | None) -> dict[str, Any]:
    """Returns what the side file must say about these files."""
    series = run.survey.series.get(WAVEFORMS)
    if series is None:
        devices = ", ".join(run.survey.config.instruments)
        raise InputError(f"SU files hold waveforms, and this run of {devices} has none; use --format xyz or csv")
    unit = GridUnit.of(run.survey.epsg)
    origin = _checked_origin(series, origin, unit.metres)
    bits = FlagBits(series)
    traces: Counter[str] = Counter()
    paths: dict[str, Path] = {}
    for stretch in run.stretches(series):
        with ExitStack() as stack:
            files: dict[str, IO[bytes]] = {}
            for reading in run.corrected(series, stretch.rows):
                line = stretch.number if stretch.on_line else 0
                header = _header(reading, line, origin, run.survey.epsg, unit.metres, bits)
                part = "_unlocated" if reading["easting"] is None else "" if stretch.on_line else "_off-line"
                for combination, volts in zip(reading["combinations"], reading["volts"], strict=True):
                    name = f"{stem}{part}_Ln{0 if part else line}.{combination}.SU"
                    if name not in files:
                        if file_part(combination) != combination:
                            raise InputError(f"{combination[:40]!r} cannot be the name of a combination")
                        if name not in paths:
                            paths[name] = out.path(name)
                        files[name] = stack.enter_context(paths[name].open("ab", buffering=2**16))
                    traces[name] += 1
                    header["tracl"] = header["tracr"] = header["tracf"] = traces[name]
                    files[name].write(header.tobytes() + volts.astype("<f4", copy=False).tobytes())
    return {
        "origin": {"easting": origin[0], "northing": origin[1]},
        "positions": "easting = origin.easting + sx / 1000, and northing = origin.northing + sy / 1000, "
        f"in {unit.words}",
        "heights": "gelev / 1000, in metres above the ellipsoid",
        "samples": "volts, as little-endian float32",
        "flag_bits": bits.values,
        "traces": dict(traces),
    }


def _checked_origin(series: Series, origin: tuple[int, int] | None, unit_m: float) -> tuple[int, int]:
    """In the grid's unit."""
    if np.isnan(series.places).all():
        return origin or (0, 0)
    least, most = np.nanmin(series.places, axis=0) / unit_m, np.nanmax(series.places, axis=0) / unit_m
    if origin is None:
        # Round, so that a site's runs mostly share it; and clear of the data, since 0 in a header means "not set".
        east, north = (math.floor((value - 1) / _ORIGIN_STEP) * _ORIGIN_STEP for value in least)
        origin = east, north
    if (reach := np.abs(np.array([least, most]) - origin).max()) >= _REACH:
        raise InputError(
            f"positions lie up to {reach * unit_m / 1000:,.0f} km from the origin {origin[0]},{origin[1]}, "
            f"and an SU header reaches {_REACH * unit_m // 1000:,.0f} km; give a nearer --origin"
        )
    return origin


def _header(
    reading: Message, line: int, origin: tuple[int, int], epsg: int | None, unit_m: float, bits: FlagBits
) -> np.ndarray:
    header = np.zeros((), _HEADER)
    header["fldr"], header["trid"], header["version"] = line, 1, VERSION
    header["origin"], header["epsg"], header["flags"] = origin, epsg or 0, bits.of(reading["flags"])
    header["ns"], header["d1"] = reading["volts"].shape[1], reading["interval_s"]
    header["dt"] = min(max(round(reading["interval_s"] * 1e6), 1), 2**15 - 1)
    if reading["easting"] is not None:
        easting, northing = reading["easting"] / unit_m, reading["northing"] / unit_m
        place = round((easting - origin[0]) * 1000), round((northing - origin[1]) * 1000)
        header["source"] = header["group"] = place
        header["scalco"], header["counit"] = _THOUSANDTHS, 1
    if reading["up"] is not None and abs(reading["up"]) < _REACH:
        header["gelev"] = header["selev"] = round(reading["up"] * 1000)
        header["scalel"] = _THOUSANDTHS
    if reading["time_ns"] is not None:
        second, header["microsecond"] = divmod(reading["time_ns"] // 1000, 10**6)
        utc = time.gmtime(second)
        header["clock"] = utc.tm_year, utc.tm_yday, utc.tm_hour, utc.tm_min, utc.tm_sec, _UTC
    return header
