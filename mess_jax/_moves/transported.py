"""Any move, made on the standard normal variables of a transport."""

from typing import Any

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

NORMALS, _LOG_WEIGHT = "normals", "log_weight"  # the names of what a chain carries


def standard_prior(prior: Prior) -> Prior:
    if (size := prior.num_normals) is None:
        raise UnsuitedError(
            "The prior gives draws, but no covariance. Use another kind of prior, such "
            "as `priors.from_factor`, or make a plan for this model."
        )
    return standard_normal(size, prior.dtype)


def of_normals(model: Model, transport: Transport) -> Model:
    """The posterior of the transport's variables."""
    return model.through(
        lambda z: transport.forward(model, z), standard_prior(model.prior)
    )


@pytree
class Transported(Wrapper):
    """Makes a move on the standard normal variables of a transport.

    It must be the whole sweep, since no other move updates the variables that it
    carries.
    """

    fit: Transport | None = None  # in place of the prior's own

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

    def start_at(self, model: Model, z: Any, rng_key: jax.Array) -> dict[str, Any]:
        """Return what a chain carries, if its variables are known."""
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
