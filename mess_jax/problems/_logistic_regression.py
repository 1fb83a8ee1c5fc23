"""Logistic regression with independent Gaussian priors."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from scipy.special import expit

from mess_jax import priors
from mess_jax._base.arrays import integer, positive
from mess_jax.problems._base import Problem, rows, same_rows, signs


class LogisticRegression(Problem):
    """Logistic regression, in which ``design @ position`` gives the log odds.

    The labels are 0/1, -1/+1 or booleans.

    Parameters
    ----------
    design, labels
        A row and a label for each observation. For an intercept, add a column of ones
        to the design.
    scale
        The prior standard deviation of the coefficients.

    Examples
    --------
    >>> problem = problems.LogisticRegression.simulate()
    >>> value = problem.loglikelihood(problem.prior.sample(key))
    """

    def __init__(
        self, design: npt.ArrayLike, labels: npt.ArrayLike, *, scale: float = 1.0
    ) -> None:
        same_rows(design, labels, "labels")
        self.design = rows(design, "design")
        self.labels = signs(labels, len(self.design))
        variance = positive(scale, "scale") ** 2
        self.prior = priors.diagonal(0.0, np.full(self.design.shape[1], variance))

    def loglikelihood(self, position: jax.Array) -> jax.Array:
        return jnp.sum(jax.nn.log_sigmoid(self.labels * (self.design @ position)))

    @classmethod
    def simulate(cls, seed: int = 0, *, dimension: int = 10) -> Self:
        """Simulate 100 labels from a standard normal design matrix.

        The `dimension` true coefficients are drawn with a standard deviation of 0.5.
        """
        rng = np.random.default_rng(seed)
        design = rng.standard_normal((100, integer(dimension, "dimension")))
        truth = 0.5 * rng.standard_normal(dimension)
        return cls(design, rng.random(100) < expit(design @ truth))._with_truth(truth)
