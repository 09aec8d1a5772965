import magpylib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtdaq.bench.polarizability import LIMITS, NumpyModel, lines
from rtdaq.instruments.alltem.channels import AXES, COMBINATIONS
from rtdaq.instruments.alltem.geometry import cube
from rtdaq.instruments.alltem.profile import PROFILE
from rtdaq.tracking.inversion.covariance import Covariance, Scales, Term
from rtdaq.tracking.inversion.sources import Inversion
from rtdaq.tracking.models.forward import Soundings, pose_rows
from rtdaq.tracking.models.induction import Coils, Drive, Loop, elements_of, tensors_of
from tests.instruments.alltem.buried import VOLTS_PER_M3, receiver, square

CUBE = cube(PROFILE, 100_000)
TENSOR = 1e-3 * np.array([[1.2, 0.3, -0.4], [0.3, 0.8, 0.2], [-0.4, 0.2, 0.6]])
PLACE = np.array([0.12, -0.07, -0.3])
STEPS = np.linspace(-0.75, 0.75, 7)
GRID = np.array([[(x, y, -depth) for x in STEPS for y in STEPS] for depth in (0.1, 0.4, 0.9)])


def tumbled(count, seed=0):
    random = np.random.default_rng(seed)
    positions = random.uniform((-1, -1, 0.7), (1, 1, 1), (count, 3))
    rotations = Rotation.from_rotvec(random.normal(size=(count, 3)) * (0.15, 0.15, 2)).as_matrix()
    return Soundings(np.arange(count) % 3, pose_rows(positions, rotations))


def readings(soundings, place=PLACE, tensor=TENSOR, coils=CUBE):
    return np.tensordot(elements_of(tensor), coils.couplings(soundings, place)[0], 1)


def inversion_of(soundings, values, noise=1e-4, terms=(), coils=CUBE):
    used = readings(soundings, coils=coils) != 0
    return Inversion(coils, soundings, values, Covariance(np.where(used, noise, np.inf), terms, Scales({})))


def searched(inversion):
    start, _ = inversion.best_start(inversion.fit(np.zeros((0, 3)), LIMITS), GRID)
    return inversion.fit(start[None], LIMITS)


def zeros(soundings, size_v):
    """Of each drive's each channel."""
    return Term("zero", size_v * np.eye(21).reshape(21, 3, 7)[:, soundings.drives])


def test_the_cube_agrees_with_magpylib():
    """The moment's flux is integrated over each receiver, so this does not assume reciprocity."""
    soundings = tumbled(6)
    nodes, weights = np.polynomial.legendre.leggauss(14)
    u, v = (grid.reshape(-1, 1) for grid in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
    for drive, pose, ours in zip(soundings.drives, soundings.poses, readings(soundings, PLACE, TENSOR), strict=True):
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
    soundings = tumbled(count)
    np.testing.assert_allclose(
        CUBE.couplings(soundings, PLACE)[0], NumpyModel(CUBE, soundings).couplings(PLACE), rtol=1e-8, atol=1e-10
    )


def test_a_moving_sounding_is_the_mean_over_its_sweep():
    soundings, sweep = lines(30), np.array([0, 0.2, 0])
    moving = Soundings(soundings.drives, soundings.poses + np.r_[np.zeros(12), sweep])
    mean = np.mean([readings(soundings, PLACE + part * sweep, TENSOR) for part in (np.arange(40) - 19.5) / 40], axis=0)
    errors = [np.abs(readings(each, PLACE, TENSOR) - mean).max() / np.abs(mean).max() for each in (moving, soundings)]
    assert errors[0] < 1e-3 < 0.01 < errors[1]


def test_any_item_under_one_line_is_found_with_no_start():
    random, soundings = np.random.default_rng(3), lines(40, 1)
    for _ in range(40):
        place, axes = random.uniform((-0.6, -0.4, -1.5), (0.6, 0.4, 0)), Rotation.random(rng=random).as_matrix()
        tensor = axes @ np.diag(1e-3 * 10 ** random.uniform(-1.3, 0, 3)) @ axes.T
        fit = searched(inversion_of(soundings, readings(soundings, place, tensor), 1e-6))
        np.testing.assert_allclose(fit.places[0], place, atol=1e-4)
        np.testing.assert_allclose(tensors_of(fit.amounts[0]), tensor, atol=1e-6)


def test_one_transmitter_and_small_cubes_fit_as_well():
    receivers = [[Loop((x, y, 0), normal, 0.1, 1e4)] for x, y in ((0.1, 0), (-0.1, 0), (0, 0.1)) for normal in range(3)]
    coils = Coils([Drive([Loop((0, 0, 0), 2, 1.0, 16.0)], receivers)], PROFILE.height_m)
    soundings = Soundings(np.zeros(60, np.int64), lines(60).poses)
    fit = searched(inversion_of(soundings, readings(soundings, coils=coils), coils=coils))
    np.testing.assert_allclose(fit.places[0], PLACE, atol=1e-5)


def moved(soundings, errors):
    """By a shift and a turn for each sounding."""
    rotations = soundings.rotations @ Rotation.from_rotvec(errors[:, 3:]).as_matrix()
    return Soundings(soundings.drives, pose_rows(soundings.positions + errors[:, :3], rotations))


def disturbed(soundings, random):
    """Readings taken from other poses than the stated ones, with zeros and noise; and the terms that state those."""
    passes, sigmas = np.arange(60) // 20, np.array([[5, 5, 2, 4, 4, 10], [15, 15, 7, 4, 4, 15]]) / 1000
    errors = sigmas[0] * random.normal(size=(60, 6)) + (sigmas[1] * random.normal(size=(3, 6)))[passes]
    offsets = random.normal(0, 5e-4, (60, 7)) + random.normal(0, 2e-3, (3, 7))[soundings.drives]
    nudged = [readings(moved(soundings, np.tile(1e-6 * way, (60, 1)))) for way in np.eye(6)]
    own, shared = sigmas[..., None, None] * (np.array(nudged) - readings(soundings)) / 1e-6
    by_pass = np.concatenate([shared * (passes == number)[:, None] for number in range(3)])
    terms = [zeros(soundings, 2e-3), Term("pose own", own, own=True), Term("pose pass", by_pass)]
    return readings(moved(soundings, errors)) + offsets, terms


def test_with_errors_of_pose_and_zero_the_cost_and_the_covariance_are_honest():
    random, soundings, scores, costs, gains = np.random.default_rng(4), lines(60), [], [], []
    for _ in range(25):
        values, terms = disturbed(soundings, random)
        naive, fit = (
            inversion_of(soundings, values, 5e-4, each).fit(PLACE[None] + 0.03, LIMITS) for each in (terms[:1], terms)
        )
        error = np.r_[fit.places[0] - PLACE, fit.amounts[0] - elements_of(TENSOR)]
        scores.append(error @ np.linalg.solve(fit.covariance(0), error) / 9)
        costs.append(fit.cost / (len(fit.residuals) - 9))
        gains.append([np.linalg.norm(each.amounts[0] - elements_of(TENSOR)) for each in (naive, fit)])
    assert np.mean(scores) == pytest.approx(1, abs=0.3)
    assert np.mean(costs) == pytest.approx(1, abs=0.1)
    naive_error, error = np.mean(gains, axis=0)
    assert naive_error > 2 * error


@pytest.mark.parametrize("neighbours", [0, 1e-4])
def test_the_cost_is_that_of_the_whole_covariance(neighbours):
    random, soundings = np.random.default_rng(6), lines(60)
    further = neighbours * CUBE.couplings(soundings, np.array([[1.0, 0.5, -0.3], [-0.9, 0, -0.2]])).reshape(12, 60, 7)
    values = disturbed(soundings, random)[0] + np.tensordot(random.normal(size=12), further, 1)
    terms = [zeros(soundings, 2e-3), Term("neighbours", further)]
    fit, used = inversion_of(soundings, values, 5e-4, terms).fit(PLACE[None], LIMITS), readings(soundings) != 0
    left = (values - readings(soundings, fit.places[0], tensors_of(fit.amounts[0])))[used]
    rows = np.concatenate([term.effects for term in terms])[:, used]
    covariance = 5e-4**2 * np.eye(len(left)) + rows.T @ rows
    assert fit.cost == pytest.approx(left @ np.linalg.solve(covariance, left))


def test_two_sources_are_fitted_together():
    soundings, places = lines(90), np.array([PLACE, (-0.3, 0.4, -0.15)])
    values = readings(soundings) + readings(soundings, places[1], 3e-4 * np.eye(3))
    fit = inversion_of(soundings, values, 1e-6).fit(places + 0.05, LIMITS)
    np.testing.assert_allclose(fit.places, places, atol=1e-4)
    np.testing.assert_allclose(tensors_of(fit.amounts), [TENSOR, 3e-4 * np.eye(3)], atol=1e-6)


def test_gates_are_linear_fits_that_ignore_offsets():
    soundings = lines(60)
    values = readings(soundings)
    inversion = inversion_of(soundings, values, terms=[zeros(soundings, 10.0)])
    estimator = inversion.estimator(inversion.fit(PLACE[None], LIMITS))[0]
    elements = [np.tensordot(estimator, gate) for gate in (values + 0.3, values / 4)]
    np.testing.assert_allclose(elements, np.outer([1, 0.25], elements_of(TENSOR)), rtol=1e-6)


def test_shapes_that_disagree_are_refused():
    drives, poses = lines(9).drives, lines(9).poses
    for wrong in (Soundings(drives, np.zeros((9, 12))), Soundings(drives[:5], poses), Soundings(drives[:0], poses[:0])):
        with pytest.raises(ValueError, match="pose"):
            CUBE.couplings(wrong, PLACE)
    with pytest.raises(ValueError, match="64 parameters"):
        inversion_of(lines(30), readings(lines(30))).fit(np.zeros((8, 3)), LIMITS)
