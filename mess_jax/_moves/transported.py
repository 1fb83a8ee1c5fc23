"""Make any move on the standard normal variables of a transport."""

import jax
import jax.numpy as jnp

from mess_jax._base.arrays import PyTree, cast
from mess_jax._base.errors import UnsuitedError
from mess_jax._base.nodes import pytree
from mess_jax._base.trees import select
from mess_jax._moves.base import Carried, Chain, Model, Moved, Point, Step, Wrapper
from mess_jax._moves.transports import Transport
from mess_jax.priors.base import Prior
from mess_jax.priors.kinds import standard_normal

# The names under which a chain carries the transport's variables and their log weight.
NORMALS, _LOG_WEIGHT = "normals", "log_weight"


def standard_prior(prior: Prior) -> Prior:
    """Return the prior N(0, I) of the variables that `prior` maps to a position."""
    if (size := prior.num_normals) is None:
        raise UnsuitedError(
            "The prior gives draws, but no covariance. Use another kind of prior, such "
            "as `priors.from_factor`, or make a plan for this model."
        )
    return standard_normal(size, prior.dtype)


def of_normals(model: Model, transport: Transport) -> Model:
    """Return the posterior of the transport's standard normal variables."""
    return model.through(
        lambda z: transport.forward(model, z), standard_prior(model.prior)
    )


@pytree
class Transported(Wrapper):
    """Makes a move on the standard normal variables of a transport.

    The chain carries those variables, and no other move would update them. So this move
    must be the whole sweep.
    """

    fit: Transport | None = None  # if None, the prior's own transport is used

    @property
    def transport(self) -> Transport:
        return self.fit or Transport()

    def within(self, model: Model) -> Model:
        return of_normals(model, self.transport)

    def bind(self, model: Model) -> Step:
        step = self.move.bind(self.within(model))
        fit = self.fit and cast(self.fit, model.prior.dtype).under(model)
        return Transported(step, fit)

    def __str__(self) -> str:
        return f"{self.transport}, {self.move}"

    def start(self, model: Model, point: Point, rng_key: jax.Array) -> Carried:
        z = self.transport.inverse(model, point.position, rng_key)
        return self.start_at(model, z, rng_key)

    def start_at(self, model: Model, z: jax.Array, rng_key: jax.Array) -> Carried:
        """Return what a chain carries, given its standard normal variables `z`."""
        carried = {NORMALS: z, _LOG_WEIGHT: self.transport.forward(model, z)[1]}
        key = jax.random.fold_in(rng_key, 1)
        return carried | super().start(model, Point(z, None), key)

    def apply(self, model: Model, chain: Chain, shared: PyTree, noise: PyTree) -> Moved:
        z, position = chain.carried[NORMALS], chain.point.position
        value = chain.value.weighted(chain.carried[_LOG_WEIGHT], position)
        before = Chain(Point(z, None), value, chain.carried)
        after, report = self.move.apply(self.within(model), before, shared, noise)
        (end, _), (value, log_weight, moved) = after.point, after.value.unweighted()
        has_stayed = jnp.all(end == z) | jnp.isnan(end).any()
        position, value = select(has_stayed, (position, chain.value), (moved, value))
        carried = after.carried | {NORMALS: end, _LOG_WEIGHT: log_weight}
        return Chain(model.locate(position), value, carried), report

    def observe(self, chain: Chain) -> list[jax.Array]:
        return [chain.carried[NORMALS], *self.move.observe(chain)]
