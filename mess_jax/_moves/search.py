"""A step that is paused before its last slice, so that a driver can run the rounds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mess_jax._base.value import Value
from mess_jax._kernel.shrink import Round
from mess_jax._kernel.slicing import Slice
from mess_jax._moves.base import Moved, Report


class Search(NamedTuple):
    """The slice with which a step ends, and the function that completes the step."""

    slice: Slice
    # Maps an offset along the ellipse to a flat position.
    position_at: Callable[[jax.Array], jax.Array]
    # Completes the step, given the last round.
    finish: Callable[[Round], Moved]

    def run(self) -> Moved:
        return self.finish(self.slice.find())


def chosen(slice_: Slice, last: Round) -> tuple[jax.Array, Value, Report]:
    """Return the offset that the transition chooses, its value and a report."""
    offset, value, info = slice_.choose(last)
    count = last.number * slice_.options.num_proposals
    return offset, value, Report(info, count, (~info.is_accepted).astype(jnp.int32))
