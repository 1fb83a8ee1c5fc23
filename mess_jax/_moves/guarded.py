"""Keep a move from calling the likelihood far out in the prior, where solvers raise.

Let r be the largest distance of any entry of a position from the prior's mean, in prior
standard deviations, or `reach` if that is more. Each sweep draws a limit that is
log-uniform between r and 1.5 r. Given the limit, the position follows the posterior
restricted to limit / 1.5 <= r <= limit, and the move is made on that distribution. So
this is a Gibbs step with an auxiliary variable, and a chain can go to any distance in
several sweeps.

A guarded chain cannot jump a wide valley of low density, though, so only a likelihood
with a solver is guarded.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import PyTree, cast, flatten
from mess_jax._base.mapping import map_rows
from mess_jax._base.nodes import pytree
from mess_jax._base.trees import select
from mess_jax._base.value import Value
from mess_jax._moves.base import Chain, Model, Moved, Step, Wrapper
from mess_jax._moves.search import Search
from mess_jax._moves.transports import Transport
from mess_jax.likelihoods.wrappers import Mapped

# The largest factor by which one sweep can increase a chain's distance r.
GROWTH = 1.5
# The smallest `reach`, in prior standard deviations. Draws from the prior go about this
# far.
LEAST_REACH = 5.0


def reach_for(distances: np.ndarray) -> float:
    """Return a `reach` that leaves room beyond points at these distances."""
    return max(LEAST_REACH, 1.25 * float(np.abs(distances).max(initial=0)))


class Reach:
    """The distance from the prior's mean within which a search for modes must stay.

    The distance is measured in the prior's standard normal variables. It grows to leave
    room around the best point found so far.
    """

    def __init__(self, reach: float) -> None:
        self._reach, self.best = reach, -np.inf

    def allows(self, rows: np.ndarray) -> np.ndarray:
        return np.abs(rows).max(axis=-1) <= GROWTH * self._reach

    def limited(
        self, log_weights: Callable[[np.ndarray], np.ndarray]
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Wrap a function of rows, so that a row beyond the reach gets zero weight.

        The function is given the prior's mean in place of such a row.
        """

        def within_reach(rows: np.ndarray) -> np.ndarray:
            is_near = self.allows(rows)
            logs = log_weights(np.where(is_near[:, None], rows, 0))
            return np.where(is_near, logs, -np.inf)

        return within_reach

    def note(self, row: np.ndarray, log_density: float) -> None:
        if log_density > self.best:
            self._reach, self.best = max(self._reach, reach_for(row)), log_density


@pytree
class Guarded(Wrapper):
    """Keeps a move from points far out in the prior.

    It wraps moves whose proposals have heavy tails, or can diverge.
    """

    # The prior's standard deviations. An entry with an infinite one is not limited.
    deviations: jax.Array
    reach: jax.Array

    takes_reference = True

    def bind(self, model: Model) -> Step:
        step = self.move.bind(model)
        # A likelihood with an affine map is given only the image of a position, from
        # which no distance can be measured.
        if model.likelihood.forward_fn:
            return step
        return Guarded(step, *cast((self.deviations, self.reach), model.prior.dtype))

    @property
    def transport(self) -> Transport:
        return self.move.transport

    @property
    def is_one_slice(self) -> bool:
        return self.move.is_one_slice

    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[PyTree, PyTree]:
        keys, dtype = map_rows(jax.random.split, rng_keys), self.reach.dtype
        shared, noise = self.move.draw(model, keys[:, 0])
        uniforms = map_rows(lambda key: jax.random.uniform(key, (), dtype), keys[:, 1])
        return shared, (noise, uniforms)

    def apply(self, model: Model, chain: Chain, shared: PyTree, noise: PyTree) -> Moved:
        guarded = self._guarded(model, chain.point.position, noise[1])
        return self.move.apply(guarded, chain, shared, noise[0])

    def search(
        self, model: Model, chain: Chain, shared: PyTree, noise: PyTree
    ) -> Search | None:
        guarded = self._guarded(model, chain.point.position, noise[1])
        return self.move.search(guarded, chain, shared, noise[0])

    def _guarded(self, model: Model, position: jax.Array, uniform: jax.Array) -> Model:
        """Return the model with its likelihood set to zero outside this sweep's limits.

        For a point outside them, the user's function is called at the chain's current
        position instead, and its value is discarded.
        """
        mean, here = flatten(model.prior.mean), model.unravel(position)

        def distances(point: PyTree) -> jax.Array:
            gaps = jax.lax.stop_gradient(flatten(point)) - mean
            return jnp.abs(gaps) / self.deviations

        largest = jnp.maximum(distances(here).max(), self.reach)
        limit = largest * GROWTH**uniform
        least = jnp.minimum(limit / GROWTH, largest)  # in case of rounding

        def place(point: PyTree) -> tuple[PyTree, jax.Array]:
            # A point is allowed if no gap exceeds `limit`, and if some gap is at least
            # `least` whenever that is above `reach`. One sum tests both, since on a CPU
            # it is much faster than a maximum. A sum of NaN is not allowed.
            gaps = distances(point)
            is_beyond = (gaps >= least).astype(gaps.dtype)
            flags = jnp.where(gaps <= limit, is_beyond, jnp.nan)
            is_allowed = flags.sum() >= (least > self.reach).astype(gaps.dtype)
            return select(is_allowed, point, here), is_allowed

        adjust = functools.partial(Value.where, otherwise=-jnp.inf)
        truncated = Mapped(model.likelihood, place, adjust, map_rows)
        return model.with_parts(truncated, model.prior)
