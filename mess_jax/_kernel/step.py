"""One step of multiproposal elliptical slice sampling, as in the paper's algorithm."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from mess_jax._base.arrays import PyTree, flatten
from mess_jax._base.stale import refresh_data
from mess_jax._kernel.ellipse import Ellipse
from mess_jax._kernel.noise import draw_uniforms
from mess_jax._kernel.options import Options
from mess_jax._kernel.slicing import MESSInfo, Slice
from mess_jax.likelihoods.base import Curve, Likelihood
from mess_jax.likelihoods.checks import check_likelihood
from mess_jax.priors.arguments import typical_positions
from mess_jax.priors.base import Prior


class MESSState(NamedTuple):
    """The state of a chain.

    Attributes
    ----------
    position
        Any pytree of float arrays.
    logdensity
        The log-*likelihood* at the position, without the prior.

    Examples
    --------
    >>> mess_jax.mess(jnp.sum, cov=np.ones(2)).init(jnp.zeros(2)).position.shape
    (2,)
    """

    position: PyTree
    logdensity: jax.Array


def init(position: PyTree, likelihood: Likelihood, prior: Prior | None) -> MESSState:
    """Return a chain's first state, and check the likelihood at random positions.

    The positions come from the prior if it is given and concrete, and otherwise from a
    standard normal.
    """
    refresh_data(likelihood, prior)
    state = MESSState(position, likelihood(position))
    check_likelihood(likelihood, typical_positions(prior, position))
    return state


def step(
    rng_key: jax.Array,
    state: MESSState,
    likelihood: Likelihood,
    prior: Prior,
    options: Options,
) -> tuple[MESSState, MESSInfo]:
    """Move a chain once. The prior's mean must be laid out like the position."""
    position, unravel = ravel_pytree(state.position)

    # 1. Draw a level below the current likelihood, and the angle of the current state.
    uniforms, prior_key = draw_uniforms(rng_key, options.num_proposals, prior.dtype)

    # 2. Draw an ellipse around the prior's mean, through the state and a prior draw.
    mean, axis = flatten(prior.mean), prior.draw(prior_key)
    ellipse = Ellipse.through(position, mean, axis)
    here, curve = _as_seen(likelihood, unravel, ellipse, mean)

    # 3. Propose M angles in a bracket, and shrink it until some reach the level.
    slice_ = Slice(
        ellipse,
        unravel,
        evaluate=lambda offsets: likelihood.along(curve, offsets),
        correction=lambda _: 0.0,
        value=likelihood.recall(here, jnp.asarray(state.logdensity)),
        uniforms=uniforms.unless_nan(axis),
        options=options,
        max_rounds=options.max_rounds,
    )
    last_round = slice_.find()

    # 4. Let the transition choose among the angles that reach the level.
    offset, value, info = slice_.choose(last_round)
    position = jnp.where(info.is_accepted, ellipse.at(offset), position)
    return MESSState(unravel(position), value.rounded), info


def _as_seen(
    likelihood: Likelihood,
    unravel: Callable[[jax.Array], PyTree],
    ellipse: Ellipse,
    centre: jax.Array,
) -> tuple[PyTree, Curve]:
    """Return the likelihood's argument at the state, and as a function of the offset.

    That argument is the position, or its image if the likelihood begins with an affine
    map. Such a map takes an ellipse to an ellipse, so it is not applied in each round.
    """
    if likelihood.forward_fn is None:
        return unravel(ellipse.origin), lambda offset: unravel(ellipse.at(offset))
    here, middle, end = (
        likelihood.forward_fn(unravel(point))
        for point in (ellipse.origin, centre, centre + ellipse.axis)
    )
    axis = jax.tree.map(jnp.subtract, end, middle)
    return here, Ellipse.through(here, middle, axis).at
