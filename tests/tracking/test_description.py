import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hil_sim.physics.metal import MATERIALS, ellipsoid_responses
from rtdaq.instruments.alltem.profile import PROFILE
from rtdaq.tracking.classify.description import describe
from rtdaq.tracking.classify.static import is_ferrous, is_rock
from rtdaq.tracking.models.induction import elements_of

GATES = PROFILE.gates(100_000)
AXES = Rotation.from_euler("zx", [-30, -20], degrees=True).as_matrix()


def described(curves, ferrous=True, error=0.002):
    elements = elements_of(np.einsum("ik,kg,jk->gij", AXES, curves, AXES))
    covariance = np.eye(6) * (error * np.abs(curves).max()) ** 2
    return describe(elements[0], covariance, elements, covariance / 100, GATES, ferrous)


def single(sizes, time_constants_s=(2e-3, 1e-3, 1e-3)):
    return 1e-3 * np.array(sizes)[:, None] * GATES.respond(np.array(time_constants_s)).T


def solid(sizes_m, metal):
    responses = ellipsoid_responses(np.array(sizes_m) / 2, MATERIALS[metal])
    return np.array([GATES.respond(each.time_constants_s) @ each.amplitudes_m3 for each in responses])


@pytest.mark.parametrize("metal", ["steel", "aluminium"])
@pytest.mark.parametrize(
    ("sizes_m", "shape"),
    [
        ((0.24, 0.06, 0.06), "rod"),
        ((0.015, 0.15, 0.15), "disk"),
        ((0.1,) * 3, "ball"),
        ((0.22, 0.1, 0.03), "irregular"),
    ],
)
def test_a_solid_body_gets_its_shape_whatever_its_metal(sizes_m, shape, metal):
    description = described(solid(sizes_m, metal), metal == "steel")
    assert description.shape == shape
    if shape in ("rod", "disk"):
        assert abs(description.axis @ AXES[:, 0]) == pytest.approx(1)


@pytest.mark.parametrize("ferrous", [True, False, None])
def test_single_decays_follow_the_plain_rule(ferrous):
    assert described(single((2, 0.4, 0.35)), ferrous).shape == "rod"
    assert described(single((1, 1, 0.5), (1e-3,) * 3), ferrous).shape == "disk"


def test_a_ball_has_no_axis():
    description = described(single((1, 1, 1), (1e-3,) * 3))
    assert description.fields()["azimuth_deg"] is description.fields()["dip_deg"] is None
    assert description.flags == ("no_axis",)


def test_values_that_noise_could_reorder_give_no_shape():
    description = described(single((1.3, 1, 0.8), (1e-3,) * 3), error=0.15)
    assert description.shape is None
    assert "shape_unknown" in description.flags


def test_a_negative_principal_value_is_unphysical():
    assert {"unphysical", "shape_unknown"} <= set(described(single((1, 0.5, -0.5))).flags)


def test_curves_that_cross_are_largest_first_in_every_gate():
    curves = described(single((1, 3, 0.1), (5e-3, 4e-4, 1e-3))).polarizability_m3
    assert (np.diff(curves, axis=0) <= 0).all()


@pytest.mark.parametrize("metal", ["steel", "brass", "copper"])
@pytest.mark.parametrize(
    ("sizes_m", "shape"),
    [
        ((0.08, 0.02, 0.02), "rod"),
        ((0.16, 0.04, 0.04), "rod"),
        ((0.012, 0.12, 0.12), "disk"),
        ((0.09, 0.04, 0.012), "irregular"),
    ],
)
def test_the_decays_tell_the_shape_where_soil_hides_the_static_part(sizes_m, shape, metal):
    assert described(solid(sizes_m, metal), None).shape == shape


def test_a_thick_copper_plate_is_no_rod_since_its_large_value_decays_first():
    assert described(solid((0.027, 0.19, 0.19), "copper"), None, error=0.06).shape == "disk"


@pytest.mark.parametrize("ferrous", [False, None])
@pytest.mark.parametrize("time_constants_s", [(1e-3,) * 3, (3e-3, 6e-4, 6e-4), (2e-3, 5e-4, 5e-4)])
@pytest.mark.parametrize("modes", [{1: 1}, {1: 1, 0.25: 0.7, 3: 0.3}])
def test_a_rod_with_no_static_part_is_no_disk_unless_it_decays_like_a_plate(modes, time_constants_s, ferrous):
    curves = sum(share * single((2, 0.4, 0.35), np.multiply(time_constants_s, pace)) for pace, share in modes.items())
    assert described(curves, ferrous).shape == "rod"


def test_a_pair_that_noise_has_split_is_still_a_pair():
    assert described(single((1.3, 0.95, 0.05), (1e-3,) * 3), error=0.08).shape == "disk"
    assert described(single((1.5, 0.95, 0.05), (1e-3,) * 3), error=0.01).shape == "irregular"


@pytest.mark.parametrize(
    ("share", "ferrous"), [((-10.0, 3.1), None), ((11.0, 2.6), None), ((1.1, 0.2), True), ((-0.4, 0.1), False)]
)
def test_a_static_part_says_nothing_where_the_soil_outweighs_it(share, ferrous):
    assert is_ferrous(share, np.array([1.0, 0.5])) is ferrous


def test_a_thick_rod_that_starts_like_a_ball_is_told_by_its_late_gates():
    curves = single((1, 1, 1), (4e-3, 0.7e-3, 0.7e-3))
    description = described(curves / curves[:, :1], error=0.03)
    assert description.shape == "rod"
    assert abs(description.axis @ AXES[:, 0]) == pytest.approx(1)


def test_a_source_is_taken_for_a_rock_only_if_steel_is_ruled_out():
    soil = GATES.soil_decay / np.linalg.norm(GATES.soil_decay)
    assert is_rock((23, 2), "ball", soil, 0.01, GATES)
    assert not is_rock((23, 2), "disk", soil, 0.01, GATES)
    assert not is_rock((23, 10), "ball", soil, 0.01, GATES)
    assert not is_rock((23, 2), None, soil, 0.04, GATES)
