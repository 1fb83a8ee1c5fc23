"""An exact solver of the linear program (LP) for the transition matrix.

The vertices of the LP's feasible set are the permutations without fixed points, so it
is an assignment problem. optax's solver is not used, because it has no mask and fails
the type check of `shard_map`. Here only the rows that are to be assigned cost time. So
a few valid candidates among many are cheap, and the solver costs nothing as a fallback
that is not needed, even under `vmap`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mess_jax._base.mapping import varying_like

_FREE = -1


class _Matching(NamedTuple):
    pending: jax.Array  # rows that still need a column
    owner: jax.Array  # the row of each column, or _FREE
    price: jax.Array  # the dual variable of each column


class _Search(NamedTuple):
    column: jax.Array  # the nearest column not yet visited
    visited: jax.Array
    length: jax.Array  # the length of the shortest known path to each column
    previous: jax.Array  # the column before it on that path, or _FREE


def assignment_matrix(
    gains: jax.Array, allowed: jax.Array, pending: jax.Array
) -> jax.Array:
    """Find the permutation matrix of greatest gain, by shortest augmenting paths.

    Parameters
    ----------
    gains
        A B x B matrix of finite gains.
    allowed
        A B x B mask of the entries that may be 1. They must admit a complete matching.
    pending
        A mask of length B of the rows to assign. The other rows stay zero.
    """
    size = len(gains)
    costs = jnp.where(allowed, -gains, jnp.inf)
    start = _Matching(
        pending, jnp.full(size, _FREE, jnp.int32), jnp.zeros(size, gains.dtype)
    )
    matching = jax.lax.while_loop(
        lambda matching: matching.pending.any(),
        lambda matching: _assign_next_row(costs, matching),
        varying_like(start, costs, pending),
    )
    rows = jnp.arange(size, dtype=jnp.int32)
    return (rows[:, None] == matching.owner[None]).astype(gains.dtype)


def _assign_next_row(costs: jax.Array, matching: _Matching) -> _Matching:
    """Match the first pending row, along a shortest augmenting path."""
    pending, owner, price = matching
    row = jnp.argmax(pending).astype(jnp.int32)
    # Under vmap, a finished chain passes through here too; its loops must not run.
    is_active = pending[row]

    def nearest(length: jax.Array, visited: jax.Array) -> jax.Array:
        return jnp.argmin(jnp.where(visited, jnp.inf, length)).astype(jnp.int32)

    def visit(search: _Search) -> _Search:
        column, visited, length, previous = search
        visited = visited.at[column].set(True)
        reduced = costs[owner[column]] - price
        detour = length[column] + (reduced - reduced[column])
        is_shorter = ~visited & (detour < length)
        length = jnp.where(is_shorter, detour, length)
        previous = jnp.where(is_shorter, column, previous)
        return _Search(nearest(length, visited), visited, length, previous)

    length, visited = costs[row] - price, jnp.zeros_like(pending)
    start = _Search(
        nearest(length, visited), visited, length, jnp.full_like(owner, _FREE)
    )
    end, visited, length, previous = jax.lax.while_loop(
        lambda search: is_active & (owner[search.column] != _FREE),
        visit,
        varying_like(start, length),
    )

    def hand_over(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        column, owner = carry
        source = previous[column]
        return source, owner.at[column].set(
            jnp.where(source == _FREE, row, owner[source])
        )

    _, owner = jax.lax.while_loop(
        lambda carry: is_active & (carry[0] != _FREE), hand_over, (end, owner)
    )
    price = jnp.where(visited, price + length - length[end], price)
    return _Matching(pending.at[row].set(False), owner, price)
