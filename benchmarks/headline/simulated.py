"""Posteriors of other kinds, with simulated data."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax import likelihoods

# A log-likelihood, and the covariance or the variances of a prior with mean zero.
Model = tuple[Callable, np.ndarray]


def _exponential(size: int, length: float) -> np.ndarray:
    return np.exp(-np.abs(np.subtract.outer(*[np.arange(size)] * 2)) / length)


def _draw(rng: np.random.Generator, cov: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(cov) @ rng.standard_normal(len(cov))


def paired_comparisons() -> Model:
    """Bradley and Terry's model of 1,500 games among 60 players."""
    rng = np.random.default_rng(1)
    skills, (first, second) = rng.standard_normal(60), rng.integers(0, 60, (2, 1500))
    signs = np.sign(skills[first] - skills[second] + rng.logistic(size=1500))
    return (
        lambda x: jnp.sum(jax.nn.log_sigmoid(signs * (x[first] - x[second]))),
        np.ones(60),
    )


def volatility() -> Model:
    """400 returns, whose log variance is an autoregression."""
    rng, cov = np.random.default_rng(2), _exponential(400, 20)
    squares = np.exp(_draw(rng, cov)) * rng.standard_normal(400) ** 2
    return likelihoods.pointwise(lambda x: -(x + squares * jnp.exp(-x)) / 2), cov


def robust_smoothing() -> Model:
    """A curve at 150 points, read with Student-t noise."""
    rng, cov = np.random.default_rng(3), _exponential(150, 30)
    readings = _draw(rng, cov) + 0.2 * rng.standard_t(3, 150)
    terms = likelihoods.pointwise(lambda x: -2 * jnp.log1p((x - readings) ** 2 / 0.12))
    return terms, cov


def density() -> Model:
    """A logistic Gaussian process, for 2,000 values in 80 bins."""
    rng, cov = np.random.default_rng(4), 2 * _exponential(80, 25)
    weights = np.exp(_draw(rng, cov))
    counts = rng.multinomial(2000, weights / weights.sum())
    return lambda x: counts @ jax.nn.log_softmax(x), cov


def drug_levels() -> Model:
    """The log rates, volume and noise of one oral dose, from 12 readings."""
    rng, hours = np.random.default_rng(5), np.geomspace(0.25, 24, 12)

    def log_levels(x: jax.Array) -> jax.Array:
        out, extra = jnp.exp(x[0] - 2), jnp.exp(x[1])
        rise = -jnp.expm1(-extra * hours) * (out + extra) / extra
        return x[2] - out * hours + jnp.log(rise)

    readings = np.asarray(log_levels(np.array([0.3, 0.2, -0.5])))
    readings = readings + 0.1 * rng.standard_normal(12)

    def loglikelihood(x: jax.Array) -> jax.Array:
        squares = jnp.sum((log_levels(x) - readings) ** 2)
        return -squares * jnp.exp(4 - 2 * x[3]) / 2 - 12 * x[3]

    return loglikelihood, np.ones(4)


def conductivity() -> Model:
    """The log conductivity of a rod in 64 cells, from 7 steady temperatures."""
    rng, cov = np.random.default_rng(6), _exponential(64, 16)

    def temperatures(x: jax.Array) -> jax.Array:
        resistance = jnp.cumsum(jnp.exp(-x))
        return resistance[7:-1:8] / resistance[-1]

    readings = np.asarray(temperatures(_draw(rng, cov))) + rng.normal(0, 0.01, 7)
    return lambda x: -jnp.sum((temperatures(x) - readings) ** 2) / 2e-4, cov


MODELS: dict[str, Callable[[], Model]] = {
    "Paired comparisons": paired_comparisons,
    "Volatility": volatility,
    "Robust smoothing": robust_smoothing,
    "Density": density,
    "Drug levels": drug_levels,
    "Conductivity": conductivity,
}
