"""The toy model of solute transport in section 6.3 of the paper."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from mess_jax import priors
from mess_jax._base.arrays import integer, positive
from mess_jax.problems._base import Problem, vector

_PAPER_OBSERVATIONS = (-3.10502821, -3.33579816, 1.981741)
_FIRST_OBSERVED = 4
# For matrices up to this order, unrolled Gaussian elimination is faster than a call of
# LAPACK. Before JAX 0.11 it never is, since XLA runs each operation as its own call.
_MAX_ORDER = 20 if jax.__version_info__ >= (0, 11) else 0
_DAMPING = 0.02
_NOISE_SD = 0.5
_SIMULATED_DIMENSION = 100


class SoluteTransport(Problem):
    """Recover an antisymmetric matrix A from part of the solution of a linear system.

    ``(A + 0.02 I) theta = e_0``. The unknowns are A's upper triangle, row by row, with
    independent priors of variance ``2 ((i + 1) (j + 1))^-3 (j - i + 1)^-2``.

    Parameters
    ----------
    observations
        Noisy values of ``theta[4], theta[5], ...``; by default the paper's three.
    dimension
        The order d of A, which gives d (d - 1) / 2 unknowns.
    noise_sd
        The standard deviation of the observations' noise.

    Examples
    --------
    >>> problem = problems.SoluteTransport.simulate()
    >>> value = problem.loglikelihood(problem.prior.sample(key))
    """

    def __init__(
        self,
        observations: npt.ArrayLike = _PAPER_OBSERVATIONS,
        *,
        dimension: int = 10,
        noise_sd: float = _NOISE_SD,
    ) -> None:
        self.observations = vector(observations, "observations")
        self._end = _FIRST_OBSERVED + len(self.observations)
        self.dimension = integer(dimension, "dimension", minimum=self._end)
        self._noise_sd = positive(noise_sd, "noise_sd")
        self.prior = priors.diagonal(0.0, _variances(self.dimension))
        self._index, self._sign = _layout(self.dimension)

    def index(self, row: int, column: int) -> int:
        """Return the index in a position of ``A[row, column]``, above the diagonal."""
        if not 0 <= row < column < self.dimension:
            raise ValueError(
                f"Expected 0 <= row < column < {self.dimension}, got ({row}, {column})."
                " Only the entries above the diagonal are unknowns."
            )
        return int(self._index[row, column])

    def loglikelihood(self, position: jax.Array) -> jax.Array:
        size, dtype = self.dimension, position.dtype
        transport = position[self._index] * self._sign.astype(dtype)
        matrix = transport + _DAMPING * np.eye(size, dtype=dtype)
        errors = _solve(matrix, slice(_FIRST_OBSERVED, self._end)) - self.observations
        return -0.5 * jnp.sum(errors**2) / self._noise_sd**2

    @classmethod
    def simulate(cls, seed: int = 0, *, dimension: int = 10) -> Self:
        """Simulate observations from a matrix of order 100, or `dimension` if larger.

        The unknowns are the matrix's leading block. Seed 0 gives the paper's data.
        """
        rng = np.random.default_rng(seed)
        order = max(integer(dimension, "dimension"), _SIMULATED_DIMENSION)
        deviations = np.sqrt(_variances(order))
        index, sign = _layout(order)
        transport = (deviations * rng.standard_normal(len(deviations)))[index] * sign
        theta = np.linalg.solve(transport + _DAMPING * np.eye(order), np.eye(order)[0])
        theta += _NOISE_SD * rng.standard_normal(order)
        observations = theta[_FIRST_OBSERVED:][: len(_PAPER_OBSERVATIONS)]
        truth = transport[np.triu_indices(dimension, 1)]
        return cls(observations, dimension=dimension)._with_truth(truth)


def _solve(matrix: jax.Array, wanted: slice) -> jax.Array:
    """Return the `wanted` entries of the first column of the matrix's inverse.

    The matrix has a positive definite symmetric part, and so needs no pivoting.
    Elimination starts from the last unknown, whose couplings are weakest. The `wanted`
    rows of the identity are stacked on the matrix, so that elimination expresses each
    wanted unknown as a multiple of the first unknown.
    """
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    if len(matrix) > _MAX_ORDER:
        return jnp.linalg.solve(matrix, identity[0])[wanted]
    rest, size = jnp.concatenate([identity[wanted], matrix]), wanted.stop - wanted.start
    for k in range(len(matrix) - 1, 0, -1):
        rest = rest[:-1, :k] - rest[:-1, k:] * (rest[-1, :k] / rest[-1, k])
    return rest[:size, 0] / rest[size, 0]


def _variances(dimension: int) -> np.ndarray:
    i, j = np.triu_indices(dimension, 1)
    return 2.0 * ((i + 1.0) * (j + 1.0)) ** -3 * (j - i + 1.0) ** -2


def _layout(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Return arrays `index` and `sign` such that ``A = position[index] * sign``."""
    i, j = np.triu_indices(dimension, 1)
    index = np.zeros((dimension, dimension), np.int32)
    index[i, j] = index[j, i] = np.arange(len(i))
    return index, np.sign(np.arange(dimension) - np.arange(dimension)[:, None])
