import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mess_jax.likelihoods.readings import readings_of

_RNG = np.random.default_rng(0)
A, X = _RNG.normal(size=(24, 100)) / 10, _RNG.normal(size=100)
_PLACES = np.arange(24) * 4


def _decay(x):
    return jax.lax.scan(lambda u, _: (jnp.tanh(u), u[:12]), x, length=2)[1].ravel()


def _waves(x):
    return jnp.fft.fft(x)[1:13]


CASES = {
    "linear": (lambda x: -jnp.sum((A @ x - 1) ** 2), A @ X),
    "jitted": (jax.jit(lambda x: -jnp.linalg.norm(A @ x - 1)), A @ X),
    "summed twice": (lambda x: -((A @ x).reshape(12, 2) ** 2).sum(1).sum(), A @ X),
    "nonlinear, with a linear term": (
        lambda x: (lambda y: jnp.sum(jnp.log(y) - y))(abs(A) @ jnp.exp(x)),
        abs(A) @ np.exp(X),
    ),
    "interpolated": (
        lambda x: -jnp.sum((x[_PLACES] + x[_PLACES + 1]) ** 2),
        X[_PLACES] + X[_PLACES + 1],
    ),
    "two sets": (
        lambda x: -jnp.sum((A @ x) ** 2) - jax.nn.softplus(x[:10]).sum(),
        np.r_[A @ X, X[:10]],
    ),
    "a loop": (lambda x: -jnp.sum(_decay(x) ** 2), np.r_[X[:12], np.tanh(X[:12])]),
    "complex": (
        lambda x: -jnp.sum(abs(_waves(x))),
        np.r_[np.fft.fft(X)[1:13].real, np.fft.fft(X)[1:13].imag],
    ),
    "pointwise": (lambda x: jnp.sum(x - jnp.exp(x)), X),
    "affine": (lambda x: jnp.sum(A @ x), []),
}


@pytest.mark.parametrize("name", CASES)
def test_readings_are_the_narrowest_arrays_before_the_misfit(name):
    function, expected = CASES[name]
    np.testing.assert_allclose(readings_of(function, jnp.asarray(X)), expected)


def test_a_noise_level_is_no_reading():
    def loglikelihood(x):
        return jax.scipy.stats.norm.logpdf(1, A @ x["f"], jnp.exp(x["s"])).sum()

    found = readings_of(loglikelihood, {"f": jnp.asarray(X), "s": jnp.zeros(())})
    np.testing.assert_allclose(found, A @ X)
