"""Terrain, geology, clutter, the items' length and errors of build."""

import ast
import graphlib
import json
from pathlib import Path

import magpylib
import numpy as np
import pytest

import hil_sim
from hil_sim.rigs import rig_names
from hil_sim.scenario import build_scenario, load_scenario
from hil_sim.world import World
from rtdaq.errors import InputError
from rtdaq.events import Block, SerialBytes
from rtdaq.instruments.profile import default_profile
from rtdaq.simulation.offline import SimulatedRun
from tests.hil_sim import test_alltem_rig as alltem
from tests.hil_sim import test_emtg_rig as emtg

FOLDER = Path(hil_sim.__file__).parent
ROUGH = FOLDER / "scenarios" / "rough.toml"
HILLS = {"relief_m": 0.15}


def make_world(name="alltem", **tables):
    return World(build_scenario({"targets": []} | tables, [name]))


def scattered(world, count=4000):
    return world.site.origin + np.random.default_rng(0).uniform(-200, 200, (count, 3)) * (1, 1, 0)


def test_rough_ground_has_the_stated_relief_and_slopes_of_two_degrees():
    world = World(load_scenario(ROUGH, ["alltem"]))
    assert world.terrain.height_m(scattered(world)).std() == pytest.approx(0.06, rel=0.05)
    upright = world.pose(np.arange(0, 4000.0)).rotation[:, 2, 2]
    assert 1.8 < np.degrees(np.sqrt(np.mean(np.arccos(upright) ** 2))) < 2.6


@pytest.mark.parametrize("name", ["alltem", "tmgs"])
def test_the_wheels_stay_on_the_ground_and_the_antenna_leans_with_them(name):
    world, times_s = make_world(name, terrain=HILLS, route={"azimuth_deg": 30}), np.arange(0, 90.0)
    mount = world.scenario.rigs[name]
    (centre, turned), antenna = world.pose(times_s, mount), world.pose(times_s).position
    for right, forward in ((-0.5, -0.6), (-0.5, 0.6), (0.5, -0.6), (0.5, 0.6)):
        wheel = centre + turned @ (right, forward, -mount.height_m)
        # A rigid cart rocks on a saddle.
        np.testing.assert_allclose(wheel[:, 2], world.terrain.height_m(wheel), atol=0.025)
        assert np.ptp(wheel[:, 2]) > 0.25
    np.testing.assert_allclose(antenna + turned @ mount.offset_m, centre, rtol=0, atol=1e-8)


def test_the_receiver_reports_the_height_and_the_tilt_of_the_terrain():
    receiver = {"sentences": ["GGA", "PASHR"], "noise_m": 0, "angle_noise_deg": 0, "rate_hz": 1}
    world = make_world(terrain=HILLS, receiver=receiver, start="2026-05-01T16:30:00Z")
    lines = [data.decode().split(",") for _, _, data in world.serial(19.9)]
    position, turned = world.pose(np.arange(20.0))
    assert [float(gga[9]) + float(gga[11]) for gga in lines[::2]] == pytest.approx(120 + position[:, 2], abs=0.002)
    assert [float(pashr[5]) for pashr in lines[1::2]] == pytest.approx(np.degrees(np.arcsin(turned[:, 2, 1])), abs=0.01)


def test_a_helicopter_flies_level_and_its_altimeter_sees_the_terrain():
    route = {"airborne": True, "speed_m_per_s": 10, "line_length_m": 400, "still_s": 0}
    world = make_world("mtads", terrain=HILLS, route=route, mtads={"ancillary": True, "height_m": 2})
    ranges_m = np.array([float(data) for _, port, data in world.serial(10) if port == "mtads.altimeter"])
    position = world.pose(0.013 + np.arange(len(ranges_m)) / 10, world.scenario.rigs["mtads"]).position
    assert position[:, 2] == pytest.approx(2)
    assert np.median(np.abs(ranges_m + world.terrain.height_m(position) - 2)) < 0.02 < 0.1 < ranges_m.std()


def test_the_truth_gives_depths_below_the_local_ground_and_tells_clutter_apart():
    world = World(load_scenario(ROUGH, ["alltem"]))
    truth = json.loads(json.dumps(world.truth(200)))
    items = truth["targets"] + truth["nearby"]
    assert {item["role"] for item in items} == {"ordnance", "scrap", "fragment"}
    assert truth["rocks"]
    assert {rock["number"] for rock in truth["rocks"]}.isdisjoint(item["number"] for item in items)
    for item in items:
        ground_m = 120 + world.terrain.height_m(np.array([item["easting"], item["northing"]]))
        assert (item["ground_up"], item["up"]) == pytest.approx((ground_m, ground_m - item["depth"]))
    assert len(truth["build"]["alltem"]["receiver_gains"]) == 7


def test_fragments_are_strewn_as_stated_and_spare_the_start():
    area = {"per_m2": 2, "x_m": [-5, 5], "y_m": [-5, 5]}
    assert len(make_world(fragments=area | {"clear_m": 0}).targets) == 200
    world = make_world(fragments=area)
    offsets = world.targets.positions - world.site.origin
    assert np.hypot(*offsets[:, :2].T).min() >= 2
    assert 4.8 < np.abs(offsets).max() <= 5
    with pytest.raises(InputError, match="fragments: per_m2 × the area"):
        make_world(fragments={"per_m2": 50})


def test_a_rock_is_magnetized_as_a_ball_and_is_viscous():
    rocks = {"per_m2": 1, "x_m": [3, 4], "y_m": [3, 4], "diameters_m": [0.2, 0.2], "remanence": 0}
    world = make_world(rocks=rocks)
    (rock,), above = world.targets, np.array([0.1, 0.2, 0.6])
    ball = magpylib.magnet.Sphere(diameter=0.2, polarization=world.site.earth_field_nt * 0.01 / (1 + 0.01 / 3))
    np.testing.assert_allclose(world.anomaly_nt(rock.position + above), ball.getB(above), rtol=1e-6)
    low, high = rock.responses()[0].spectrum_m3([1e3, 1e4]).real
    assert high / low == pytest.approx(0.97, abs=3e-4)


def test_geology_has_the_stated_size_and_obeys_maxwell():
    world = make_world(geology={"field_nt": 20})
    points, along = scattered(world), world.site.earth_field_nt / 48_000
    assert (world.anomaly_nt(points) @ along).std() == pytest.approx(20, rel=0.05)
    steps = 1e-3 * np.eye(3)
    gradient = (world.anomaly_nt(points[0] + steps) - world.anomaly_nt(points[0] - steps)) / 2e-3
    assert np.abs(gradient).max() > 1
    np.testing.assert_allclose([gradient.trace(), *(gradient - gradient.T).flat], 0, atol=1e-4)


@pytest.mark.parametrize(("kind", "length_m", "diameter_m"), [("rod", 0.43, 0.105), ("disk", 0.03, 0.3)])
def test_an_extended_item_has_the_field_of_magpylibs_spheroid(kind, length_m, diameter_m):
    item = {"kind": kind, "length_m": length_m, "diameter_m": diameter_m, "dip_deg": 90, "moment_am2": [0.3, 0, 0.4]}
    point, extended = (make_world(targets=[item], items={"extended": each}) for each in (False, True))
    heights = (np.arange(80) + 0.5) / 40 - 1
    magnetization = np.array([0.3, 0, 0.4]) / (np.pi / 6 * length_m * diameter_m**2)
    slices = [
        magpylib.magnet.Cylinder(
            position=(0, 0, z * length_m / 2),
            dimension=(diameter_m * np.sqrt(1 - z * z), length_m / 80),
            magnetization=magnetization,
        )
        for z in heights
    ]
    offsets = np.array([(0, 0.01, 0.45), (0.3, 0.1, 0.25), (-0.35, 0.1, 0)])
    expected = 1e9 * magpylib.getB(slices, offsets, sumup=True)
    errors = [
        np.linalg.norm(world.anomaly_nt(world.targets.positions + offsets) - expected, axis=1)
        / np.linalg.norm(expected, axis=1)
        for world in (point, extended)
    ]
    assert errors[1].max() < 0.002 < 0.1 < errors[0].max()


@pytest.mark.parametrize("name", ["alltem", "emtg"])
def test_coils_read_a_long_item_as_the_many_small_ones_that_make_it_up(name):
    def read(targets, extended):
        tables = {"targets": targets, "items": {"extended": extended}}
        if name == "alltem":
            return alltem.make_rig(**tables).render(0, alltem.STEP_S, alltem.driven(2))[:7]
        return emtg.render(emtg.make_world(**tables), 1)[:15, emtg.DECAY]

    rod = {"kind": "rod", "x_m": 0.2, "y_m": 0.1, "diameter_m": 0.01, "length_m": 0.6, "depth_m": 0.25}
    along = (np.arange(40) + 0.5) / 20 - 1
    shares = (1 - along**2) / (1 - along**2).sum()  # Of its volume.
    sizes_m3 = np.array([4e-4, 1e-4, 1e-4])
    slices = [
        rod | {"y_m": 0.1 + 0.3 * at, "polarizability_m3": (share * sizes_m3).tolist()}
        for at, share in zip(along.tolist(), shares, strict=True)
    ]
    expected, whole = read(slices, False), [rod | {"polarizability_m3": sizes_m3.tolist()}]
    point, extended = (np.abs(read(whole, each) - expected).max() / np.abs(expected).max() for each in (False, True))
    assert extended < 0.002 < 0.03 < point


def test_errors_of_build_are_those_that_the_truth_states():
    def read(**build):
        tables = {"route": {"speed_m_per_s": 0}, "targets": [{"x_m": 0.3, "y_m": 0.15}], "build": build}
        world = make_world(alltem=alltem.QUIET, **tables)
        return world.rig("alltem").render(0, alltem.STEP_S, alltem.driven(1))[:7, 100], world.truth(1)["build"]

    (true, none), (gained, gains), (shifted, _) = read(), read(gain_error=0.03), read(position_error_m=0.003)
    expected = np.multiply(gains["alltem"]["receiver_gains"], gains["alltem"]["transmitter_gains"][2])
    assert (gained / true, none) == (pytest.approx(expected, rel=1e-4), {})
    assert 0.002 < np.median(np.abs(shifted / true - 1)) < 0.05


@pytest.mark.parametrize("name", rig_names())
def test_every_instrument_runs_on_rough_ground_and_reads_it_differently(name):
    def heard(path):
        events = SimulatedRun([default_profile(name).acquisition()], load_scenario(path, [name]), 0.3).events()
        own = (
            each for each in events if isinstance(each, Block) or (isinstance(each, SerialBytes) and each.port != "gps")
        )
        return b"".join(each.counts.tobytes() if isinstance(each, Block) else each.data for each in own)

    assert heard(ROUGH) != heard(None)


def test_the_simulator_has_no_import_cycle():
    sources = {".".join(path.relative_to(FOLDER.parent).with_suffix("").parts): path for path in FOLDER.rglob("*.py")}
    graph = {}
    for name, path in sources.items():
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        named = {
            each for node in nodes for alias in node.names for each in (node.module, f"{node.module}.{alias.name}")
        }
        graph[name.removesuffix(".__init__")] = named
    assert "hil_sim.route" in graph["hil_sim.world"]
    graphlib.TopologicalSorter(graph).prepare()
