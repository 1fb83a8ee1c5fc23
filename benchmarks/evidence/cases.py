"""Posteriors whose evidence, or whose modes' weights, are known exactly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats

import mess_jax
from mess_jax import likelihoods, priors


class Case(NamedTuple):
    loglikelihood: Callable
    prior: Any
    log_z: float


_TIMES = np.linspace(1, 5, 20)


def _demand(z: Any, xp: Any) -> Any:
    return xp.exp(z[0]) * (1 - xp.exp(-xp.exp(z[1] - 2) * _TIMES))


_READINGS = _demand(np.array([0, 2 + np.log(0.1)]), np)
_READINGS += 0.014 * np.random.default_rng(0).normal(size=20)


def oxygen(z: Any, xp: Any = np) -> Any:
    """Biochemical oxygen demand, whose posterior is a curved ridge."""
    return -xp.sum((_demand(z, xp) - _READINGS) ** 2) / (2 * 0.014**2)


def oxygen_demand(is_black_box: bool = False) -> Case:
    function = likelihoods.host(oxygen) if is_black_box else lambda z: oxygen(z, jnp)
    return Case(function, priors.diagonal(np.zeros(2), 1.0), -12.855)


class Modes:
    """A likelihood that is a mixture of round Gaussians, under a standard prior."""

    def __init__(self, centres: Any, widths: Any, weights: Any) -> None:
        """`weights` are the modes' shares of the posterior."""
        self.centres, self.weights = np.asarray(centres, float), np.asarray(weights)
        self._variances = np.asarray(widths) ** 2
        masses = self._log_normal(np.zeros(1), 1 + self._variances, np)
        self._logs = np.log(weights) - masses
        self._logs -= scipy.special.logsumexp(self._logs)
        log_z = float(scipy.special.logsumexp(self._logs + masses))
        prior = priors.diagonal(np.zeros(self.centres.shape[1]), 1.0)
        self.case = Case(self.loglikelihood, prior, log_z)

    def loglikelihood(self, x: jax.Array) -> jax.Array:
        return jax.nn.logsumexp(self._logs + self._log_normal(x, self._variances, jnp))

    def _log_normal(self, x: Any, variances: np.ndarray, xp: Any) -> Any:
        squares = xp.sum((x - self.centres) ** 2, axis=1) / variances
        return -(squares + self.centres.shape[1] * np.log(2 * np.pi * variances)) / 2


def two_modes() -> Modes:
    return Modes([np.ones(6), -np.ones(6)], [0.01, 0.01], [0.3, 0.7])


def unequal_modes(size: int, widths: list[float], seed: int = 0) -> Modes:
    rng = np.random.default_rng(seed)
    centres = rng.standard_normal((len(widths), size))
    return Modes(centres, widths, rng.dirichlet(np.full(len(widths), 5)))


def solute_transport() -> Case:
    problem = mess_jax.problems.SoluteTransport()
    # To 0.0016, from 30 million prior draws, each with all signs of the three readings.
    return Case(problem.loglikelihood, problem.prior, -7.377)


def markov_counts() -> Case:
    sites = np.arange(500)
    counts = np.random.default_rng(0).poisson(np.exp(1 + np.sin(sites / 9)))
    constants = scipy.special.gammaln(counts + 1)
    terms = likelihoods.pointwise(
        lambda f: counts * (1 + f) - jnp.exp(1 + f) - constants
    )
    return Case(terms, priors.dense(0.0, 0.9 ** abs(sites[:, None] - sites)), -1024.14)


def smooth_field(size: int = 40) -> Case:
    """Regression with a Matérn 3/2 kernel, whose length and scale are unknown."""
    rng, noise = np.random.default_rng(0), 0.3
    sites = np.sort(rng.uniform(0, 10, size))
    readings = np.sin(sites) + noise * rng.standard_normal(size)

    def correlation(log_length: Any, xp: Any) -> Any:
        gaps = 3**0.5 * abs(sites[:, None] - sites) / xp.exp(log_length)
        return (1 + gaps) * xp.exp(-gaps) + 1e-6 * np.eye(size)

    prior = priors.hierarchical(
        priors.diagonal(np.zeros(2), 1.0),
        lambda h: priors.dense(0.0, jnp.exp(h[1]) * correlation(h[0], jnp)),
    )
    terms = likelihoods.pointwise(
        lambda x: jax.scipy.stats.norm.logpdf(readings, x["latent"], noise)
    )
    # The field integrates out in closed form, and the hyperparameters on a grid.
    grid, step = np.linspace(-7, 7, 141, retstep=True)
    values, axes = np.linalg.eigh(correlation(grid[:, None, None], np))
    sds = np.sqrt(np.exp(grid)[:, None, None] * values + noise**2)
    logs = scipy.stats.norm.logpdf(readings @ axes, 0, sds).sum(axis=-1)
    masses = scipy.stats.norm.logpdf(grid) + np.log(step)
    return Case(terms, prior, scipy.special.logsumexp(logs + masses[:, None] + masses))
