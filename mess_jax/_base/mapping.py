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
    """Return `function` mapped over the first axis of its arguments.

    This uses `jax.vmap`, or a loop where JAX cannot batch, as with some sparse
    products. Use it in place of `vmap` wherever a user's function may be called. At
    most `batch_size` rows are evaluated at once.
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
    """Map as `vectorized` does, but skip `vmap` for one row, where it is slower."""
    if len(jax.tree.leaves(rows)[0]) == 1:
        return take(function(take(rows, 0)), None)
    return vectorized(function)(rows)


def split_rows(keys: jax.Array, count: int) -> jax.Array:
    """Split each key into `count` keys, and return a row for each original key."""
    return jax.vmap(lambda key: jax.random.split(key, count))(keys)


def varying_like(tree: PyTree, *sources: jax.Array) -> PyTree:
    """Return `tree` with the same values, but typed as depending on the sources.

    Under `shard_map`, a value that a loop carries must be typed as varying between
    devices from the start, if it does so at the end. The selection that achieves this
    is removed by the compiler.
    """
    either = jnp.stack([source.ravel()[0].astype(bool) for source in sources]).any()
    return select(either, tree, tree)
