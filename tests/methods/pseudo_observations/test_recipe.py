"""Unknown hyperparameters, against posteriors that are known by quadrature."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mess_jax
from mess_jax import SamplingWarning, likelihoods, priors
from tests import harness
from tests.harness import LIMIT
from tests.job import everything

pytestmark = pytest.mark.long

KEY = jax.random.key(0)
GAPS = np.abs(np.subtract.outer(np.arange(8.0), np.arange(8)))
DATA = np.array([0.3, 1.9, 2.2, 0.4, -0.8, -2.1, -0.2, 1.0])


def make_prior(correlation=lambda hyper: np.exp(-GAPS / 2)):
    return priors.hierarchical(
        priors.diagonal(0.0, 1.0),
        lambda h: priors.dense(0.0, jnp.exp(2 * h) * correlation(h)),
    )


def exact_moments(noise):
    grid = np.linspace(-5, 5, 400)
    covs = np.exp(2 * grid[:, None, None] - GAPS / 2) + noise**2 * np.eye(8)
    weights = [
        stats.multivariate_normal(cov=cov).pdf(DATA) for cov in covs
    ] * stats.norm.pdf(grid)
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5


@pytest.mark.parametrize(
    ("form", "noise", "method"),
    [
        ("pointwise", 0.01, "EP"),
        ("plain", 3.0, "Laplace"),
    ],
)
def test_it_mixes_under_weak_and_strong_data(
    form, noise, method, float32, tmp_path, only
):
    only("pseudo-observations")

    def terms(x):
        return -0.5 * ((x["latent"] - DATA) / noise) ** 2

    def total(x):
        return terms(x).sum()

    def run(**options):
        return mess_jax.sample(
            KEY, likelihood, prior=prior, progress=False, checkpoint=tmp_path, **options
        )

    likelihood = {
        "pointwise": likelihoods.pointwise(terms),
        "plain": total,
    }[form]
    prior = make_prior()
    short, result = run(), run(num_samples=1100)
    chex.assert_trees_all_equal(
        everything(short),
        jax.tree.map(lambda x: x[:, : short.logdensity.shape[1]], everything(result)),
    )
    assert method in " ".join(result.plan.reasons)
    assert (
        harness.moment_score(result.samples["hyper"][..., None], *exact_moments(noise))
        < LIMIT
    )
    np.testing.assert_allclose(
        result.logdensity, terms(result.samples).sum(axis=-1), atol=2e-3
    )


@pytest.mark.parametrize("noise", [0.05, 3.0])
def test_a_host_likelihood_mixes_under_weak_and_strong_data(noise, float32):
    def solver(x):
        return -0.5 * np.sum(((x["latent"] - DATA) / noise) ** 2)

    result = mess_jax.sample(
        KEY, likelihoods.host(solver), prior=make_prior(), progress=False
    )
    assert "moments" in " ".join(result.plan.reasons)
    assert result.num_evaluations < 100_000
    hyper = result.samples["hyper"][..., None]
    assert harness.moment_score(hyper, *exact_moments(noise)) < LIMIT


def test_a_covariance_that_will_not_factorise_is_off_the_slice_and_named(float32, only):
    only("pseudo-observations")
    prior = make_prior(
        lambda h: jnp.where(h < 0.4, 1, 1 - 3 * (GAPS == 1)) * np.exp(-GAPS / 2)
    )
    likelihood = likelihoods.pointwise(lambda x: -2 * (x["latent"] - DATA) ** 2)
    with pytest.warns(SamplingWarning, match="would not factorise.*cuts off"):
        result = mess_jax.sample(KEY, likelihood, prior=prior, progress=False)
    assert np.isfinite(result.samples["latent"]).all()
    assert result.samples["hyper"].max() < 0.4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mess_jax.mess(jnp.sum, prior=make_prior()), "make_plan"),
        (
            lambda: mess_jax.fit_reference(KEY, jnp.sum, prior=make_prior()),
            "not Gaussian",
        ),
        (
            lambda: mess_jax.sample(KEY, jnp.sum, prior={"a": make_prior()}),
            "whole position",
        ),
        (
            lambda: priors.hierarchical(priors.diagonal(0, 1), jnp.exp),
            "`prior_fn` returns",
        ),
        (
            lambda: mess_jax.sample(
                KEY, jnp.sum, prior=make_prior(), initial_position=DATA
            ),
            '"hyper" and "latent"',
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@harness.expects("Sampling stopped")
def test_a_small_budget_is_spent_on_steps_and_not_on_their_worst_case(float32):
    likelihood = likelihoods.pointwise(lambda x: -2 * (x["latent"] - DATA) ** 2)
    result = mess_jax.sample(
        KEY, likelihood, prior=make_prior(), max_evaluations=20_000, progress=False
    )
    assert 19_000 < result.num_evaluations <= 20_000
    assert result.logdensity.shape[1] > 300
    assert (
        harness.moment_score(result.samples["hyper"][..., None], *exact_moments(0.5))
        < LIMIT
    )
