"""An ellipse through all blocks of the position but the fields, which stay put."""

import dataclasses

import jax
import jax.numpy as jnp

from mess_jax._base.arrays import PyTree, flatten
from mess_jax._base.trees import static
from mess_jax._moves.base import Chain, Model, Point, Report, Step, Wrapper
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.fields import block_of
from mess_jax.priors.kinds import Blocks


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class OthersMove(Wrapper):
    """An intercept or a noise level would otherwise share the fields' thin slice."""

    move: EllipseMove
    fields: tuple[int, ...] = static()  # leaves

    def bind(self, model: Model) -> "OthersStep":
        return OthersStep(self.move.bind(_given(model, self.fields, None)), self.fields)

    def __str__(self) -> str:
        return f"for the unknowns beside the field, {self.move}"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class OthersStep(Step):
    step: Step
    fields: tuple[int, ...] = static()

    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[PyTree, PyTree]:
        return self.step.draw(_given(model, self.fields, None), rng_keys)

    def apply(
        self, model: Model, chain: Chain, shared: PyTree, noise: PyTree
    ) -> tuple[Chain, Report]:
        position = model.unravel(chain.point.position)
        others = [
            x for i, x in enumerate(jax.tree.leaves(position)) if i not in self.fields
        ]
        part = _given(model, self.fields, position)
        value = chain.value.weighted(_no_weight(model), chain.point.position)
        before = Chain(Point(flatten(others), None), value, chain.carried)
        after, report = self.step.apply(part, before, shared, noise)
        value, _, moved = after.value.unweighted()
        return Chain(Point(moved, None), value, after.carried), report


def _no_weight(model: Model) -> jax.Array:
    return jnp.zeros((), model.prior.dtype)


def _given(model: Model, fields: tuple[int, ...], position: PyTree) -> Model:
    """The posterior of the other blocks, given the fields of a position."""
    held = {block_of(model.prior, leaf) for leaf in fields}
    blocks = [x for i, x in enumerate(model.prior.blocks()) if i not in held]
    return model.through(
        lambda x: (flatten(_join(position, fields, x)), _no_weight(model)),
        Blocks(blocks),
    )


def _join(position: PyTree, fields: tuple[int, ...], others: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(position)
    rest = iter(jax.tree.leaves(others))
    joined = [leaf if i in fields else next(rest) for i, leaf in enumerate(leaves)]
    return jax.tree.unflatten(structure, joined)
