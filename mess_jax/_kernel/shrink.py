"""The shrinking loop: propose M angles a round until one lies on the slice.

Angles are offsets from the current state, which therefore sits at 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mess_jax._base.value import Value
from mess_jax._kernel.ellipse import TWO_PI

Evaluate = Callable[[jax.Array], tuple[Value, jax.Array]]


class Round(NamedTuple):
    """The latest round of proposals, and the bracket from which the next would draw.

    `offsets`, `values` and `valid` have an entry for each of the M proposals: its
    angle, its log-likelihood, and whether it lies on the slice. `number` counts the
    rounds so far, and `num_nonfinite` counts their log-likelihoods of NaN or +inf.
    """

    number: jax.Array
    lower: jax.Array
    upper: jax.Array
    offsets: jax.Array
    values: Value
    valid: jax.Array
    num_nonfinite: jax.Array

    @classmethod
    def before_first(cls, angle: jax.Array, size: int, value: Value) -> "Round":
        """Bracket the whole ellipse, starting `angle` before the current state."""
        return cls(
            number=jnp.int32(0),
            lower=-angle,
            upper=TWO_PI - angle,
            offsets=jnp.zeros(size, angle.dtype),
            values=jax.tree.map(
                lambda part: jnp.zeros((size, *part.shape), part.dtype), value
            ),
            valid=jnp.zeros(size, bool),
            num_nonfinite=jnp.int32(0),
        )

    def is_searching(self, max_rounds: int | jax.Array) -> jax.Array:
        return ~self.valid.any() & (self.number < max_rounds)

    def next(
        self, evaluate: Evaluate, uniforms: Callable[[jax.Array], jax.Array]
    ) -> "Round":
        """Propose M angles in the bracket, and test them.

        The next bracket is shrunk as if all those proposals were rejected.
        """
        offsets = self.upper - uniforms(self.number) * (self.upper - self.lower)
        offsets = jnp.maximum(offsets, self.lower)
        values, valid = evaluate(offsets)
        nonfinite = jnp.sum(~(values.rounded < jnp.inf), dtype=jnp.int32)
        return Round(
            self.number + 1,
            *shrink(self.lower, self.upper, offsets),
            offsets,
            values,
            valid,
            self.num_nonfinite + nonfinite,
        )


def shrink(
    lower: jax.Array, upper: jax.Array, rejected: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Shrink the bracket to the rejected offsets nearest to 0 on either side."""
    return (
        jnp.where(rejected < 0, rejected, lower).max(),
        jnp.where(rejected >= 0, rejected, upper).min(),
    )


def find_slice(
    evaluate: Evaluate,
    uniforms: Callable[[jax.Array], jax.Array],
    start: Round,
    max_rounds: int | jax.Array,
) -> Round:
    """Run rounds until one has a valid proposal, or `max_rounds` have passed.

    Parameters
    ----------
    evaluate
        Maps M offsets to their log-likelihoods and whether they are on the slice.
    uniforms
        Maps the number of a round to M numbers in [0, 1).
    """

    return jax.lax.while_loop(
        lambda last: last.is_searching(max_rounds),
        lambda last: last.next(evaluate, uniforms),
        start,
    )
