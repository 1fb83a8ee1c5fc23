"""The evidence, by annealed importance sampling (Neal, 2001) from a fit.

Each particle is drawn from the fit, and moved towards the posterior by a path of
tempered distributions. The fit, temperatures and steps are frozen before the final
particles are drawn. So their weights are independent, and their mean is unbiased.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
import scipy.special

from mess_jax._base.compiling import blackjax, jit_for_a_few_calls
from mess_jax._base.precision import stretched
from mess_jax._fitting.weights import LogWeights
from mess_jax._methods.mixtures.fit import Mixture, gaussians, with_direction
from mess_jax._methods.mixtures.population import Population, tuned
from mess_jax._methods.paths.preconditioner import low_rank_correction

_GOOD_VARIANCE = 1.0  # above this variance of the log weights, temperatures are added
MAX_PARETO_K = 0.7
_LEVEL = 1.0  # the weights have no tail if their max less median log is below this
_GOAL = 0.02  # the target standard error of the log evidence
_MIN_PARTICLES, _MAX_ENTRIES = 512, 2**22
_MAX_RANK = 1024
_MAX_BATCHES = 3  # batches of the particles that enter the estimate
_LEAST_STRETCH = 1.03  # a direction whose scale is within this factor of 1 is left out
_GROWTH = 2, 4  # the least and most by which a trial multiplies the temperatures


class Estimate(NamedTuple):
    log_z: float
    standard_error: float
    ess: float  # of the weights
    pareto_k: float  # of their tail


def estimate(logs: np.ndarray) -> Estimate:
    """Estimate log Z from independent log weights, with a delta-method error."""
    if not np.isfinite(logs).any():
        return Estimate(math.nan, math.inf, 0.0, math.inf)
    log_z = float(scipy.special.logsumexp(logs) - np.log(len(logs)))
    weights = np.exp(logs - log_z)
    error = float(weights.std(ddof=1) / np.sqrt(len(logs)))
    ess = float(len(logs) / np.mean(weights**2))
    return Estimate(log_z, error, ess, pareto_k(logs))


def pareto_k(logs: np.ndarray) -> float:
    """The shape of the weights' tail (Vehtari et al., 2024), by BlackJAX.

    From 0.5 their variance is infinite, and from 0.7 their mean converges too slowly.
    """
    finite = logs[np.isfinite(logs)]
    if not len(finite):
        return math.inf
    if finite.max() - np.median(finite) < _LEVEL:  # so there is no tail, of any shape
        return -math.inf
    k = float(_pareto_k(np.maximum(logs - finite.max(), -1e30)))
    return -math.inf if math.isnan(k) else k  # as when the largest weights are equal


@jit_for_a_few_calls
def _pareto_k(logs: jax.Array) -> jax.Array:
    return blackjax("diagnostics").psis_weights(logs)[1]


def forecast(variance: float, share: float = 1.0) -> float:
    """Predict the number of evaluations needed to reach the target standard error.

    `share` of the log weights are finite. T temperatures divide their variance by T.
    """
    if variance == math.inf:
        return variance
    num_temperatures = max(variance / _GOOD_VARIANCE, 1)
    return num_temperatures * _num_particles(variance / num_temperatures, share)


def fit_with_gradients(rows: np.ndarray, gradients: np.ndarray) -> Mixture:
    """Fit one component by nutpie's estimator. `gradients` are of the log weights."""
    is_used = np.isfinite(gradients).all(axis=1)
    rows, scores = rows[is_used], (gradients - rows)[is_used]
    mean, slope = rows.mean(axis=0), scores.mean(axis=0)
    rank = min(*rows.shape, _MAX_RANK)
    centred = rows - mean, scores - slope
    basis, scales = low_rank_correction(*centred, rank, _LEAST_STRETCH)
    basis, scales = basis[scales != 1], scales[scales != 1]
    # The mean score should be zero. A Newton step takes most noise out of the mean.
    mean = mean + stretched(slope, basis, scales**2)
    basis = with_direction(basis, mean)
    variances = np.append(scales**2, np.ones(len(basis) - len(scales)))
    law = gaussians(np.ones(1), (basis @ mean)[None], np.diag(variances)[None])
    return Mixture(basis, law)


class Annealing:
    """Annealed importance sampling. `angles` has a step for each inner temperature."""

    def __init__(
        self, rng: np.random.Generator, log_weights: LogWeights, fit: Mixture, size: int
    ) -> None:
        """Make a pilot run. Particles are run in groups of a multiple of `size`."""
        self._rng, self._log_weights, self.fit, self._size = rng, log_weights, fit, size
        self.angles, self.spent = np.zeros(0), 0
        self._judge(self._run(max(size, 256), is_tuning=False))

    @property
    def is_even(self) -> bool:
        """Whether the weights need no more temperatures."""
        return self._variance <= _GOOD_VARIANCE and self._pareto_k < MAX_PARETO_K

    @property
    def is_good(self) -> bool:
        """True if the weights need no more temperatures, and most are above zero."""
        return self.is_even and self._share > 0.5

    @property
    def forecast(self) -> float:
        return forecast(self._variance, self._share)

    def _judge(self, logs: np.ndarray) -> None:
        """Summarise the weights. Zeros count apart, as no temperature changes them."""
        finite = logs[np.isfinite(logs)]
        self._share, self._pareto_k = len(finite) / len(logs), pareto_k(logs)
        self._variance = math.inf
        if len(finite) > 1:  # use the variance of a normal with the same upper half
            self._variance = 2 * np.mean(np.maximum(finite - np.median(finite), 0) ** 2)

    def estimate(self, allowance: float) -> Estimate:
        """Add temperatures until the weights are even, and then draw many particles."""
        while self._share and not self.is_even:
            growth = np.clip(2 * self._variance / _GOOD_VARIANCE, *_GROWTH)
            most = (allowance - self.spent) / (_MIN_PARTICLES / 2 + self._size)
            count = min(round(growth * (len(self.angles) + 1)), int(most))
            if count < 1.5 * (len(self.angles) + 1):
                break
            self.angles = np.zeros(count - 1)
            self._judge(self._run(self._size, is_tuning=True))
        each = len(self.angles) + 1
        wanted = _num_particles(self._variance, self._share)
        wanted = min(wanted, 8 * _MIN_PARTICLES if each > 1 else math.inf)
        wanted = min(wanted + self._size, (allowance - self.spent) / each)
        groups, entries = max(int(wanted // self._size), 1), self.fit.basis.shape[1]
        at_once = np.clip(_MAX_ENTRIES // (self._size * entries), 1, 16)
        sizes = np.diff([*range(0, groups, at_once), groups]) * self._size
        logs = np.zeros(0)
        # The Pareto k of a few thousand weights is noisy, so draw more if it is high.
        for _ in range(_MAX_BATCHES):
            logs = np.hstack([logs, *(self._run(x, is_tuning=False) for x in sizes)])
            found, after = estimate(logs), self.spent + each * sum(sizes)
            if found.pareto_k <= MAX_PARETO_K or after > allowance:
                break
        return found

    def _run(self, count: int, is_tuning: bool) -> np.ndarray:
        """Anneal `count` new particles, and return their log weights."""
        fit, angle = self.fit, 0.5
        self.spent += count * (len(self.angles) + 1)
        particles = Population(self._rng, self._log_weights, fit.draw(self._rng, count))
        # Temperatures are densest at both ends, where the tails cause most variance.
        betas = np.sin(np.linspace(0, np.pi / 2, len(self.angles) + 2)) ** 2
        logs = betas[1] * (particles.values - fit.log_ratio(particles.rows))
        for index, beta in enumerate(betas[1:-1]):
            if is_tuning:
                self.angles[index] = angle
            angle = tuned(angle, particles.step(fit, self.angles[index], beta, True))
            gaps = particles.values - fit.log_ratio(particles.rows)
            logs += (betas[index + 2] - beta) * gaps
        return logs


def _num_particles(variance: float, share: float) -> float:
    second_moment = math.exp(min(2 * variance, 5)) / max(share, 1 / _MIN_PARTICLES)
    return max((second_moment - 1) / _GOAL**2, _MIN_PARTICLES)
