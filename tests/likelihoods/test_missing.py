"""Missing, masked and impossible data are heeded, or named in an error."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm, poisson

import mess_jax
from mess_jax import likelihoods
from mess_jax.likelihoods import host
from mess_jax.likelihoods.checks import check_likelihood
from tests import harness

pytestmark = harness.short

KEY = jax.random.key(0)
SHORT = {"plan": None, "num_samples": 20, "num_warmup": 0, "progress": False}
READINGS = np.array([0.5, np.nan, np.nan, 1, -1])


def skipping_gaps(x):
    return jnp.where(np.isnan(READINGS), 0, norm.logpdf(READINGS, x))


def test_what_lies_under_a_mask_is_never_fitted():
    y = np.ma.masked_equal([1.1, 0.9, -99, 1], -99)
    with pytest.raises(ValueError, match="hidden in a masked array"):
        mess_jax.sample(KEY, lambda x: -jnp.sum((x - y.data) ** 2), cov=1.0)
    assert y.data[2] == -99

    def heeding(x):
        return -jnp.where(y.mask, 0, (x - y.filled(0)) ** 2).sum()

    state = mess_jax.mess(heeding, cov=1.0).init(1.0)
    assert state.logdensity == pytest.approx(-0.02)


@pytest.mark.parametrize(
    "likelihood",
    [
        likelihoods.pointwise(skipping_gaps),
        likelihoods.glm(np.eye(5), lambda eta, _: skipping_gaps(eta)),
    ],
)
def test_a_term_of_zero_over_nan_data_has_a_slope_of_zero(likelihood):
    slopes = jax.vmap(jax.grad(likelihood))(jnp.zeros((2, 5)))
    np.testing.assert_allclose(slopes, [np.nan_to_num(READINGS)] * 2)


def test_so_has_a_count_with_no_exposure():
    counts, exposures = np.array([0, 3]), np.array([0, 2.0])
    terms = likelihoods.pointwise(
        lambda x: poisson.logpmf(counts, exposures * jnp.exp(x))
    )
    np.testing.assert_allclose(jax.grad(terms)(jnp.zeros(2)), [0, 1])


@pytest.mark.parametrize("options", [{}, {"initial_position": np.zeros(5)}])
def test_a_row_that_is_never_finite_is_named(options):
    likelihood = likelihoods.pointwise(lambda x: norm.logpdf(READINGS, x))
    with pytest.raises(ValueError, match="The term of row 1 is nan"):
        mess_jax.sample(KEY, likelihood, cov=np.ones(5), **SHORT | options)


def test_a_series_among_the_terms_is_named():
    y = pd.Series([1.0, 2])
    with pytest.raises(TypeError, match="to_numpy"):
        mess_jax.sample(KEY, lambda x: norm.logpdf(y, x).sum(), cov=np.ones(2))


def test_arviz_gets_the_numbers_of_the_observed_rows_and_the_divergences():
    likelihood = likelihoods.pointwise(skipping_gaps)
    result = mess_jax.sample(KEY, likelihood, cov=np.ones(5), **SHORT)
    exported = result.to_arviz(log_likelihood=True)
    terms = exported.log_likelihood["observed"]
    np.testing.assert_array_equal(terms[terms.dims[-1]], [0, 3, 4])
    np.testing.assert_array_equal(exported.sample_stats["diverging"], np.zeros((4, 20)))


def test_an_adjoint_with_a_nan_is_named_and_not_used():
    def with_adjoint(x):
        return -x @ x / 2, np.where([False, True], np.nan, -x)

    likelihood = likelihoods.host(with_adjoint, jac=True)
    with pytest.warns(mess_jax.SamplingWarning, match=r"NaN or infinite in 1 .*\[1\]"):
        plan = mess_jax.make_plan(
            KEY, likelihood, cov=np.ones(2), max_evaluations=3000, progress=False
        )
    assert "Hamiltonian" not in str(plan.sweep)


def test_a_noisy_likelihood_is_not_blamed_on_a_masked_array_nearby():
    rng, readings = np.random.default_rng(0), np.ma.masked_equal([1.0, 2, -99], -99)
    noisy = host(lambda x: -np.sum((readings - x[0]) ** 2) + rng.normal())
    assert check_likelihood(noisy, lambda: np.zeros(1)) == 3
