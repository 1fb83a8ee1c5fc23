"""The ways in which a latent site gets a coordinate that has a Gaussian prior.

The chains move in these coordinates. Each class maps a coordinate to the site's value
with `value`, and back with `coordinate`.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import biject_to

from mess_jax._base.arrays import Array, PyTree, precision_remedy
from mess_jax._numpyro import edges
from mess_jax._numpyro.gaussians import base_of

# A value is far from its prior's centre if it differs from the median by this factor.
# For a site on the whole real line, it must be this many prior widths away.
_FAR = 1000.0
# A density is negligible if its logarithm is this far below that at the prior's centre,
# which is a factor of 1e-20.
_NIL = 46.0
# The prior standard deviation of the log radius of an `Angle`. It is small enough to
# keep the point away from the origin.
_RADIUS_SD = 0.3
# A draw is near an edge if multiplying it by this factor would take it past the edge.
_MARGIN = 1.1
# A logarithm or logit up to this size can be mapped to its support and back without
# being lost to rounding.
_NO_EDGE = 7.0


class AsItIs:
    """A Gaussian site whose coordinate is its value, and which keeps its own prior."""

    def value(
        self,
        coordinate: PyTree,
        distribution: Distribution,
    ) -> jax.Array:
        """Return the coordinate, or z if it is a pair (z, product) of `products.py`."""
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

    NumPyro gives such a site a flat prior on the whole real line, where its posterior
    is improper. Here, the point's radius is an auxiliary variable with a log-normal
    prior.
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

    The unconstrained value is `location + scale * sinh(growth * coordinate)`. The
    hyperbolic sine stretches the tails, so that heavy ones stay within reach.

    Until `is_final` is set, the hyperbolic functions round exactly as in the first
    release. The search for the scale magnifies rounding errors, and stored positions
    depend on that scale.

    `is_continued` says that the density is continued beyond the values that the dtype
    can hold, as `edges.py` explains.
    """

    location: np.ndarray
    scale: np.ndarray
    growth: float = 1.0
    is_final: bool = dataclasses.field(default=False, kw_only=True)
    is_continued: bool = dataclasses.field(default=False, kw_only=True)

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
        """Return the log Jacobian of the hyperbolic sine, up to a constant."""
        return jnp.sum(self._hyperbolic(coordinate)[1])

    def may_be_at_edge(self, coordinates: np.ndarray, is_real: bool) -> bool:
        """Whether any row of coordinates is so extreme that it may be at an edge.

        This cheap test often saves compiling `is_at_edge`.
        """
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
        """Return the value, a safe value, and flags for the entries that are absurd."""
        limit = _FAR * self.scale if self.is_real else math.log(_FAR)
        is_far = jnp.abs(self._free(coordinate) - self.location) > limit
        value, safe = (
            Warped.value(self, x, distribution)
            for x in (coordinate, jnp.where(is_far, 0, coordinate))
        )
        fall = distribution.log_prob(safe) - distribution.log_prob(value)
        fall = fall.reshape(fall.shape + (1,) * distribution.event_dim)
        return value, safe, ~(fall < _NIL) | ~jnp.isfinite(value)


def _huge(like: Array) -> float:
    """Return a magnitude whose square nearly overflows the dtype of `like`."""
    return float(np.finfo(like.dtype).max) ** 0.45
