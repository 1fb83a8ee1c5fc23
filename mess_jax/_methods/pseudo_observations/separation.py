"""Write a likelihood that declares no terms as a sum of terms, if that is possible.

Each term must read one linear functional of the field. If each site that the likelihood
reads has a term of its own, the functionals are those sites. For Gaussian readings of
any linear map, they are the eigenvectors of the Hessian.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import tree_size
from mess_jax._base.compiling import jit_for_a_few_calls
from mess_jax._base.errors import UnsuitedError, differentiating
from mess_jax._fitting.result import Counter
from mess_jax._methods.pseudo_observations.approximations import MAX_OBSERVED
from mess_jax._moves.base import Model
from mess_jax.priors.hierarchy import hyperprior_of

_MAX_COUPLED = 1024  # the most entries of a field whose whole Hessian is computed
_MAX_COUPLING = 0.05  # the share of the Hessian that may lie off its diagonal
# The likelihood is taken not to read a direction whose eigenvalue is below this share
# of the largest.
_FLAT = 1e-5


def separating_rows(
    model: Model, positions: np.ndarray, counter: Counter
) -> np.ndarray:
    """Return the functionals that the terms read, in the form of `Observations.rows`.

    They are found at the first of the flat positions, and checked at the second.
    """
    first = tree_size(hyperprior_of(model.prior).mean)
    size = positions.shape[1] - first

    @jit_for_a_few_calls
    def derivatives(
        position: jax.Array, direction: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        def loglikelihood(latent: jax.Array) -> jax.Array:
            return model.likelihood(model.unravel(jnp.append(position[:first], latent)))

        return jax.jvp(jax.grad(loglikelihood), (position[first:],), (direction,))

    def at(index: int, direction: np.ndarray) -> np.ndarray:
        """Return the gradient, and the Hessian times a direction."""
        counter.spend(1)
        given = (x.astype(model.prior.dtype) for x in (positions[index], direction))
        with differentiating("JAX cannot differentiate the likelihood twice."):
            return np.array(derivatives(*given), float)

    if _is_diagonal(lambda x: at(0, x)[1], size):
        is_read = np.any([at(i, np.ones(size)) != 0 for i in range(2)], axis=(0, 1))
        if 0 < is_read.sum() <= MAX_OBSERVED:
            return np.flatnonzero(is_read).astype(np.int32)
    elif size <= _MAX_COUPLED:
        hessian = np.nan_to_num([at(0, unit)[1] for unit in np.eye(size)])
        values, vectors = np.linalg.eigh(hessian)
        rows = vectors.T[np.abs(values) > _FLAT * np.abs(values).max()]
        if len(rows) and _is_diagonal(lambda x: rows @ at(1, x @ rows)[1], len(rows)):
            return rows
    raise UnsuitedError("The likelihood is not a sum of terms of a few functionals.")


@np.errstate(over="ignore", invalid="ignore")
def _is_diagonal(times: Callable[[np.ndarray], np.ndarray], size: int) -> bool:
    """Whether the matrix that `times` multiplies by is nearly diagonal.

    The test uses one vector of random signs.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], size)
    sums = times(np.ones(size))
    gap = np.linalg.norm(times(signs) - signs * sums)
    return bool(gap <= _MAX_COUPLING * np.linalg.norm(sums))
