"""A log-likelihood that may have more digits than its dtype."""

from typing import Any, NamedTuple

import jax
import numpy as np


class Value(NamedTuple):
    """Log-likelihoods. Where float32 cannot hold a host's, the rest goes beside it."""

    rounded: Any
    remainder: Any = None
    payload: Any = None  # work that a move keeps if the proposal wins

    def exact(self) -> np.ndarray:
        """In float64, for concrete values."""
        return np.sum(jax.device_get(jax.tree.leaves(self)), axis=0, dtype=float)

    def weighted(self, log_weight: Any, position: Any) -> "Value":
        """As a value of other variables, which gave that weight and that position."""
        rest = log_weight if self.remainder is None else log_weight + self.remainder
        return Value(self.rounded, rest, (self.remainder, log_weight, position))

    def unweighted(self) -> tuple["Value", Any, Any]:
        """The value, the log weight and the position that `weighted` took."""
        remainder, log_weight, position = self.payload
        return Value(self.rounded, remainder), log_weight, position

    def minus(self, other: "Value") -> jax.Array:
        difference = self.rounded - other.rounded
        if self.remainder is None:
            return difference
        return difference + (self.remainder - other.remainder).astype(difference.dtype)
