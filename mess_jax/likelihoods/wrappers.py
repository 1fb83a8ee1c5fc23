"""Likelihoods that change how another one is evaluated."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from mess_jax._base.arrays import PyTree
from mess_jax._base.trees import full_precision, take
from mess_jax._base.value import Value
from mess_jax.likelihoods.affine import require_affine
from mess_jax.likelihoods.base import Curve, Likelihood, explaining_tracers
from mess_jax.likelihoods.probing import require_affine_values


@dataclasses.dataclass(frozen=True)
class Delegating(Likelihood):
    inner: Likelihood

    def __call__(self, position: PyTree) -> jax.Array:
        return self.inner(position)

    def at(self, point: PyTree) -> Value:
        return self.inner.at(point)

    def along(self, curve: Curve, offsets: jax.Array) -> Value:
        return self.inner.along(curve, offsets)

    def recall(self, point: PyTree, logdensity: jax.Array) -> Value:
        return self.inner.recall(point, logdensity)

    def check(self, draw: Callable[[], PyTree]) -> int:
        return self.inner.check(draw)

    @property
    def pointwise(self) -> Any:
        return None if self.forward_fn else self.inner.pointwise

    @property
    def needs_plan(self) -> bool:
        return self.inner.needs_plan

    @property
    def forward_fn(self) -> Callable[[PyTree], PyTree] | None:
        return self.inner.forward_fn

    @property
    def is_on_host(self) -> bool:
        return self.inner.is_on_host

    @property
    def num_workers(self) -> int:
        return self.inner.num_workers

    @property
    def simulator(self) -> Any:
        return None if self.forward_fn else self.inner.simulator

    @property
    def sharding(self) -> Sharding | None:
        return self.inner.sharding


@dataclasses.dataclass(frozen=True)
class Linear(Delegating):
    affine_fn: Callable[[PyTree], PyTree]

    def __call__(self, position: PyTree) -> jax.Array:
        return self.inner(self._checked(position))

    @property
    def forward_fn(self) -> Callable[[PyTree], PyTree]:
        then = self.inner.forward_fn
        return self._checked if then is None else lambda x: then(self._checked(x))

    @property
    def looks_ahead(self) -> bool:
        return self.inner.looks_ahead

    def ahead(
        self, curve: Curve, offsets: jax.Array, is_wanted: jax.Array
    ) -> tuple[Value, jax.Array]:
        return self.inner.ahead(curve, offsets, is_wanted)

    def check(self, draw: Callable[[], PyTree]) -> int:
        require_affine_values(self._checked, draw)
        return self.inner.check(lambda: self._checked(draw()))

    def _checked(self, position: PyTree) -> PyTree:
        with explaining_tracers():
            require_affine(self.affine_fn, position)
        with full_precision():  # the errors of an image add up along a chain
            return self.affine_fn(position)


@dataclasses.dataclass(frozen=True)
class Batched(Delegating):
    batch_size: int

    def along(self, curve: Curve, offsets: jax.Array) -> Value:
        # Points are made batch by batch, so that all M are never in memory at once.
        if len(offsets) <= self.batch_size:
            return self.inner.along(curve, offsets)
        whole = len(offsets) - len(offsets) % self.batch_size
        values = jax.lax.map(
            lambda batch: self.inner.along(curve, batch),
            offsets[:whole].reshape(-1, self.batch_size),
        )
        parts = [jax.tree.map(jnp.ravel, values)]
        if whole < len(offsets):
            parts.append(self.inner.along(curve, offsets[whole:]))
        return jax.tree.map(lambda *each: jnp.concatenate(each), *parts)


@dataclasses.dataclass(frozen=True)
class Sharded(Delegating):
    mesh: Mesh

    @property
    def sharding(self) -> Sharding:
        return NamedSharding(self.mesh, PartitionSpec())

    def along(self, curve: Curve, offsets: jax.Array) -> Value:
        # Each device makes its own points, so only M scalars travel in a round.
        axes = self.mesh.axis_names

        def evaluate(share: jax.Array) -> Value:
            return jax.lax.all_gather(self.inner.along(curve, share), axes, tiled=True)

        spread = jax.shard_map(
            evaluate,
            mesh=self.mesh,
            in_specs=PartitionSpec(axes),
            out_specs=PartitionSpec(),
            check_vma=False,  # the user's own loops need not pass the check
        )
        padded = jnp.pad(offsets, (0, -len(offsets) % self.mesh.size))
        return take(spread(padded), slice(len(offsets)))
