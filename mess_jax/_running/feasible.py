"""Find a start with a finite likelihood, by redrawing only the sites that fail."""

import contextlib
import functools

import jax
import jax.numpy as jnp

from mess_jax._base.arrays import PyTree, flatten
from mess_jax._base.errors import UnsuitedError
from mess_jax._base.trees import with_leaf
from mess_jax._moves.base import Model
from mess_jax._moves.fields import Field, prior_for_sites, site_fields


class FeasibleStart:
    """Keeps the sites of a failed start whose terms are finite, and redraws the rest.

    With many censored sites, hardly any whole draw has a finite likelihood. A repaired
    draw is not smooth, so the repair is made only under a prior of full rank.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        # For each chain, this holds its failed start, a mask of the sites to keep, and
        # a factor that widens the draws of the other sites and grows with each failure.
        self._failed: dict[int, tuple[PyTree, jax.Array, float]] = {}

    def note(self, chain: int, failed: jax.Array) -> int:
        """Remember a chain's failed start, and return the evaluations this took."""
        if self._leaf is None:
            return 0
        position = self._model.unravel(failed)
        is_kept = jnp.isfinite(self._model.likelihood.pointwise.terms(position))
        stretch = self._failed[chain][2] if chain in self._failed else 1.0
        self._failed[chain] = position, is_kept, stretch * 1.03
        return 1

    def __call__(self, chain: int, draw: jax.Array) -> jax.Array:
        """Return a new flat draw, with the sites kept from the chain's failed start."""
        if chain not in self._failed or self._leaf is None:
            return draw
        (position, is_kept, stretch), leaf = self._failed[chain], self._leaf
        old, new, mean = (
            jax.tree.leaves(each)[leaf]
            for each in (position, self._model.unravel(draw), self._model.prior.mean)
        )
        field = jnp.where(is_kept, old, mean + stretch * (new - mean))
        return flatten(with_leaf(self._model.unravel(draw), leaf, field))

    @functools.cached_property
    def _leaf(self) -> int | None:
        """The index of the first leaf whose sites can be redrawn, or None."""
        model = self._model
        for leaf in site_fields(model) if model.prior.is_gaussian else ():
            with contextlib.suppress(UnsuitedError):
                return Field.of(prior_for_sites(model, leaf), leaf).leaf
        return None
