from dataclasses import replace

import magpylib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtdaq.bench.polarizability import LIMITS, NumpyModel, lines
from rtdaq.instruments.alltem.channels import AXES, COMBINATIONS
from rtdaq.instruments.alltem.geometry import cube
from rtdaq.instruments.alltem.profile import PROFILE
from rtdaq.tracking.models.induction import Coils, Drive, Loop, Shots, elements_of, pose_rows, tensors_of
from rtdaq.tracking.polarizability import Evidence, evenly, fit_gates, fit_tensors, search
from tests.instruments.alltem.buried import VOLTS_PER_M3, receiver, square

CUBE = cube(PROFILE, 100_000)
TENSOR = 1e-3 * np.array([[1.2, 0.3, -0.4], [0.3, 0.8, 0.2], [-0.4, 0.2, 0.6]])
PLACE = np.array([0.12, -0.07, -0.3])


def tumbled(count, seed=0):
    random = np.random.default_rng(seed)
    positions = random.uniform((-1, -1, 0.7), (1, 1, 1), (count, 3))
    rotations = Rotation.from_rotvec(random.normal(size=(count, 3)) * (0.15, 0.15, 2)).as_matrix()
    return Shots(np.arange(count) % 3, pose_rows(positions, rotations))


def evidence_of(shots, place=PLACE, tensor=TENSOR, coils=CUBE, noise=1e-4, **more):
    exact = coils.readings(shots, place, tensor)
    return Evidence(coils, shots, exact, (exact != 0) / noise, **more)


def test_the_cube_agrees_with_magpylib():
    """The moment's flux is integrated over each receiver, so this does not assume reciprocity."""
    shots = tumbled(6)
    nodes, weights = np.polynomial.legendre.leggauss(14)
    u, v = (grid.reshape(-1, 1) for grid in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
    for drive, pose, ours in zip(shots.drives, shots.poses, CUBE.readings(shots, PLACE, TENSOR), strict=True):
        to_world = pose[3:12].reshape(3, 3).T
        sent = magpylib.current.Polyline(current=1, vertices=pose[:3] + square((0, 0, 0), drive, 1) @ to_world)
        dipole = magpylib.misc.Dipole(moment=TENSOR @ sent.getH(PLACE), position=PLACE)
        theirs = []
        for name in COMBINATIONS[AXES[drive]].values():
            flux = 0
            for corners, gain in receiver(name, AXES[drive]):
                first, after, _, before, _ = pose[:3] + corners @ to_world
                field = dipole.getH(first + u * (after - first) + v * (before - first))
                flux += gain * field @ np.cross(after - first, before - first) @ np.outer(weights, weights).ravel() / 4
            theirs.append(2 * VOLTS_PER_M3 * flux)
        np.testing.assert_allclose(ours[: len(theirs)], theirs, rtol=1e-6)


@pytest.mark.parametrize("count", [3, 7, 250])
def test_the_kernel_is_its_numpy_specification(count):
    shots = tumbled(count)
    np.testing.assert_allclose(
        CUBE.couplings(shots, PLACE)[0], NumpyModel(CUBE, shots).couplings(PLACE), rtol=1e-8, atol=1e-10
    )


def test_a_moving_shot_is_the_mean_over_its_sweep():
    shots, sweep = lines(30), np.array([0, 0.2, 0])
    moving = Shots(shots.drives, shots.poses + np.r_[np.zeros(12), sweep])
    mean = np.mean([CUBE.readings(shots, PLACE + part * sweep, TENSOR) for part in (np.arange(40) - 19.5) / 40], axis=0)
    errors = [np.abs(CUBE.readings(each, PLACE, TENSOR) - mean).max() / np.abs(mean).max() for each in (moving, shots)]
    assert errors[0] < 1e-3 < 0.01 < errors[1]


def test_any_item_under_one_line_is_found_with_no_start():
    random, shots = np.random.default_rng(3), lines(40, 1)
    for _ in range(40):
        place, axes = random.uniform((-0.6, -0.4, -1.5), (0.6, 0.4, 0)), Rotation.random(rng=random).as_matrix()
        tensor = axes @ np.diag(1e-3 * 10 ** random.uniform(-1.3, 0, 3)) @ axes.T
        evidence = evidence_of(shots, place, tensor, noise=1e-6)
        fit = fit_tensors(evidence, search(evidence, LIMITS), LIMITS)
        np.testing.assert_allclose(fit.positions[0], place, atol=1e-4)
        np.testing.assert_allclose(tensors_of(fit.elements[0]), tensor, atol=1e-6)


def test_one_transmitter_and_small_cubes_fit_as_well():
    receivers = [[Loop((x, y, 0), normal, 0.1, 1e4)] for x, y in ((0.1, 0), (-0.1, 0), (0, 0.1)) for normal in range(3)]
    coils = Coils([Drive([Loop((0, 0, 0), 2, 1.0, 16.0)], receivers)])
    evidence = evidence_of(Shots(np.zeros(60, np.int64), lines(60).poses), coils=coils)
    fit = fit_tensors(evidence, search(evidence, LIMITS), LIMITS)
    np.testing.assert_allclose(fit.positions[0], PLACE, atol=1e-5)


def disturbed(shots, random):
    """Readings taken from other poses than the stated ones, with offsets and noise, all as the evidence states."""
    passes, sigmas = np.arange(len(shots)) // 20, np.array([[5, 5, 2, 4, 4, 10], [15, 15, 7, 4, 4, 15]]) / 1000
    errors = sigmas[0] * random.normal(size=(len(shots), 6)) + (sigmas[1] * random.normal(size=(3, 6)))[passes]
    rotations = shots.poses[:, 3:12].reshape(-1, 3, 3) @ Rotation.from_rotvec(errors[:, 3:]).as_matrix()
    true = evidence_of(Shots(shots.drives, pose_rows(shots.positions + errors[:, :3], rotations)), noise=5e-4)
    values = true.values + random.normal(0, 5e-4, true.values.shape) + random.normal(0, 2e-3, (3, 7))[shots.drives]
    pose_errors = np.repeat(sigmas[:, None], len(shots), axis=1)
    return Evidence(CUBE, shots, values, true.weights, np.full((3, 7), 2e-3), passes, pose_errors)


def test_with_errors_of_pose_and_zero_the_cost_and_the_covariance_are_honest():
    random, scores, costs, gains = np.random.default_rng(4), [], [], []
    for _ in range(25):
        evidence = disturbed(lines(60), random)
        fit = fit_tensors(evidence, PLACE + 0.03, LIMITS)
        error = np.r_[fit.positions[0] - PLACE, fit.elements[0] - elements_of(TENSOR)]
        scores.append(error @ np.linalg.solve(fit.covariance, error) / 9)
        costs.append(fit.cost / fit.freedom)
        naive = fit_tensors(replace(evidence, pose_errors=None), PLACE, LIMITS)
        gains.append([np.linalg.norm(each.elements[0] - elements_of(TENSOR)) for each in (naive, fit)])
    assert np.mean(scores) == pytest.approx(1, abs=0.3)
    assert np.mean(costs) == pytest.approx(1, abs=0.1)
    naive_error, error = np.mean(gains, axis=0)
    assert naive_error > 2 * error


@pytest.mark.parametrize("pose_errors", [None, np.zeros((2, 60, 6))])
def test_the_cost_is_that_of_the_whole_covariance(pose_errors):
    evidence = replace(disturbed(lines(60), np.random.default_rng(5)), pose_errors=pose_errors)
    fit, used = fit_tensors(evidence, PLACE, LIMITS), evidence.weights > 0
    left = (evidence.values - CUBE.readings(fit.shots, fit.positions[0], tensors_of(fit.elements[0])))[used]
    channels = (evidence.shots.drives[:, None] * 7 + np.arange(7))[used]
    covariance = np.diag(evidence.weights[used] ** -2) + 2e-3**2 * (channels == channels[:, None])
    assert fit.cost == pytest.approx(left @ np.linalg.solve(covariance, left))


@pytest.mark.parametrize("pose_errors", [None, np.zeros((2, 60, 6))])
def test_further_errors_join_the_covariance(pose_errors):
    random = np.random.default_rng(6)
    plain = replace(disturbed(lines(60), random), pose_errors=pose_errors)
    errors = 1e-2 * CUBE.couplings(plain.shots, np.array([[1.0, 0.5, -0.3], [-0.9, 0.0, -0.2]])).reshape(12, 60, 7)
    evidence = replace(plain, values=plain.values + np.tensordot(random.normal(size=12), errors, 1)).allowing_for(
        errors
    )
    fit, used = fit_tensors(evidence, PLACE, LIMITS), evidence.weights > 0
    left = evidence.values - CUBE.readings(fit.shots, fit.positions[0], tensors_of(fit.elements[0]))
    channels = (evidence.shots.drives[:, None] * 7 + np.arange(7))[used]
    noise = np.diag(evidence.weights[used] ** -2)
    covariance = noise + 2e-3**2 * (channels == channels[:, None]) + errors[:, used].T @ errors[:, used]
    pulls = np.linalg.solve(covariance, left[used])
    assert fit.cost == pytest.approx(left[used] @ pulls)
    np.testing.assert_allclose(evidence.without_errors(left)[used], noise @ pulls, atol=1e-9)


def test_errors_that_the_noise_hides_are_left_out():
    evidence = evidence_of(lines(30))
    assert evidence.allowing_for(np.full((2, 30, 7), 1e-9)).nuisances is None
    assert evidence.allowing_for(np.zeros((0, 30, 7))).nuisances is None


def test_gates_are_linear_fits_that_ignore_offsets():
    evidence = evidence_of(lines(60), offsets=np.full((3, 7), 10.0))
    gates = np.array([evidence.values + 0.3, evidence.values / 4])
    elements, _ = fit_gates(evidence, CUBE.couplings(evidence.shots, PLACE), gates, np.ones(len(evidence.shots)))
    np.testing.assert_allclose(elements[:, 0], np.outer([1, 0.25], elements_of(TENSOR)), rtol=1e-6)


def test_thinning_keeps_every_drive():
    drives = np.arange(360) % 3
    assert np.bincount(drives[evenly(drives, 120)]).tolist() == [40, 40, 40]


def test_shapes_that_disagree_are_refused():
    evidence = evidence_of(lines(9))
    wrong = {
        "weights": evidence.weights[:5],
        "offsets": np.ones((2, 7)),
        "pose_errors": np.zeros((2, 8, 6)),
        "shots": Shots(evidence.shots.drives, np.zeros((9, 12))),
    }
    for key, value in wrong.items():
        with pytest.raises(ValueError, match=r"must|range|pose"):
            replace(evidence, **{key: value}).problem()
    with pytest.raises(ValueError, match="1 to 3 starts"):
        fit_tensors(evidence, np.zeros((4, 3)), LIMITS)
