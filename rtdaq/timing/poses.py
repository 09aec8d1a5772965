"""When and where a run of readings was taken."""

from dataclasses import dataclass

from rtdaq.arrays import Floats


@dataclass(frozen=True, slots=True)
class Poses:
    """One row for each reading. In the arrays, what is unknown is NaN, and the row's flags say why."""

    time_ns: list[int | None]
    position: Floats  # (n, 3): easting, northing and ellipsoid height of the instrument's centre.
    rotation: Floats  # (n, 3, 3): body (right, forward, up) to world (grid east, grid north, up).
    uncertainty_m: Floats  # (n,): one standard deviation along each horizontal axis, timing included.
    flags: list[tuple[str, ...]]
    epsg: int | None = None  # The grid; None for a local one.

    def place(self, row: int) -> dict[str, float | None]:
        """The fields that a survey reading adds to its message."""
        values = (*self.position[row].tolist(), float(self.uncertainty_m[row]))
        names = ("easting", "northing", "up", "position_uncertainty_m")
        return {name: value if value == value else None for name, value in zip(names, values, strict=True)}
