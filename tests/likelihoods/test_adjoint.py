import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mess_jax
from mess_jax.likelihoods import host

POINT = {"a": np.array([1.0, -2]), "b": np.array(0.5)}


def pair(x):
    return -np.sum(x["a"] ** 2) * x["b"], {
        "a": -2 * x["a"] * x["b"],
        "b": -np.sum(x["a"] ** 2),
    }


def test_one_call_gives_jax_the_value_and_the_gradient(dtype):
    calls = []
    likelihood = host(lambda x: calls.append(x) or pair(x), jac=True)
    point = jax.tree.map(jnp.asarray, POINT)
    found = jax.jit(jax.value_and_grad(lambda x: 3 * likelihood(x)))(point)
    chex.assert_trees_all_close(found, jax.tree.map(lambda x: 3 * x, pair(POINT)))
    assert len(calls) == 1
    assert pickle.loads(pickle.dumps(host(pair, jac=True)))(point) == -2.5


@pytest.mark.parametrize("gradient", [None, np.full(2, np.nan)])
def test_a_failed_solve_needs_no_gradient(gradient):
    likelihood = host(lambda _: (-np.inf, gradient), jac=True)
    assert jax.value_and_grad(likelihood)(jnp.ones(2))[0] == -np.inf


@pytest.mark.parametrize(
    ("function", "jac", "message"),
    [
        (pair, False, "got a pair.*jac=True"),
        (lambda x: pair(x)[0], True, "Expected a pair.*leave out `jac=True`"),
        (lambda x: (0.0, np.zeros(3)), True, "laid out like the position"),
        (lambda x: (0.0, x | {"a": np.zeros((2, 1))}), True, r"\(2,\).*got.*\(2, 1\)"),
        (lambda x: (0.0, x | {"b": None}), True, "laid out like the position"),
        (lambda x: pair(x)[::-1], True, "a real scalar"),
    ],
)
def test_a_result_of_the_wrong_kind_is_named(function, jac, message):
    with pytest.raises(ValueError, match=message):
        host(function, jac=jac)(POINT)


def test_a_separate_gradient_function_is_refused():
    with pytest.raises(TypeError, match="value and its gradient together"):
        host(np.sum, jac=np.ones_like)


def test_a_laplace_fit_takes_differences_of_gradients_on_all_workers(dtype):
    curvatures, threads = np.r_[1e4, 100, 8, np.zeros(40)], set()

    def solve(x):
        threads.add(threading.get_ident())
        threading.Event().wait(0.002)
        return -curvatures @ (x - 1) ** 2 / 2, -curvatures * (x - 1)

    with ThreadPoolExecutor(4) as pool:
        likelihood = host(solve, pool, jac=True)
        fit = mess_jax.fit_reference(
            jax.random.key(0), likelihood, cov=np.ones(43), method="laplace"
        )
    np.testing.assert_allclose(fit.mean, curvatures / (1 + curvatures), atol=0.01)
    np.testing.assert_allclose(fit._scales, (1 + curvatures[:3]) ** -0.5, rtol=0.02)
    assert len(threads) == 4
