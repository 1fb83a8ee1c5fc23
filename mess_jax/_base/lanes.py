"""Branches that stay cheap for a batch of chains.

Under `vmap`, `cond` runs both branches if its condition differs between chains. These
helpers let a batch skip a branch that is rarely needed.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from mess_jax._base.arrays import PyTree
from mess_jax._base.internals import body_of
from mess_jax._base.trees import select


def unless(is_fine: jax.Array, value: PyTree, fallback: Callable[[], PyTree]) -> PyTree:
    """Return `value` if `is_fine`, else `fallback()`, which is not differentiated.

    Under `vmap`, the fallback runs only for the chains that need it, one at a time.
    """
    traced, like = jax.make_jaxpr(fallback, return_shape=True)()

    def branch(is_fine: jax.Array, value: PyTree, inputs: list[jax.Array]) -> PyTree:
        def run() -> PyTree:
            leaves = jax.core.eval_jaxpr(body_of(traced), inputs)
            return jax.tree.unflatten(jax.tree.structure(like), leaves)

        return jax.lax.cond(is_fine, lambda: value, run)

    for_each = custom_vmap(branch)

    @for_each.def_vmap
    def _(
        size: int, is_batched: list[PyTree], *operands: PyTree
    ) -> tuple[PyTree, PyTree]:
        def for_chain(index: jax.Array) -> PyTree:
            own = jax.tree.map(
                lambda x, has_rows: x[index] if has_rows else x, [*operands], is_batched
            )
            return for_each(*own) if is_batched[0] else branch(*own)

        # If the flag is not batched, every chain needs the fallback, so the chains run
        # it together under `vmap`.
        rows = jnp.arange(size)
        found = (
            jax.lax.map(for_chain, rows) if is_batched[0] else jax.vmap(for_chain)(rows)
        )
        return found, jax.tree.map(lambda _: True, found)

    operands = jax.lax.stop_gradient((value, list(traced.consts)))
    return jax.lax.cond(
        of_all(is_fine),
        lambda: value,
        lambda: select(is_fine, value, for_each(is_fine, *operands)),
    )


@custom_vmap
def of_all(flag: jax.Array) -> jax.Array:
    """Return the flag, or under `vmap` True if it holds for every chain."""
    return flag


@custom_vmap
def of_first(choice: jax.Array) -> jax.Array:
    """Return the choice, or under `vmap` the first chain's choice."""
    return choice


of_all.def_vmap(lambda _size, _batched, flags: (of_all(flags.all()), False))
of_first.def_vmap(lambda _size, _batched, choices: (of_first(choices[0]), False))
