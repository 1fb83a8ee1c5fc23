"""Estimate the evidence by annealed importance sampling (Neal, 2001) from a fit.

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
from mess_jax._fitting.population import Population, tuned
from mess_jax._fitting.weights import LogWeights
from mess_jax._methods.mixtures.fit import Mixture, gaussians, with_direction
from mess_jax._methods.paths.preconditioner import low_rank_correction

# Temperatures are added while the variance of the log weights is above this.
_GOOD_VARIANCE = 1.0
MAX_PARETO_K = 0.7
# The weights count as having no tail if the largest log weight exceeds the median by
# less than this.
_LEVEL = 1.0
_GOAL = 0.02  # the target standard error of the log evidence
# The fewest particles that an estimate aims for.
_MIN_PARTICLES = 512
# The limit on particles times dimension, for the particles that are annealed at once.
_MAX_ENTRIES = 2**22
_MAX_RANK = 1024
# The most batches of final particles, which are those that enter the estimate.
_MAX_BATCHES = 3
# A fit leaves out any direction whose scale is within this factor of the prior's.
_LEAST_STRETCH = 1.03
# The least and the greatest factor by which a tuning run multiplies the number of
# temperatures.
_GROWTH = 2, 4


class Estimate(NamedTuple):
    log_z: float
    standard_error: float
    ess: float  # the effective sample size of the weights
    pareto_k: float  # the Pareto shape of the weights' upper tail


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
    """Estimate the Pareto shape k of the weights' tail (Vehtari et al., 2024).

    BlackJAX makes the estimate. From k = 0.5 the weights have infinite variance, and
    from k = 0.7 their mean converges too slowly to be of use.
    """
    finite = logs[np.isfinite(logs)]
    if not len(finite):
        return math.inf
    if finite.max() - np.median(finite) < _LEVEL:  # so there is no tail, of any shape
        return -math.inf
    k = float(_pareto_k(np.maximum(logs - finite.max(), -1e30)))
    # The estimate is NaN when, for instance, the largest weights are equal.
    return -math.inf if math.isnan(k) else k


@jit_for_a_few_calls
def _pareto_k(logs: jax.Array) -> jax.Array:
    return blackjax("diagnostics").psis_weights(logs)[1]


def forecast(variance: float, share: float = 1.0) -> float:
    """Predict the number of evaluations needed to reach the target standard error.

    `share` is the fraction of the log weights that are finite, and `variance` is their
    variance. The forecast assumes that T temperatures divide that variance by T.
    """
    if variance == math.inf:
        return variance
    num_temperatures = max(variance / _GOOD_VARIANCE, 1)
    return num_temperatures * _num_particles(variance / num_temperatures, share)


def fit_with_gradients(rows: np.ndarray, gradients: np.ndarray) -> Mixture:
    """Fit one Gaussian to draws and their gradients, by nutpie's estimator.

    `gradients` are those of the log weights, and so leave out the prior's term.
    """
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
    """Annealed importance sampling from one fit, with a tuned number of temperatures.

    `angles` holds the step size of the particles' move at each temperature strictly
    between the fit and the posterior. `spent` counts the evaluations so far.
    """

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
        """Record the share of nonzero weights, their tail, and their logs' variance.

        Zero weights are counted separately, since no number of temperatures changes
        them.
        """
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
        # The weights may have a heavy tail that the tuning runs were too short to show.
        # The estimate is then made again, with more temperatures.
        if (
            found.pareto_k > MAX_PARETO_K
            and self.is_even
            and 4 * self.spent < allowance
        ):
            self._pareto_k = found.pareto_k
            return self.estimate(allowance)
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
            rows = fit.turn(self._rng, particles.rows, self.angles[index])
            angle = tuned(angle, particles.step(fit, rows, beta, True))
            gaps = particles.values - fit.log_ratio(particles.rows)
            logs += (betas[index + 2] - beta) * gaps
        return logs


def _num_particles(variance: float, share: float) -> float:
    """Return the number of particles that should give the target standard error."""
    second_moment = math.exp(min(2 * variance, 5)) / max(share, 1 / _MIN_PARTICLES)
    return max((second_moment - 1) / _GOAL**2, _MIN_PARTICLES)
