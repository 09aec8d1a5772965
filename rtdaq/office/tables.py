"""Located readings as CSV and as Geosoft XYZ, and the run's log as CSV."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rtdaq.messages import Message
from rtdaq.office.flag_bits import FlagBits
from rtdaq.office.grid_unit import GridUnit
from rtdaq.office.run import Run
from rtdaq.office.series import Series, Stretch
from rtdaq.office.staging import Staging
from rtdaq.office.text import cell, iso_time, one_line
from rtdaq.readings import READINGS

_SENSOR = re.compile(r"_(\d+)_")
_DAY_US = 86_400 * 10**6


@contextmanager
def csv_file(path: Path, header: Sequence[str]) -> Iterator[Any]:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        yield writer


def write_csv(run: Run, series: Series, path: Path) -> None:
    """Every reading, in order of time. Between lines, `line` is empty."""
    names, epsg = _Numbers(series, "", GridUnit.of(run.survey.epsg)), run.survey.epsg or ""
    with csv_file(path, ("line", "line_name", "time_utc", "sample", *names.header, "epsg", "fix", "flags")) as writer:
        for stretch in run.stretches(series):
            line = (stretch.number, cell(stretch.name)) if stretch.on_line else ("", "")
            for reading in run.corrected(series, stretch.rows):
                when = iso_time(reading["time_ns"]), reading["sample"]
                quality = reading["fix"], " ".join(reading["flags"])
                writer.writerows((*line, *when, *numbers, epsg, *quality) for numbers in names.rows(reading))


def write_log(run: Run, path: Path) -> None:
    unit = GridUnit.of(run.survey.epsg)
    header = ("time_utc", *unit.columns, "epsg", "device", "kind", "level", "text")
    with csv_file(path, header) as writer:
        for event in run.survey.events:
            place = [f"{value / unit.metres:.3f}" for value in run.survey.place_of(event) or ()] or ["", ""]
            texts = (event.get("device", ""), event["kind"], event["level"], event["text"])
            writer.writerow((iso_time(event["time_ns"]), *place, run.survey.epsg or "", *map(cell, texts)))


def write_xyz(run: Run, series: Series, stem: str, out: Staging) -> dict[str, int]:
    """The lines in one file, and the stretches between them in another. Returns the bits of the flags."""
    numbers, bits, stretches = (
        _Numbers(series, "*", GridUnit.of(run.survey.epsg)),
        FlagBits(series),
        run.stretches(series),
    )
    for on_line, name in ((True, f"{stem}.xyz"), (False, f"{stem}_off-line.xyz")):
        if not (chosen := [stretch for stretch in stretches if stretch.on_line == on_line]):
            continue
        with out.path(name).open("w", encoding="utf-8", newline="\r\n") as file:
            file.writelines(f"/ {one_line(text)}\n" for text in _xyz_comments(run, series, bits, on_line))
            # Geosoft takes the channels' names from the last comment before the data.
            file.write(f"/ {' '.join((*numbers.header, 'time_s', 'sample', 'flags'))}\n")
            for stretch in chosen:
                file.writelines(_xyz_lines(run, series, stretch, numbers, bits))
    return bits.values


def _xyz_comments(run: Run, series: Series, bits: FlagBits, on_line: bool) -> Iterator[str]:
    what = "survey lines" if on_line else "the stretches between survey lines"
    yield f"rtdaq export of run {run.id}: {series.device}, {what}"
    yield f"Coordinate system: {run.grid()}; {GridUnit.of(run.survey.epsg).words}; up_m is the ellipsoid height"
    yield f"Each name ends in its unit; * is unknown, or not measured in this row; time_s is from {run.date} 00:00 UTC"
    yield f"Processing: {'; '.join(run.processing())}"
    yield f"flags is the sum of: {', '.join(f'{value} {name}' for name, value in bits.values.items())}"
    if READINGS[series.topic].sensors:
        yield "Line N.S is sensor S on line N"
    yield from (f"Name of line {line.number}: {line.name}" for line in run.lines(series) if line.name and on_line)
    unit_m = GridUnit.of(run.survey.epsg).metres
    for name, (easting, northing) in run.unresolved if on_line else ():
        yield f"Unresolved {name or 'anomaly'} at {easting / unit_m:.3f} E {northing / unit_m:.3f} N"
    for event in run.survey.events:
        if event["kind"] == "gap" or event.get("command") == "note":
            yield f"{iso_time(event['time_ns'])} {event['text']}"
    yield ""


def _xyz_lines(run: Run, series: Series, stretch: Stretch, numbers: "_Numbers", bits: FlagBits) -> Iterator[str]:
    midnight_us = (run.survey.start_ns or 0) // 1000 // _DAY_US * _DAY_US
    # Geosoft draws a path through a line's rows, so each sensor of an array needs a line of its own.
    for sensor in range(numbers.sensors):
        yield f"Line {stretch.number}" + (f".{sensor + 1}\n" if numbers.sensors > 1 else "\n")
        for reading in run.corrected(series, stretch.rows):
            time_ns = reading["time_ns"]
            time_s = "*" if time_ns is None else f"{(time_ns // 1000 - midnight_us) / 1e6:.6f}"
            (row,) = numbers.rows(reading, [sensor])
            yield f"{' '.join(row)} {time_s} {reading['sample']} {bits.of(reading['flags'])}\n"


class _Numbers:
    """A reading's place and values as text: one row, or one for each sensor of an array."""

    def __init__(self, series: Series, unknown: str, unit: GridUnit) -> None:
        self._kind, self._unknown, self._unit_m = READINGS[series.topic], unknown, unit.metres
        self._columns = [series.columns]
        names: tuple[str, ...] = series.columns
        if self._kind.sensors:
            # Its columns are named as in field_3_nT; any with no number belong to every sensor.
            templates = dict.fromkeys(_SENSOR.sub("_{}_", name) for name in series.columns)
            count = max(int(match[1]) for name in series.columns if (match := _SENSOR.search(name)))
            self._columns = [tuple(each.format(number + 1) for each in templates) for number in range(count)]
            names = ("sensor", *(each.replace("_{}_", "_") for each in templates))
        self.header = (*unit.columns, "up_m", "position_uncertainty_m", *names)
        self.sensors = len(self._columns)

    def rows(self, reading: Message, sensors: Iterable[int] | None = None) -> Iterator[list[str]]:
        values = self._kind.columns(reading)
        for sensor in sensors or range(self.sensors):
            place, label = [reading["easting"], reading["northing"], reading["up"]], []
            if self._kind.sensors:
                place = [None] * 3 if reading["positions"] is None else reading["positions"][sensor].tolist()
                label = [str(sensor + 1)]
            place[:2] = (None if value is None else value / self._unit_m for value in place[:2])
            own = map(values.get, self._columns[sensor])
            yield [*self._texts([*place, reading["position_uncertainty_m"]], ".3f"), *label, *self._texts(own, ".9g")]

    def _texts(self, values: Iterable[float | None], style: str) -> list[str]:
        unknown = self._unknown
        return [unknown if value is None or value != value else format(value, style) for value in values]
