"""Survey files written from a known walk, by code that shares nothing with the readers."""

import datetime
import functools
import operator

import numpy as np

from rtdaq.record.imports.surveys.reading import read_survey

START = datetime.datetime(2024, 6, 3, 14, 20)
METRE_DEG = 1 / 111_000


def read(path, text=None, mapping=None, encoding="utf-8"):
    """The survey, and the warnings as one text."""
    if text is not None:
        path = path / "survey"
        path.write_bytes(text.encode(encoding))
    warnings = []
    return read_survey(path, mapping or {}, warnings.append, lambda share: None), "\n".join(warnings)


def table(header, *columns, delimiter=","):
    return "\n".join([header, *(delimiter.join(map(str, row)) for row in zip(*columns, strict=True))]) + "\n"


def unix_s(when):
    return when.replace(tzinfo=datetime.UTC).timestamp()


def walk(seconds):
    """Longitude and latitude on a circle of 100 m, at 1 m/s."""
    return -76.5 + 100 * METRE_DEG * np.cos(seconds / 100), 39.1 + 100 * METRE_DEG * np.sin(seconds / 100)


def field_at(seconds):
    return np.round(51_000 + 40 * np.sin(seconds / 7), 3)


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}"


def stamp(when, digits=2):
    when += datetime.timedelta(microseconds=5 * 10 ** (5 - digits))
    return f"{when:%H:%M:%S}.{f'{when:%f}'[:digits]} {when:%m/%d/%y}"


def g858_with_gps(
    *,
    start=START,
    console=datetime.datetime(1995, 1, 1, 3, 7, 11),
    duration_s=120,
    every_s=0.1,
    drift=0.0,
    dated=False,
    quality=lambda second: 4,
    digits=2,
):
    """The lines, newest first, and each reading's true seconds from `start`. `quality` is None where GGA is lost."""

    def at(seconds):
        return stamp(console + datetime.timedelta(seconds=seconds * (1 + drift)), digits)

    taken = np.arange(-0.4, duration_s + 0.5, every_s)
    records = [(s, f"0  {field_at(s):10.3f} {0:10.3f} {at(s)}   0") for s in taken]
    for second in range(duration_s + 1):
        longitude, latitude = walk(second)
        when = start + datetime.timedelta(seconds=second)
        place = f"{int(latitude):02d}{latitude % 1 * 60:010.7f},N,{int(-longitude):03d}{-longitude % 1 * 60:010.7f},W"
        if (code := quality(second)) is not None:
            gga = sentence(f"GPGGA,{when:%H%M%S}.00,{place},{code},09,0.9,40.0,M,-33.5,M,,")
            records.append((second, f"21 {gga} {at(second)}"))
        if dated:
            rmc = sentence(f"GPRMC,{when:%H%M%S}.00,A,{place},1.9,0.0,{when:%d%m%y},,")
            records.append((second + 0.07, f"21 {rmc} {at(second + 0.07)}"))
    records.append((-1, f"6  0.000 0.000 {at(-1)} 10 0 0 36 2"))
    records.append((duration_s + 1, f"3  0.000 0.000 {at(duration_s + 1)} 0 0 1 5"))
    return ["99 0 0", *(text for _, text in sorted(records, reverse=True))], taken
