"""Continue a site's density beyond the values that its dtype can hold.

Gamma(0.01, 0.01) has two fifths of its mass below 1e-38, and Beta(0.1, 0.1) has a fifth
within 1e-7 of its ends. In such a region the site keeps the last value that the dtype
resolves, at which the likelihood has reached its limit. The site's own density is a
power of the gap to the bound, so its logarithm is extrapolated linearly in the
logarithm of the gap.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from numpyro import distributions
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.transforms import biject_to

from mess_jax._numpyro.gaussians import base_of

# Within this many times the least resolved gap from a bound, the density is also
# corrected for the rounding of the gap.
_NEAR = 1024
# These distributions have flat densities at their bounds, and so need no correction.
_FLAT = (
    distributions.Exponential,
    distributions.HalfCauchy,
    distributions.HalfNormal,
    distributions.Uniform,
)


def is_continued(distribution: Distribution) -> bool:
    """Whether a distribution has bounds at which its density is to be continued."""
    support = _plain(distribution.support)
    is_known = support is constraints.simplex or _bounds(support) != (None, None)
    return is_known and not isinstance(base_of(distribution), _FLAT)


def value_at(free: jax.Array, distribution: Distribution) -> jax.Array:
    """Map unconstrained values into the support, but not too near its bounds.

    Each value keeps a gap from the bounds that the dtype can resolve.
    """
    support, finfo = _plain(distribution.support), jnp.finfo(free.dtype)
    transform = biject_to(distribution.support)
    if support is constraints.simplex:
        return jnp.maximum(transform(free), _least_gap(0.0, finfo))
    value = transform(jnp.minimum(free, _largest_log(finfo)))
    lower, upper = _bounds(support)
    if lower is not None:
        value = jnp.maximum(value, lower + _least_gap(lower, finfo))
    if upper is not None:
        value = jnp.minimum(value, upper - _least_gap(upper, finfo))
    return value


def is_held(value: jax.Array, distribution: Distribution) -> jax.Array:
    """Flag the entries at an edge, or so near it that the dtype has few values left."""
    support, finfo = _plain(distribution.support), jnp.finfo(value.dtype)
    flags = jnp.abs(value) >= jnp.exp(_largest_log(finfo) - 1)
    for bound in (0.0, 1.0) if support is constraints.simplex else _bounds(support):
        if bound is not None:
            flags |= jnp.abs(value - bound) < _NEAR * _least_gap(bound, finfo)
    return flags


def log_jacobian(free: jax.Array, distribution: Distribution) -> jax.Array:
    """Return the log Jacobian, plus a correction for the clipping in `value_at`.

    The correction is the change in log density from the clipped value to the true one.
    """
    support, finfo = _plain(distribution.support), jnp.finfo(free.dtype)
    value = value_at(free, distribution)
    total = biject_to(distribution.support).log_abs_det_jacobian(free, value).sum()
    held = jax.lax.stop_gradient(value)
    slopes = jax.grad(lambda x: distribution.log_prob(x).sum())(held)
    if support is constraints.simplex:
        # NumPyro's Jacobian is itself a product of all entries but the last.
        powers = (slopes * held).at[..., :-1].add(1)
        return total + jnp.sum(powers * (_log_simplex(free) - jnp.log(value)))
    lower, upper = _bounds(support)
    bound, exact = lower if upper is None else upper, free
    is_beyond: jax.Array | bool = free > _largest_log(finfo)
    if lower is not None and upper is not None:
        bound, is_beyond = jnp.where(free < 0, lower, upper), False
        exact = jnp.log(upper - lower) + jax.nn.log_sigmoid(-jnp.abs(free))
    gap = jnp.abs(value - bound)
    powers = jnp.nan_to_num(slopes * jax.lax.stop_gradient(value - bound))
    is_beyond |= gap < _NEAR * _least_gap(bound, finfo)
    return total + jnp.sum(jnp.where(is_beyond, powers, 0) * (exact - jnp.log(gap)))


def _plain(support: constraints.Constraint) -> constraints.Constraint:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def _bounds(
    support: constraints.Constraint,
) -> tuple[Any, Any]:
    """Return a support's lower and upper bound, with None for one that it lacks.

    Both are None unless NumPyro's map to the support nears its bounds exponentially.
    """
    kinds = constraints.greater_than, constraints.less_than, constraints.interval
    if not isinstance(support, kinds) or support is constraints.softplus_positive:
        return None, None
    return getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)


def _least_gap(bound: ArrayLike, finfo: jnp.finfo) -> jax.Array:
    """Return the smallest distance from `bound` that the dtype safely resolves."""
    gap = jnp.maximum(2 * float(finfo.eps) * jnp.abs(bound), 64 * float(finfo.tiny))
    return jax.lax.stop_gradient(gap)


def _largest_log(finfo: jnp.finfo) -> float:
    """Return a number whose exponential is safely below the dtype's maximum."""
    return 0.69 * (finfo.maxexp - 8)


def _log_simplex(free: jax.Array) -> jax.Array:
    """Return the logarithm of NumPyro's stick-breaking map, without underflow."""
    shifted = free - jnp.log(jnp.arange(free.shape[-1], 0, -1, free.dtype))
    zeros = jnp.zeros_like(free[..., :1])
    rests = jnp.cumsum(jax.nn.log_sigmoid(-shifted), axis=-1)
    shares = jnp.concatenate([jax.nn.log_sigmoid(shifted), zeros], axis=-1)
    return shares + jnp.concatenate([zeros, rests], axis=-1)
