"""Likelihoods that change how another one is evaluated."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from mess_jax._base.arrays import PyTree
from mess_jax._base.errors import explaining_tracers
from mess_jax._base.labels import Labels
from mess_jax._base.precision import full_precision
from mess_jax._base.trees import take
from mess_jax._base.value import Value
from mess_jax.likelihoods.affine import require_affine
from mess_jax.likelihoods.base import Curve, Likelihood
from mess_jax.likelihoods.probing import require_affine_values
from mess_jax.likelihoods.simulation import Simulator
from mess_jax.likelihoods.terms import Pointwise


def _of_inner(name: str) -> Any:
    """Return a property that reads the attribute `name` of the wrapped likelihood."""
    return property(lambda self: getattr(self.inner, name))


@dataclasses.dataclass(frozen=True)
class Delegating(Likelihood):
    """The base class of wrappers, which passes calls on to the likelihood `inner`."""

    inner: Likelihood

    forward_fn = _of_inner("forward_fn")
    is_on_host, num_workers = _of_inner("is_on_host"), _of_inner("num_workers")
    sharding, glm = _of_inner("sharding"), _of_inner("glm")
    has_gradient, has_pool = _of_inner("has_gradient"), _of_inner("has_pool")

    def __call__(self, position: PyTree) -> jax.Array:
        return self.inner(position)

    def at(self, point: PyTree) -> Value:
        return self.inner.at(point)

    def along(self, curve: Curve, offsets: jax.Array) -> Value:
        return self.inner.along(curve, offsets)

    def recall(self, point: PyTree, logdensity: jax.Array) -> Value:
        return self.inner.recall(point, logdensity)

    def with_columns(self, labels: tuple[Labels, ...]) -> Likelihood:
        return dataclasses.replace(self, inner=self.inner.with_columns(labels))

    def check(self, draw: Callable[[], PyTree]) -> int:
        return self.inner.check(draw)

    @property
    def pointwise(self) -> Pointwise | None:
        return None if self.forward_fn else self.inner.pointwise

    @property
    def simulator(self) -> Simulator | None:
        return None if self.forward_fn else self.inner.simulator


@dataclasses.dataclass(frozen=True)
class Linear(Delegating):
    """The likelihood `inner`, applied to the image of a position under `affine_fn`."""

    affine_fn: Callable[[PyTree], PyTree]

    glm = None

    def __call__(self, position: PyTree) -> jax.Array:
        return self.inner(self._checked(position))

    @property
    def forward_fn(self) -> Callable[[PyTree], PyTree]:
        then = self.inner.forward_fn
        return self._checked if then is None else lambda x: then(self._checked(x))

    def check(self, draw: Callable[[], PyTree]) -> int:
        require_affine_values(self._checked, draw)
        return self.inner.check(lambda: self._checked(draw()))

    def _checked(self, position: PyTree) -> PyTree:
        """Apply `affine_fn`, after checking from its operations that it is affine."""
        with explaining_tracers():
            require_affine(self.affine_fn, position)
        # Use full precision, since the errors in an image accumulate along a chain.
        with full_precision():
            return self.affine_fn(position)


@dataclasses.dataclass(frozen=True, eq=False)
class Mapped(Delegating):
    """The likelihood `inner`, evaluated at transformed points and then adjusted.

    `place` maps a point to a pair: the point at which to evaluate `inner`, and extra
    data. `adjust` maps the value of `inner` and those data to the final value.
    `map_rows` applies `place` to all the proposals of a round.
    """

    place: Callable[[PyTree], tuple[PyTree, PyTree]]
    adjust: Callable[[Value, PyTree], Value]
    map_rows: Callable[[Callable[[jax.Array], PyTree], jax.Array], PyTree]
    forward_fn: Callable[[PyTree], PyTree] | None = None

    def at(self, point: PyTree) -> Value:
        other, rest = self.place(point)
        return self.adjust(self.inner.at(other), rest)

    def along(self, curve: Curve, offsets: jax.Array) -> Value:
        others, rest = self.map_rows(lambda x: self.place(curve(x)), offsets)
        rows = jnp.arange(len(offsets))
        return self.adjust(self.inner.along(lambda i: take(others, i), rows), rest)


@dataclasses.dataclass(frozen=True)
class Batched(Delegating):
    """The likelihood `inner`, evaluated on at most `batch_size` proposals at a time."""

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
    """The likelihood `inner`, with each round's proposals spread over a device mesh."""

    mesh: Mesh

    # Each device calls any executor for itself, from within its compiled code.
    has_pool = False

    @property
    def sharding(self) -> Sharding:
        return NamedSharding(self.mesh, PartitionSpec())

    def along(self, curve: Curve, offsets: jax.Array) -> Value:
        # Each device computes its own points from their offsets, so only M scalars pass
        # between devices in a round.
        axes = self.mesh.axis_names

        def evaluate(share: jax.Array) -> Value:
            return jax.lax.all_gather(self.inner.along(curve, share), axes, tiled=True)

        spread = jax.shard_map(
            evaluate,
            mesh=self.mesh,
            in_specs=PartitionSpec(axes),
            out_specs=PartitionSpec(),
            check_vma=False,  # Loops in the user's code need not pass this check.
        )
        padded = jnp.pad(offsets, (0, -len(offsets) % self.mesh.size))
        return take(spread(padded), slice(len(offsets)))
