"""The soil against geoana, against mirror images from magpylib, and against a plain sum over the ground."""

import magpylib
import numpy as np
import pytest
from geoana.em.fdem import MagneticDipoleLayeredHalfSpace

from hil_sim.physics.fields import loop_field, square_loop
from hil_sim.physics.footprint import Footprint
from hil_sim.route import rotation
from hil_sim.scenario import build_scenario
from hil_sim.soil import Soil, SoilSettings
from hil_sim.terrain import Terrain, TerrainSettings
from hil_sim.world import World
from tests.hil_sim import test_alltem_rig as alltem
from tests.hil_sim import test_emtg_rig as emtg
from tests.hil_sim.laws import MU0, square_field

UNIFORM = {"susceptibility": 1e-3, "viscosity": 0.04, "variation": 0, "viscosity_variation": 0}
FLAT = Terrain(TerrainSettings(), 0)
RECEIVERS = [((0.1, 0.0, 0.0), 2), ((0.2, -0.3, 0.0), 0)]  # Their centres and axes, within a level 1 m transmitter.


def neel(hz, at_1_khz=1e-3, viscosity=0.04):
    """The closed form for time constants that are spread evenly in their logarithm."""
    return at_1_khz * (1 - viscosity * np.log10(1j * np.asarray(hz) / 1e3))


def footprint(height_m, transmitter_m=1.0, receiver_m=0.1):
    receivers = np.array([square_loop(centre, axis, receiver_m) for centre, axis in RECEIVERS])

    def product(points):
        return (loop_field(square_loop((0, 0, 0), 2, transmitter_m), points) * loop_field(receivers, points)).sum(-1).T

    return Footprint(product, height_m, 0.05)


@pytest.mark.parametrize("hz", [30, 1000, 20_000])
def test_a_viscous_half_space_answers_as_geoana_says(hz):
    soil = Soil(SoilSettings(**UNIFORM | {"susceptibility": 0.05}), FLAT, 0)
    flux = soil.flux(footprint(0.3, 0.01, 0.01), np.array([[0, 0, 0.3]]), np.eye(3)[None])[0]
    field = flux @ [response.spectrum_m3(hz) for response in Soil.RESPONSES] / (MU0 * 0.01**4)
    ground = MagneticDipoleLayeredHalfSpace(
        frequency=float(hz), thickness=np.array([]), sigma=np.array([1e-9]), location=[0, 0, 0.3], orientation="Z"
    )
    # geoana takes only a permeability that leads. With no conduction, the field is then the conjugate.
    ground.mu = np.array([MU0 * (1 + neel(hz, 0.05).conjugate())])
    points = np.array([centre for centre, _ in RECEIVERS]) + np.array([0, 0, 0.3])
    expected = np.reshape(ground.magnetic_field(points), (2, 3))[[0, 1], [2, 0]].conjugate()
    np.testing.assert_allclose(field.real, expected.real, rtol=0.01)
    np.testing.assert_allclose(field.imag, expected.imag, rtol=0.01)


@pytest.mark.parametrize(("height_m", "pitch_deg", "roll_deg"), [(0.2, 0, 0), (0.26, 0, 0), (0.15, 0, 0), (0.2, 5, -4)])
def test_the_response_follows_height_and_tilt_as_the_transmitters_mirror_image_does(height_m, pitch_deg, roll_deg):
    position, turned = np.array([0, 0, height_m]), rotation(0.7, *np.radians([pitch_deg, roll_deg]))
    flux = Soil(SoilSettings(**UNIFORM), FLAT, 0).flux(footprint(0.2, 1, 0.01), position[None], turned[None])[0, :, 0]
    ring = position + np.array([(1, 1, 0), (-1, 1, 0), (-1, -1, 0), (1, -1, 0), (1, 1, 0)]) / 2 @ turned.T
    image = magpylib.current.Polyline(current=1e-3 / 2.001, vertices=ring * (1, 1, -1))
    expected = [image.getB(position + turned @ centre) @ turned[:, axis] * 0.01**2 for centre, axis in RECEIVERS]
    np.testing.assert_allclose(flux, expected, atol=0.005 * np.abs(expected).max())


def test_patches_and_bumps_count_as_in_a_plain_sum_over_the_ground():
    terrain = Terrain(TerrainSettings(relief_m=0.06, bumps_m=0.015), 3)
    soil = Soil(SoilSettings(susceptibility=1e-3, wavelengths_m=(0.6, 3.0)), terrain, 3)
    position, turned = np.array([500_003.0, 3_600_001.0, 0.3]), rotation(2.0, 0.03, -0.02)
    position[2] += terrain.height_m(position)
    flux = soil.flux(footprint(0.3), position[None], turned[None])[0]

    steps, logs = np.sinh(np.arange(-2.3, 2.3, 0.1)) / 2, np.polynomial.legendre.leggauss(8)
    tops = position + np.stack(np.meshgrid(steps, steps, [0.0]), axis=-1).reshape(-1, 3)
    tops[:, 2] = terrain.height_m(tops)
    depths = 0.2 * np.expm1(1.5 * (logs[0] + 1))
    volumes = np.outer(np.outer(*[np.gradient(steps)] * 2), 1.5 * logs[1] * (depths + 0.2))
    points = ((tops[:, None] - np.outer(depths, (0, 0, 1)) - position) @ turned).reshape(-1, 3)
    sent = square_field((0, 0, 0), "z", 1, points)
    for row, (centre, axis) in zip(flux, RECEIVERS, strict=True):
        columns = (
            (sent * square_field(centre, "xyz"[axis], 0.1, points)).sum(-1).reshape(volumes.shape) * volumes
        ).sum(1)
        np.testing.assert_allclose(row, MU0 * np.array(soil.properties(tops)) @ columns, rtol=0.015)
    level = Soil(SoilSettings(**UNIFORM), FLAT, 0).flux(footprint(0.3), np.array([[0, 0, 0.3]]), np.eye(3)[None])
    assert np.abs(flux[:, 0] / level[0, :, 0] - 1).max() > 0.1


def test_the_cube_reads_the_half_space_that_its_mirror_image_gives():
    plain, viscous = (
        alltem.make_rig(**tables).render(0, alltem.STEP_S, alltem.driven(40))[:7, -alltem.PERIOD :]
        for tables in ({"alltem": alltem.QUIET | {"soil_susceptibility": 1e-3, "soil_variation": 0}}, {"soil": UNIFORM})
    )
    harmonics = np.arange(1, 100, 2)
    ratios = np.fft.fft(viscous[4])[harmonics] / np.fft.fft(plain[4])[harmonics]
    np.testing.assert_allclose(ratios, neel(harmonics / (alltem.PERIOD * alltem.STEP_S)) / 1e-3, atol=0.002)
    np.testing.assert_allclose(np.fft.fft(viscous)[:, 1] / ratios[0], np.fft.fft(plain)[:, 1], rtol=0.005, atol=0.01)


def test_after_a_pulse_the_soil_decays_as_one_over_the_time():
    volts = emtg.render(emtg.make_world(soil=UNIFORM), 8)[2, -emtg.PERIOD :]
    samples = np.array([1024, 1048, 1096])
    times_s = (samples - 1000) * emtg.STEP_S + 14e-6  # From the turn-off's middle, less the filters' delay.
    lost_t = 160 * MU0 * square_field((0, 0, -0.4), "z", 1, (0, 0, 0))[2] * 1e-3 / 2 * 0.04 / np.log(10)
    # Earlier edges, of alternating sign, are each a quarter of a period further back.
    earlier_s = np.arange(4000) * emtg.PERIOD * emtg.STEP_S / 4
    edges = (np.resize([1, -1, -1, 1], 4000) / (times_s[:, None] + earlier_s)).sum(1)
    np.testing.assert_allclose(volts[samples], -100 * lost_t * edges, rtol=0.03)


def test_the_patches_have_the_stated_size_and_magnetize_as_dipoles_would():
    world = World(build_scenario({"targets": [], "soil": {"susceptibility": 1e-3, "wavelengths_m": [1, 2]}}, ["tmgs"]))
    steps = np.arange(-7, 7, 0.1)
    tops = world.site.origin + np.stack(np.meshgrid(steps, steps, [0.0]), axis=-1).reshape(-1, 3)
    susceptibility = world.soil.properties(tops)[0]
    assert (susceptibility.mean(), susceptibility.std()) == pytest.approx((1e-3, 3e-4), rel=0.15)
    sensor, expected = world.site.origin + np.array([0.1, 0.2, 0.3]), np.zeros(3)
    taper = np.exp(-((np.hypot(*(tops - sensor)[:, :2].T) / 5) ** 6))
    moments = np.outer((susceptibility - 1e-3) * taper * 0.01, world.site.earth_field_nt)
    for node, weight in zip(*np.polynomial.legendre.leggauss(8), strict=True):
        offsets = sensor - tops + (0, 0, 0.8 * (node + 1))
        expected += 0.8 * weight * magpylib.core.dipole_Hfield(observers=offsets, moments=moments).sum(0)
    assert np.abs(expected).max() > 0.3
    np.testing.assert_allclose(world.anomaly_nt(sensor), expected, atol=0.02 * np.abs(expected).max())
