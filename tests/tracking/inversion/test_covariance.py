import numpy as np
import pytest
from scipy.linalg import block_diag

from rtdaq.tracking.inversion.covariance import Covariance, Scales, Term


def made_up(soundings, missing=0.0):
    """Noise, terms of every kind, and readings."""
    random, shape = np.random.default_rng(soundings), (soundings, 3)
    noise = np.where(random.random(shape) < missing, np.inf, random.uniform(0.5, 2, shape))
    terms = [
        Term("zero", random.normal(0, 5, (4, *shape))),
        Term("ground 1", random.normal(size=(3, *shape)), patchy=True),
        Term("pose", random.normal(size=(2, *shape)), own=True),
    ]
    return noise, terms, random.normal(0, 3, shape)


def dense(noise, terms, scales):
    """Of the readings that are not missing."""
    known = np.isfinite(noise).ravel()
    matrix = np.diag(np.square(noise).ravel())
    for term in terms:
        rows = term.effects.reshape(len(term.effects), -1)
        blocks = (each.T @ each for each in term.effects.swapaxes(0, 1))
        matrix += scales[term.name] * (block_diag(*blocks) if term.own else rows.T @ rows)
    return matrix[np.ix_(known, known)]


@pytest.mark.parametrize("split", [0, 1, 2], ids=["whole", "on a base", "on a larger base"])
@pytest.mark.parametrize(("soundings", "missing"), [(4, 0), (45, 0), (45, 0.3)])
def test_whitening_and_pulls_are_those_of_the_dense_covariance(soundings, missing, split):
    (noise, terms, values), scales = made_up(soundings, missing), Scales({"pose": (2.5, 9.0)})
    base = Covariance(noise, terms[:split], scales) if split else None
    covariance, matrix = Covariance(noise, terms[split:], scales, base), dense(noise, terms, scales)
    known = np.isfinite(noise)
    root = covariance.whiten(np.eye(noise.size)[known.ravel()])
    np.testing.assert_allclose(root.T @ matrix @ root, np.eye(known.sum()), atol=1e-7)
    pulls = covariance.pulls(covariance.whiten(np.where(known, values, np.nan)))[0]
    np.testing.assert_allclose(pulls[known], np.linalg.solve(matrix, values[known]), atol=1e-7)
    assert not pulls[~known].any()
    assert not covariance.precisions[~known].any()
    np.testing.assert_allclose(1 / covariance.precisions[known], dense(noise, terms[2:], scales).diagonal(), 1e-6)


def test_a_base_is_left_as_it_was():
    (noise, terms, values), scales = made_up(20), Scales({})
    base, alone = (Covariance(noise, terms[:1], scales) for _ in range(2))
    Covariance(noise, terms[1:], scales, base).whiten(values)
    np.testing.assert_array_equal(base.whiten(values), alone.whiten(values))
    np.testing.assert_array_equal(base.precisions, alone.precisions)


def test_the_likeliest_shared_errors_are_those_of_a_fit_that_holds_them_by_their_size():
    (noise, terms, values), scales = made_up(30, 0.2), Scales({})
    covariance, known = Covariance(noise, terms[:2], scales), np.isfinite(noise)
    rows = np.concatenate([term.effects for term in terms[:2]])[:, known]
    design = np.vstack([(rows / noise[known]).T, np.eye(len(rows))])
    fitted = np.linalg.lstsq(design, np.append((values / noise)[known], np.zeros(len(rows))))[0]
    pulls = covariance.pulls(covariance.whiten(values))[0]
    np.testing.assert_allclose(np.concatenate([covariance.amounts(term, pulls) for term in terms[:2]]), fitted, 1e-5)
    np.testing.assert_allclose(covariance.shared_part(pulls)[known], fitted @ rows, atol=1e-6)


def test_the_deviance_is_the_sum_of_squares_for_usual_residuals_and_forgives_a_noisy_window():
    covariance = Covariance(np.ones((200, 1)), [], Scales({}))
    usual = np.ones(200)
    assert np.diff(covariance.deviances(np.outer([1, 1.01], usual))) == pytest.approx(200 * 0.0201, rel=0.02)
    assert 0 < np.diff(covariance.deviances(np.outer([10, 10.1], usual))) < 5


def learned(ground, own, limits=(1e-4, 1e4)):
    """After windows whose two terms have these variances."""
    random, scales = np.random.default_rng(0), Scales({"ground": limits, "noise": limits})
    for _ in range(80):
        waves, steady = random.normal(size=(2, 20, 100, 1))
        terms = [Term("ground 0", waves, patchy=True), Term("noise", np.ones((1, 100, 1)), own=True)]
        covariance = Covariance(np.full((100, 1), 0.01), [*terms, Term("calibration", steady)], scales)
        shared = np.tensordot(random.normal(size=40), np.concatenate([ground**0.5 * waves, steady]), 1)
        covariance.learn(covariance.whiten(shared + random.normal(0, own**0.5, (100, 1)))[0])
    return scales["ground 0"], scales["noise"], scales["calibration"]


@pytest.mark.parametrize(("ground", "own"), [(25.0, 0.04), (0.1, 0.5), (4.0, 9.0)])
def test_learning_recovers_the_size_of_each_term(ground, own):
    assert learned(ground, own) == (pytest.approx(ground, rel=0.3), pytest.approx(own, rel=0.3), 1)


def test_learning_stays_within_its_limits():
    assert learned(25.0, 0.04, (0.5, 2.0)) == (2, 0.5, 1)
