"""Keep a chain's auxiliary variables valid in a user's own sampling loop.

A move may carry auxiliary variables, whose distribution depends on the prior and the
position. A Gibbs sampler may change either between two steps, and may make each state
with `init`. So the state records the prior and the position for which the variables
were drawn, and a step that finds another prior or position draws them anew.
"""

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import flatten
from mess_jax._base.lanes import of_all
from mess_jax._base.trees import checksum, layout, select, zeros
from mess_jax._moves.base import Carried, Model, Point, Step

_OWNER = "drawn_for"


def placeholders(model: Model, step: Step, point: Point) -> Carried:
    """Return zeros for a new state to carry, which its first step replaces."""
    like = jax.eval_shape(lambda: step.start(model, point, jax.random.key(0)))
    return like and zeros(like) | {_OWNER: jnp.zeros(3, np.uint32)}


def renewed(
    model: Model, step: Step, point: Point, carried: Carried, rng_key: jax.Array
) -> Carried:
    """Return the carried variables if they were drawn for this prior and point.

    Otherwise, draw new ones.
    """
    if _OWNER not in carried:
        return step.start(model, point, rng_key)
    held = {name: value for name, value in carried.items() if name != _OWNER}
    like = jax.eval_shape(lambda: step.start(model, point, rng_key))
    if layout(held) != layout(like):
        return step.start(model, point, rng_key)
    is_valid = jnp.all(carried[_OWNER] == _owner(model, point))
    # Under `vmap`, the chains usually all need new variables in the same step. So if
    # any chain does, the draw is made for all, and kept where it is needed.
    return jax.lax.cond(
        of_all(is_valid),
        lambda: held,
        lambda: select(is_valid, held, step.start(model, point, rng_key)),
    )


def to_store(model: Model, point: Point, carried: Carried, like: Carried) -> Carried:
    """Return the variables to store in the new state, laid out as `like` is.

    `like` is what the incoming state carried. If it has an entry for the prior and the
    position that the variables belong to, that entry is filled in.

    A loop needs its state to keep its structure. So if an earlier release laid the
    state out differently, `like` is returned unchanged, and each step draws the
    variables anew.
    """
    if _OWNER in like:
        carried = carried | {_OWNER: _owner(model, point)}
    return carried if layout(carried) == layout(like) else like


def _owner(model: Model, point: Point) -> jax.Array:
    """Return checksums that identify the prior and the position."""
    # A draw with a fixed key tells two priors apart, even if they differ only in the
    # data that their functions close over.
    with jax.ensure_compile_time_eval():
        draw = jax.jit(lambda key: flatten(model.prior.sample(key)))(jax.random.key(0))
    return jnp.stack([np.uint32(1), checksum(draw), checksum(point.position)])
