"""One step of MESS on a given ellipse, as in the paper's algorithm box."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mess_jax._base.arrays import PyTree
from mess_jax._base.mapping import varying_like
from mess_jax._base.trees import select, take
from mess_jax._base.value import Value
from mess_jax._moves.base import LookAhead, MESSInfo, Moved, Report
from mess_jax._slice.ahead import find_slice_ahead
from mess_jax._slice.ellipse import TWO_PI, Ellipse
from mess_jax._slice.noise import Uniforms
from mess_jax._slice.options import Options
from mess_jax._slice.rules import Proposals
from mess_jax._slice.shrink import Round, find_slice


class Slice(NamedTuple):
    """The slice of the values that `evaluate` gives at some offsets.

    To those is added the change in any other term, which `correction` gives.
    """

    ellipse: Ellipse
    unravel: Callable[[jax.Array], PyTree]
    evaluate: Callable[[jax.Array], Value]
    correction: Callable[[jax.Array], Any]
    value: Value
    uniforms: Uniforms
    options: Options
    max_rounds: Any
    ahead: LookAhead | None = None

    def find(self) -> tuple[Round, jax.Array]:
        """Find angles that lie on the slice, and count the rounds evaluated."""
        rest = self.uniforms.of_round, self.before_first(), self.max_rounds
        if (ahead := self.ahead) is not None:
            return find_slice_ahead(ahead.evaluate, self._test, *rest, ahead.depth)
        last = find_slice(self._try, *rest)
        return last, last.number

    def choose(
        self, last: Round, num_evaluated: jax.Array
    ) -> tuple[jax.Array, Value, Report]:
        """Choose among those angles. Returns the offset, its value and a report."""
        proposals = Proposals(
            last.offsets, last.valid, self.uniforms.angle, self.ellipse, self.unravel
        )
        winner, used_fallback = self.options.rule(self.uniforms.choice, proposals)
        is_accepted = last.valid.any()
        offset = jnp.where(is_accepted, last.offsets[winner], 0)
        info = MESSInfo(
            theta=offset - TWO_PI * jnp.round(offset / TWO_PI),
            num_rounds=last.number,
            num_valid=jnp.sum(last.valid, dtype=jnp.int32),
            num_nonfinite=last.num_nonfinite,
            is_accepted=is_accepted,
            used_fallback=used_fallback,
        )
        value = select(is_accepted, take(last.values, winner), self.value)
        count = num_evaluated * self.options.num_proposals
        return offset, value, Report(info, count, (~is_accepted).astype(jnp.int32))

    def before_first(self) -> Round:
        uniforms, size = self.uniforms, self.options.num_proposals
        return varying_like(
            Round.before_first(uniforms.angle, size, self.value),
            self.value.rounded,
            self.ellipse.radius,
            uniforms.log_level,
        )

    def next_round(self, last: Round) -> Round:
        """One round of `find`, for a driver that has the loop itself."""
        return last.next(self._try, self.uniforms.of_round)

    def _try(self, offsets: jax.Array) -> tuple[Value, jax.Array]:
        return self._test(offsets, self.evaluate(offsets))

    def _test(self, offsets: jax.Array, values: Value) -> tuple[Value, jax.Array]:
        value, values = self.value, values.like(self.value)
        # A difference, so that a huge constant cannot swallow the level.
        gains = jnp.where(jnp.isfinite(value.rounded), values.minus(value), jnp.inf)
        gains = gains.astype(offsets.dtype) + self.correction(offsets)
        return values, (gains > self.uniforms.log_level) & jnp.isfinite(values.rounded)


class Search(NamedTuple):
    """The slice with which a step ends, and what the step makes of its result."""

    slice: Slice
    position_at: Callable[[jax.Array], jax.Array]  # flat, at an offset
    finish: Callable[[Round, jax.Array], Moved]  # from `Slice.find`

    def run(self) -> Moved:
        return self.finish(*self.slice.find())
