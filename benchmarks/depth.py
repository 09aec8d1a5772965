"""Whether the depth of detection holds: items are buried at the mapped depth, and at 1.5 times it, and surveyed.

Each ground is driven once with no item, for the map, and again for each burial. The items are the simulator's own, and
its physics also chooses their worst orientations. It exits with 1 if a share misses its limit.

The default seeds were never used in development. Develop on seeds under 100, or they stop being a test.
"""

import argparse
import itertools
import math
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.outcome import conclude
from harness.outcome import Outcome
from harness.own_peaks import own_peaks
from harness.rough_surveys import GROUNDS
from harness.scoring import DETECTED_M, dig_list
from harness.simulated import process, simulated
from hil_sim.physics.fields import dipole_field_nt
from hil_sim.scenario import build_scenario
from hil_sim.world import World
from rtdaq.arrays import Floats
from rtdaq.offline import record_events
from rtdaq.site.adding import add_runs
from rtdaq.site.depth import DepthMap, depth_map
from rtdaq.site.depth_item import find_item
from rtdaq.site.site import Site

Table = dict[str, Any]

LINE_SPACINGS_M = {"alltem": 0.75, "emtg": 0.5, "tmgs": 0.5, "mtads": 1.5, "magnetometer": 0.5}
# Diameter and length. The seeds take them in turn.
ITEMS = {"37 mm projectile": (0.037, 0.115), "60 mm mortar round": (0.06, 0.24), "81 mm mortar round": (0.081, 0.33)}
SEEDS = (8401, 8402, 8403)
FOUND, FOUND_DEEPER = 0.9, 0.5
DEEPER = 1.5

_ROWS, _COLUMNS, _START_M = 6, 2, 4.5
_TOTAL_FIELD = ("mtads", "magnetometer")
_CLEAR_M = 0.8  # From a target of the ground itself, which would pass for the item's.
_SPEED_M_PER_S, _TURN_M, _STILL_S = 0.9, 3.1, 3.0
_ORIENTATIONS = [(0, 90), *itertools.product(range(0, 180, 30), [0]), *itertools.product(range(0, 360, 45), (30, 60))]


@dataclass(frozen=True)
class Trial:
    instrument: str
    ground: str
    seed: int

    @property
    def item(self) -> str:
        return list(ITEMS)[self.seed % len(ITEMS)]

    @property
    def apart_m(self) -> float:
        """Between items. Total-field anomalies are the widest, and a field full of them would pass for geology."""
        return 5.0 if self.instrument in _TOTAL_FIELD else 3.0

    def scenario(self, items: Sequence[Table]) -> tuple[Table, float]:
        spacing_m, ground = LINE_SPACINGS_M[self.instrument], GROUNDS[self.ground]
        lines, length_m = math.ceil(_COLUMNS * self.apart_m / spacing_m), _START_M + _ROWS * self.apart_m
        route = {"still_s": _STILL_S, "speed_m_per_s": _SPEED_M_PER_S, "turn_radius_m": 0.5, "lines": lines}
        route |= {"line_spacing_m": spacing_m, "line_length_m": length_m, "azimuth_deg": self.seed * 137.5 % 360}
        area = {"x_m": [-1, _COLUMNS * self.apart_m + 1], "y_m": [_START_M - 1, length_m]}
        strewn = {name: ground[name] | area for name in ("fragments", "rocks") if name in ground}
        tables = ground | strewn | {"seed": self.seed, "route": route, "targets": list(items)}
        return tables, _STILL_S + 2 + lines * (length_m + _TURN_M) / _SPEED_M_PER_S

    def world(self, items: Sequence[Table] = ()) -> World:
        return World(build_scenario(self.scenario(items)[0], [self.instrument]))

    def rod(self, place: Sequence[float], depth_m: float, azimuth_deg: float, dip_deg: float) -> Table:
        sizes = dict(zip(("diameter_m", "length_m"), ITEMS[self.item], strict=True))
        where = {"x_m": place[0], "y_m": place[1], "depth_m": depth_m}
        return {"kind": "rod", **sizes, **where, "azimuth_deg": azimuth_deg, "dip_deg": dip_deg}

    def survey_empty(self) -> tuple[DepthMap, Floats]:
        """The map, as a site makes it from a recording; and the targets that the ground itself gives."""
        config, run = simulated(self.instrument, *self.scenario([]))
        with tempfile.TemporaryDirectory() as scratch, Site.create(Path(scratch) / "site") as site:
            (added,) = add_runs(site, [record_events(config, run.events(), Path(scratch))])
            if added.error:
                raise added.error
            return depth_map(site, find_item(site, self.item)), _places(site.targets())

    def found(self, items: Sequence[Table]) -> list[bool]:
        config, run = simulated(self.instrument, *self.scenario(items))
        targets = _places(dig_list(process(config, run.events())))
        return [each <= DETECTED_M for each in _nearest_m(run.world.targets.positions[: len(items), :2], targets)]

    def worst(self, places: Floats, depths_m: Floats) -> list[Table]:
        """At each place, the orientation that has the lowest peak."""
        spots = zip(places.tolist(), depths_m.tolist(), strict=True)
        tried = [self.rod(place, depth_m, *angles) for place, depth_m in spots for angles in _ORIENTATIONS]
        tables, duration_s = self.scenario(tried)
        config, run = simulated(self.instrument, tables | {"fragments": {}, "rocks": {}}, duration_s)
        if self.instrument in _TOTAL_FIELD:
            peaks = _total_field_peaks(run.world, duration_s)
        else:
            peaks = list(own_peaks(config.instruments[self.instrument], run.world, duration_s).values())
        lowest = np.reshape(peaks, (len(places), -1)).argmin(axis=1)
        return [tried[row * len(_ORIENTATIONS) + column] for row, column in enumerate(lowest.tolist())]

    def run(self, at_random: bool) -> dict[str, list[bool]]:
        """Whether each item was found, by how it was buried."""
        depths, others = self.survey_empty()
        random, route = np.random.default_rng(self.seed), self.world().route
        places, depths_m = [], []
        for column, row in itertools.product(range(_COLUMNS), range(_ROWS)):
            tried = (
                random.uniform(-0.6, 0.6, (20, 2)) + np.array([column + 0.5, row]) * self.apart_m + (-0.25, _START_M)
            )
            on_map = route.place(*tried.T)[:, :2]
            # The item must fit under the ground.
            usable = (_nearest_m(on_map, others) > _CLEAR_M) & (depths.at(on_map) > ITEMS[self.item][0] / 2)
            places += tried[usable][:1].tolist()
            depths_m += depths.at(on_map)[usable][:1].tolist()
        if not places:
            return {"worst": [], "any": [], "deeper": []}
        angles = [(random.uniform(0, 360), math.degrees(math.asin(random.random()))) for _ in places]
        burials = {
            "worst": self.worst(np.array(places), np.array(depths_m)),
            "any": [
                self.rod(place, depth_m, *each) for place, depth_m, each in zip(places, depths_m, angles, strict=True)
            ],
            "deeper": self.worst(np.array(places), DEEPER * np.array(depths_m)),
        }
        found = {name: self.found(items) for name, items in burials.items() if at_random or name != "any"}
        counts = ", ".join(f"{name} {sum(each)}" for name, each in found.items())
        print(f"{self}: {len(places)} of {self.item} at {min(depths_m):.2f} to {max(depths_m):.2f} m; found: {counts}")
        return found


def _places(targets: Sequence[Table]) -> Floats:
    return np.reshape([(each["easting"], each["northing"]) for each in targets], (-1, 2))


def _nearest_m(places: Floats, others: Floats) -> Floats:
    return np.asarray(np.linalg.norm(places[:, None] - others, axis=2).min(axis=1, initial=np.inf))


def _total_field_peaks(world: World, duration_s: float) -> list[float]:
    (mount,), earth_nt = world.scenario.rigs.values(), world.site.earth_field_nt
    centre, rotation = world.pose(np.arange(0, duration_s, 0.1), mount)
    across_m = np.arange(-3, 4) * spacing_m if (spacing_m := getattr(mount, "spacing_m", 0)) else np.zeros(1)
    sensors = (centre[:, None] + across_m[:, None] * rotation[:, None, :, 0]).reshape(-1, 3)
    return [
        np.abs(dipole_field_nt(each.moment_am2, sensors - each.position) @ earth_nt).max() for each in world.targets
    ]


def outcomes(
    instruments: Sequence[str], grounds: Sequence[str], seeds: Sequence[int], at_random: bool
) -> Iterator[Outcome]:
    for instrument, ground in itertools.product(instruments, grounds):
        results = [Trial(instrument, ground, seed).run(at_random) for seed in seeds]
        for name, how in (
            ("worst", "at the mapped depth, in the worst orientation"),
            ("any", "at the mapped depth, in a random orientation"),
            ("deeper", f"at {DEEPER:g} times that depth, in the worst orientation"),
        ):
            if name == "any" and not at_random:
                continue
            found = [each for result in results for each in result[name]]
            share = sum(found) / len(found) if found else math.nan
            held = share < FOUND_DEEPER if name == "deeper" else share >= FOUND
            yield f"{instrument}, {ground}: {sum(found)} of {len(found)} ({share:.0%}) found {how}", held


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.depth", description=__doc__)
    parser.add_argument("--instruments", nargs="+", choices=list(LINE_SPACINGS_M), default=list(LINE_SPACINGS_M))
    parser.add_argument("--grounds", nargs="+", choices=list(GROUNDS), default=["all"])
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS, help="one ground for each")
    parser.add_argument("--random", action="store_true", help="also bury them in random orientations")
    options = parser.parse_args()
    conclude(outcomes(options.instruments, options.grounds, options.seeds, options.random))


if __name__ == "__main__":
    main()
