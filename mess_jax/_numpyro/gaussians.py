"""Recognise NumPyro's Gaussian distributions, and convert them to our priors."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from numpyro import distributions
from numpyro.distributions import Distribution

from mess_jax import priors
from mess_jax._base.precision import full_precision
from mess_jax._numpyro.traces import Site
from mess_jax.priors.kinds import RandomWalk

# The most entries of a batch of multivariate normals, or of a random walk, that are
# given one dense covariance matrix.
_MAX_DENSE = 4096


def base_of(distribution: Distribution) -> Distribution:
    """Return the distribution inside any `Independent` and `expand` wrappers."""
    wrappers = distributions.Independent, distributions.ExpandedDistribution
    while isinstance(distribution, wrappers):
        distribution = distribution.base_dist
    return distribution


@full_precision()
def as_prior(site: Site, is_field: bool = False) -> priors.Prior | None:
    """Return a site's distribution as one of our priors, or None if it is not one.

    Subclasses of the Gaussian distributions give None, as do masked or scaled sites.
    `is_field` says that the site is part of the latent field of a hierarchical prior.
    """
    base, shape = base_of(site["fn"]), jnp.shape(site["value"])
    if site["scale"] is not None:
        return None
    if type(base) is distributions.Normal:
        mean, scale = (jnp.broadcast_to(x * 1.0, shape) for x in (base.loc, base.scale))
        return priors.diagonal(mean, scale**2)
    if type(base) is distributions.GaussianRandomWalk and is_field:
        # A dense covariance would have to be factorised for every value of the scale.
        return RandomWalk(jnp.zeros(shape), jnp.asarray(base.scale, float))
    if (moments := _moments(base)) is None:
        return None
    mean, cov = jnp.broadcast_to(moments[0] * 1.0, shape), moments[1]
    if mean.size == shape[-1]:
        return priors.dense(mean, cov.reshape(mean.size, mean.size))
    if mean.size > _MAX_DENSE:
        return None
    covs = jnp.broadcast_to(cov, (*shape, shape[-1])).reshape(-1, shape[-1], shape[-1])
    matrix = jnp.eye(len(covs))[:, None, :, None] * covs[:, :, None]
    return priors.dense(mean, matrix.reshape(mean.size, mean.size))


def is_in_domain(site: Site) -> jax.Array:
    """Whether a Gaussian site's scale is positive, which its variance cannot show."""
    base = base_of(site["fn"])
    if type(base) is distributions.MultivariateNormal and not _has_covariance(base):
        return jnp.all(jnp.diagonal(base.scale_tril, axis1=-2, axis2=-1) > 0)
    if type(base) is distributions.LowRankMultivariateNormal:
        return jnp.all(base.cov_diag > 0)
    return jnp.all(getattr(base, "scale", 1) > 0)


def _has_covariance(base: Distribution) -> bool:
    """Whether a multivariate normal was given a covariance, which may be singular."""
    return vars(base).get("covariance_matrix") is not None


def _moments(base: Distribution) -> tuple[ArrayLike, jax.Array] | None:
    """Return the mean and covariance of a known multivariate Gaussian, or None."""
    kind = type(base)
    if kind is distributions.MultivariateNormal and not _has_covariance(base):
        root = jnp.tril(base.scale_tril)  # as NumPyro's density reads it
        return base.loc, jnp.matmul(root, root.mT, precision="highest")
    if kind in (
        distributions.MultivariateNormal,
        distributions.LowRankMultivariateNormal,
    ):
        return base.loc, base.covariance_matrix
    if kind is distributions.GaussianRandomWalk and base.num_steps <= _MAX_DENSE:
        steps = jnp.arange(1.0, base.num_steps + 1)
        variance = jnp.asarray(base.scale)[..., None, None] ** 2
        return 0.0, variance * jnp.minimum(steps[:, None], steps[None])
    if kind.__module__.startswith("tinygp.") and hasattr(base, "gp"):
        return base.gp.loc, base.gp.covariance
    return None
