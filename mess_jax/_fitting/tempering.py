"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006).

The likelihood is raised to an inverse temperature, beta, that grows from 0 to 1. At
each value, the particles are resampled and moved. They only serve to fit an exact move,
so they need not be exact draws themselves.
"""

import abc

import numpy as np

from mess_jax._base.errors import UnsuitedError
from mess_jax._fitting.subspace import MAX_DIRECTIONS

# The evaluations that a search for peaks may make if the likelihood calls no Python.
_CHEAP_SEARCH = 2**19

# Each rise in beta leaves an effective sample size of this share of the particles.
SHARE = 0.4
_MAX_TEMPERATURES = 200


class Tempering(abc.ABC):
    """A tempered population of particles, whose log-likelihoods are `values`."""

    values: np.ndarray
    beta = 0.0

    def anneal(self) -> None:
        """Temper the particles from the prior to the posterior."""
        for _ in range(_MAX_TEMPERATURES):
            before = self.beta
            self.advance(self.next_beta())
            if self.beta == 1:
                return
            if 0 < before < self.beta:
                self.expect(np.log(self.beta) / np.log(before / self.beta))
        raise UnsuitedError(
            f"The particles did not reach the posterior in {_MAX_TEMPERATURES} "
            "temperatures. Narrow the prior, or use another method."
        )

    def next_beta(self) -> float:
        return min(self.beta + tempering_step(self.values, SHARE), 1.0)

    def expect(self, num_temperatures: float) -> None:  # noqa: B027 (it is optional)
        """Take note that about this many temperatures are left."""

    @abc.abstractmethod
    def advance(self, beta: float) -> None:
        """Resample the particles for that beta, and move them."""


def tempering_step(log_weights: np.ndarray, share: float) -> float:
    """Find the largest power, up to 1, of the weights with relative ESS >= `share`."""
    finite = log_weights[np.isfinite(log_weights)]
    powers = np.logspace(-15, 0, 301)[:, None]
    weights = np.exp(powers * (finite - finite.max()))
    shares = weights.sum(axis=1) ** 2 / np.sum(weights**2, axis=1) / len(finite)
    return float(powers[max(np.sum(shares >= share) - 1, 0), 0])


def resample(
    rng: np.random.Generator, log_weights: np.ndarray, share: float
) -> np.ndarray:
    """Resample systematically, with weights tempered to a relative ESS >= `share`."""
    log_weights = np.where(np.isfinite(log_weights), log_weights, -np.inf)
    power = tempering_step(log_weights, share)
    weights = np.exp(power * (log_weights - log_weights.max()))
    levels = (np.arange(len(weights)) + rng.uniform(0.01, 0.99)) / len(weights)
    return np.searchsorted(np.cumsum(weights) / weights.sum(), levels)


def spread_out(rng: np.random.Generator, places: np.ndarray, count: int) -> list[int]:
    """Choose rows as k-means++ does, so that every mode is likely to get a chain."""
    rows, gaps = [], np.full(len(places), 1e300 / len(places))
    for _ in range(count):
        rows.append(int(rng.choice(len(places), p=gaps / gaps.sum())))
        gaps = np.minimum(gaps, np.sum((places - places[rows[-1]]) ** 2, axis=1) + 1e-9)
    return rows


def num_particles(size: int) -> int:
    """Return a number of particles that is enough to estimate a covariance."""
    return 64 * max(3, min(size, MAX_DIRECTIONS) // 4)


def guess_evaluations(size: int) -> int:
    """Guess how many evaluations it takes to temper particles to one peak.

    The number of temperatures and the steps at each both grow with the dimension.
    """
    rank = min(size, MAX_DIRECTIONS)
    return num_particles(size) * 5 * rank * (4 + rank)


def search_evaluations(size: int, calls_python: bool) -> int:
    """Return the number of evaluations that a search for peaks may make.

    A likelihood that calls Python gets half of what tempering is expected to take. Any
    other gets a large fixed number.
    """
    return guess_evaluations(size) // 2 if calls_python else _CHEAP_SEARCH
