import numpy as np
import pytest

from rtdaq.tracking._closed_form import decompose
from rtdaq.tracking.inversion.closed_form import frahm_wynn, nara, wilson
from rtdaq.tracking.models.fields import dipole_field, dipole_gradient

SENSOR = np.zeros(3)
RANDOM = np.random.default_rng(0).normal(size=(200, 2, 3)) * np.geomspace(0.01, 100, 200)[:, None, None]
ON_AXIS = (np.array([0, 0, -2.0]), np.array([0, 0, 3.0]))
BROADSIDE = (np.array([2.0, 1, 0]), np.array([0, 0, 3.0]))


def seen(position, moment):
    return dipole_field(SENSOR, position, moment), dipole_gradient(SENSOR, position, moment)


def close(found, expected):
    return np.linalg.norm(found - expected) < 1e-6 * np.linalg.norm(expected)


def test_the_kernel_finds_numpys_eigenvalues_of_the_symmetric_traceless_part():
    for tensor in np.random.default_rng(1).normal(size=(100, 3, 3)):
        part = (tensor + tensor.T) / 2 - np.eye(3) * tensor.trace() / 3
        values, vectors, _, _ = decompose(tensor)
        np.testing.assert_allclose(values, np.linalg.eigvalsh(part)[::-1], atol=1e-13)
        np.testing.assert_allclose(vectors.T * values @ vectors, part, atol=1e-13)


@pytest.mark.parametrize(("solver", "special"), [(nara, [ON_AXIS]), (frahm_wynn, [ON_AXIS, BROADSIDE])])
def test_the_first_candidate_is_the_source(solver, special):
    for position, moment in [*RANDOM, *special]:
        found = solver(*seen(position, moment))
        assert close(found.positions[0], position)
        assert close(found.moments[0], moment)


def test_all_four_of_wilsons_candidates_give_the_tensor_and_one_is_the_source():
    for position, moment in [*RANDOM, ON_AXIS, BROADSIDE]:
        gradient = seen(position, moment)[1]
        found = wilson(gradient, np.linalg.norm(moment))
        assert len(found.positions) == 4
        assert all(close(seen(*each)[1], gradient) for each in zip(found.positions, found.moments, strict=True))
        assert any(close(each, position) for each in found.positions)


def test_a_ghost_shows_in_its_misfit():
    misfits = frahm_wynn(*seen(np.array([0.4, 0.1, -0.8]), np.array([1.0, 2, -1]))).misfits
    assert misfits[0] < 1e-9
    assert misfits[1] > 0.3


def test_the_squid_tensor_of_the_csiro_trial_gives_its_known_solution():
    # SERDP MM-1643, section 7.8.
    gradient = np.array([[22.61, -6.13, -184.34], [-6.13, -4.99, -26.97], [-184.34, -26.97, -17.62]])
    found = wilson(gradient, 460)
    upright = found.positions[[0, 3]]
    np.testing.assert_allclose(upright * np.sign(upright[:, :1]), [[5.151, 0.743, 0.208]] * 2, atol=1e-3)
    assert found.moments[0, 2] > 0.99 * 460


def test_singular_tensors_are_flagged_and_give_no_candidate():
    field, gradient = seen(*ON_AXIS)
    results = [nara(*seen(*BROADSIDE)), nara(0 * field, gradient), frahm_wynn(np.nan * field, gradient)]
    for tensor in (np.zeros((3, 3)), np.eye(3), np.full((3, 3), np.nan), np.full((3, 3), np.inf)):
        results += [nara(field, tensor), wilson(tensor, 1), frahm_wynn(field, tensor)]
    assert {(result.flags, len(result.positions)) for result in results} == {(("singular",), 0)}
