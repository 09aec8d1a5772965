"""What lies in the ground."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta, structs

from hil_sim.arrays import Floats
from hil_sim.physics.fields import MU0, dipole_field_nt
from hil_sim.physics.metal import (
    MATERIALS,
    Response,
    ellipsoid_parts,
    ellipsoid_responses,
    ellipsoid_static_m3,
    viscous_response,
)
from hil_sim.physics.noise import generator
from hil_sim.route import Route, rotation
from hil_sim.terrain import Terrain
from rtdaq.errors import InputError
from rtdaq.files.schema import Section

GRID_LIMIT = 20_000
_BATCH = 4096  # Pairs of a dipole and a point that are worked on at once: few enough for the processor's cache.

_Across = Annotated[float, Meta(ge=-1e5, le=1e5, description="To the right of the first line.")]
_Along = Annotated[float, Meta(ge=-1e5, le=1e5, description="Along the first line, from the antenna's start.")]
_Volume = Annotated[float, Meta(ge=0, le=100)]
_Moment = Annotated[float, Meta(ge=-1e6, le=1e6)]
# Length and width over the diameter.
_PROPORTIONS = {"ball": (1.0, 1.0), "rod": (4.0, 1.0), "disk": (0.1, 1.0), "irregular": (2.2, 0.3)}


class TargetSettings(Section, frozen=True):
    """One item, modelled as a solid ellipsoid."""

    x_m: _Across = 0.0
    y_m: _Along = 3.0
    depth_m: Annotated[float, Meta(ge=-10, le=100, description="Of its centre below the ground.")] = 0.3
    kind: Annotated[Literal["ball", "rod", "disk", "irregular"], Meta(description="Its shape.")] = "ball"
    material: Annotated[Literal["steel", "aluminium", "brass", "copper"], Meta(description="Its metal.")] = "steel"
    diameter_m: Annotated[float, Meta(ge=0.001, le=2, description="Its size across its axis.")] = 0.1
    length_m: Annotated[
        float, Meta(ge=0, le=10, description="Its size along its axis (a disk's thickness); 0 for what is usual.")
    ] = 0.0
    width_m: Annotated[float, Meta(ge=0, le=2, description="Its third size; 0 for what is usual for its kind.")] = 0.0
    azimuth_deg: Annotated[float, Meta(ge=-360, le=360, description="Its axis's bearing from grid north.")] = 0.0
    dip_deg: Annotated[float, Meta(ge=-90, le=90, description="Its axis's angle below the horizontal.")] = 0.0
    roll_deg: Annotated[float, Meta(ge=-360, le=360, description="How far it is turned about its axis.")] = 0.0
    polarizability_m3: Annotated[
        tuple[_Volume, _Volume, _Volume] | None,
        Meta(description="In place of the ellipsoid: one decay's amplitude along its length, diameter and width."),
    ] = None
    time_constant_s: Annotated[float, Meta(ge=1e-5, le=0.1, description="Of that one decay.")] = 1e-3
    remanence: Annotated[
        float, Meta(ge=0, le=100, description="Its permanent moment over its induced one, in a random direction.")
    ] = 0.0
    moment_am2: Annotated[
        tuple[_Moment, _Moment, _Moment] | None,
        Meta(description="In place of both: its whole static moment, east, north and up."),
    ] = None
    role: Annotated[
        Literal["ordnance", "scrap", "fragment"] | None,
        Meta(description="What a scorer should take it for; by default a rod is ordnance, and the rest is scrap."),
    ] = None

    def __post_init__(self) -> None:
        length, diameter, width = self.sizes_m
        if min(length, width) < 1e-4:
            raise ValueError("length_m and width_m must be 0 or at least 0.0001")
        if self.kind == "ball" and not length == diameter == width:
            raise ValueError("a ball has only diameter_m; give another kind for length_m or width_m")
        if (self.kind == "rod" and length <= diameter) or (self.kind == "disk" and length >= diameter):
            raise ValueError("length_m must be above diameter_m for a rod, and below it for a disk")

    @property
    def sizes_m(self) -> tuple[float, float, float]:
        length, width = _PROPORTIONS[self.kind]
        return self.length_m or length * self.diameter_m, self.diameter_m, self.width_m or width * self.diameter_m


class RockSettings(TargetSettings, frozen=True):
    """A ball of stone, which carries no eddy currents."""

    susceptibility: float = 0.0
    viscosity: float = 0.0


class ItemSettings(Section, frozen=True):
    """What holds for all items."""

    extended: Annotated[bool, Meta(description="They answer along their whole length and width, not as points.")] = (
        False
    )
    dug: Annotated[
        tuple[Annotated[int, Meta(ge=0)], ...],
        Meta(max_length=GRID_LIMIT, description="Those that have been dug out, by their `number` in truth.json."),
    ] = ()


class GridSettings(Section, frozen=True):
    """A calibration grid: one item a cell, taken in turn from a list of ordnance and clutter, at seeded angles."""

    rows: Annotated[int, Meta(ge=0, le=GRID_LIMIT, description="Cells along the lines.")] = 3
    columns: Annotated[int, Meta(ge=0, le=GRID_LIMIT, description="Cells across the lines.")] = 0
    x_m: _Across = 0.0
    y_m: _Along = 6.0
    spacing_m: Annotated[float, Meta(ge=0.5, le=1000, description="From one cell to the next.")] = 2.5

    def __post_init__(self) -> None:
        if self.rows * self.columns > GRID_LIMIT:
            raise ValueError(f"rows × columns must be at most {GRID_LIMIT}")


_CATALOGUE = (
    TargetSettings(kind="ball", diameter_m=0.12, depth_m=0.25),
    TargetSettings(kind="rod", diameter_m=0.06, length_m=0.24, depth_m=0.25, remanence=0.2),
    TargetSettings(kind="disk", diameter_m=0.2, length_m=0.025, depth_m=0.2),
    TargetSettings(kind="rod", diameter_m=0.105, length_m=0.43, depth_m=0.6, remanence=0.2),
    TargetSettings(kind="irregular", diameter_m=0.1, depth_m=0.15, remanence=1.0),
    TargetSettings(kind="ball", material="aluminium", diameter_m=0.1, depth_m=0.15),
    TargetSettings(kind="rod", diameter_m=0.04, length_m=0.18, depth_m=0.15, remanence=0.2),
    TargetSettings(kind="rod", diameter_m=0.081, length_m=0.33, depth_m=0.45, remanence=0.2),
    TargetSettings(kind="disk", material="brass", diameter_m=0.15, length_m=0.02, depth_m=0.1),
    TargetSettings(kind="ball", diameter_m=0.096, depth_m=0.15),
)


def grid_items(grid: GridSettings, seed: int) -> Iterator[TargetSettings]:
    draws = generator(seed, "grid").random((grid.rows * grid.columns, 4)).tolist()
    for cell, (depth, azimuth, dip, roll) in enumerate(draws):
        item = _CATALOGUE[cell % len(_CATALOGUE)]
        column, row = divmod(cell, grid.rows)
        yield structs.replace(
            item,
            x_m=grid.x_m + column * grid.spacing_m,
            y_m=grid.y_m + row * grid.spacing_m,
            depth_m=round(item.depth_m * (0.8 + 0.4 * depth), 3),
            azimuth_deg=round(360 * azimuth, 1),
            dip_deg=round(90 - 45 * dip if item.kind == "disk" else 60 * dip, 1),
            roll_deg=round(360 * roll, 1),
        )


class Target:
    """An item in its place. Its physics is worked out when the cart first comes near."""

    def __init__(
        self,
        settings: TargetSettings,
        position: Floats,
        earth_nt: Floats,
        seed: int,
        number: int,
        extended: bool = False,
    ) -> None:
        self.settings, self.position, self.number = settings, position, number
        self._earth_nt, self._seed, self._extended = earth_nt, seed, extended

    @cached_property
    def parts(self) -> tuple[Floats, Floats]:
        """The places of its dipoles, and each one's share of its polarizability and of its moment."""
        if not self._extended:
            return self.position[None], np.ones(1)
        places, shares = ellipsoid_parts(np.array(self.settings.sizes_m) / 2)
        return self.position + places @ self.axes.T, shares

    @cached_property
    def axes(self) -> Floats:
        """Its columns are the world directions of the length, the diameter and the width."""
        item = self.settings
        body = rotation(np.radians(item.azimuth_deg), np.radians(-item.dip_deg), np.radians(item.roll_deg))
        return body[:, [1, 0, 2]]

    @cached_property
    def static_m3(self) -> Floats:
        item = self.settings
        if item.polarizability_m3 is None:
            return ellipsoid_static_m3(np.array(item.sizes_m) / 2, MATERIALS[item.material])
        # A very permeable sphere keeps two thirds of its swing as a static moment.
        static: Floats = np.array(item.polarizability_m3) * (2 / 3 if self.ferrous else 0)
        return static

    def responses(self) -> tuple[Response, ...]:
        """Along each of `axes`."""
        item = self.settings
        if item.polarizability_m3 is None:
            return ellipsoid_responses(np.array(item.sizes_m) / 2, MATERIALS[item.material])
        pairs = zip(self.static_m3, item.polarizability_m3, strict=True)
        return tuple(Response(static, np.array([swing]), np.array([item.time_constant_s])) for static, swing in pairs)

    @property
    def ferrous(self) -> bool:
        return MATERIALS[self.settings.material].permeability > 1

    @cached_property
    def moment_am2(self) -> Floats:
        if self.settings.moment_am2 is not None:
            return np.array(self.settings.moment_am2)
        induced = self.axes @ (self.static_m3 * (self._earth_nt @ self.axes)) * 1e-9 / MU0
        direction = generator(self._seed, "remanence", self.number).standard_normal(3)
        scale = self.settings.remanence * np.linalg.norm(induced) / np.linalg.norm(direction)
        moment: Floats = induced + scale * direction
        return moment

    def truth(self) -> dict[str, Any]:
        item = self.settings
        return {
            "number": self.number,
            "easting": float(self.position[0]),
            "northing": float(self.position[1]),
            "depth": item.depth_m,
            "role": item.role or ("ordnance" if item.kind == "rod" else "scrap"),
            "kind": item.kind,
            "material": item.material,
            "ferrous": self.ferrous,
            **dict(zip(("length_m", "diameter_m", "width_m"), item.sizes_m, strict=True)),
            "azimuth_deg": item.azimuth_deg,
            "dip_deg": item.dip_deg,
            "axis": self.axes[:, 0].tolist(),
            "moment": self.moment_am2.tolist(),
        }


class Rock(Target):
    settings: RockSettings

    @cached_property
    def static_m3(self) -> Floats:
        """A ball's demagnetizing factor is a third."""
        rock = self.settings
        return np.full(3, np.pi / 6 * rock.diameter_m**3 * rock.susceptibility / (1 + rock.susceptibility / 3))

    def responses(self) -> tuple[Response, ...]:
        rock, size_m3 = self.settings, float(self.static_m3[0])
        return (viscous_response(size_m3, size_m3 * rock.viscosity / (1 + rock.susceptibility / 3)),) * 3

    def truth(self) -> dict[str, Any]:
        keys = ("number", "easting", "northing", "depth", "diameter_m", "moment")
        return {key: value for key, value in super().truth().items() if key in keys}


class Targets:
    """Items and rocks, each at its depth below the ground above it."""

    def __init__(
        self,
        items: Sequence[TargetSettings],
        route: Route,
        terrain: Terrain,
        earth_field_nt: Floats,
        seed: int,
        *,
        extended: bool,
        dug: Sequence[int] = (),
    ) -> None:
        if dug and max(dug) >= len(items):
            raise InputError(f"items.dug names item {max(dug)}, but there are {len(items)} items, numbered from 0")
        self._buried = ~np.isin(np.arange(len(items)), dug)
        self.positions = route.place([item.x_m for item in items], [item.y_m for item in items])
        self.positions[:, 2] = terrain.height_m(self.positions) - [item.depth_m for item in items]
        self._radii_m = np.array([max(item.sizes_m) / 2 if extended else 0.0 for item in items])
        self._all = [
            (Rock if isinstance(item, RockSettings) else Target)(
                item, self.positions[n], earth_field_nt, seed, n, extended
            )
            for n, item in enumerate(items)
        ]

    def __iter__(self) -> Iterator[Target]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all)

    def __getitem__(self, number: int) -> Target:
        return self._all[number]

    def near(self, points: Floats, reach_m: float) -> list[Target]:
        """At least those within `reach_m` of any of the points (..., 3), as seen from above."""
        flat, places = points.reshape(-1, 3)[:, :2], self.positions[:, :2]
        outside = np.maximum(np.maximum(flat.min(0) - places, places - flat.max(0)), 0)
        within = np.hypot(*outside.T) < reach_m + self._radii_m
        return [self._all[number] for number in np.flatnonzero(within & self._buried)]

    def static_field_nt(self, points: Floats, reach_m: float = 12.0) -> Floats:
        """The items' own field at world points (..., 3), without the Earth's."""
        targets = [target for target in self.near(points, reach_m) if target.moment_am2.any()]
        field = np.zeros(points.shape)
        if targets:
            owners, places, shares = parts_of(targets)
            moments = np.array([target.moment_am2 for target in targets])[owners] * shares[:, None]
            flat, batch = points.reshape(-1, 3), max(1, _BATCH * 3 // points.size)
            for at in range(0, len(places), batch):
                offsets = flat - places[at : at + batch, None]
                for part in (
                    dipole_field_nt(moments[at : at + batch, None], offsets) * fade(offsets, reach_m)[..., None]
                ):
                    field += part.reshape(points.shape)
        return field


def parts_of(targets: Sequence[Target]) -> tuple[list[int], Floats, Floats]:
    """All their dipoles: the index of each one's target, its place and its share."""
    places, shares = zip(*(target.parts for target in targets), strict=True)
    return [n for n, each in enumerate(shares) for _ in each], np.concatenate(places), np.concatenate(shares)


def fade(offsets_m: Floats, reach_m: float) -> Floats:
    """1 out to three quarters of the reach, then smoothly to 0, so that leaving far items out makes no step."""
    u = np.clip(4 * (1 - np.hypot(offsets_m[..., 0], offsets_m[..., 1]) / reach_m), 0, 1)
    weight: Floats = u * u * (3 - 2 * u)
    return weight
