"""The distributions that ellipses are drawn from: the prior, or a posterior fit."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from mess_jax._base.arrays import PyTree, flatten
from mess_jax._base.nodes import pytree, static
from mess_jax._base.precision import dot
from mess_jax._base.trees import select
from mess_jax._kernel.ellipse import weights
from mess_jax._kernel.noise import draw_chi_squared
from mess_jax.priors.base import Prior

# Maps offsets along an ellipse to a quantity's change from its value at offset 0.
Correction = Callable[[jax.Array], jax.Array | float]


@pytree
class Source:
    """Draws ellipses from the prior, so that the likelihood alone defines the slice."""

    prior: Prior

    @property
    def centre(self) -> jax.Array:
        return flatten(self.prior.mean)

    @property
    def centres(self) -> list[jax.Array]:
        return [self.centre]

    def like(self, position: PyTree) -> Self:
        return dataclasses.replace(self, prior=self.prior.like(position))

    def draw(self, rng_key: jax.Array) -> tuple[list[jax.Array], PyTree]:
        """Return flat vectors that sum to a centred draw, and any other noise."""
        return [self.prior.draw(rng_key)], None

    def choose(
        self,
        position: jax.Array,
        centres: list[PyTree],
        parts: list[PyTree],
        extra: PyTree,
    ) -> tuple[PyTree, PyTree, Correction]:
        """Return the ellipse's centre and axis, and the correction for the slice.

        The correction maps offsets to the change in log(prior / source).
        """
        return centres[0], parts[0], lambda offsets: 0.0


@pytree
class FittedSource(Source):
    """The prior, with the distribution of r coordinates replaced by a fit.

    Under the prior, ``a = functionals @ (x - mean)`` is standard normal, and
    independent of the rest, ``x - mean - a @ directions``. The source keeps the rest
    and makes ``b = (a - location) / scales`` Student-t. So prior / source depends on r
    numbers only, and needs no inverse of the covariance.

    A Student-t is a Gaussian with a random scale. A step draws that scale given the
    state, then an ellipse given the scale (Nishihara, Murray and Adams, 2014).
    """

    shift: jax.Array  # (n,), location @ directions
    functionals: jax.Array  # (r, n)
    directions: jax.Array  # (r, n)
    location: jax.Array  # (r,)
    scales: jax.Array  # (r,)
    degrees_of_freedom: int | None = static()

    @property
    def centre(self) -> jax.Array:
        return flatten(self.prior.mean) + self.shift

    def coordinates(self, position: jax.Array) -> jax.Array:
        """Return the standardised coordinates b of a flat position."""
        return dot(self.functionals, position - self.centre) / self.scales

    def like(self, position: PyTree) -> Self:
        source = super().like(position)
        arrays: dict[str, Any] = {
            name: value.astype(source.prior.dtype)
            for name, value in vars(source).items()
            if isinstance(value, jax.Array)
        }
        return dataclasses.replace(source, **arrays)

    def draw(self, rng_key: jax.Array) -> tuple[list[jax.Array], PyTree]:
        prior_key, scale_key = jax.random.split(rng_key)
        draw = self.prior.draw(prior_key)
        normal = dot(draw, self.functionals.T)
        rest = draw - dot(normal, self.directions)
        fitted = dot(normal * self.scales, self.directions)
        chi_squared = None
        if self.degrees_of_freedom is not None:
            freedom = self.degrees_of_freedom + len(normal)
            chi_squared = draw_chi_squared(scale_key, freedom, draw.dtype)
        return [rest, fitted], (normal, chi_squared)

    def choose(
        self,
        position: jax.Array,
        centres: list[PyTree],
        parts: list[PyTree],
        extra: PyTree,
    ) -> tuple[PyTree, PyTree, Correction]:
        normal, chi_squared = extra
        freedom, scales = self.degrees_of_freedom, self.scales
        b = self.coordinates(position)
        spread = jnp.sum(b**2) + (freedom or 0)
        stretch = jnp.sqrt(spread / chi_squared) if freedom else jnp.ones_like(spread)
        axis = jax.tree.map(
            lambda rest, fit: rest + stretch.astype(fit.dtype) * fit, *parts
        )
        b_axis = stretch * normal
        a_change = change_of_square(self.location, scales * b, scales * b_axis)
        b_change = change_of_square(jnp.zeros_like(b), b, b_axis)

        def correction(offsets: jax.Array) -> jax.Array:
            change = b_change(offsets)
            if freedom:
                change = (freedom + len(b)) * jnp.log1p(change / spread)
            return (change - a_change(offsets)) / 2

        return centres[0], axis, correction


@pytree
class MixedSource(FittedSource):
    """Draws an ellipse from the fit, or with probability `prior_share` the prior.

    The prior's ellipses can reach modes that the fit misses. Both kinds are made from
    one prior draw, and one compiled loop serves them in any proportion.
    """

    prior_share: jax.Array

    @property
    def centres(self) -> list[jax.Array]:
        return [self.centre, flatten(self.prior.mean)]

    def draw(self, rng_key: jax.Array) -> tuple[list[jax.Array], PyTree]:
        choice_key, rng_key = jax.random.split(rng_key)
        is_prior = (
            jax.random.uniform(choice_key, (), self.prior.dtype) < self.prior_share
        )
        chosen = dataclasses.replace(self, scales=jnp.where(is_prior, 1, self.scales))
        parts, extra = FittedSource.draw(chosen, rng_key)
        return parts, (is_prior, extra)

    def choose(
        self,
        position: jax.Array,
        centres: list[PyTree],
        parts: list[PyTree],
        extra: PyTree,
    ) -> tuple[PyTree, PyTree, Correction]:
        is_prior, extra = extra
        centre, axis, correction = super().choose(position, centres, parts, extra)
        plain = centres[1], jax.tree.map(jnp.add, *parts)
        centre, axis = select(is_prior, plain, (centre, axis))
        return centre, axis, lambda offsets: jnp.where(is_prior, 0, correction(offsets))


def change_of_square(
    centre: jax.Array, radius: jax.Array, axis: jax.Array
) -> Callable[[jax.Array], jax.Array]:
    """Return a function that gives the change in the squared norm along an ellipse.

    Its cost for each offset does not depend on the dimension.
    """
    origin = centre + radius
    left = jnp.stack([2 * origin, 2 * origin, radius, 2 * radius, axis])
    right = jnp.stack([radius, axis, radius, axis, axis])
    terms = jnp.sum(left * right, axis=1)

    def change(offsets: jax.Array) -> jax.Array:
        c, s = weights(offsets)
        inward = c * (terms[0] + c * terms[2] + s * terms[3])
        return inward + s * (terms[1] + s * terms[4])

    return change
