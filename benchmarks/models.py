"""Posteriors that the package has no class for, each with its whitened form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.spatial.distance import cdist

from benchmarks import data
from mess_jax import likelihoods, priors


class Posterior(NamedTuple):
    loglikelihood: Callable
    prior: Any
    white_size: int
    color: Callable[[jax.Array], Any]  # from standard normals to a position
    in_numpyro: Callable[[], None] | None = None
    # The same as `color`, but it takes the two hyperparameters' normals apart from the
    # field's, so that a derivative in the field does not pass through the covariance.
    color_parts: Callable[[jax.Array, jax.Array], Any] | None = None


def some_entries(field: Any) -> Any:
    return field.ravel()[np.random.default_rng(0).choice(field.size, 10, False)]


def hyper_and_entries(position: Any) -> jax.Array:
    return jnp.append(position["hyper"], some_entries(position["latent"]))


def whitened(loglikelihood: Callable, prior: Any) -> Posterior:
    def color(white: jax.Array) -> jax.Array:
        return prior.mean + prior.color(white).reshape(prior.mean.shape)

    return Posterior(loglikelihood, prior, prior.white_size, color)


def eight_schools(effects: np.ndarray, errors: np.ndarray) -> Posterior:
    """The mean, the half-Cauchy scale and the effects, as standard normals."""

    def loglikelihood(x: jax.Array) -> jax.Array:
        scale = 5 * jnp.tan(jnp.pi * jax.scipy.stats.norm.cdf(x[1]) / 2)
        return -jnp.sum(((5 * x[0] + scale * x[2:] - effects) / errors) ** 2) / 2

    return whitened(loglikelihood, priors.diagonal(np.zeros(10), 1.0))


def poisson(prior: Any, exposure: float) -> Posterior:
    field = np.asarray(prior.sample(jax.random.key(1)))
    counts = np.random.default_rng(0).poisson(exposure * np.exp(field))
    terms = likelihoods.pointwise(lambda x: counts * x - exposure * jnp.exp(x))
    return whitened(terms, prior)


def cox_on_a_grid(intensity: float, side: int = 64) -> Posterior:
    mean = np.log(intensity) - 1.91 / 2
    prior = priors.stationary(
        lambda r: 1.91 * np.exp(-33 * r), (side, side), 1 / side, mean
    )
    return poisson(prior, side**-2.0)


def matern(
    distances: np.ndarray,
    centre: tuple[float, float],
    terms_fn: Callable,
    observe: Callable,
) -> Posterior:
    """A Matern 3/2 field whose log length and log scale are normal about `centre`."""

    def covariance(hyper: jax.Array) -> jax.Array:
        scaled = np.sqrt(3) * distances * jnp.exp(-hyper[0])
        jitter = 1e-6 * np.eye(len(distances))
        return jnp.exp(2 * hyper[1]) * ((1 + scaled) * jnp.exp(-scaled) + jitter)

    def color_parts(hyper: jax.Array, field: jax.Array) -> dict[str, jax.Array]:
        hyper = np.array(centre) + hyper
        return {
            "hyper": hyper,
            "latent": jnp.linalg.cholesky(covariance(hyper)) @ field,
        }

    def color(white: jax.Array) -> dict[str, jax.Array]:
        return color_parts(white[:2], white[2:])

    def in_numpyro() -> None:
        hyper = numpyro.sample("hyper", dist.Normal(np.array(centre), 1).to_event(1))
        field = dist.MultivariateNormal(0.0, covariance(hyper))
        distribution, seen = observe(numpyro.sample("latent", field))
        numpyro.sample("seen", distribution, obs=seen)

    prior = priors.hierarchical(
        priors.diagonal(np.array(centre), 1.0),
        lambda hyper: priors.dense(0.0, covariance(hyper)),
    )
    likelihood = likelihoods.pointwise(lambda x: terms_fn(x["latent"]))
    return Posterior(
        likelihood, prior, 2 + len(distances), color, in_numpyro, color_parts
    )


def coal() -> Posterior:
    problem: Any = data.problem("Cox process")
    counts = problem.counts[:808].reshape(-1, 4).sum(axis=1)
    years = problem.inputs[:808].reshape(-1, 4).mean(axis=1, keepdims=True) / 365.25
    return matern(
        cdist(years, years),
        (3.0, 0.0),
        lambda f: counts * f - jnp.exp(f),
        lambda f: (dist.Poisson(jnp.exp(f)), counts),
    )


def counts() -> Posterior:
    rng = np.random.default_rng(0)
    points = rng.random((200, 2))
    scaled = np.sqrt(3) * cdist(points, points) / np.exp(-1.5)
    field = rng.multivariate_normal(
        np.zeros(200), (1 + scaled) * np.exp(-scaled), method="cholesky"
    )
    seen = rng.poisson(np.exp(field + 2))
    return matern(
        cdist(points, points),
        (-1.5, 0.0),
        lambda f: seen * f - jnp.exp(f + 2),
        lambda f: (dist.Poisson(jnp.exp(f + 2)), seen),
    )


def cancer() -> Posterior:
    from sklearn.datasets import load_breast_cancer

    inputs, labels = (array[::3] for array in load_breast_cancer(return_X_y=True))
    inputs = (inputs - inputs.mean(axis=0)) / inputs.std(axis=0)
    signs = 2.0 * labels - 1
    return matern(
        cdist(inputs, inputs),
        (2.0, 1.0),
        lambda f: jax.nn.log_sigmoid(signs * f),
        lambda f: (dist.Bernoulli(logits=f), labels),
    )


def large_field(side: int = 128) -> tuple[Callable, Any]:
    """An exponential covariance of unknown length and scale, and 200 noisy readings."""

    def field(hyper: Any) -> Any:
        return priors.stationary(
            lambda r: jnp.exp(2 * hyper[1] - r * jnp.exp(-hyper[0])),
            (side, side),
            1 / side,
        )

    rng, centre = np.random.default_rng(0), np.array([-2.3, 0.0])
    is_read = np.isin(np.arange(side**2), rng.choice(side**2, 200, False)).reshape(
        side, side
    )
    readings = np.asarray(field(centre).sample(jax.random.key(1))) + rng.normal(
        0, 0.2, (side, side)
    )
    likelihood = likelihoods.pointwise(
        lambda x: -0.5 * is_read * ((x["latent"] - readings) / 0.2) ** 2
    )
    return likelihood, priors.hierarchical(priors.diagonal(centre, 0.25), field)
