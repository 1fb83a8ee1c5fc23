"""Evaluate several rounds of a slice at a time, on workers that would be idle.

If all proposals of a round fail, the next bracket is known without their values. So
later rounds can be evaluated early, and the result is that of the serial loop.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mess_jax._base.trees import select
from mess_jax._base.value import Value
from mess_jax._kernel.shrink import Round
from mess_jax._kernel.slicing import Slice


class LookAhead(NamedTuple):
    """A function that evaluates a batch of rounds, and the size of that batch."""

    evaluate: Callable[[jax.Array, jax.Array], tuple[Value, jax.Array]]
    depth: int  # rounds in a batch


def find_slice_ahead(slice_: Slice, ahead: LookAhead) -> tuple[Round, jax.Array]:
    """Return the same round as `Slice.find`, and the number of rounds evaluated.

    `ahead.evaluate` takes a row of offsets for each round, and a mask of the rows that
    are wanted. It returns their values, and a mask of the rows that it completed. If
    the search reaches an incomplete row, that row starts the next batch. So an
    evaluation raises an error only where it would in the serial loop.
    """
    (evaluate, depth), start = ahead, slice_.before_first()
    test, uniforms, max_rounds = (
        slice_.test,
        slice_.uniforms.of_round,
        slice_.max_rounds,
    )

    def suppose_failed(last: Round, _: None) -> tuple[Round, jax.Array]:
        offsets = last.propose(uniforms(last.number))
        return last.then(offsets, last.values, last.valid), offsets

    def replay(
        last: Round, row: tuple[jax.Array, jax.Array, jax.Array, Value]
    ) -> tuple[Round, None]:
        number, is_done, offsets, values = row
        counts = is_done & (number == last.number) & last.is_searching(max_rounds)
        return select(counts, last.then(offsets, *test(offsets, values)), last), None

    def next_batch(carry: tuple[Round, jax.Array]) -> tuple[Round, jax.Array]:
        last, count = carry
        offsets = jax.lax.scan(suppose_failed, last, length=depth)[1]
        numbers = last.number + jnp.arange(depth, dtype=jnp.int32)
        values, is_done = evaluate(offsets, numbers < max_rounds)
        last = jax.lax.scan(replay, last, (numbers, is_done, offsets, values))[0]
        return last, count + jnp.sum(numbers < max_rounds, dtype=jnp.int32)

    return jax.lax.while_loop(
        lambda carry: carry[0].is_searching(max_rounds),
        next_batch,
        (start, start.number),
    )
