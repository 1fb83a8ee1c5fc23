import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mess_jax import sample
from mess_jax.likelihoods import simulator
from tests import harness
from tests.likelihoods.short import short_run

pytestmark = pytest.mark.long

X = np.array([1.0, 2.0])


def test_the_kernel_gives_the_plain_draws():
    ours = short_run(simulator(lambda x: 2 * x, lambda y: harness.ridges(y / 2)))
    np.testing.assert_allclose(ours[0], short_run(harness.ridges)[0], atol=1e-9)


def test_outputs_may_be_a_pytree_of_lists_counts_and_complex_numbers(dtype):
    def solver(x):
        return {"waves": x * (1 + 2j), "rest": ([x[0], 3], len(x))}

    def misfit(y):
        return y["waves"].imag.sum() + y["rest"][0].prod() + y["rest"][1]

    likelihood = simulator(solver, misfit)
    assert jax.jit(likelihood)(X) == likelihood(X) == 6 + 3 + 2
    assert list(jax.vmap(likelihood)(np.stack([X, 2 * X]))) == [11, 20]


@pytest.mark.parametrize(
    "failure", [np.nan, [np.nan, 1], np.ma.masked_equal([1, 2], 2), np.full(5, np.nan)]
)
def test_any_nan_is_a_failed_solve_even_if_the_misfit_ignores_it(failure):
    likelihood = simulator(lambda x: x if x[0] > 0 else failure, jnp.nansum)
    assert likelihood(X) == 3
    assert np.isnan(likelihood(-X))


def test_bad_outputs_are_named():
    likelihood = simulator(lambda x: np.ones(int(x[0])), jnp.sum)
    assert likelihood(X) == 1
    with pytest.raises(ValueError, match=r"from every solve.*Interpolate"):
        likelihood(2 * X)
    with pytest.raises(ValueError, match="array of numbers"):
        simulator(lambda x: None, jnp.sum)(X)
    with pytest.raises(ValueError, match="bare NaN at 20 draws"):
        sample(jax.random.key(0), simulator(lambda x: np.nan, jnp.sum), cov=np.ones(2))
    with pytest.raises(TypeError, match="coarse_fn"):
        simulator(np.sum, jnp.sum, coarse_fn=3)
