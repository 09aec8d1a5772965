"""A made-up walk over magpylib's dipoles, with the faults that a real one has."""

from dataclasses import dataclass

import magpylib
import numpy as np

from harness.block1 import EARTH_NT

SPEED_M_S, RATE_HZ, TURN_S = 1.2, 10, 4.0
START = np.datetime64("2024-06-03T09:00:00", "ms")
DIPOLES = np.array([(0.7, 2.5, -0.3), (3.2, 3.4, -0.2), (1.3, 7.0, -0.5), (3.7, 11.3, -0.3), (1.8, 12.9, -0.4)])


def field_nt(places, height_m=0.3, earth_nt=EARTH_NT):
    moments = np.outer(1 - DIPOLES[:, 2], 0.25 * earth_nt / np.linalg.norm(earth_nt))
    dipoles = [magpylib.misc.Dipole(position=at, moment=moment) for at, moment in zip(DIPOLES, moments, strict=True)]
    points = np.column_stack((places, np.full(len(places), height_m)))
    return np.linalg.norm(earth_nt + 1e9 * magpylib.getB(dipoles, points, sumup=True), axis=1)


@dataclass
class Lines:
    seconds: np.ndarray
    places: np.ndarray
    north: np.ndarray  # 1 or -1.

    @classmethod
    def walked(cls, count=10):
        """15 m long and 0.5 m apart, with no readings in the turns."""
        along = np.arange(0, 15, SPEED_M_S / RATE_HZ)
        line, step = np.divmod(np.arange(count * len(along)), len(along))
        north = 1 - 2 * (line % 2)
        seconds = line * (15 / SPEED_M_S + TURN_S) + step / RATE_HZ
        return cls(seconds, np.column_stack((0.5 * line, 7.5 + north * (along[step] - 7.5))), north)

    def field_nt(self, height_m=0.3, lag_s=0.0, earth_nt=EARTH_NT):
        """With noise. Each place is where the sensor was `lag_s` before its time."""
        true = self.places + np.outer(self.north * SPEED_M_S * lag_s, (0, 1))
        return field_nt(true, height_m, earth_nt) + np.random.default_rng(0).normal(0, 0.1, len(true))

    def times(self):
        return np.char.add((START + np.round(1e3 * self.seconds).astype(int)).astype(str), "Z")

    def write(self, path, **columns):
        """A column that is None is left out."""
        columns = {"time": self.times(), "x": self.places[:, 0], "y": self.places[:, 1], **columns}
        return write_table(path, **{name: values for name, values in columns.items() if values is not None})


def write_table(path, **columns):
    rows = zip(*(np.asarray(values).tolist() for values in columns.values()), strict=True)
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in (columns, *rows)))
    return path
