"""Move a stationary field on its whole torus, where its precision is cheap to apply.

The chain carries the padding around the grid, as sites that nothing observes.
"""

from typing import Any, Self

import jax

from mess_jax._base.arrays import PyTree, flatten
from mess_jax._base.indexing import corner
from mess_jax._base.nodes import pytree, static
from mess_jax._base.trees import with_leaf
from mess_jax._moves.base import Carried, Chain, Model, Moved, Point, Step, Wrapper
from mess_jax._moves.fields import (
    UnsuitedError,
    block_of,
    cropped,
    is_padded,
    on_torus,
    site_fields,
)
from mess_jax._moves.reference import Reference
from mess_jax.priors.kinds import Circulant


@pytree
class TorusMove(Wrapper):
    """Makes a move with the field at `leaf` extended to its whole torus."""

    leaf: int = static()

    def within(self, model: Model) -> Model:
        return on_torus(model, self.leaf)

    def bind(self, model: Model) -> Step:
        if not is_padded(model.prior, self.leaf) or self.leaf not in site_fields(model):
            raise UnsuitedError(
                "The plan has site moves for a pointwise likelihood and a stationary "
                "prior. Make a plan for this model."
            )
        return super().bind(model)

    def __str__(self) -> str:
        return f"on the field's torus, {self.move}"

    def overridden(self, options: dict[str, Any], reference: Reference | None) -> Self:
        if reference is not None:
            raise ValueError(
                "Expected no `reference` beside a plan that moves a field on its "
                'torus. Pass it with plan="auto".'
            )
        return super().overridden(options, None)

    @property
    def _name(self) -> str:
        return f"torus_{self.leaf}"

    def start(self, model: Model, point: Point, rng_key: jax.Array) -> Carried:
        torus_key, step_key = jax.random.split(rng_key)
        block: Any = model.prior.blocks()[block_of(model.prior, self.leaf)]
        grid = jax.tree.leaves(model.unravel(point.position))[self.leaf]
        torus = _draw_padding(block, grid.reshape(block.shape), torus_key)
        wide = self._widen(model, point, torus)
        return {self._name: torus} | super().start(model, wide, step_key)

    def apply(self, model: Model, chain: Chain, shared: PyTree, noise: PyTree) -> Moved:
        wide, torus = self.within(model), chain.carried[self._name]
        chain = chain._replace(point=self._widen(model, chain.point, torus))
        chain, report = self.move.apply(wide, chain, shared, noise)
        position = wide.unravel(chain.point.position)
        carried = chain.carried | {self._name: jax.tree.leaves(position)[self.leaf]}
        point = Point(flatten(cropped(model, self.leaf, position)), None)
        return Chain(point, chain.value, carried), report

    def _widen(self, model: Model, point: Point, torus: jax.Array) -> Point:
        """Return the point with its field surrounded by the padding of `torus`."""
        position = model.unravel(point.position)
        grid = jax.tree.leaves(position)[self.leaf]
        whole = torus.at[corner(grid.shape)].set(grid)
        return Point(flatten(with_leaf(position, self.leaf, whole)), None)


def _draw_padding(block: Circulant, grid: jax.Array, rng_key: jax.Array) -> jax.Array:
    """Draw the whole torus given the grid, by kriging an unconditional draw."""
    whole = block.on_torus()
    draw = whole.sample(rng_key)
    gap = (grid - draw[corner(block.shape)]).ravel()
    return draw + whole.color(block.whiten(gap)).reshape(whole.shape)
