"""Map a function over the rows of arrays, in traced code."""

import functools
import sys
from collections.abc import Callable

import jax
import jax.extend.backend
import jax.numpy as jnp

from mess_jax._base.arrays import PyTree
from mess_jax._base.trees import select, take


def vectorized(
    function: Callable[..., PyTree], batch_size: int = sys.maxsize
) -> Callable[..., PyTree]:
    """Use `jax.vmap`, or a loop where JAX cannot batch, as with some sparse products.

    It takes the place of `vmap` wherever a user's function may be called. At most
    `batch_size` rows are in memory at once.
    """

    def mapped(*rows: PyTree) -> PyTree:
        loop = functools.partial(jax.lax.map, lambda row: function(*row), rows)
        try:
            if len(jax.tree.leaves(rows)[0]) > batch_size:
                return loop(batch_size=batch_size)
            return jax.vmap(function)(*rows)
        except NotImplementedError:
            return loop()

    return mapped


def map_rows(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Map as `vectorized` does, but do not batch a single row, which is slower."""
    if len(jax.tree.leaves(rows)[0]) == 1:
        return take(function(take(rows, 0)), None)
    return vectorized(function)(rows)


def split_rows(keys: jax.Array, count: int) -> jax.Array:
    """Split each of some keys into a row of `count` keys."""
    return jax.vmap(lambda key: jax.random.split(key, count))(keys)


def varying_like(tree: PyTree, *sources: jax.Array) -> PyTree:
    """Return `tree` unchanged, but typed as depending on the sources.

    Under `shard_map`, a loop's carry must start out as device-dependent as it ends.
    The compiler removes the selection.
    """
    either = jnp.stack([source.ravel()[0].astype(bool) for source in sources]).any()
    return select(either, tree, tree)
