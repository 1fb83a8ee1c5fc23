import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from mess_jax import priors
from mess_jax._base import memory
from mess_jax._sparse import analysis, factors
from mess_jax._sparse.structure import Structure


def laplacian(size, density, seed):
    weights = scipy.sparse.random_array((size, size), density=density, rng=seed)
    return scipy.sparse.csgraph.laplacian(weights + weights.T)


@settings(max_examples=60)
@given(st.integers(1, 60), st.floats(0, 0.3), st.integers(0, 1000))
def test_the_entries_of_a_factor_are_counted_before_it_is_made(size, density, seed):
    matrix = laplacian(size, density, seed) + scipy.sparse.eye_array(size)
    plan = analysis.Analysis(Structure.of(matrix))
    factor = np.linalg.cholesky(matrix.toarray()[plan.order][:, plan.order])
    assert plan.num_entries == np.count_nonzero(factor)


@pytest.mark.parametrize("density", [0.005, 0.2])  # for both of CHOLMOD's forms
def test_both_libraries_give_the_same_root_and_determinant(density, library):
    parts = laplacian(200, density, 0), scipy.sparse.eye_array(200)
    structure, white = Structure.of(*parts), np.cos(np.arange(200))
    order = analysis.Analysis(structure).order
    for coefficients in np.array([[1, 1e-4], [3, 0.2], [1e-3, 40]]):
        matrix = (coefficients[0] * parts[0] + coefficients[1] * parts[1]).toarray()
        root = np.linalg.cholesky(matrix[order][:, order])
        draw = factors.CholeskyFactor(structure, coefficients).backward(white)
        np.testing.assert_allclose(root.T @ draw[order], white[order], atol=1e-9)
        found = factors.log_determinant(structure, coefficients)
        np.testing.assert_allclose(found, np.linalg.slogdet(matrix)[1], 0, 1e-8)


def test_a_factor_that_would_not_fit_is_refused_before_it_is_made(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2**20)
    monkeypatch.setattr(factors, "CholeskyFactor", None)
    mesh = priors.triangulate(np.eye(3, 2), 0.01)
    with pytest.raises(MemoryError, match=r"GiB.*coarser mesh"):
        priors.hierarchical(
            priors.diagonal(0.0, 1.0), lambda h: priors.matern(mesh, 1, jnp.exp(h))
        ).sample(jax.random.key(0))


def test_the_extra_is_named_when_it_would_pay(monkeypatch):
    monkeypatch.setattr(analysis, "HAS_CHOLMOD", False)
    with pytest.warns(UserWarning, match="pip install cvxopt"):
        analysis.Analysis(Structure.of(laplacian(1200, 0.02, 1)))
