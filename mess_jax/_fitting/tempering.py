"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006).

The likelihood is raised to an inverse temperature, beta, that grows from 0 to 1. At
each, the particles are resampled and moved. They only prepare a move that is exact, so
they need not be so themselves.
"""

import abc

import numpy as np

from mess_jax._base.errors import UnsuitedError

SHARE = 0.4  # of the particles, that stay effective in a step of beta
_MAX_TEMPERATURES = 200


class Tempering(abc.ABC):
    """`values` are the particles' log-likelihoods."""

    values: np.ndarray
    beta = 0.0

    def anneal(self) -> None:
        """From the prior to the posterior."""
        for _ in range(_MAX_TEMPERATURES):
            self.advance(self.next_beta())
            if self.beta == 1:
                return
        raise UnsuitedError(
            f"The particles did not reach the posterior in {_MAX_TEMPERATURES} "
            "temperatures. Narrow the prior, or use another method."
        )

    def next_beta(self) -> float:
        return min(self.beta + tempering_step(self.values, SHARE), 1.0)

    @abc.abstractmethod
    def advance(self, beta: float) -> None:
        """Resample the particles for that beta, and move them."""


def tempering_step(log_weights: np.ndarray, share: float) -> float:
    """The largest power, up to 1, that leaves an effective share of the weights."""
    finite = log_weights[np.isfinite(log_weights)]
    powers = np.logspace(-15, 0, 301)[:, None]
    weights = np.exp(powers * (finite - finite.max()))
    shares = weights.sum(axis=1) ** 2 / np.sum(weights**2, axis=1) / len(finite)
    return float(powers[max(np.sum(shares >= share) - 1, 0), 0])


def resample(
    rng: np.random.Generator, log_weights: np.ndarray, share: float
) -> np.ndarray:
    """Systematically, with weights flattened to leave that share effective."""
    log_weights = np.where(np.isfinite(log_weights), log_weights, -np.inf)
    weights = np.exp(
        tempering_step(log_weights, share) * (log_weights - log_weights.max())
    )
    levels = (np.arange(len(weights)) + rng.uniform(0.01, 0.99)) / len(weights)
    return np.searchsorted(np.cumsum(weights) / weights.sum(), levels)
