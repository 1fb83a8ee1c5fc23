"""Sinkhorn's solver of the transition's linear program, with an entropy term added.

A matrix that is only nearly doubly stochastic would bias the chain, and Sinkhorn
scaling is slow to gain the last digits. So the scaling stops early, and an exact
correction sets the row and column sums to 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mess_jax._base.mapping import varying_like

# Scaling stops once every row sum is this close to 1. The correction does the rest.
_TOLERANCE = 5e-3
_SCALINGS_PER_SWEEP = 16
_MAX_SWEEPS = 100


class _Sweep(NamedTuple):
    number: jax.Array
    log_matrix: jax.Array
    error: jax.Array


def sinkhorn_matrix(
    logits: jax.Array, allowed: jax.Array, valid: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Scale `exp(logits)`, on the allowed entries, to be doubly stochastic.

    Returns the matrix and whether the scaling converged.
    """
    # Masked candidates map to themselves, so that no row or column is empty.
    padding = jnp.where(jnp.diag(~valid), jnp.zeros_like(logits), -jnp.inf)
    logits = jnp.where(allowed, logits, padding)
    logits -= logits.max(axis=1, keepdims=True)
    logits -= logits.max(axis=0, keepdims=True)

    def sweep(carry: _Sweep) -> _Sweep:
        # Between sweeps the matrix is kept as logarithms, so that it cannot underflow
        # however small epsilon is. Within a sweep the scale factors stay moderate, so
        # they are used directly, with no further exponentials.
        matrix = jnp.exp(carry.log_matrix)

        def scale(_: int, factors: jax.Array) -> jax.Array:
            rows = 1 / jnp.sum(matrix * factors[1][None], axis=1)
            return jnp.stack([rows, 1 / jnp.sum(matrix * rows[:, None], axis=0)])

        ones = varying_like(jnp.ones((2, len(valid)), logits.dtype), matrix)
        rows, columns = jax.lax.fori_loop(0, _SCALINGS_PER_SWEEP, scale, ones)
        error = jnp.abs(rows * jnp.sum(matrix * columns[None], axis=1) - 1).max()
        log_matrix = carry.log_matrix + jnp.log(rows)[:, None] + jnp.log(columns)[None]
        return _Sweep(carry.number + 1, log_matrix, error)

    start = _Sweep(jnp.int32(0), logits, jnp.array(jnp.inf, logits.dtype))
    _, log_matrix, error = jax.lax.while_loop(
        lambda carry: (carry.error > _TOLERANCE) & (carry.number < _MAX_SWEEPS),
        sweep,
        varying_like(start, logits),
    )
    matrix = jnp.where(allowed, jnp.exp(log_matrix), 0)
    return _correct_sums(matrix, allowed, valid), error <= _TOLERANCE


def _correct_sums(matrix: jax.Array, allowed: jax.Array, valid: jax.Array) -> jax.Array:
    """Make all sums 1, keeping the diagonal zero and the entries non-negative.

    Project on the constraints, which adds `a[i] + b[j]` off the diagonal. Then mix in
    just enough of the uniform matrix to lift every entry back to zero.
    """
    size = jnp.maximum(valid.sum(), 3).astype(matrix.dtype)
    row_gap = jnp.where(valid, 1 - matrix.sum(axis=1), 0)
    column_gap = jnp.where(valid, 1 - matrix.sum(axis=0), 0)
    even = (row_gap + column_gap - row_gap.sum() / (size - 1)) / (2 * (size - 2))
    odd = (row_gap - column_gap) / (2 * size)
    matrix = jnp.where(allowed, matrix + (even + odd)[:, None] + (even - odd)[None], 0)
    lift = jnp.maximum(-matrix.min(), 0)
    matrix = (matrix + lift) / (1 + lift * (size - 1))
    # Two candidates can only swap.
    return jnp.where(allowed, jnp.where(valid.sum() == 2, 1, matrix), 0)
