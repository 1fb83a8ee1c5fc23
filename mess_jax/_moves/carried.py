"""Keep what the moves carry valid in a user's own loop.

A move may carry auxiliary variables, whose law depends on the prior and the position.
A Gibbs sampler changes either between two steps, and may make each state with `init`.
So the state records the prior and the position for which they were drawn, and a step
that meets others draws them anew.
"""

from typing import Any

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
) -> dict[str, Any]:
    """Keep the variables if they belong to this prior and point, or draw anew."""
    if _OWNER not in carried:
        return step.start(model, point, rng_key)
    held = {name: value for name, value in carried.items() if name != _OWNER}
    like = jax.eval_shape(lambda: step.start(model, point, rng_key))
    if layout(held) != layout(like):
        return step.start(model, point, rng_key)
    is_valid = jnp.all(carried[_OWNER] == _owner(model, point))
    # Under `vmap` the chains mostly need a fresh draw together, and so make it at once.
    return jax.lax.cond(
        of_all(is_valid),
        lambda: held,
        lambda: select(is_valid, held, step.start(model, point, rng_key)),
    )


def to_store(
    model: Model, point: Point, carried: Carried, like: Carried
) -> dict[str, Any]:
    """Record whom the variables belong to, if the incoming state had room for that.

    A loop needs its state to keep its structure. So one that an earlier release laid
    out otherwise goes on as it is, and each step draws anew.
    """
    if _OWNER in like:
        carried = carried | {_OWNER: _owner(model, point)}
    return carried if layout(carried) == layout(like) else like


def _owner(model: Model, point: Point) -> jax.Array:
    # A fixed draw tells priors apart, even by what their functions close over.
    with jax.ensure_compile_time_eval():
        draw = jax.jit(lambda key: flatten(model.prior.sample(key)))(jax.random.key(0))
    return jnp.stack([np.uint32(1), checksum(draw), checksum(point.position)])
