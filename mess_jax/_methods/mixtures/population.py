"""Particles that Metropolis steps move, with proposals from a mixture."""

import numpy as np

from mess_jax._fitting.weights import LogWeights
from mess_jax._methods.mixtures.fit import Mixture

_ACCEPTANCE = 0.35  # the target acceptance rate of a Crank-Nicolson step


class Population:
    """Particles, which are `rows` of standard normals with log weights `values`."""

    def __init__(
        self, rng: np.random.Generator, log_weights: LogWeights, rows: np.ndarray
    ) -> None:
        self.rng, self._log_weights = rng, log_weights
        self.rows, self.values = rows, log_weights(rows)

    def step(
        self, mixture: Mixture, angle: float | None, beta: float, from_mixture: bool
    ) -> float:
        """Take one Metropolis step, and return its acceptance rate.

        With no angle, the proposals are independent draws from the mixture. At beta = 1
        the target is the posterior. At beta = 0 it is the mixture if `from_mixture`,
        and otherwise the prior.
        """
        if angle is None:
            rows = mixture.draw(self.rng, len(self.rows))
        else:
            rows = mixture.turn(self.rng, self.rows, angle)
        values = self._log_weights(rows)
        ratios = mixture.log_ratio(rows) - mixture.log_ratio(self.rows)
        with np.errstate(invalid="ignore"):
            power = beta if from_mixture else 1
            gains = beta * (values - self.values) - power * ratios
            is_accepted = gains > -self.rng.exponential(size=len(rows))
        self.rows = np.where(is_accepted[:, None], rows, self.rows)
        self.values = np.where(is_accepted, values, self.values)
        return float(is_accepted.mean())


def tuned(angle: float, rate: float) -> float:
    """Return the angle for the next step, given the last one's acceptance rate."""
    return float(np.clip(angle * np.exp(1.5 * (rate - _ACCEPTANCE)), 1e-4, np.pi / 2))
