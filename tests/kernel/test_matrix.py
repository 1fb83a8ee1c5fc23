import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from mess_jax import transition_matrix
from mess_jax._kernel.matrix import solve
from tests.kernel.lp import optimum


@st.composite
def inputs(draw):
    size = draw(st.sampled_from([2, 3, 12]))
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    shape = (size, size)
    kinds = {
        "random": rng.random(shape) * 10.0 ** draw(st.integers(-8, 8)),
        "mixed scales": 10 ** rng.uniform(-8, 8, shape),
        "ties": rng.integers(0, 3, shape).astype(float),
        "zeros": np.zeros(shape),
        "signed": rng.standard_normal(shape),
    }
    distances = kinds[draw(st.sampled_from(list(kinds)))] * (1 - np.eye(size))
    if draw(st.booleans()):
        distances = distances + distances.T
    return distances, rng.permutation(size) < draw(st.integers(2, size))


def assert_feasible(matrix, valid, tolerance=1e-10):
    matrix = np.asarray(matrix)
    assert matrix.min() >= 0
    assert not np.diag(matrix).any()
    assert not matrix[~np.outer(valid, valid)].any()
    for axis in (0, 1):
        np.testing.assert_allclose(matrix.sum(axis), valid, rtol=0, atol=tolerance)


@given(inputs(), st.sampled_from([1e-5, 0.005, 0.05, 10.0]))
def test_sinkhorn_is_doubly_stochastic(case, epsilon):
    assert_feasible(transition_matrix(*case, epsilon=epsilon), case[1])


@given(inputs())
def test_sinkhorn_is_doubly_stochastic_in_float32(case):
    matrix = transition_matrix(case[0].astype(np.float32), case[1])
    assert matrix.dtype == np.float32
    assert_feasible(matrix, case[1], 1e-6)


@given(inputs())
def test_the_exact_solver_matches_linprog(case):
    distances, valid = case
    matrix = np.asarray(transition_matrix(distances, valid, solver="exact"))
    assert_feasible(matrix, valid)
    used = distances[np.ix_(valid, valid)]
    gap = np.sum(matrix * distances) - optimum(used)
    # linprog itself stops within 1e-7 of the largest entry.
    assert -1e-12 * np.abs(used).max() <= gap <= 1e-6 * np.abs(used).max()


def test_the_exact_solver_at_the_papers_largest_size():
    distances = np.random.default_rng(0).random((101, 101))
    matrix = transition_matrix(distances, solver="exact")
    assert np.sum(matrix * distances) == pytest.approx(optimum(distances), rel=1e-9)


def test_sinkhorn_is_the_entropic_optimum():
    distances = np.random.default_rng(0).random((12, 12)) * (1 - np.eye(12))
    logs = np.where(np.eye(12), -np.inf, distances / distances.max() / 0.05)
    for iteration in range(5000):
        logs -= logsumexp(logs, axis=iteration % 2, keepdims=True)
    np.testing.assert_allclose(transition_matrix(distances), np.exp(logs), atol=0.02)


def test_under_vmap_only_the_unconverged_fall_back():
    distances = np.stack([np.ones((12, 12)), np.random.default_rng(0).random((12, 12))])
    valid = np.ones(12, bool)
    matrices, fell_back = jax.vmap(lambda d: solve(d, valid, "sinkhorn", 1e-6))(
        distances
    )
    assert fell_back.tolist() == [False, True]
    np.testing.assert_allclose(matrices[0], (1 - np.eye(12)) / 11)
    assert (matrices[1] == transition_matrix(distances[1], solver="exact")).all()


def test_masked_and_diagonal_entries_are_ignored():
    distances = [[np.inf, 1, np.nan], [2, 0, np.nan], [np.nan] * 3]
    matrix = jax.jit(transition_matrix)(np.array(distances), np.array([1, 1, 0], bool))
    assert matrix.tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
    assert (transition_matrix(distances, [True, True, False]) == matrix).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((2, 3)),), "B x B"),
        ((np.ones((1, 1)),), "B x B"),
        ((np.ones((1002, 1002)),), "1001"),
        ((np.full((2, 2), np.nan),), "finite"),
        ((np.ones((3, 3)), [0, 1, 2]), "boolean mask"),
        ((np.ones((2, 2)), [True, False]), "two valid"),
        ((np.ones((2, 2)), None, "auto"), "'sinkhorn' or 'exact'"),
        ((np.ones((2, 2)), None, "exact", -1), "positive"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        transition_matrix(*arguments)
