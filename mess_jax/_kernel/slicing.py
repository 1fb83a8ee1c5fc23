"""The slice of a given ellipse, on which every elliptical move takes its step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mess_jax._base.arrays import PyTree
from mess_jax._base.mapping import varying_like
from mess_jax._base.trees import select, take
from mess_jax._base.value import Value
from mess_jax._kernel.ellipse import TWO_PI, Ellipse
from mess_jax._kernel.noise import Uniforms
from mess_jax._kernel.options import Options
from mess_jax._kernel.shrink import Round, find_slice
from mess_jax._kernel.transitions import Proposals


class MESSInfo(NamedTuple):
    """What happened in a step. Every field is a scalar.

    In a sweep of several moves, the counts are summed over the moves, and the other
    fields describe the last move.

    Attributes
    ----------
    theta
        The angle moved along the ellipse, in [-pi, pi].
    num_rounds
        How many rounds of M proposals were evaluated.
    num_valid
        How many proposals of the last round lay on the slice.
    num_nonfinite
        How many proposals, in all rounds, had a log-likelihood of NaN or +inf.
    is_accepted
        False if a move left the state as it was: it rejected a Metropolis proposal, or
        `max_rounds` passed without a valid one.
    used_fallback
        Whether Sinkhorn failed to converge, and the exact solver was used.

    Examples
    --------
    >>> algorithm = mess_jax.mess(jnp.sum, cov=np.ones(2))
    >>> state, info = algorithm.step(key, algorithm.init(jnp.zeros(2)))
    >>> bool(info.is_accepted)
    True
    """

    theta: jax.Array
    num_rounds: jax.Array
    num_valid: jax.Array
    num_nonfinite: jax.Array
    is_accepted: jax.Array
    used_fallback: jax.Array


class Slice(NamedTuple):
    """The offsets along an ellipse at which the log density is above a level.

    `evaluate` gives the log-likelihoods at some offsets, and `value` is that of the
    current state. If the ellipse does not come from the prior, `correction` gives the
    change in the rest of the log density.
    """

    ellipse: Ellipse
    unravel: Callable[[jax.Array], PyTree]
    evaluate: Callable[[jax.Array], Value]
    correction: Callable[[jax.Array], jax.Array | float]
    value: Value
    uniforms: Uniforms
    options: Options
    max_rounds: int | jax.Array

    def find(self) -> Round:
        """Run rounds until one has angles that lie on the slice."""
        start = self.before_first()
        return find_slice(self._try, self.uniforms.of_round, start, self.max_rounds)

    def choose(self, last: Round) -> tuple[jax.Array, Value, MESSInfo]:
        """Let the transition choose among the valid proposals of the last round.

        Returns the chosen offset, its log-likelihood, and a record of the step. If no
        proposal is valid, the offset is 0 and the state stays where it is.
        """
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
        return offset, value, info

    def before_first(self) -> Round:
        uniforms, size = self.uniforms, self.options.num_proposals
        return varying_like(
            Round.before_first(uniforms.angle, size, self.value),
            self.value.rounded,
            self.ellipse.radius,
            uniforms.log_level,
        )

    def next_round(self, last: Round) -> Round:
        """Run one round of `find`, for a caller that runs the loop itself."""
        return last.next(self._try, self.uniforms.of_round)

    def _try(self, offsets: jax.Array) -> tuple[Value, jax.Array]:
        """Return the values at some offsets, and whether each lies on the slice."""
        value, values = self.value, self.evaluate(offsets).like(self.value)
        # Compare the change in log-likelihood with the level. If the level were added
        # to a huge log-likelihood instead, rounding would lose it.
        gains = jnp.where(jnp.isfinite(value.rounded), values.minus(value), jnp.inf)
        gains = gains.astype(offsets.dtype) + self.correction(offsets)
        return values, (gains > self.uniforms.log_level) & jnp.isfinite(values.rounded)
