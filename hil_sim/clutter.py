"""Small things that are strewn over a site: fragments of metal, and magnetic rocks."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from msgspec import Meta

from hil_sim.physics.noise import generator
from hil_sim.soil import Viscosity
from hil_sim.targets import GRID_LIMIT, RockSettings, TargetSettings
from rtdaq.files.schema import Section

_Place = Annotated[float, Meta(ge=-1e5, le=1e5)]
_Size = Annotated[float, Meta(ge=0.001, le=2)]
_Depth = Annotated[float, Meta(ge=0, le=10)]
Diameters = Annotated[tuple[_Size, _Size], Meta(description="The smallest and the largest; small ones are commoner.")]
Covers = Annotated[tuple[_Depth, _Depth], Meta(description="The least and the most soil over one.")]


class Strewn(Section, frozen=True):
    """At seeded places in a rectangle, which by default is that of the default grid."""

    per_m2: Annotated[float, Meta(ge=0, le=100, description="How many there are to a square metre.")] = 0.0
    x_m: Annotated[tuple[_Place, _Place], Meta(description="From and to, right of the first line.")] = (-2.0, 1000.0)
    y_m: Annotated[tuple[_Place, _Place], Meta(description="From and to, along the first line.")] = (-2.0, 16.0)
    clear_m: Annotated[float, Meta(ge=0, le=1e5, description="Those this near the start have been picked up.")] = 2.0
    diameters_m: Diameters = (0.012, 0.04)
    cover_m: Covers = (0.0, 0.15)

    def __post_init__(self) -> None:
        if self.count > 5 * GRID_LIMIT:
            raise ValueError(f"per_m2 × the area of x_m and y_m must be at most {5 * GRID_LIMIT}, not {self.count}")

    @property
    def count(self) -> int:
        return round(self.per_m2 * abs((self.x_m[1] - self.x_m[0]) * (self.y_m[1] - self.y_m[0])))

    def draw(self, rng: np.random.Generator) -> Iterator[tuple[float, float, float, float, list[float]]]:
        """Each one's x, y, depth and diameter, and four more numbers from 0 to 1."""
        (smallest, largest), spans = self.diameters_m, (self.x_m, self.y_m, self.cover_m)
        for size, *shares in rng.random((self.count, 8)).tolist():
            x_m, y_m, cover_m = (low + share * (high - low) for (low, high), share in zip(spans, shares, strict=False))
            diameter_m = round(smallest * (largest / smallest) ** size, 4)
            if x_m**2 + y_m**2 >= self.clear_m**2:
                yield x_m, y_m, round(cover_m + diameter_m / 2, 3), diameter_m, shares[3:]


class FragmentSettings(Strewn, frozen=True):
    """Flat, irregular pieces that are 2.2 times as long as their diameter. The default is none."""

    non_ferrous: Annotated[float, Meta(ge=0, le=1, description="The share that is aluminium, and not steel.")] = 0.15


class RocksSettings(Strewn, frozen=True):
    """Round stones that are more magnetic than the soil. The default is none."""

    diameters_m: Diameters = (0.08, 0.3)
    cover_m: Covers = (0.0, 0.3)
    susceptibility: Annotated[float, Meta(ge=0, le=1, description="At 1 kHz, beyond the soil's, in SI units.")] = 0.01
    viscosity: Viscosity = 0.03
    remanence: Annotated[
        float, Meta(ge=0, le=100, description="The permanent moment over the induced one, in a random direction.")
    ] = 2.0


def fragments(settings: FragmentSettings, seed: int) -> Iterator[TargetSettings]:
    for x_m, y_m, depth_m, diameter_m, (metal, azimuth, dip, roll) in settings.draw(generator(seed, "fragments")):
        yield TargetSettings(
            x_m=x_m,
            y_m=y_m,
            depth_m=depth_m,
            kind="irregular",
            role="fragment",
            material="aluminium" if metal < settings.non_ferrous else "steel",
            diameter_m=diameter_m,
            azimuth_deg=round(360 * azimuth, 1),
            dip_deg=round(45 * dip, 1),
            roll_deg=round(360 * roll, 1),
            remanence=1.0,
        )


def rocks(settings: RocksSettings, seed: int) -> Iterator[RockSettings]:
    for x_m, y_m, depth_m, diameter_m, _ in settings.draw(generator(seed, "rocks")):
        yield RockSettings(
            x_m=x_m,
            y_m=y_m,
            depth_m=depth_m,
            diameter_m=diameter_m,
            remanence=settings.remanence,
            susceptibility=settings.susceptibility,
            viscosity=settings.viscosity,
        )
