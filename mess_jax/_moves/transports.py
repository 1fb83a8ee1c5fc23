"""Transports: maps from standard normal variables z to a position.

A transport also gives a log weight. The posterior of z is N(0, I) times that weight and
the likelihood, so ellipses, paths, independence proposals and the evidence can all work
on z. They work best under a transport that leaves that posterior nearly Gaussian.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mess_jax._base import variates
from mess_jax.priors.base import Prior

_MAX_LOG_RATIO = 20.0  # of a prior scale to its typical value; float32 can square it


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Transport:
    """The prior's own map, whose weight is 1. Other transports derive from it.

    This is the non-centred parameterisation (Papaspiliopoulos, Roberts and Sköld,
    2007). In it every prior is N(0, I), be it singular, padded or hierarchical.
    """

    def forward(self, prior: Prior, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The flat position, and the log weight."""
        return prior.from_white(z), jnp.zeros((), z.dtype)

    def inverse(self, prior: Prior, position: jax.Array, key: jax.Array) -> jax.Array:
        """A draw of z given the position, since many z may give one position."""
        noise = variates.normal(key, (prior.num_normals or 0,), prior.dtype)
        return prior.to_white(position, noise)


class Centring(NamedTuple):
    """One Gaussian observation of each of the prior's standard normals.

    Given the hyperparameters, an entry is then measured from its posterior mean, in
    posterior deviations (Kleppe, 2019). That is the centred form where the data
    outweigh the prior, and the non-centred one elsewhere, so it makes no funnel.
    """

    mean: Any  # this and the next are from `Prior.white_moments`, at typical values
    log_scale: Any
    weight: Any  # the share of its prior variance that the data remove
    centre: Any  # its posterior mean

    def departures(self, mean: Any, log_scale: Any, xp: Any) -> tuple[Any, Any]:
        """A prior's shift from the typical one, and the log ratio of their scales."""
        change = xp.clip(log_scale - self.log_scale, -_MAX_LOG_RATIO, _MAX_LOG_RATIO)
        return (mean - self.mean) * xp.exp(-self.log_scale), change

    def at(self, mean: Any, log_scale: Any, xp: Any) -> tuple[Any, Any]:
        """The shift and the log stretch in ``z = shift + exp(log_stretch) * white``.

        Both are zero for an entry whose prior is fixed, as a hyperparameter's is.
        """
        offset, change = self.departures(mean, log_scale, xp)
        log_stretch = xp.log1p(self.weight * xp.expm1(2 * change)) / 2
        pull = xp.exp(change - log_stretch) * (self.weight * offset - self.centre)
        return self.centre + pull, log_stretch


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Centred(Transport):
    """A centring, and then the prior's own map."""

    centring: Centring

    def forward(self, prior: Prior, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        shift, log_stretch = self.centring.at(*prior.white_moments(z), jnp)
        white = (z - shift) * jnp.exp(-log_stretch)
        log_weight = jnp.sum((z - white) * (z + white) / 2 - log_stretch)
        return prior.from_white(white), log_weight

    def inverse(self, prior: Prior, position: jax.Array, key: jax.Array) -> jax.Array:
        white = super().inverse(prior, position, key)
        shift, log_stretch = self.centring.at(*prior.white_moments(white), jnp)
        return shift + jnp.exp(log_stretch) * white
