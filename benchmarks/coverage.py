"""`covered_share` of `site status`, against arithmetic that shares no code with it and uses the cart's true track."""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit
from scipy.spatial import KDTree

from benchmarks.outcome import conclude
from harness.cart import RTDAQ
from harness.outcome import Outcome
from hil_sim.arrays import Floats
from hil_sim.scenario import load_scenario
from hil_sim.world import World

_LIMIT = 0.01  # Of the share itself.
_POINTS = 2_000_000
_OUTLINE = np.array([(-1, -0.5), (6.5, 0.7), (7, 5), (3.5, 6), (3, 11), (-0.3, 9.5)])
_KEEP_OUT = np.array([(1, 3), (2.4, 3.3), (2, 5), (0.7, 4.4)])
_NORTH = {"line_length_m": 10, "line_spacing_m": 0.7, "lines": 5, "speed_m_per_s": 1.0}
_ASLANT = {"line_length_m": 8, "line_spacing_m": 0.4, "lines": 4, "speed_m_per_s": 1.0, "azimuth_deg": 33}
# The profile, its swath, and for each run its route, its length and when its fix is RTK float.
_CASES: dict[str, tuple[str, float, list[tuple[dict[str, Any], float, tuple[float, float] | None]]]] = {
    "one corner": ("tmgs", 1.0, [({**_NORTH, "lines": 2, "line_length_m": 5}, 23, None)]),
    "lines with gaps between": ("magnetometer", 0.5, [(_NORTH, 82, None)]),
    "two runs that cross, and a lost fix": ("tmgs", 1.0, [(_NORTH, 82, (22, 26)), (_ASLANT, 58, None)]),
    "the cube": ("alltem", 1.0, [({**_NORTH, "lines": 3, "line_spacing_m": 1.3, "speed_m_per_s": 0.45}, 100, None)]),
}


def _inside(corners: Floats, points: Floats) -> np.ndarray:
    """By the number of edges that a ray to the east crosses."""
    inside, (x, y) = np.zeros(len(points), bool), points.T
    for (x0, y0), (x1, y1) in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
    return inside


def _true_share(track: Floats, swath_m: float) -> float:
    points = np.random.default_rng(0).uniform(_OUTLINE.min(axis=0), _OUTLINE.max(axis=0), (_POINTS, 2))
    ground = points[_inside(_OUTLINE, points) & ~_inside(_KEEP_OUT, points)]
    return float(np.isfinite(KDTree(track).query(ground, distance_upper_bound=swath_m / 2)[0]).mean())


def _rtdaq(*words: object) -> str:
    return subprocess.check_output([*RTDAQ, *map(str, words)], text=True)


def _cases() -> Iterator[Outcome]:
    for name, (profile, swath_m, runs) in _CASES.items():
        with tempfile.TemporaryDirectory() as temporary:
            folder, tracks = Path(temporary), []
            for number, (route, seconds, lost_s) in enumerate(runs):
                lost = (
                    [{"start_s": lost_s[0], "duration_s": lost_s[1] - lost_s[0], "quality": "float"}] if lost_s else []
                )
                path = folder / f"{number}.toml"
                tables = {"seed": number + 1, "route": route, "targets": [], "receiver": {"stretches": lost}}
                path.write_text(tomlkit.dumps(tables))
                _rtdaq(
                    "simulate",
                    f"--profile={profile}",
                    "--scenario",
                    path,
                    "--duration",
                    seconds,
                    "-o",
                    path.with_suffix(""),
                )
                world = World(scenario := load_scenario(path, [profile]))
                times_s = np.arange(scenario.route.still_s, seconds, 0.01)
                times_s = times_s[(times_s < lost_s[0]) | (times_s > lost_s[1])] if lost_s else times_s
                tracks.append((world.pose(times_s, scenario.rigs[profile]).position - world.site.origin)[:, :2])
            rings = [
                np.column_stack(world.site.geographic(ring + world.site.origin[:2])[::-1])
                for ring in (_OUTLINE, _KEEP_OUT)
            ]
            polygon = {"type": "Polygon", "coordinates": [[*ring.tolist(), ring[0].tolist()] for ring in rings]}
            (folder / "boundary.geojson").write_text(json.dumps(polygon))
            _rtdaq("site", "init", folder / "site", "--boundary", folder / "boundary.geojson")
            _rtdaq("site", "add", folder / "site", *(folder / str(number) for number in range(len(runs))))
            share = json.loads(_rtdaq("site", "status", folder / "site", "--json"))["covered_share"]
        truth = _true_share(np.concatenate(tracks), swath_m)
        yield (
            f"{name}, {profile}: {share:.4f} against {truth:.4f} ({share / truth - 1:+.2%})",
            abs(share / truth - 1) <= _LIMIT,
        )


if __name__ == "__main__":
    conclude(_cases())
