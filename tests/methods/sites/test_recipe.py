"""The planner adds site moves where they help, and they mix on hard terms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mess_jax import priors
from mess_jax.likelihoods import pointwise
from tests import harness
from tests.harness import LIMIT
from tests.planning.test_convergence import solve

pytestmark = pytest.mark.long

GAPS = np.abs(np.subtract.outer(np.arange(600), np.arange(600)))


def test_precise_and_loose_sites_on_a_stationary_field(float32, only):
    only("site moves")
    rng = np.random.default_rng(0)
    noise, data = (
        np.where(rng.random(600) < 0.05, 1e-3, 0.7),
        np.sin(np.arange(600) / 5),
    )
    prior = priors.stationary(lambda r: np.exp(-r / 3), 600, mean=0.2)
    likelihood = pointwise(lambda x: -0.5 * ((x - data) / noise) ** 2)
    result = solve(likelihood, prior=prior, num_samples=2000)
    assert "one that shrinks" in " ".join(str(result.plan).split())
    exact = harness.gaussian_posterior(
        np.full(600, 0.2), np.exp(-GAPS / 3), np.eye(600), data, noise**2
    )
    assert harness.moment_score(result.samples, *exact) < LIMIT


def test_hundreds_of_censored_sites_find_a_start_and_mix(float32):
    limits = np.linspace(-1, 2, 600)
    likelihood = pointwise(lambda x: jnp.where(x > limits, 0.0, -jnp.inf))
    result = solve(likelihood, cov=np.ones(600))
    exact = stats.truncnorm(limits, np.inf)
    assert harness.moment_score(result.samples, exact.mean(), exact.std()) < LIMIT


def test_terms_that_only_numbers_show_to_be_pointwise_get_site_moves(float32, only):
    only("site moves")
    likelihood = pointwise(lambda x: jax.lax.map(lambda y: -((y - 1) ** 2) / 2, x))
    result = solve(likelihood, cov=np.ones(8))
    assert harness.moment_score(result.samples, 0.5, 0.5**0.5) < LIMIT


def test_a_smooth_prior_gets_no_site_moves(only):
    only("site moves")
    cov = np.exp(-((GAPS[:50, :50] / 20) ** 2)) + 1e-9 * np.eye(50)
    with pytest.raises(ValueError, match="so smooth that a site can hardly move"):
        solve(pointwise(lambda x: -((x - 1) ** 2)), cov=cov)
