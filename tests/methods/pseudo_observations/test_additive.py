"""Ordinary additive models, each of a kind on which the planner could stall."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import mess_jax
from mess_jax import likelihoods, priors
from tests import harness
from tests.harness import LIMIT

pytestmark = pytest.mark.long


def sample(likelihood, prior, **options):
    options = {"prior": prior, "target_ess": 400, "progress": False} | options
    return mess_jax.sample(jax.random.key(0), likelihood, **options)


def is_sparse(result):
    return "whitened sparsely" in str(result.plan.moves[0])


def test_a_spline_given_by_its_factor_takes_sparse_algebra_and_is_right(dtype):
    rng = np.random.default_rng(0)
    bins, basis = rng.integers(12, size=2500), rng.normal(size=(12, 3))
    readings = (basis @ [0.5, -0.3, 0.4])[bins] + 1 + 4 * rng.normal(size=2500)
    prior = priors.hierarchical(
        priors.diagonal(-1.0, 0.5),
        lambda h: {
            "level": priors.diagonal(np.zeros(1), 4.0),
            "smooth": priors.from_factor(0.0, jnp.exp(h) * basis),
        },
    )
    design = {"level": np.ones(2500), "smooth": np.eye(12)[bins]}
    family = lambda eta, _: dist.Normal(eta, 4.0)  # noqa: E731
    result = sample(likelihoods.glm(design, family, readings), prior)
    assert is_sparse(result)
    # The means of the bins are sufficient.
    counts, grid = np.bincount(bins), np.linspace(-5, 3, 401)
    means, noise = np.bincount(bins, readings) / counts, np.diag(16 / counts)
    covs = [np.exp(2 * x) * basis @ basis.T for x in grid]
    density = [stats.multivariate_normal(cov=4 + x + noise).pdf(means) for x in covs]
    density *= stats.norm.pdf(grid, -1, 0.5**0.5)
    smooths = [x @ np.linalg.solve(4 + x + noise, means) for x in covs]
    mean = np.average(grid, weights=density)
    sd = np.average((grid - mean) ** 2, weights=density) ** 0.5
    assert harness.moment_score(result.samples["hyper"][..., None], mean, sd) < LIMIT
    expected = np.average(smooths, 0, density)
    assert harness.mean_score(result.samples["latent"]["smooth"], expected) < LIMIT


@harness.expects("Sampling stopped", "The effective sample")
def test_survival_in_days_is_fitted_and_a_cap_only_shortens_the_run(float32):
    rng = np.random.default_rng(0)
    days = 500 * rng.weibull(0.6, 400)
    prior = priors.hierarchical(
        {"shape": dist.LogNormal(), "sd": priors.pc_sd(1.0, 0.01)},
        lambda h: {
            "level": priors.diagonal(np.zeros(1), 1000.0),
            "year": priors.random_walk(10, h["sd"]),
        },
    )
    likelihood = likelihoods.glm(
        {"level": np.ones(400), "year": np.eye(10)[np.arange(400) % 10]},
        lambda eta, h: dist.Weibull(jnp.exp(-eta / h["shape"]), h["shape"]),
        days,
    )
    for cap in (None, 12_000):
        result = sample(likelihood, prior, max_evaluations=cap, target_ess=300)
        assert is_sparse(result)
        assert "Could not" not in str(result.plan)
        assert result.summary()["r_hat"].max() < 1.05
        assert result.num_evaluations <= (cap or 50_000)
        shapes = result.samples["hyper"]["shape"]
        assert (
            abs(shapes.mean() - stats.weibull_min.fit(days, floc=0)[0]) < shapes.std()
        )
