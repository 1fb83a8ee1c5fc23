"""Transports: maps from standard normal variables z to a position.

A transport also gives a log weight. The posterior of z is N(0, I) times that weight and
the likelihood, so ellipses, Hamiltonian paths, independence proposals and the estimate
of the evidence can all work on z. They work best under a transport that leaves that
posterior nearly Gaussian.
"""

from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp

from mess_jax._base.nodes import pytree

if TYPE_CHECKING:
    from mess_jax._moves.base import Model


@pytree
class Transport:
    """The prior's own map, whose weight is 1. Other transports derive from it.

    This is the non-centred parameterisation (Papaspiliopoulos, Roberts and Sköld,
    2007). In it every prior is N(0, I), be it singular, padded or hierarchical.
    """

    def forward(self, model: "Model", z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the flat position that `z` maps to, and the log weight."""
        return model.prior.from_white(z), jnp.zeros((), z.dtype)

    def inverse(self, model: "Model", position: jax.Array, key: jax.Array) -> jax.Array:
        """Draw z given the position. Many z may give the same position."""
        assert model.prior.num_normals is not None
        noise = jax.random.normal(key, (model.prior.num_normals,), model.prior.dtype)
        return model.prior.to_white(position, noise)

    def under(self, model: "Model") -> Self:
        """Return the transport in a form that is exact for this model."""
        return self

    def __str__(self) -> str:
        return "in non-centred coordinates"
