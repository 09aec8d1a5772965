import numpy as np
import pytest
from msgspec import structs

from hil_sim.physics.metal import MATERIALS, ellipsoid_static_m3
from rtdaq.instruments.alltem.profile import PROFILE
from rtdaq.tracking.classify.entries import modelled_entry
from rtdaq.tracking.classify.orientations import moments, polarizabilities, static_m3
from rtdaq.tracking.models.induction import tensors_of
from rtdaq.tracking.survey.detection import detection_depths
from rtdaq.tracking.survey.refit import Refit
from tests.tracking.survey.made_up import EARTH_NT, Dipole, Magnetometer

MORTAR = modelled_entry("mortar", 0.06, 0.24)
AMOUNTS = moments(MORTAR, EARTH_NT)
LINES, PLACE = [0, 0.5, 1, 1.5, 2, 2.5], (1.25, 2.75)


def survey(items=(), lines=LINES, **changes):
    sensor = Magnetometer()
    vars(sensor).update(changes)
    return sensor.engine(), sensor.read(sensor.track(lines, 5.5), items)


def depth_m(amounts=AMOUNTS, **changes):
    cells, depths_m = detection_depths(*survey(**changes), amounts, 0.5)
    return next(iter(depths_m[((cells + 0.5) * 0.5 == PLACE).all(axis=1)]), None)


@pytest.fixture(scope="module")
def usual_m():
    return depth_m()


def test_the_item_is_found_at_the_mapped_depth_and_not_at_half_as_much_again(usual_m):
    weakest = AMOUNTS[np.linalg.norm(AMOUNTS, axis=1).argmin()]
    found, deeper = (Refit(*survey([Dipole(*PLACE, share * usual_m, weakest)])).listed for share in (1, 1.5))
    assert [(each["easting"], each["northing"]) for each in found.values()] == [pytest.approx(PLACE, abs=0.2)]
    assert not deeper


def test_height_noise_threshold_and_skipped_lines_each_cost_depth(usual_m):
    assert depth_m(height_m=0.5) == pytest.approx(usual_m - 0.2, abs=0.06)
    assert depth_m(noise=5.0) < 0.7 * usual_m
    assert 0 < depth_m(threshold=30.0) < 0.7 * usual_m
    assert depth_m(lines=[0, 0.4, 2.1, 2.5]) < 0.5 * usual_m
    assert depth_m(lines=[-0.5, 0]) is None


def test_a_magnetometer_sees_nothing_of_what_is_not_ferrous():
    assert depth_m(moments(structs.replace(MORTAR, ferrous=False), EARTH_NT), lines=[1, 1.5]) == 0


@pytest.mark.parametrize("sizes_m", [(0.02, 0.075), (0.06, 0.24), (0.155, 0.68)])
def test_the_static_polarizability_follows_from_the_decays(sizes_m):
    diameter_m, length_m = sizes_m
    expected = ellipsoid_static_m3(np.array([length_m, diameter_m, diameter_m]) / 2, MATERIALS["steel"])
    entry = modelled_entry("rod", diameter_m, length_m, 7e6, MATERIALS["steel"].permeability)
    assert static_m3(entry) == pytest.approx(expected, rel=0.1)


def test_the_orientations_keep_the_principal_values_and_leave_no_direction_out():
    gates = PROFILE.gates(PROFILE.daq.rate_hz, first=0)
    values, axes = np.linalg.eigh(tensors_of(polarizabilities(MORTAR, gates)))
    assert np.allclose(values, values[0], atol=0)
    ways = np.random.default_rng(0).standard_normal((200, 3))
    cosines = np.abs(axes[:, :, 2] @ ways.T).max(axis=0) / np.linalg.norm(ways, axis=1)
    assert np.degrees(np.arccos(cosines.min())) < 17
