"""A posterior that the dtype cuts off is warned of, and models may share a process."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import mess_jax
from tests import harness
from tests.harness import LIMIT

KEY = jax.random.key(0)
pytestmark = pytest.mark.long


def observed(prior, likelihood, value):
    def model():
        numpyro.sample("y", likelihood(numpyro.sample("site", prior)), obs=value)

    return mess_jax.from_numpyro(model)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: observed(dist.Gamma(0.01, 0.01), dist.Poisson, 0), {"evidence": True}),
        (
            lambda: observed(dist.Beta(0.1, 0.1), lambda p: dist.Binomial(10, p), 10),
            {"transform": lambda sites: sites["site"] > 0.5},
        ),
        (
            lambda: observed(
                dist.Dirichlet(np.array([5, 0.1, 0.1])), dist.Categorical, 0
            ),
            {},
        ),
    ],
    ids=["gamma", "beta under a transform", "simplex"],
)
def test_draws_at_the_edge_of_float32_are_warned_of(make, options, float32):
    with pytest.warns(mess_jax.SamplingWarning) as caught:
        mess_jax.sample(KEY, make(), progress=False, **options)
    assert any(
        "`site` reach the edge of what float32" in str(x.message) for x in caught
    )


def test_in_float64_that_gamma_prior_is_right():
    posterior = observed(dist.Gamma(0.01, 0.01), dist.Poisson, 0)
    log_z, error = mess_jax.sample(KEY, posterior, evidence=True).evidence
    assert abs(log_z - 0.01 * np.log(0.01 / 1.01)) < LIMIT * error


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
