"""Any move, made on the standard normal variables from which the prior is built.

This is the non-centred parameterisation (Papaspiliopoulos, Roberts and Sköld, 2007).
In it every prior is N(0, I), be it singular, padded or hierarchical.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import PyTree
from mess_jax._base.errors import UnsuitedError
from mess_jax._moves.base import Chain, Model, Move, Point, Report, Step
from mess_jax.priors.base import Prior
from mess_jax.priors.kinds import Diagonal

WHITE = "white"  # the name under which a chain carries those variables


def non_centred(model: Model) -> Model:
    """The posterior of the standard normals."""
    return model.through(model.prior.from_white, standard_prior(model.prior))


def standard_prior(prior: Prior) -> Prior:
    if (size := prior.num_normals) is None:
        raise UnsuitedError(
            "The prior gives draws, but no covariance. Use another kind of prior, such "
            "as `priors.from_factor`, or make a plan for this model."
        )
    return Diagonal(np.zeros(size, prior.dtype), np.ones((), prior.dtype))  # type: ignore[arg-type]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class NonCentred(Move):
    """It must be the whole sweep, since no other move updates what it carries."""

    move: Move

    def bind(self, model: Model) -> Step:
        return _NonCentredStep(self.move.bind(non_centred(model)))

    def max_evaluations(self, max_rounds: int) -> int:
        return self.move.max_evaluations(max_rounds)

    def __str__(self) -> str:
        return f"in the prior's standard normal coordinates, {self.move}"

    def overridden(self, options: dict[str, Any], reference: Any) -> Self:
        return dataclasses.replace(self, move=self.move.overridden(options, None))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _NonCentredStep(Step):
    step: Step

    def start(self, model: Model, point: Point, rng_key: jax.Array) -> dict[str, Any]:
        inner = non_centred(model)
        white = super().to_standard(model, point.position, rng_key)
        return {WHITE: white} | self.step.start(
            inner, Point(white, None), jax.random.fold_in(rng_key, 1)
        )

    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[PyTree, PyTree]:
        return self.step.draw(non_centred(model), rng_keys)

    def apply(
        self, model: Model, chain: Chain, shared: PyTree, noise: PyTree
    ) -> tuple[Chain, Report]:
        inner = non_centred(model)
        before = chain._replace(point=Point(chain.carried[WHITE], None))
        after, report = self.step.apply(inner, before, shared, noise)
        white = after.point.position
        position = jnp.where(
            jnp.all(white == before.point.position) | jnp.isnan(white).any(),
            chain.point.position,
            inner.likelihood.to_position(white),  # type: ignore[attr-defined]
        )
        carried = after.carried | {WHITE: white}
        return Chain(model.locate(position), after.value, carried), report

    def observe(self, chain: Chain) -> list[jax.Array]:
        return self.step.observe(chain)

    def to_standard(
        self, model: Model, position: jax.Array, rng_key: jax.Array
    ) -> jax.Array:
        white = super().to_standard(model, position, rng_key)
        return self.step.to_standard(non_centred(model), white, rng_key)

    def from_standard(self, model: Model, normals: jax.Array) -> tuple[jax.Array, Any]:
        white, log_weight = self.step.from_standard(non_centred(model), normals)
        return model.prior.from_white(white), log_weight

    def footprint(self, model: Model) -> int:
        return self.step.footprint(non_centred(model))
