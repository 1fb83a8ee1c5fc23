"""Keep a move from calling the likelihood far out in the prior, where solvers raise.

Let r be a position's largest distance from the prior's mean, in prior deviations, or
`reach` if that is more. A sweep draws a limit that is log-uniform between r and 1.5 r.
Given the limit, the position's law is the posterior where r is between the limit over
1.5 and the limit, and the move is made on that. So this is a Gibbs step with an
auxiliary variable, and a chain can go to any distance in several sweeps.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base import variates
from mess_jax._base.arrays import PyTree, cast, flatten
from mess_jax._base.trees import map_rows, select
from mess_jax._base.value import Value
from mess_jax._moves.base import Chain, Model, Move, Point, Report, Step, Wrapper
from mess_jax._moves.slicing import Search
from mess_jax._moves.transports import Transport
from mess_jax.likelihoods.base import Curve
from mess_jax.likelihoods.wrappers import Delegating

GROWTH = 1.5
LEAST_REACH = 5.0  # in prior deviations, about as far as its own draws go


def reach_for(distances: np.ndarray) -> float:
    """The reach that leaves room around points at these distances."""
    return max(LEAST_REACH, 1.25 * float(np.abs(distances).max(initial=0)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Guarded(Wrapper):
    """For a move whose proposals have heavy tails, or can diverge."""

    move: Move
    deviations: jax.Array  # infinite for an entry that is not to count
    reach: jax.Array
    takes_reference = True

    @property
    def reference(self) -> Any:
        return getattr(self.move, "reference", None)

    def bind(self, model: Model) -> Step:
        step = self.move.bind(model)
        if model.likelihood.forward_fn:  # it sees an affine image, and no position
            return step
        return _GuardedStep(
            step, *cast((self.deviations, self.reach), model.prior.dtype)
        )

    def __str__(self) -> str:
        return str(self.move)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _GuardedStep(Step):
    step: Step
    deviations: jax.Array
    reach: jax.Array

    @property
    def transport(self) -> Transport:
        return self.step.transport

    @property
    def is_one_slice(self) -> bool:
        return self.step.is_one_slice

    def start(self, model: Model, point: Point, rng_key: jax.Array) -> dict[str, Any]:
        return self.step.start(model, point, rng_key)

    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[PyTree, PyTree]:
        keys = map_rows(jax.random.split, rng_keys)
        shared, noise = self.step.draw(model, keys[:, 0])
        dtype = self.reach.dtype
        return shared, (
            noise,
            map_rows(lambda x: variates.uniform(x, (), dtype), keys[:, 1]),
        )

    def apply(
        self, model: Model, chain: Chain, shared: PyTree, noise: PyTree
    ) -> tuple[Chain, Report]:
        guarded = self._guarded(model, chain.point.position, noise[1])
        return self.step.apply(guarded, chain, shared, noise[0])

    def search(
        self, model: Model, chain: Chain, shared: PyTree, noise: PyTree
    ) -> Search:
        guarded = self._guarded(model, chain.point.position, noise[1])
        return self.step.search(guarded, chain, shared, noise[0])

    def observe(self, chain: Chain) -> list[jax.Array]:
        return self.step.observe(chain)

    def footprint(self, model: Model) -> int:
        return self.step.footprint(model)

    def _guarded(self, model: Model, position: jax.Array, uniform: jax.Array) -> Model:
        mean, here = flatten(model.prior.mean), model.unravel(position)

        def distances(point: PyTree) -> jax.Array:
            return (
                jnp.abs(jax.lax.stop_gradient(flatten(point)) - mean) / self.deviations
            )

        largest = jnp.maximum(distances(here).max(), self.reach)
        limit = largest * GROWTH**uniform
        least = jnp.minimum(limit / GROWTH, largest)  # in case of rounding

        def is_allowed(point: PyTree) -> jax.Array:
            # On a CPU, one sum is much faster than a maximum. NaN is not allowed.
            gaps = distances(point)
            total = jnp.sum(
                jnp.where(gaps <= limit, (gaps >= least).astype(gaps.dtype), jnp.nan)
            )
            return total >= (least > self.reach).astype(gaps.dtype)

        truncated = _Truncated(model.likelihood, is_allowed, here)
        return dataclasses.replace(model, likelihood=truncated)


@dataclasses.dataclass(frozen=True, eq=False)
class _Truncated(Delegating):
    """Zero at a point that is not allowed, in whose place the function sees another."""

    is_allowed: Callable[[PyTree], jax.Array]
    substitute: PyTree

    @property
    def looks_ahead(self) -> bool:
        return self.inner.looks_ahead

    def __call__(self, position: PyTree) -> jax.Array:
        return self.at(position).rounded

    def at(self, point: PyTree) -> Value:
        return _masked(self.inner.at(self._safe(point)), self.is_allowed(point))

    def along(self, curve: Curve, offsets: jax.Array) -> Value:
        values = self.inner.along(lambda x: self._safe(curve(x)), offsets)
        return _masked(values, map_rows(lambda x: self.is_allowed(curve(x)), offsets))

    def ahead(
        self, curve: Curve, offsets: jax.Array, is_wanted: jax.Array
    ) -> tuple[Value, jax.Array]:
        values, is_done = self.inner.ahead(
            lambda x: self._safe(curve(x)), offsets, is_wanted
        )
        flags = map_rows(lambda x: self.is_allowed(curve(x)), offsets.ravel())
        return _masked(values, flags.reshape(offsets.shape)), is_done

    def _safe(self, point: PyTree) -> PyTree:
        return select(self.is_allowed(point), point, self.substitute)


def _masked(values: Value, is_allowed: jax.Array) -> Value:
    return values._replace(rounded=jnp.where(is_allowed, values.rounded, -jnp.inf))
