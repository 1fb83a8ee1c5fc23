"""`target_ess` ends a run once it has enough, and never before."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mess_jax
from mess_jax import SamplingWarning
from tests import harness
from tests.harness import LIMIT


def loglikelihood(x):
    return -2 * jnp.sum((x - 1) ** 2)


def run(**options):
    options = {"cov": np.ones(3), "num_proposals": 2, "progress": False} | options
    return mess_jax.sample(jax.random.key(0), loglikelihood, **options)


def least_ess(result):
    table = result.summary()
    return min(table["ess_bulk"].min(), table["ess_tail"].min())


def test_a_run_stops_soon_after_its_target_with_the_first_of_its_draws():
    result = run(target_ess=500, num_samples=20_000)
    assert 500 <= least_ess(result) < 1000
    assert result.summary()["r_hat"].max() <= 1.01
    assert harness.moment_score(result.samples, 0.8, 0.2**0.5) < LIMIT
    whole, length = run(num_samples=20_000), result.samples.shape[1]
    np.testing.assert_array_equal(result.samples, whole.samples[:, :length])
    assert result.num_evaluations < whole.num_evaluations / 5


def test_a_stopped_run_is_extended_from_its_checkpoint(tmp_path):
    options = {"num_samples": 20_000, "checkpoint": tmp_path}
    first, again = (run(target_ess=500, **options) for _ in range(2))
    np.testing.assert_array_equal(again.samples, first.samples)
    longer = run(target_ess=2000, **options)
    assert least_ess(longer) >= 2000
    direct = run(target_ess=2000, num_samples=20_000)
    np.testing.assert_array_equal(longer.samples, direct.samples)


@harness.expects("The chains disagree")
def test_a_run_that_ends_short_of_its_target_says_so():
    with pytest.warns(SamplingWarning, match="below 5,000"):
        result = run(target_ess=5000, num_samples=1000)
    assert result.samples.shape[1] == 1000


@pytest.mark.long
def test_a_planned_run_of_a_hierarchy_stops_too():
    prior = mess_jax.priors.hierarchical(
        mess_jax.priors.diagonal(0.0, 0.25),
        lambda h: mess_jax.priors.diagonal(np.zeros(3), jnp.exp(2 * h)),
    )
    result = mess_jax.sample(
        jax.random.key(0),
        lambda x: loglikelihood(x["latent"]),
        prior=prior,
        target_ess=200,
        progress=False,
    )
    assert least_ess(result) >= 200
    assert result.logdensity.shape[1] < 1000


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "400", True, [400]])
def test_a_target_that_is_no_positive_number_is_refused(value):
    with pytest.raises(ValueError, match="`target_ess` to be a positive number"):
        run(target_ess=value)
