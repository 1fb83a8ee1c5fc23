"""Predictions against the closed form of Gaussian process regression."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import mess_jax
from mess_jax import SamplingWarning, predict, priors
from tests import harness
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


def exponential(sites):
    return np.exp(-np.abs(np.subtract.outer(sites, sites)).astype(float))


def kriging(cov, known, draw):
    """The mean and covariance of the other entries, under a mean of zero."""
    new = np.setdiff1d(np.arange(len(cov)), known)
    gain = np.linalg.solve(cov[known][:, known], cov[known][:, new]).T
    return gain @ draw, cov[new][:, new] - gain @ cov[known][:, new]


def repeated(draw):
    return jax.tree.map(lambda x: np.tile(x, (1, NUM_DRAWS, *[1] * np.ndim(x))), draw)


@pytest.mark.parametrize("other", ["a", "rate"])
@pytest.mark.parametrize("is_joint", [False, True])
def test_arrays_are_matched_by_name(other, is_joint, float32):
    field, cov = np.array([0.5, -1, 0.2]), exponential(np.arange(5) / 3)
    prior = {"field": priors.dense(0.0, cov), other: priors.diagonal(0.0, 4.0)}
    if is_joint:
        blocks = [cov, 4.0][:: 1 if other == "rate" else -1]
        mean = dict(sorted({"field": np.zeros(5), other: 0.0}.items()))
        prior = priors.dense(mean, scipy.linalg.block_diag(*blocks))
    found = predict(KEY, repeated({"field": field, other: 3.0}), prior)
    assert score(found[0], *kriging(cov, np.arange(3), field)) < LIMIT


def test_a_further_array_is_new_as_a_whole():
    cov = exponential(np.arange(3) / 3)
    prior = priors.dense({"new": 0.0, "old": np.zeros(2)}, cov)
    found = predict(KEY, repeated({"old": np.ones(2)}), prior)
    assert score(found[0], *kriging(cov, np.arange(1, 3), np.ones(2))) < LIMIT


@pytest.mark.parametrize("shape", [(2, 4), (3, 3), (3, 4)])
def test_a_grid_grows_along_any_axis(shape, dtype):
    cells = np.indices(shape).reshape(2, -1).T
    cov = np.exp(-np.linalg.norm(cells[:, None] - cells, axis=2) / 2)
    draw = np.array([[1.0, 0, -1], [0.5, 1, 0]])
    prior = priors.stationary(lambda r: np.exp(-r / 2), shape)
    found = predict(KEY, repeated(draw.astype(dtype)), prior)
    known = np.flatnonzero((cells < (2, 3)).all(axis=1))
    assert score(found[0], *kriging(cov, known, draw.ravel())) < LIMIT


@pytest.mark.parametrize(
    ("draw", "mean", "message"),
    [
        ({"field": np.ones(3), "rate": 1.0}, np.zeros(6), r"none for \['field', 'rate"),
        (np.ones(4), np.zeros((2, 3)), r"shape \(4,\).*got shape \(2, 3\)"),
        (np.ones((3, 1)), np.zeros((2, 3)), "none shorter"),
        (np.ones(2), {"a": np.zeros(3), "b": np.zeros(3)}, "an array for each"),
    ],
)
def test_an_ambiguous_layout_is_refused(draw, mean, message):
    with pytest.raises(ValueError, match=message):
        predict(KEY, repeated(draw), priors.dense(mean, np.eye(6)))


def trend_and_wiggles(years):
    gaps = 3**0.5 * np.abs(years[:, None] - years) / 3
    return 0.25 * np.outer(years, years) + (1 + gaps) * np.exp(-gaps)


def straight_line(years):
    return 1e6 * (1 + np.outer(years - 2005, years - 2005))


@harness.short
@pytest.mark.parametrize("kernel", [trend_and_wiggles, straight_line])
def test_a_wide_prior_does_not_blur_the_draws(kernel, dtype):
    years = np.append(np.arange(1990.0, 2020), [2005, 2021.5])
    cov, data = kernel(years), 400 + 0.2 * (years[:30] - 2005)
    result = mess_jax.sample(
        KEY,
        lambda x: -50 * jnp.sum((x - data) ** 2),
        cov=cov[:30, :30],
        reference="laplace",
        transition="uniform",
        thin=10,
        progress=False,
    )
    found, own = predict(KEY, result.samples, priors.dense(0.0, cov)), result.samples
    assert np.std(found[..., 0] - own[..., 15]) < 0.05 * own[..., 15].std()
    gain = np.linalg.solve(cov[:30, :30] + 0.01 * np.eye(30), cov[:30, 30:]).T
    sds = np.sqrt(np.diag(cov[30:, 30:] - gain @ cov[:30, 30:]))
    assert harness.moment_score(found, gain @ data, sds) < LIMIT


@pytest.mark.parametrize("is_smooth", [False, True])
def test_a_prior_in_other_units_is_warned_of(is_smooth, float32):
    def cov(sites):
        gaps = np.abs(sites[:, None] - sites) / 500
        return (1 + is_smooth * gaps) * np.exp(-gaps)

    metres = np.random.default_rng(0).uniform(0, 5000, 32)
    root = np.linalg.cholesky(cov(metres[:30]))
    draws = np.random.default_rng(1).standard_normal((2, 20, 30)) @ root.T
    predict(KEY, draws.astype(float32), priors.dense(0.0, cov(metres)))
    with pytest.warns(SamplingWarning, match="impossible under this prior.*units"):
        predict(KEY, draws.astype(float32), priors.dense(0.0, cov(metres / 1000)))


def test_draws_with_the_same_hyperparameters_share_their_work(monkeypatch, capsys):
    calls, qr = [], scipy.linalg.qr
    monkeypatch.setattr(
        scipy.linalg, "qr", lambda *x, **y: calls.append(1) or qr(*x, **y)
    )
    prior = priors.hierarchical(
        priors.diagonal(0.0, 1.0),
        lambda h: priors.dense(0.0, jnp.exp(h) * exponential(np.arange(3))),
    )
    samples = {"hyper": np.array([[0.0, 1, 0, 1, 2]]), "latent": np.ones((1, 5, 2))}
    assert predict(KEY, samples, prior).shape == (1, 5, 1)
    assert len(calls) == 3
    assert "Predicting: 5/5 draws" in capsys.readouterr().err
