"""A log-likelihood that may have more digits than its dtype."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from mess_jax._base.arrays import PyTree


class Value(NamedTuple):
    """One or more log-likelihoods, each held as the sum of two parts.

    `rounded` is the main part. A likelihood that runs on the host may compute more
    digits than float32 holds, and `remainder` then keeps what the rounding lost.
    `payload` holds intermediate results, which are kept if the proposal is accepted.
    """

    rounded: Any
    remainder: Any = None
    payload: PyTree = None

    def exact(self) -> np.ndarray:
        """Return the sum of the parts in float64. They must be concrete."""
        return np.sum(jax.device_get(jax.tree.leaves(self[:2])), axis=0, dtype=float)

    def total(self, dtype: DTypeLike) -> jax.Array:
        """Return the sum of the parts in `dtype`, for taking a gradient."""
        rest = 0 if self.remainder is None else self.remainder.astype(dtype)
        return self.rounded.astype(dtype) + rest

    def like(self, other: "Value") -> "Value":
        """Cast to the dtype of `other`, since a loop's carry must keep its type."""
        return self._replace(rounded=self.rounded.astype(other.rounded.dtype))

    def where(self, is_kept: jax.Array, otherwise: float) -> "Value":
        return self._replace(rounded=jnp.where(is_kept, self.rounded, otherwise))

    def weighted(self, log_weight: jax.Array, position: PyTree) -> "Value":
        """Add the log weight of a change of variables to the remainder.

        The payload keeps the old remainder, the log weight and the position, so that
        `unweighted` can recover them.
        """
        rest = log_weight if self.remainder is None else log_weight + self.remainder
        return Value(self.rounded, rest, (self.remainder, log_weight, position))

    def unweighted(self) -> tuple["Value", jax.Array, PyTree]:
        """Undo `weighted`: return the value, the log weight and the position."""
        remainder, log_weight, position = self.payload
        return Value(self.rounded, remainder), log_weight, position

    def minus(self, other: "Value") -> jax.Array:
        """Subtract `other` part by part, so that the remainders' digits are kept."""
        difference = self.rounded - other.rounded
        if self.remainder is None:
            return difference
        return difference + (self.remainder - other.remainder).astype(difference.dtype)
