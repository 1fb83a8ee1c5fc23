"""Any move, made on the standard normal variables of a transport."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import PyTree, cast
from mess_jax._base.errors import UnsuitedError
from mess_jax._base.trees import select
from mess_jax._moves.base import Chain, Model, Move, Point, Report, Step, Wrapper
from mess_jax._moves.transports import Centred, Centring, Transport
from mess_jax.priors.base import Prior
from mess_jax.priors.kinds import Diagonal

NORMALS, _LOG_WEIGHT = "normals", "log_weight"  # the names of what a chain carries


def standard_prior(prior: Prior) -> Prior:
    if (size := prior.num_normals) is None:
        raise UnsuitedError(
            "The prior gives draws, but no covariance. Use another kind of prior, such "
            "as `priors.from_factor`, or make a plan for this model."
        )
    return Diagonal(np.zeros(size, prior.dtype), np.ones((), prior.dtype))  # type: ignore[arg-type]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Transported(Wrapper):
    """It must be the whole sweep, since no other move updates what it carries."""

    move: Move
    centring: jax.Array | None = None  # a row for each field of `Centring`

    def bind(self, model: Model) -> Step:
        transport = Transport()
        if self.centring is not None:
            transport = Centred(Centring(*cast(self.centring, model.prior.dtype)))
        return _TransportedStep(self.move.bind(of_normals(model, transport)), transport)

    def __str__(self) -> str:
        kind = "non-centred" if self.centring is None else "partly centred"
        return f"in {kind} coordinates, {self.move}"


def of_normals(model: Model, transport: Transport) -> Model:
    """The posterior of the transport's variables."""
    prior = model.prior
    return model.through(lambda z: transport.forward(prior, z), standard_prior(prior))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _TransportedStep(Step):
    step: Step
    own: Transport

    @property
    def transport(self) -> Transport:
        return self.own

    def start(self, model: Model, point: Point, rng_key: jax.Array) -> dict[str, Any]:
        z = self.own.inverse(model.prior, point.position, rng_key)
        carried = {NORMALS: z, _LOG_WEIGHT: self.own.forward(model.prior, z)[1]}
        inner, key = of_normals(model, self.own), jax.random.fold_in(rng_key, 1)
        return carried | self.step.start(inner, Point(z, None), key)

    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[PyTree, PyTree]:
        return self.step.draw(of_normals(model, self.own), rng_keys)

    def apply(
        self, model: Model, chain: Chain, shared: PyTree, noise: PyTree
    ) -> tuple[Chain, Report]:
        z, position = chain.carried[NORMALS], chain.point.position
        value = chain.value.weighted(chain.carried[_LOG_WEIGHT], position)
        before = Chain(Point(z, None), value, chain.carried)
        after, report = self.step.apply(
            of_normals(model, self.own), before, shared, noise
        )
        (end, _), (value, log_weight, moved) = after.point, after.value.unweighted()
        has_stayed = jnp.all(end == z) | jnp.isnan(end).any()
        position, value = select(has_stayed, (position, chain.value), (moved, value))
        carried = after.carried | {NORMALS: end, _LOG_WEIGHT: log_weight}
        return Chain(model.locate(position), value, carried), report

    def observe(self, chain: Chain) -> list[jax.Array]:
        return [chain.carried[NORMALS], *self.step.observe(chain)]

    def footprint(self, model: Model) -> int:
        return self.step.footprint(of_normals(model, self.own))
