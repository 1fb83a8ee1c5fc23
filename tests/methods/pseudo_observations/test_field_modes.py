"""A field may explain a fast wave as signal or as noise, and each is a mode."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import mess_jax
from mess_jax import likelihoods, priors
from mess_jax._base.arrays import flatten
from mess_jax._fitting.result import Counter
from mess_jax._methods.pseudo_observations.curvature import CurvatureApproximation
from mess_jax._methods.pseudo_observations.separation import separating_rows
from mess_jax._moves.base import Model
from mess_jax.likelihoods.base import as_likelihood
from tests import harness
from tests.harness import LIMIT

pytestmark = pytest.mark.long


def sample(likelihood, **options):
    return mess_jax.sample(jax.random.key(0), likelihood, progress=False, **options)


CENTRE = np.array([3.0, -1])  # of the log range and the log noise


def make_waves(count, noise):
    times = np.arange(count) / 2
    waves = np.sin(times / 8) + 0.3 * np.sin(2 * np.pi * times / 3)
    return times, waves + noise * np.random.default_rng(0).standard_normal(count)


def covariance(times, length, xp=np):
    scaled = 12**0.5 * np.abs(times[:, None] - times) / length
    return (1 + scaled) * xp.exp(-scaled) + 1e-5 * np.eye(len(times))


def dense_prior(times):
    return priors.hierarchical(
        priors.diagonal(CENTRE, 1.0),
        lambda h: priors.dense(0.0, covariance(times, jnp.exp(h[0]), jnp)),
    )


def exact_means(waves, cov_at):
    """Of the log range and the log noise, by quadrature over both modes."""
    ranges, noises = np.linspace(0, 7, 141), np.linspace(-8, 0, 321)
    logs = []
    for log_range in ranges:
        values, vectors = np.linalg.eigh(cov_at(np.exp(log_range)))
        variances = values + np.exp(2 * noises[:, None])
        squares = (waves @ vectors) ** 2 / variances + np.log(variances)
        logs.append(
            -(squares.sum(axis=1) + (log_range - 3) ** 2 + (noises + 1) ** 2) / 2
        )
    weights = special.softmax(logs)
    return weights.sum(axis=1) @ ranges, weights.sum(axis=0) @ noises


def test_a_sparse_field_finds_the_mode_in_which_a_fast_wave_is_signal(float32):
    times, waves = make_waves(200, 0.03)
    mesh = priors.triangulate(times, 0.25)
    design = mesh.interpolate(times)
    prior = priors.hierarchical(
        priors.diagonal(CENTRE, 1.0), lambda h: priors.matern(mesh, jnp.exp(h[0]), 1.0)
    )
    likelihood = likelihoods.glm(
        design, lambda eta, h: norm.logpdf(waves, eta, jnp.exp(h[1]))
    )
    draws = sample(likelihood, prior=prior).samples["hyper"]

    def cov_at(length):
        kappa = 12**0.5 * mesh.unit / length
        operator = kappa**2 * np.diag(mesh.masses) + mesh.stiffness.toarray()
        factor = np.linalg.solve(operator, design.toarray().T).T * np.sqrt(mesh.masses)
        return 4 * kappa**3 * factor @ factor.T

    assert harness.mean_score(draws, exact_means(waves, cov_at)) < LIMIT


def test_two_modes_with_mass_get_their_weights_under_a_plain_likelihood(float32):
    times, waves = make_waves(60, 0.175)
    result = sample(
        lambda x: norm.logpdf(waves, x["latent"], jnp.exp(x["hyper"][1])).sum(),
        prior=dense_prior(times),
    )
    draws, exact = (
        result.samples["hyper"],
        exact_means(waves, partial(covariance, times)),
    )
    assert harness.mean_score(draws, exact) < LIMIT
    shares = np.mean(draws[..., 0] > 2.6, axis=1)
    assert np.all((shares > 0.1) & (shares < 0.5))


def located(model):
    positions = np.array(
        [flatten(model.prior.sample(jax.random.key(i))) for i in range(2)]
    )
    rows = separating_rows(model, positions, Counter())
    return CurvatureApproximation(model, False, rows).locate(Counter())


def test_the_search_finds_the_terms_of_readings_between_sites():
    times, waves = make_waves(120, 0.03)
    design = (np.eye(120) + np.eye(120, k=1))[:-1] / 2
    found = located(
        Model(
            as_likelihood(
                lambda x: norm.logpdf(
                    waves[:-1], design @ x["latent"], jnp.exp(x["hyper"][1])
                ).sum()
            ),
            dense_prior(times),
        )
    )
    exact = exact_means(waves[:-1], lambda x: design @ covariance(times, x) @ design.T)
    assert np.linalg.norm((found.modes[0] - exact) @ np.linalg.inv(found.axes[0])) < 2


def test_the_search_is_not_misled_by_the_wide_tails_of_a_numpyro_site(float32):
    times, waves = make_waves(120, 0.03)

    def model():
        length = numpyro.sample("length", dist.LogNormal(CENTRE[0]))
        noise = numpyro.sample("noise", dist.LogNormal(CENTRE[1]))
        law = dist.MultivariateNormal(jnp.zeros(120), covariance(times, length, jnp))
        numpyro.sample("y", dist.Normal(numpyro.sample("f", law), noise), obs=waves)

    front = mess_jax.from_numpyro(model)
    model = Model(front.likelihood, front.prior)
    start = front.constrain(model.unravel(located(model).starts[0]))
    exact = exact_means(waves, partial(covariance, times))
    np.testing.assert_allclose(
        np.log([start["length"], start["noise"]]), exact, atol=0.5
    )


def test_rounding_makes_no_mode_where_the_noise_is_nearly_zero(dtype):
    times, waves = make_waves(60, 0.175)
    likelihood = as_likelihood(
        lambda x: norm.logpdf(waves, x["latent"], jnp.exp(x["hyper"][1])).sum()
    )
    model = Model(likelihood, dense_prior(times))
    approximation = CurvatureApproximation(model, False, np.arange(60))
    length, noise = approximation.locate(Counter()).modes[0]
    with np.errstate(over="ignore", invalid="ignore"):
        top, *far = (
            approximation._log_evidence(np.array([length, x]), Counter(), -np.inf)
            for x in [noise, *np.linspace(-100, -6, 95)]
        )
    # With no noise, the marginal likelihood tends to that of the field alone.
    cov = covariance(times, np.exp(length))
    assert max(far) < stats.multivariate_normal(cov=cov).logpdf(waves) + 3 < top + 3
