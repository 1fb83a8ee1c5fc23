"""Choose a branch once for all chains. Under `vmap`, `cond` would run both."""

from collections.abc import Callable

import jax
from jax.custom_batching import custom_vmap

from mess_jax._base.arrays import PyTree
from mess_jax._base.trees import select


def unless(is_fine: jax.Array, value: PyTree, fallback: Callable[[], PyTree]) -> PyTree:
    """`value` if it is fine, and else the fallback, which runs only when needed."""
    return jax.lax.cond(
        _of_all(is_fine), lambda: value, lambda: select(is_fine, value, fallback())
    )


@custom_vmap
def _of_all(flag: jax.Array) -> jax.Array:
    return flag


@custom_vmap
def of_first(flag: jax.Array) -> jax.Array:
    """The flag, or under `vmap` the first chain's."""
    return flag


_of_all.def_vmap(lambda _size, _batched, flags: (_of_all(flags.all()), False))
of_first.def_vmap(lambda _size, _batched, flags: (of_first(flags[0]), False))
