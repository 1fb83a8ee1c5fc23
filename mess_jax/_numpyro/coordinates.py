"""The ways in which a latent site gets coordinates that have a Gaussian prior."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import biject_to

from mess_jax._base.arrays import precision_remedy
from mess_jax._numpyro import edges
from mess_jax._numpyro.gaussians import base_of

_FAR = 1000.0  # times the prior's median, or on the whole line its width
_NIL = 46.0  # a negligible density: 1e-20 of that at the centre, as a fall in its log
_RADIUS_SD = 0.3  # sd of the log radius, small enough to avoid the origin
_MARGIN = 1.1  # the factor within which a draw counts as near an edge
_NO_EDGE = 7.0  # logarithms and logits up to here survive their bijections


class AsItIs:
    """A Gaussian site, whose value is its coordinate and whose prior is ours."""

    def value(self, coordinate: Any, distribution: Distribution) -> jax.Array:
        """A coordinate may be a pair, as `products.py` explains."""
        return coordinate[0] if type(coordinate) is tuple else coordinate

    def coordinate(self, value: jax.Array, distribution: Distribution) -> jax.Array:
        return value


class Standardized:
    """A normal site that other sites depend on, standardised to avoid a funnel."""

    def value(self, coordinate: jax.Array, distribution: Distribution) -> jax.Array:
        return base_of(distribution).loc + base_of(distribution).scale * coordinate

    def coordinate(self, value: jax.Array, distribution: Distribution) -> jax.Array:
        return (value - base_of(distribution).loc) / base_of(distribution).scale


class Angle:
    """A site of `CircularReparam`, as the direction of a point in the plane.

    NumPyro leaves it flat on the whole line, where its posterior is improper. The
    point's radius is an auxiliary variable with a log-normal prior.
    """

    def value(self, coordinate: jax.Array, distribution: Distribution) -> jax.Array:
        return jnp.arctan2(coordinate[..., 1], coordinate[..., 0])

    def coordinate(self, value: jax.Array, distribution: Distribution) -> jax.Array:
        return jnp.stack([jnp.cos(value), jnp.sin(value)], axis=-1)

    def log_jacobian(
        self, coordinate: jax.Array, distribution: Distribution
    ) -> jax.Array:
        """Return the log Jacobian plus the log density of the auxiliary radius."""
        log_square = jnp.log(jnp.sum(coordinate**2, axis=-1))
        return -jnp.sum(log_square**2 / (8 * _RADIUS_SD**2) + log_square)

    def log_constant(self, shape: tuple[int, ...]) -> float:
        """Return the constant that `log_jacobian` omits, for that coordinate shape."""
        return -math.prod(shape[:-1]) * math.log(_RADIUS_SD * math.sqrt(2 * math.pi))


@dataclasses.dataclass(frozen=True, eq=False)
class Warped:
    """Any other site, mapped to the real line, with a standard normal pseudo-prior.

    A hyperbolic sine stretches the tails, so that heavy ones stay within reach.
    Until it `is_final` it rounds as in the first release, because the search for its
    scale magnifies rounding, and stored positions depend on that scale.
    """

    location: Any
    scale: Any
    growth: float = 1.0
    is_final: bool = dataclasses.field(default=False, kw_only=True)
    is_continued: bool = dataclasses.field(default=False, kw_only=True)  # as in `edges`

    def value(self, coordinate: jax.Array, distribution: Distribution) -> jax.Array:
        if self.is_continued:
            return edges.value_at(self._free(coordinate), distribution)
        return biject_to(distribution.support)(self._free(coordinate))

    def coordinate(self, value: jax.Array, distribution: Distribution) -> jax.Array:
        free = biject_to(distribution.support).inv(value)
        return jnp.arcsinh((free - self.location) / self.scale) / self.growth

    def log_jacobian(
        self, coordinate: jax.Array, distribution: Distribution
    ) -> jax.Array:
        transform, free = biject_to(distribution.support), self._free(coordinate)
        if self.is_continued:
            outer = edges.log_jacobian(free, distribution)
        else:
            outer = transform.log_abs_det_jacobian(free, transform(free))
        return jnp.sum(outer) + self.log_stretch(coordinate)

    def log_constant(self, shape: tuple[int, ...]) -> float:
        """Return the constant that `log_jacobian` omits, for that coordinate shape."""
        slopes = np.asarray(self.scale, float) * self.growth / 2
        return float(np.sum(np.broadcast_to(np.log(slopes), shape)))

    def log_stretch(self, coordinate: jax.Array) -> jax.Array:
        return jnp.sum(self._hyperbolic(coordinate)[1])

    def may_be_at_edge(self, coordinates: np.ndarray, is_real: bool) -> bool:
        """Screen rows of coordinates cheaply, before `is_at_edge` is compiled."""
        if self.is_continued:
            return False
        with np.errstate(over="ignore"):
            free = self.location + self.scale * np.sinh(self.growth * coordinates)
        return bool(np.abs(free).max() > (_huge(free) if is_real else _NO_EDGE))

    def is_at_edge(
        self, coordinate: jax.Array, distribution: Distribution
    ) -> jax.Array:
        """Flag the entries that the dtype could not resolve a little further out."""
        transform = biject_to(distribution.support)
        free = _MARGIN * self._free(coordinate)
        # Without the barrier, XLA would cancel the logarithm with the exponential.
        again = transform.inv(jax.lax.optimization_barrier(transform(free)))
        is_kept = jnp.abs(again - free) < 0.5 + 1e-3 * jnp.abs(free)
        return (~is_kept & (jnp.abs(free) > _NO_EDGE)) | (jnp.abs(free) > _huge(free))

    def edge_warning(self, name: str, dtype: np.dtype) -> str:
        return (
            f"The draws of `{name}` reach the edge of what {dtype} can hold. The "
            "posterior is cut off there, so they are biased and any evidence is too "
            "low. Give it a prior with less mass near the ends of its support, or "
            f"sample its logarithm or logit{precision_remedy(dtype)}."
        )

    def reaching(self, coordinate: np.ndarray) -> "Warped":
        """Return a copy that is nearly linear out to that coordinate's value."""
        distance = np.abs(np.sinh(self.growth * coordinate))
        scale = self.scale * np.maximum(distance, 1)
        return dataclasses.replace(self, scale=scale, growth=1.0)

    def _free(self, coordinate: jax.Array) -> jax.Array:
        return self.location + self.scale * self._hyperbolic(coordinate)[0]

    def _hyperbolic(self, coordinate: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return sinh(x) and log(2 cosh(x)), where x is `growth * coordinate`."""
        x = self.growth * coordinate
        if not self.is_final:
            return jnp.sinh(x), jnp.logaddexp(x, -x)
        up, down = jnp.expm1(x), jnp.expm1(-x)  # XLA compiles a kernel for each
        return (up - down) / 2, jnp.log(2 + up + down)


@dataclasses.dataclass(frozen=True, eq=False)
class SolverInput(Warped):
    """A site that is passed to a solver, which might hang on an absurd value.

    Such a value is both far from the prior's centre and of negligible prior density.
    It counts as impossible, and the solver gets the centre in its place.
    """

    is_real: bool = False

    def value(self, coordinate: jax.Array, distribution: Distribution) -> jax.Array:
        value, safe, is_absurd = self._judge(coordinate, distribution)
        return jnp.where(is_absurd, safe, value)

    def is_absurd(self, coordinate: jax.Array, distribution: Distribution) -> jax.Array:
        return self._judge(coordinate, distribution)[2].any()

    def may_be_at_edge(self, coordinates: np.ndarray, is_real: bool) -> bool:
        return True

    def is_at_edge(
        self, coordinate: jax.Array, distribution: Distribution
    ) -> jax.Array:
        is_absurd = self._judge(_MARGIN * coordinate, distribution)[2].any()
        if self.is_continued:
            return is_absurd
        return is_absurd | super().is_at_edge(coordinate, distribution)

    def edge_warning(self, name: str, dtype: np.dtype) -> str:
        return (
            f"The data take `{name}` to where its prior density is negligible, or to "
            f"the edge of what {dtype} can hold. The model's solver is not run beyond "
            "there, which cuts off the posterior. Change that prior to suit the data."
        )

    def _judge(
        self, coordinate: jax.Array, distribution: Distribution
    ) -> tuple[jax.Array, ...]:
        limit = _FAR * self.scale if self.is_real else math.log(_FAR)
        is_far = jnp.abs(self._free(coordinate) - self.location) > limit
        value, safe = (
            Warped.value(self, x, distribution)
            for x in (coordinate, jnp.where(is_far, 0, coordinate))
        )
        fall = distribution.log_prob(safe) - distribution.log_prob(value)
        fall = fall.reshape(fall.shape + (1,) * distribution.event_dim)
        return value, safe, ~(fall < _NIL) | ~jnp.isfinite(value)


def _huge(like: Any) -> float:
    """Return a magnitude whose square nearly overflows the dtype of `like`."""
    return float(np.finfo(like.dtype).max) ** 0.45
