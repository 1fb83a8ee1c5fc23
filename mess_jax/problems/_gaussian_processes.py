"""The Gaussian process problems of Murray, Adams and MacKay (2010).

The unknowns are the process's values at the inputs. Its covariance is
``scale^2 exp(-|a - b|^2 / (2 length_scale^2))``, plus 1e-9 on the diagonal.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from scipy.spatial.distance import cdist
from scipy.special import expit

from mess_jax import priors
from mess_jax._base.arrays import integer, positive
from mess_jax.likelihoods.base import stands_for
from mess_jax.likelihoods.terms import Declared
from mess_jax.problems._base import Problem, rows, same_rows, signs, vector

_JITTER = 1e-9
_sums_its_terms = stands_for(lambda self: Declared(self._terms, self.loglikelihood))


class _GaussianProcess(Problem):
    def __init__(
        self, inputs: npt.ArrayLike, length_scale: float, scale: float
    ) -> None:
        self.inputs = rows(inputs, "inputs")
        self.cov = _covariance(self.inputs, length_scale, scale)
        self.prior = priors.dense(0.0, self.cov)


class GPRegression(_GaussianProcess):
    """Gaussian process regression: each target is the process plus Gaussian noise.

    Parameters
    ----------
    inputs, targets
        A row of inputs and a target value for each observation.
    length_scale, scale
        The length scale and the standard deviation of the squared exponential kernel.
    noise_variance
        The variance of the noise in each target.

    Examples
    --------
    >>> problem = problems.GPRegression.simulate()
    >>> value = problem.loglikelihood(problem.prior.sample(key))
    """

    def __init__(
        self,
        inputs: npt.ArrayLike,
        targets: npt.ArrayLike,
        *,
        length_scale: float = 1.0,
        scale: float = 1.0,
        noise_variance: float = 0.09,
    ) -> None:
        super().__init__(inputs, length_scale, scale)
        same_rows(inputs, targets, "targets")
        self.targets = vector(targets, "targets", len(self.inputs))
        self.noise_variance = positive(noise_variance, "noise_variance")

    @_sums_its_terms
    def loglikelihood(self, position: jax.Array) -> jax.Array:
        return -0.5 * jnp.sum((position - self.targets) ** 2) / self.noise_variance

    def _terms(self, position: jax.Array) -> jax.Array:
        return -0.5 * (position - self.targets) ** 2 / self.noise_variance

    @classmethod
    def simulate(cls, seed: int = 0, *, dimension: int = 200) -> Self:
        """Simulate `dimension` targets, at inputs uniform on [0, 1]^10."""
        rng = np.random.default_rng(seed)
        inputs = rng.random((integer(dimension, "dimension"), 10))
        truth = _draw(rng, inputs, 1.0, 1.0)
        targets = truth + 0.3 * rng.standard_normal(dimension)
        return cls(inputs, targets)._with_truth(truth)


class GPClassification(_GaussianProcess):
    """Gaussian process classification: the process gives each label's log odds.

    The labels are 0/1, -1/+1 or booleans.

    Parameters
    ----------
    inputs, labels
        A row of inputs and a label for each observation.
    length_scale, scale
        The length scale and the standard deviation of the squared exponential kernel.

    Examples
    --------
    >>> problem = problems.GPClassification.simulate()
    >>> value = problem.loglikelihood(problem.prior.sample(key))
    """

    def __init__(
        self,
        inputs: npt.ArrayLike,
        labels: npt.ArrayLike,
        *,
        length_scale: float = 1.0,
        scale: float = 1.0,
    ) -> None:
        super().__init__(inputs, length_scale, scale)
        same_rows(inputs, labels, "labels")
        self.labels = signs(labels, len(self.inputs))

    @_sums_its_terms
    def loglikelihood(self, position: jax.Array) -> jax.Array:
        return jnp.sum(jax.nn.log_sigmoid(self.labels * position))

    def _terms(self, position: jax.Array) -> jax.Array:
        return jax.nn.log_sigmoid(self.labels * position)

    @classmethod
    def simulate(cls, seed: int = 0, *, dimension: int = 100) -> Self:
        """Simulate `dimension` labels, at inputs uniform in the unit square."""
        rng = np.random.default_rng(seed)
        inputs = rng.random((integer(dimension, "dimension"), 2))
        truth = _draw(rng, inputs, 0.3, 3.0)
        labels = rng.random(dimension) < expit(truth)
        return cls(inputs, labels, length_scale=0.3, scale=3.0)._with_truth(truth)


class CoxProcess(_GaussianProcess):
    """Counts in equal bins are Poisson with mean ``exp(process + offset)``.

    Parameters
    ----------
    inputs, counts
        The bins' centres, and their counts.
    length_scale, scale
        The length scale and the standard deviation of the squared exponential kernel.
    offset
        The constant added to the process. By default it is the log of the mean count.

    Examples
    --------
    >>> problem = problems.CoxProcess.simulate()
    >>> value = problem.loglikelihood(problem.prior.sample(key))
    """

    def __init__(
        self,
        inputs: npt.ArrayLike,
        counts: npt.ArrayLike,
        *,
        length_scale: float = 1.0,
        scale: float = 1.0,
        offset: float | None = None,
    ) -> None:
        super().__init__(inputs, length_scale, scale)
        same_rows(inputs, counts, "counts")
        self.counts = vector(counts, "counts", len(self.inputs), "bin")
        if (wrong := self.counts[(self.counts < 0) | (self.counts % 1 != 0)]).size:
            raise ValueError(
                f"Expected `counts` to be whole numbers of at least 0, got {wrong[0]}. "
                "Bin the events first, for instance with `numpy.histogram`."
            )
        if offset is None and not self.counts.any():
            raise ValueError(
                "Expected some events, from which to set the offset, got all zeros. "
                "Pass `offset`, the log of a typical count."
            )
        offset = np.log(self.counts.mean()) if offset is None else offset
        self.offset = float(vector([offset], "offset")[0])

    @_sums_its_terms
    def loglikelihood(self, position: jax.Array) -> jax.Array:
        return jnp.sum(self._terms(position))

    def _terms(self, position: jax.Array) -> jax.Array:
        log_rate = position + self.offset
        return self.counts * log_rate - jnp.exp(log_rate)

    @classmethod
    def simulate(cls, seed: int = 0, *, dimension: int = 811) -> Self:
        """Simulate counts in `dimension` bins of 50 days.

        The settings are those of the coal-mining data.
        """
        rng = np.random.default_rng(seed)
        centres = 25.5 + 50 * np.arange(integer(dimension, "dimension"))
        truth, offset = _draw(rng, centres[:, None], 13500, 1.0), np.log(191 / 811)
        counts = rng.poisson(np.exp(truth + offset))
        problem = cls(centres, counts, length_scale=13500, offset=offset)
        return problem._with_truth(truth)


def _covariance(inputs: np.ndarray, length_scale: float, scale: float) -> np.ndarray:
    inputs = inputs / positive(length_scale, "length_scale")
    correlation = np.exp(-cdist(inputs, inputs, "sqeuclidean") / 2)
    return positive(scale, "scale") ** 2 * correlation + _JITTER * np.eye(len(inputs))


def _draw(
    rng: np.random.Generator, inputs: np.ndarray, length_scale: float, scale: float
) -> np.ndarray:
    factor = np.linalg.cholesky(_covariance(inputs, length_scale, scale))
    return factor @ rng.standard_normal(len(inputs))
