"""What the package assumes of JAX's callbacks and of the sparse libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import SuperLU

import mess_jax
from mess_jax import likelihoods, priors
from mess_jax._base import callbacks
from mess_jax._running.reuse import get_program
from mess_jax._sparse import analysis, factors
from mess_jax._sparse.structure import Structure
from mess_jax.likelihoods.base import as_likelihood
from tests import harness

pytestmark = harness.short

KEY = jax.random.key(0)
SHORT = {"plan": None, "num_samples": 5, "num_warmup": 0, "progress": False}


def sample_areas():
    prior = priors.car(np.eye(6, k=1), 0.5, 1.0)
    return mess_jax.sample(KEY, lambda x: -x @ x, prior=prior, **SHORT)


def test_a_copying_callback_keeps_float64_where_one_thread_enables_it(
    float32, monkeypatch
):
    monkeypatch.setattr(callbacks, "find_buffer_callback", lambda: None)
    likelihood = likelihoods.host(lambda x: np.sum(x) - 1)
    with jax.enable_x64(True):
        values = jax.jit(jax.vmap(likelihood))(np.array([[1, 1e-12], [1, 3e-12]]))
    np.testing.assert_allclose(values, [1e-12, 3e-12], 1e-3)


def test_a_python_function_never_sees_a_point_that_is_not_finite():
    seen = []
    likelihood = likelihoods.host(lambda x: seen.append(x) or 0.0)
    assert np.isnan(jax.jit(likelihood)(np.array([0, np.nan])))
    assert not seen


def test_a_check_that_only_raises_does_not_count_as_a_python_solver():
    def fail(x):
        return jax.pure_callback(lambda _: 1 / 0, jax.typeof(x), x)

    def checked(x):
        return -jnp.sum(jax.lax.cond(x[0] > 1e9, fail, lambda x: x, x) ** 2)

    prior = priors.diagonal(np.zeros(2), 1.0)
    assert not get_program(as_likelihood(checked), prior).calls_python
    assert get_program(likelihoods.host(np.sum), prior).calls_python


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError, RuntimeError])
def test_a_failed_factorisation_is_no_rejected_proposal(error, library, monkeypatch):
    def fail(*_):
        raise error("out of memory")

    monkeypatch.setattr(factors, "factor_of", fail)
    with pytest.raises(error, match=r"^out of memory$"):
        sample_areas()


def test_a_run_frees_its_factors():
    sample_areas()
    assert not factors._latest


def test_a_factor_beyond_superlu_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(analysis, "HAS_CHOLMOD", False)
    monkeypatch.setattr(analysis, "_MAX_FOR_SUPERLU", 10)
    with pytest.raises(MemoryError, match="pip install cvxopt"):
        analysis.Analysis(Structure.of(scipy.sparse.eye_array(11)))


@pytest.mark.parametrize("library", ["SuperLU"], indirect=True)
def test_a_factor_holds_no_object_that_would_leak_on_another_thread(library):
    factor = factors.CholeskyFactor(Structure.of(scipy.sparse.eye_array(3)), np.ones(1))
    assert not any(isinstance(x, SuperLU) for x in vars(factor._solver).values())
