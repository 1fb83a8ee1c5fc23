"""Particles that Metropolis steps move, with proposals from a fitted law."""

from typing import Protocol

import numpy as np

from mess_jax._fitting.weights import LogWeights

_ACCEPTANCE = 0.35  # the target acceptance rate of a Crank-Nicolson step


class Proposal(Protocol):
    """A law for which the proposals of a step are reversible."""

    def log_ratio(self, rows: np.ndarray) -> np.ndarray:
        """Return the log ratio of its density to the standard normal's."""


class Population:
    """Particles, which are `rows` of standard normals with log weights `values`."""

    def __init__(
        self,
        rng: np.random.Generator,
        log_weights: LogWeights,
        rows: np.ndarray,
        values: np.ndarray | None = None,
    ) -> None:
        self.rng, self._log_weights, self.rows = rng, log_weights, rows
        self.values = log_weights(rows) if values is None else values

    def step(
        self, law: Proposal, rows: np.ndarray, beta: float, from_law: bool
    ) -> float:
        """Accept or reject the proposals `rows`, and return the acceptance rate.

        At beta = 1 the target is the posterior. At beta = 0 it is the law if
        `from_law`, and otherwise the prior.
        """
        values = self._log_weights(rows)
        ratios = law.log_ratio(rows) - law.log_ratio(self.rows)
        with np.errstate(invalid="ignore"):
            power = beta if from_law else 1
            gains = beta * (values - self.values) - power * ratios
            is_accepted = gains > -self.rng.exponential(size=len(rows))
        self.rows = np.where(is_accepted[:, None], rows, self.rows)
        self.values = np.where(is_accepted, values, self.values)
        return float(is_accepted.mean())


def tuned(angle: float, rate: float) -> float:
    """Return the angle for the next step, given the last one's acceptance rate."""
    return float(np.clip(angle * np.exp(1.5 * (rate - _ACCEPTANCE)), 1e-4, np.pi / 2))
