"""A posterior reaches beyond the edge of its dtype, and models may share a process."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import mess_jax
from tests import harness
from tests.harness import LIMIT

KEY = jax.random.key(0)
pytestmark = pytest.mark.long


def observed(prior, likelihood, value):
    def model():
        numpyro.sample("y", likelihood(numpyro.sample("site", prior)), obs=value)

    return mess_jax.from_numpyro(model)


def assert_evidence(result, log_z):
    assert abs(result.evidence.log_z - log_z) < LIMIT * result.evidence.standard_error


@pytest.mark.parametrize("shape", [0.01, 0.001])
def test_a_vague_gamma_prior_keeps_its_mass_beyond_the_dtype(shape, dtype):
    posterior = observed(dist.Gamma(shape, shape), dist.Poisson, np.zeros(3, int))
    result = mess_jax.sample(KEY, posterior, evidence=True, progress=False)
    assert_evidence(result, shape * np.log(shape / (shape + 3)))
    levels = np.array([1e-30, 1e-5])
    exact = stats.gamma(shape, scale=1 / (shape + 3)).cdf(levels)
    assert harness.mean_score(result.samples["site"][..., None] < levels, exact) < LIMIT


@pytest.mark.parametrize("count", [0, 10])
def test_so_does_a_beta_prior_at_both_ends(count, dtype):
    posterior = observed(dist.Beta(0.1, 0.1), lambda p: dist.Binomial(10, p), count)
    result = mess_jax.sample(KEY, posterior, evidence=True, progress=False)
    assert_evidence(result, stats.betabinom(10, 0.1, 0.1).logpmf(count))
    gaps = np.abs(result.samples["site"][..., None] - count / 10)
    assert harness.mean_score(gaps < 1e-5, stats.beta(0.1, 10.1).cdf(1e-5)) < LIMIT


def test_and_a_sparse_dirichlet_prior(float32):
    weights = np.array([5, 0.1, 0.1])
    posterior = observed(dist.Dirichlet(weights), dist.Categorical, 0)
    result = mess_jax.sample(KEY, posterior, evidence=True, progress=False)
    assert_evidence(result, np.log(5 / 5.2))
    exact = stats.beta(0.1, 6.1).cdf(1e-5)
    assert harness.mean_score(result.samples["site"][..., 1:] < 1e-5, exact) < LIMIT


def test_a_vague_prior_that_the_data_keep_from_the_edge_gives_no_warning(float32):
    posterior = observed(dist.Gamma(0.01, 0.01), dist.Poisson, 3000)
    draws = mess_jax.sample(KEY, posterior, progress=False).samples["site"]
    assert harness.mean_score(draws, 3000.01 / 1.01) < LIMIT


def test_models_are_sampled_from_several_threads():
    def mean_score(count):
        posterior = observed(dist.Gamma(2.0, 1.0), dist.Poisson, count)
        draws = mess_jax.sample(KEY, posterior, progress=False).samples["site"]
        return harness.mean_score(draws, (2 + count) / 2)

    with ThreadPoolExecutor(3) as pool:
        assert max(pool.map(mean_score, [1, 5, 20])) < LIMIT
