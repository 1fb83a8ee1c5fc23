"""Hyperparameters at which the latent prior, as it was first built, is not valid."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from scipy import special, stats

import mess_jax
from mess_jax import likelihoods, priors
from mess_jax._running import torus
from mess_jax._running.numerics import OutgrownError
from mess_jax.priors.hierarchy import with_padding
from tests import harness
from tests.harness import LIMIT

pytestmark = pytest.mark.long

KEY = jax.random.key(0)


def sample(likelihood, **options):
    return mess_jax.sample(KEY, likelihood, progress=False, **options)


SITES = np.arange(64.0)


def kernel(distances, log_length, xp=jnp):
    return (1 + (r := distances / xp.exp(log_length))) * xp.exp(-r)


def make_prior(centre, variance):
    return priors.hierarchical(
        priors.diagonal(centre, variance),
        lambda h: priors.stationary(lambda r: kernel(r, h), 64),
    )


def test_the_torus_grows_until_the_prior_has_draws():
    prior = make_prior(4.5, 0.04)
    assert np.isnan(prior.sample(KEY)["latent"]).all()
    with pytest.raises(OutgrownError) as caught:
        torus.require_torus_for_starts(prior, np.full((1, 65), 4.5), 0)
    larger = with_padding(prior, caught.value.padding)
    cov = jax.jit(lambda h: larger.at(h).covariance_among(np.arange(64)))(
        np.array([4.5])
    )
    np.testing.assert_allclose(cov[0], kernel(SITES, 4.5), atol=2e-4)


def test_a_torus_beyond_its_limit_is_refused(monkeypatch):
    monkeypatch.setattr(torus, "MAX_POINTS", 500)
    with pytest.raises(ValueError, match="torus would need over 500 points"):
        torus.padding_near(make_prior(2.3, 1.0), np.array([3.5]), np.array([[0.3]]))


def test_the_torus_grows_with_the_posterior(float32, tmp_path):
    readings, prior = np.sin(SITES / 25), make_prior(2.3, 1.0)
    likelihood = likelihoods.pointwise(
        lambda x: -(((x["latent"] - readings) / 0.3) ** 2) / 2
    )
    result = sample(likelihood, prior=prior, checkpoint=tmp_path)
    grid, gaps = np.linspace(1, 9, 321), np.abs(SITES[:, None] - SITES)
    covs = (kernel(gaps, x, np) + 0.09 * np.eye(64) for x in grid)
    logs = [stats.multivariate_normal(cov=x).logpdf(readings) for x in covs]
    weights = special.softmax(logs - (grid - 2.3) ** 2 / 2)
    mean = weights @ grid
    exact = mean, np.sqrt(weights @ (grid - mean) ** 2)
    assert harness.moment_score(result.samples["hyper"][..., None], *exact) < LIMIT

    again = sample(likelihood, prior=prior, checkpoint=tmp_path)
    np.testing.assert_array_equal(again.samples["hyper"], result.samples["hyper"])
    plan = pickle.loads(pickle.dumps(result.plan))
    algorithm = mess_jax.mess(likelihood, prior=prior, plan=plan)
    state = algorithm.init(jax.tree.map(lambda x: x[0, -1], result.samples))
    assert np.isfinite(algorithm.step(KEY, state)[0].logdensity)


@pytest.mark.parametrize("kind", ["sparse", "precision", "covariance"])
def test_a_matrix_that_is_symmetric_only_at_the_hyperpriors_mean_is_refused(kind):
    weights = np.eye(4, k=1) + 0.2 * np.eye(4, k=-1)
    indices = np.argwhere(weights + np.eye(4))

    def field(rho):
        matrix = np.eye(4) - 0.5 * jnp.tanh(rho) * weights
        if kind == "sparse":
            matrix = sparse.BCOO((matrix[*indices.T], indices), shape=(4, 4))
        return (priors.dense if kind == "covariance" else priors.from_precision)(
            0.0, matrix
        )

    prior = priors.hierarchical(priors.diagonal(0.0, 1.0), field)
    with pytest.raises(ValueError, match=r"no valid prior at.*to be symmetric"):
        sample(lambda x: -jnp.sum(x["latent"] ** 2), prior=prior)
