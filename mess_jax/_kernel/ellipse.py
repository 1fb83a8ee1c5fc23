"""The ellipse through the current state."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mess_jax._base.arrays import PyTree

TWO_PI = 2 * math.pi


class Ellipse(NamedTuple):
    """The curve `centre + radius cos(offset) + axis sin(offset)`.

    The ellipse stores its `origin`, the point at offset 0, in place of its centre. A
    point is computed as the origin plus a step that vanishes with the offset, so
    float32 can resolve a slice far narrower than the ellipse.
    """

    origin: PyTree
    radius: PyTree  # the origin minus the centre
    axis: PyTree

    @classmethod
    def through(cls, origin: PyTree, centre: PyTree, axis: PyTree) -> "Ellipse":
        return cls(origin, jax.tree.map(jnp.subtract, origin, centre), axis)

    def at(self, offset: jax.Array) -> PyTree:
        return self.weighted(*weights(offset))

    def weighted(self, inward: jax.Array, sideways: jax.Array) -> PyTree:
        """Return `origin + inward * radius + sideways * axis`. See `weights`."""

        def point(origin: jax.Array, radius: jax.Array, axis: jax.Array) -> jax.Array:
            # Each sum has only one product, so the compiler has only one way to fuse
            # the multiplications and additions. A point therefore rounds the same way
            # when it is tested and when it is accepted.
            partial = origin + inward.astype(origin.dtype) * radius
            return partial + sideways.astype(origin.dtype) * axis

        return jax.tree.map(point, *self)


def weights(offset: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return `cos(offset) - 1` and `sin(offset)`, both accurate near zero."""
    tangent = jnp.tan(offset / 2)
    # XLA does not copy a division into its consumers, so each tangent is computed once.
    inward, sideways = (
        jnp.stack([-tangent, jnp.ones_like(tangent)])
        * (2 * tangent)[None]
        / (1 + tangent**2)[None]
    )
    return inward, sideways
