"""Predictions against the closed form of Gaussian process regression."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mess_jax import predict, priors
from tests.harness import LIMIT

KEY, NUM_DRAWS, NOISE = jax.random.key(0), 2000, 0.04
OLD = np.linspace(0, 1, 40)
NEW = np.array([0.31, 0.33, OLD[7], 1.3])
SITES, DATA = np.append(OLD, NEW), np.sin(5 * OLD)


def kernel(length, jitter, xp=np):
    gaps = SITES[:, None] - SITES
    return xp.exp(-(gaps**2) / (2 * length**2)) + jitter * np.eye(len(SITES))


def posterior(cov, rng):
    """Exact draws at the old sites, and the law of the new ones."""
    gain = np.linalg.solve(cov[:40, :40] + NOISE * np.eye(40), cov[:40]).T
    mean, cov = 1 + gain @ (DATA - 1), cov - gain @ cov[:40]
    draws = rng.multivariate_normal(mean[:40], cov[:40, :40], NUM_DRAWS, tol=1e-6)
    return draws, mean[40:], cov[40:, 40:]


def score(draws, mean, cov):
    """Of the means, and of all second moments, which joint draws alone get right."""
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws - mean).T).T
    errors = white.T @ white / len(white) - np.eye(len(mean))
    worst = max(np.abs(white.mean(axis=0)).max(), np.abs(errors).max() / 2**0.5)
    return worst * len(white) ** 0.5


@pytest.mark.parametrize("jitter", [0, 1e-10])
def test_a_smooth_kernel_with_a_repeated_site(jitter, dtype):
    cov = kernel(0.3, jitter)
    draws, mean, wanted = posterior(cov, np.random.default_rng(0))
    samples = draws.reshape(2, -1, 40).astype(dtype)
    found = predict(KEY, samples, priors.dense(1.0, cov.astype(dtype)))
    assert (found.shape, found.dtype) == ((2, NUM_DRAWS // 2, 4), dtype)
    assert score(found.reshape(-1, 4), mean, wanted) < LIMIT
    close = 0.01 if dtype == np.float32 else 1e-4
    np.testing.assert_allclose(found[..., 2], samples[..., 7], atol=close)
    wrong = predict(KEY, samples, priors.dense(1.0, kernel(0.1, jitter)))
    assert score(wrong.reshape(-1, 4), mean, wanted) > LIMIT


def test_each_draw_has_its_own_hyperparameters(dtype):
    lengths, rng = np.array([0.1, 0.4]), np.random.default_rng(0)
    draws, means, covs = zip(
        *(posterior(kernel(x, 1e-6), rng) for x in lengths), strict=True
    )
    prior = priors.hierarchical(
        {"length": priors.diagonal(-1.0, 1.0)},
        lambda h: priors.dense(1.0, kernel(jnp.exp(h["length"]), 1e-6, jnp)),
    )
    hyper = {"length": np.log(lengths)[:, None].repeat(600, axis=1)}
    samples = {"hyper": hyper, "latent": np.array(draws, dtype)[:, :600]}
    assert max(map(score, predict(KEY, samples, prior), means, covs)) < LIMIT


def test_any_prior_with_a_covariance_serves():
    precision = np.array([[2.0, -1], [-1, 2]])
    found = predict(KEY, np.ones((1, 4000)), priors.from_precision(0.0, precision))
    assert score(found[0], np.array([0.5]), np.array([[0.5]])) < LIMIT


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (np.ones((2, 5, 3)), "more than the 3 sampled sites, got one of 3"),
        (np.ones(3), r"\(chain, draw\)"),
        (object(), "Pass `result.samples`"),
        (np.full((1, 1, 2), np.nan), "finite"),
        ({"hyper": np.ones((1, 1)), "latent": np.ones((1, 1))}, "hierarchical"),
    ],
)
def test_a_mismatch_is_named(samples, message):
    with pytest.raises(ValueError, match=message):
        predict(KEY, samples, priors.dense(0.0, np.eye(3)))
