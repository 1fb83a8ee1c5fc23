"""Partly centred coordinates, in which a hierarchical prior makes no funnel."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mess_jax._base.arrays import Array
from mess_jax._base.migrations import Stored
from mess_jax._base.nodes import pytree
from mess_jax._moves.base import Model
from mess_jax._moves.transports import Transport

MAX_LOG_RATIO = 20.0  # of a scale to its typical value, so that float32 can square it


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

    def departures(
        self, mean: Array, log_scale: Array, xp: ModuleType
    ) -> tuple[Any, Any]:
        """A prior's shift from the typical one, and the ratio of their scales."""
        change = xp.clip(log_scale - self.log_scale, -MAX_LOG_RATIO, MAX_LOG_RATIO)
        return (mean - self.mean) * xp.exp(-self.log_scale), xp.exp(change)

    def at(self, mean: Array, log_scale: Array, xp: ModuleType) -> tuple[Any, Any]:
        """The shift and the stretch in ``z = shift + stretch * white``.

        They are 0 and 1 for an entry whose prior is fixed, as a hyperparameter's is.
        """
        offset, ratio = self.departures(mean, log_scale, xp)
        stretch = xp.sqrt(1 - self.weight + self.weight * ratio**2)
        pull = ratio / stretch * (self.weight * offset - self.centre)
        return self.centre + pull, stretch


@pytree
class Centred(Transport, Stored):
    """A centring, and then the prior's own map."""

    centring: Array  # a row for each field of `Centring`

    def __str__(self) -> str:
        return "in partly centred coordinates"

    def forward(self, model: Any, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        shift, stretch = self._at(model, z)
        white = (z - shift) / stretch
        log_weight = jnp.sum((z - white) * (z + white) / 2 - jnp.log(stretch))
        return model.prior.from_white(white), log_weight

    def inverse(self, model: Model, position: jax.Array, key: jax.Array) -> jax.Array:
        white = super().inverse(model, position, key)
        shift, stretch = self._at(model, white)
        return shift + stretch * white

    def _at(self, model: Model, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        mean, log_scale = model.prior.white_moments(z)
        return Centring(*self.centring).at(mean, log_scale, jnp)
