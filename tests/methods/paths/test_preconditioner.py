import numpy as np
import pytest

from mess_jax._methods.paths.preconditioner import diagonal_scales, low_rank_correction

pytestmark = pytest.mark.long


def gaussian_rows(cov, count):
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(len(cov)), cov, count)
    draws -= draws.mean(axis=0)
    return draws, -np.linalg.solve(cov, draws.T).T


def test_three_draws_give_the_scales_of_independent_normals():
    scales = np.array([1e-4, 1, 300])
    found = diagonal_scales(*gaussian_rows(np.diag(scales**2), 3))
    np.testing.assert_allclose(found, scales)


def test_an_entry_that_is_stuck_or_flat_has_no_scale():
    rows = np.array([[0.0, 1], [0, -1]])
    assert np.isnan(diagonal_scales(rows, rows[:, ::-1])).all()


def test_a_few_draws_more_than_unknowns_give_a_whole_covariance():
    axes = np.linalg.qr(np.random.default_rng(1).standard_normal((20, 20)))[0]
    cov = (axes * np.append([0.01, 25], np.ones(18))) @ axes.T
    directions, stretches = low_rank_correction(*gaussian_rows(cov, 40), rank=4)
    root = np.eye(20) + (directions.T * (stretches - 1)) @ directions
    np.testing.assert_allclose(root @ root, cov, atol=0.02)
    np.testing.assert_array_equal(stretches[2:], 1)


def test_rows_that_have_overflowed_are_left_out():
    draws = np.random.default_rng(0).standard_normal((50, 3)) * [3, 1, 1]
    gradients = -draws / [9, 1, 1]
    draws[0, 0], gradients[1, 1], gradients[2, 2] = np.nan, np.inf, 1e200
    np.testing.assert_allclose(
        low_rank_correction(draws, gradients, 1)[1], 3, rtol=0.01
    )
    assert low_rank_correction(np.nan * draws, gradients, 1)[1] == 1


def test_few_rows_of_many_unknowns_give_no_false_directions():
    """The gradients have a part that the draws do not explain, as off a Gaussian."""
    draws, noise = np.random.default_rng(0).standard_normal((2, 400, 1000))
    stretches = low_rank_correction(draws, -0.9 * draws + 0.44 * noise, 16)[1]
    assert np.all(np.abs(np.log(stretches)) < 0.25)
