"""An ellipse through all blocks of the position except the fields, which are fixed."""

import jax
import jax.numpy as jnp

from mess_jax._base.arrays import PyTree, flatten
from mess_jax._base.nodes import pytree, static
from mess_jax._moves.base import Chain, Model, Moved, Point, Wrapper
from mess_jax._moves.fields import block_of
from mess_jax.priors.kinds import Blocks


@pytree
class OthersMove(Wrapper):
    """Makes a move on the unknowns other than the fields, given the fields.

    Without this move, an intercept or a noise level could change only on the ellipse
    that it shares with the fields, whose slice is very thin.
    """

    fields: tuple[int, ...] = static()  # their indices among the position's leaves

    def __str__(self) -> str:
        return f"for the unknowns beside the field, {self.move}"

    def within(self, model: Model, position: PyTree = None) -> Model:
        """The posterior of the other blocks, given the fields of a position."""
        held = {block_of(model.prior, leaf) for leaf in self.fields}
        blocks = [x for i, x in enumerate(model.prior.blocks()) if i not in held]

        def forward(others: PyTree) -> tuple[jax.Array, jax.Array]:
            rest, leaves = iter(jax.tree.leaves(others)), jax.tree.leaves(position)
            whole = [
                x if i in self.fields else next(rest) for i, x in enumerate(leaves)
            ]
            return flatten(whole), jnp.zeros((), model.prior.dtype)

        return model.through(forward, Blocks(blocks))

    def apply(self, model: Model, chain: Chain, shared: PyTree, noise: PyTree) -> Moved:
        flat = chain.point.position
        leaves = jax.tree.leaves(model.unravel(flat))
        others = flatten([x for i, x in enumerate(leaves) if i not in self.fields])
        value = chain.value.weighted(jnp.zeros((), flat.dtype), flat)
        before = Chain(Point(others, None), value, chain.carried)
        after, report = self.move.apply(
            self.within(model, leaves), before, shared, noise
        )
        value, _, moved = after.value.unweighted()
        return Chain(Point(moved, None), value, after.carried), report
