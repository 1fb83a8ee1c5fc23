"""Partly centred coordinates, in which a hierarchical prior makes no funnel."""

from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import Array
from mess_jax._base.migrations import Stored
from mess_jax._base.nodes import pytree
from mess_jax._moves.base import Model
from mess_jax._moves.transports import Transport

# The largest log ratio of a scale to its typical value, so that float32 can square the
# ratio.
MAX_LOG_RATIO = 20.0


_A = TypeVar("_A", jax.Array, np.ndarray)


class Centring(NamedTuple):
    """The data's effect on each of the prior's standard normals, as if Gaussian.

    The data are summarised by one Gaussian observation of each entry. Given the
    hyperparameters, an entry is then measured from its posterior mean, in posterior
    standard deviations (Kleppe, 2019). That is the centred parameterisation where the
    data outweigh the prior, and the non-centred one elsewhere, so it makes no funnel.
    """

    # `mean` and `log_scale` are what `Prior.white_moments` gives at typical values of
    # the hyperparameters.
    mean: Array
    log_scale: Array
    # `weight` is the share of an entry's prior variance that the data remove, and
    # `centre` is its posterior mean. Both are None until they have been fitted.
    weight: Any
    centre: Any

    def departures(self, mean: _A, log_scale: _A, xp: ModuleType) -> tuple[_A, _A]:
        """Return a prior's shift from the typical prior, and their ratio of scales.

        The shift is in units of the typical scale.
        """
        change = xp.clip(log_scale - self.log_scale, -MAX_LOG_RATIO, MAX_LOG_RATIO)
        return (mean - self.mean) * xp.exp(-self.log_scale), xp.exp(change)

    def at(self, mean: _A, log_scale: _A, xp: ModuleType) -> tuple[_A, _A]:
        """Return the shift and the stretch in ``z = shift + stretch * white``.

        They are 0 and 1 for an entry whose prior is fixed, as a hyperparameter's is.
        """
        offset, ratio = self.departures(mean, log_scale, xp)
        stretch = xp.sqrt(1 - self.weight + self.weight * ratio**2)
        pull = ratio / stretch * (self.weight * offset - self.centre)
        return self.centre + pull, stretch


@pytree
class Centred(Transport, Stored):
    """The transport that undoes a `Centring`, and then applies the prior's own map."""

    centring: Array  # a row for each field of `Centring`

    def __str__(self) -> str:
        return "in partly centred coordinates"

    def forward(self, model: Model, z: jax.Array) -> tuple[jax.Array, jax.Array]:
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
