"""The doubly stochastic matrix that moves candidates farthest."""

import functools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base import arrays
from mess_jax._kernel.assignment import assignment_matrix
from mess_jax._kernel.sinkhorn import sinkhorn_matrix

# The most proposals, M, that the solvers accept. They take O(M^2) memory and up to
# O(M^3) time in each step.
MAX_PROPOSALS = 1000


def transition_matrix(
    distances: Any, valid: Any = None, solver: str = "sinkhorn", epsilon: float = 0.05
) -> jax.Array:
    """Maximise the expected distance moved among B candidates.

    Parameters
    ----------
    distances
        A B x B matrix, which need not be symmetric. The diagonal is ignored.
    valid
        A boolean mask of length B with at least two true entries. The rows and
        columns of the other candidates are zero.
    solver
        "sinkhorn" solves the problem with an entropy term, and falls back to "exact"
        if it does not converge. "exact" returns a permutation matrix.
    epsilon
        Sinkhorn's regularisation, relative to the largest distance.

    Returns
    -------
    jax.Array
        A B x B matrix with a zero diagonal, whose valid rows and columns sum to 1.

    Examples
    --------
    >>> mess_jax.transition_matrix(np.ones((2, 2))).tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """
    if solver not in ("sinkhorn", "exact"):
        raise ValueError(
            f"Expected `solver` to be 'sinkhorn' or 'exact', got {solver!r}. The "
            "closed form needs angles, so only the kernel offers it."
        )
    if arrays.is_concrete(epsilon):
        epsilon = arrays.positive(epsilon, "epsilon")
    arrays.require_unmasked(distances, "distances")
    arrays.require_unmasked(valid, "valid")
    xp: ModuleType = np if arrays.is_concrete((distances, valid)) else jnp
    distances = xp.asarray(distances)
    size = len(distances) if distances.ndim else 0
    if distances.shape != (size, size) or not 2 <= size <= MAX_PROPOSALS + 1:
        raise ValueError(
            f"Expected `distances` to be B x B with 2 <= B <= {MAX_PROPOSALS + 1}, got "
            f"shape {distances.shape}. Use `jax.vmap` for a stack of matrices."
        )
    valid = xp.ones(size, bool) if valid is None else xp.asarray(valid)
    if valid.shape != (size,) or valid.dtype != bool:
        raise ValueError(
            f"Expected `valid` to be a boolean mask of shape ({size},), got shape "
            f"{valid.shape} and dtype {valid.dtype}. Pass a mask, not indices."
        )
    if xp is np and valid.sum() < 2:
        raise ValueError(
            f"Expected at least two valid candidates, got {valid.sum()}. With fewer "
            "there is no move to make: check the mask."
        )
    used = xp.outer(valid, valid) & ~xp.eye(size, dtype=bool)
    distances = arrays.real_tree(xp.where(used, distances, 0), "distances")
    return solve(distances, jnp.asarray(valid), solver, epsilon)[0]


@functools.partial(jax.jit, static_argnames=("solver", "snap"))
def solve(
    distances: jax.Array,
    valid: jax.Array,
    solver: str,
    epsilon: float,
    snap: bool = False,
) -> tuple[jax.Array, jax.Array]:
    """Return the transition matrix, and whether the exact solver replaced Sinkhorn's.

    Distances that are not finite count as 0.

    The linear program often has several optima. In a step, the distances' rounding
    errors depend on which candidate is the current state, so those errors must not
    decide among the optima. `snap` therefore rounds the distances to a grid far coarser
    than the errors.
    """
    size = len(valid)
    valid &= valid.sum() >= 2
    allowed = jnp.outer(valid, valid) & ~jnp.eye(size, dtype=bool)
    distances = jnp.where(allowed & jnp.isfinite(distances), distances, 0)
    largest = jnp.abs(distances).max()
    gains = distances / jnp.where(largest > 0, largest, 1)
    if snap:
        levels = 2.0 ** (jnp.finfo(gains.dtype).nmant * 3 // 5)
        gains = jnp.round(gains * levels) / levels
    if solver == "exact":
        return assignment_matrix(gains, allowed, valid), jnp.array(False)
    logits = gains / jnp.asarray(epsilon, gains.dtype)
    matrix, has_converged = sinkhorn_matrix(logits, allowed, valid)
    exact = assignment_matrix(gains, allowed, valid & ~has_converged)
    return jnp.where(has_converged, matrix, exact), ~has_converged
