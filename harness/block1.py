"""A real walked survey, read, picked and fitted with nothing of rtdaq's."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import magpylib
import numpy as np
import pynmea2
from numpy.typing import NDArray
from pyproj import Proj
from scipy.ndimage import median_filter
from scipy.optimize import least_squares

from harness.terminal import Terminal
from rtdaq.arrays import Floats, Mask
from rtdaq.messages import Message

HEIGHTS_M = (1.3, 0.4)
INCLINATION_DEG, DECLINATION_DEG = 62.0, -20.0  # The lines run 20° east of north.
EARTH = [
    f"magnetometer.targets.inclination_deg={INCLINATION_DEG}",
    f"magnetometer.targets.declination_deg={DECLINATION_DEG}",
]
SETTINGS = ["magnetometer.height_m=1.3,0.4", *EARTH]

ORIGIN = (400_000.0, 4_000_000.0)

_DIP, _BEARING = np.radians([INCLINATION_DEG, DECLINATION_DEG])
DIRECTION = np.array([np.cos(_DIP) * np.sin(_BEARING), np.cos(_DIP) * np.cos(_BEARING), -np.sin(_DIP)])
EARTH_NT = 52_260 * DIRECTION


@dataclass(frozen=True)
class Walk:
    seconds: Floats
    places: Floats
    fields: Floats  # Upper sensor, lower sensor.
    lines: NDArray[np.intp]

    @classmethod
    def read(cls, path: Path) -> "Walk":
        reading_rows: list[tuple[float, ...]] = []
        mark_rows: list[tuple[float, ...]] = []
        for kind, *words in map(str.split, reversed(path.read_text().splitlines())):
            if kind in "03":
                seconds = np.array(words[2].split(":"), float) @ (3600, 60, 1)
                line = float(words[5]) if kind == "3" else mark_rows[-1][3]
                rows = mark_rows if kind == "3" else reading_rows
                rows.append((float(seconds), float(words[0]), float(words[1]), line))
        readings, marks = np.array(reading_rows), np.array(mark_rows)
        places = np.column_stack([np.interp(readings[:, 0], marks[:, 0], marks[:, axis]) for axis in (1, 2)])
        return cls(readings[:, 0], places, readings[:, 1:3], readings[:, 3].astype(int))

    def only(self, rows: Mask) -> "Walk":
        return Walk(self.seconds[rows], self.places[rows], self.fields[rows], self.lines[rows])

    def each_line(self) -> Iterator[NDArray[np.intp]]:
        return (np.flatnonzero(self.lines == line) for line in np.unique(self.lines))

    def lagged(self, lag_s: float) -> "Walk":
        """With each reading where the walker was `lag_s` later."""
        places = self.places.copy()
        for rows in self.each_line():
            places[rows] += lag_s * np.gradient(self.places[rows], self.seconds[rows], axis=0)
        return replace(self, places=places)

    def anomalies(self) -> Floats:
        """Less a running median of some 8 m along each line."""
        levelled = self.fields.copy()
        for rows in self.each_line():
            levelled[rows] -= median_filter(self.fields[rows], (31, 1), mode="reflect")
        return levelled

    def picks(self, least_nt: float = 30.0) -> Floats:
        """The compact anomalies: peaks of the lower sensor that are the highest within 1.5 m."""
        sizes = np.abs(self.anomalies()[:, 1])
        strong = np.flatnonzero(sizes > least_nt)
        apart = np.linalg.norm(self.places[strong, None] - self.places[strong], axis=2)
        return np.asarray(self.places[strong[sizes[strong] >= np.where(apart < 1.5, sizes[strong], 0).max(axis=1)]])

    def fit(self, place: Floats, radius_m: float = 1.6) -> Floats:
        """Where SciPy puts a dipole around a place, with a level and a slope for each sensor's pass."""
        rows = np.flatnonzero(np.linalg.norm(self.places - place, axis=1) <= radius_m)
        points = np.vstack([np.column_stack((self.places[rows], np.full(len(rows), height))) for height in HEIGHTS_M])
        traces = np.concatenate((self.lines[rows], -1 - self.lines[rows]))[:, None]
        levels = (traces == np.unique(traces)).astype(float)
        nuisance, values = np.hstack((levels, levels * (points[:, 1:2] - place[1]))), self.fields[rows].T.ravel()
        basis = np.linalg.svd(nuisance, full_matrices=False)[0][:, : np.linalg.matrix_rank(nuisance)]
        values = values - basis @ (basis.T @ values)

        def residuals(position: Floats) -> Floats:
            r = points - position
            distance = np.linalg.norm(r, axis=1, keepdims=True)
            design = 100 * (3 * r * (r @ DIRECTION)[:, None] / distance**5 - DIRECTION / distance**3)
            design -= basis @ (basis.T @ design)
            return np.asarray(values - design @ np.linalg.lstsq(design, values, rcond=None)[0])

        starts = [(place[0] + across, place[1], -0.15) for across in (-0.25, 0.0, 0.25)]
        fits = (least_squares(residuals, start, bounds=(-np.inf, (np.inf, np.inf, 0.2))) for start in starts)
        return np.asarray(min(fits, key=lambda fit: fit.cost).x)

    def quiet_spots(self, count: int, rng: np.random.Generator) -> Floats:
        """Places 4 m apart, inside the survey and 2.5 m from anything over 10 nT."""
        loud = self.places[np.abs(self.anomalies()[:, 1]) > 10]
        spots: list[Floats] = []
        while len(spots) < count:
            spot = self.places[rng.integers(len(self.places))] + rng.uniform(-0.5, 0.5, 2)
            around = spot + 2 * np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])
            inside = (np.linalg.norm(self.places[:, None] - around, axis=2).min(axis=0) < 0.4).all()
            clear = np.linalg.norm(loud - spot, axis=1).min() > 2.5
            if inside and clear and all(np.linalg.norm(spot - other) > 4 for other in spots):
                spots.append(spot)
        return np.array(spots)

    def with_dipoles(self, spots: Floats, rng: np.random.Generator) -> tuple["Walk", Floats]:
        """The walk with magpylib's dipoles under these places, and their positions. Each would show 100 to 500 nT to
        a lower sensor straight above it, is 0.1 to 0.7 m deep, and has some permanent moment."""
        positions = np.column_stack((spots, -rng.uniform(0.1, 0.7, len(spots))))
        dipoles = []
        for position in positions:
            dipole = magpylib.misc.Dipole(position=position, moment=DIRECTION + rng.normal(0, 0.3, 3))
            above = np.column_stack((position[:2] + rng.uniform(-0.5, 0.5, (200, 2)), np.full(200, HEIGHTS_M[1])))
            dipole.moment *= (
                np.exp(rng.uniform(*np.log([100, 500]))) / np.abs(1e9 * dipole.getB(above) @ DIRECTION).max()
            )
            dipoles.append(dipole)
        fields = self.fields.copy()
        for sensor, height in enumerate(HEIGHTS_M):
            points = np.column_stack((self.places, np.full(len(fields), height)))
            added = 1e9 * magpylib.getB(dipoles, points, sumup=True)
            fields[:, sensor] += np.linalg.norm(EARTH_NT + added, axis=1) - np.linalg.norm(EARTH_NT)
        return replace(self, fields=fields), positions

    def write_into(self, original: Path, path: Path) -> Path:
        """The console's file again, with these fields in it."""
        fields, lines = iter(self.fields[::-1]), []
        for line in original.read_text().splitlines():
            if line.startswith("0 "):
                line = "0 {:11.3f}{:11.3f} ".format(*next(fields)) + " ".join(line.split()[3:])
            lines.append(line)
        path.write_text("\n".join(lines) + "\n")
        return path

    def ten_lines(self, first: int) -> "Walk":
        return self.only((self.lines >= first) & (self.lines < first + 10))

    def write_table(self, path: Path) -> Path:
        table = np.column_stack((self.seconds, self.places, self.fields, self.lines))
        np.savetxt(path, table, "%.3f", ",", header="time,x,y,field1,field2,line", comments="")
        return path

    def write_lower_table(self, path: Path) -> Path:
        table = np.column_stack((self.places, self.fields[:, 1]))
        np.savetxt(path, table, "%.3f", ",", header="x,y,field", comments="")
        return path


def positions_of(targets: Iterable[Message]) -> Floats:
    """One with no depth is put on the ground."""
    return np.array([(each["easting"], each["northing"], -(each["depth"] or 0)) for each in targets]).reshape(-1, 3)


def as_played(walk: Walk, origin: Sequence[float] = ORIGIN) -> list[tuple[float, str, bytes]]:
    """The walk as a counter and an RTK receiver would send it, from 5 s before it: seconds, port and bytes, in order.

    Its places are eastings and northings from `origin` in UTM zone 39. The receiver's sentences come 0.1 s late.
    """
    seconds = walk.seconds - walk.seconds[0] + 5
    sent = [
        (time_s, "magnetometer", f"${upper:10.3f},1249,{lower:10.3f},1301\r\n".encode())
        for time_s, (upper, lower) in zip(seconds, walk.fields, strict=True)
    ]
    epochs = np.arange(0, seconds[-1] + 5, 0.1)
    grid = [np.interp(epochs, seconds, axis) + start for axis, start in zip(walk.places.T, origin, strict=True)]
    for time_s, *degrees in zip(epochs, *Proj("EPSG:32639")(grid[0], grid[1], inverse=True), strict=True):
        east, north = (f"{int(each):02d}{each % 1 * 60:011.8f}" for each in degrees)
        clock = f"10{int(time_s + 1e-6) // 60:02d}{(time_s + 1e-6) % 60:05.2f}"
        place = (clock, north, "N", "0" + east, "E")
        text = f"{pynmea2.GGA('GP', 'GGA', (*place, '4', '14', '0.7', '900.0', 'M', '-5.0', 'M', '1.0', '0001'))}\r\n"
        text += f"{pynmea2.RMC('GP', 'RMC', (clock, 'A', *place[1:], '', '', '140523', '', '', 'R'))}\r\n"
        sent.append((time_s + 0.1, "gps", text.encode()))
    return sorted(sent)


def play(sent: Iterable[tuple[float, str, bytes]], terminals: Mapping[str, Terminal]) -> None:
    """In real time, into pseudo-terminals by the name of their port."""
    start_s = time.monotonic()
    for time_s, port, data in sent:
        time.sleep(max(start_s + time_s - time.monotonic(), 0))
        terminals[port].write(data)
