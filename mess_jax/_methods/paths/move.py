"""Hamiltonian Monte Carlo (Duane et al., 1987), along ellipses that gradients bend.

A step of a path rotates the position and the momentum exactly, around an ellipse of a
Gaussian fit. Before and after the rotation, the momentum gets a kick from the part of
the gradient that the fit does not explain (Shahbaba et al., 2014). With kicks of size
tan(angle / 2), the fit's mean cancels, and the step is a leapfrog step that drifts by
sin(angle). It conserves the energy of any Gaussian that has the fit's covariance. A
path is accepted or rejected by its change in energy, so the move is exact even if the
gradient is wrong.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base.arrays import Array, PyTree, cast, counted
from mess_jax._base.errors import UnsuitedError, differentiating
from mess_jax._base.lanes import of_first
from mess_jax._base.mapping import map_rows
from mess_jax._base.nodes import pytree, static
from mess_jax._base.precision import stretched
from mess_jax._base.trees import select
from mess_jax._base.value import Value
from mess_jax._moves.base import (
    GRADIENT,
    Carried,
    Chain,
    Method,
    Model,
    Move,
    Moved,
    Point,
    Step,
    report_of,
)

QUARTER_TURN = np.pi / 2
# A path has diverged if its error in the energy is above this, as in Stan and BlackJAX.
_DIVERGENT = 1000.0
# A path has blown up if its kinetic energy exceeds twice its starting value by this
# much.
_CALM = 50.0


class PathState(NamedTuple):
    """A point of a path, in coordinates in which the fit is standard."""

    position: jax.Array
    momentum: jax.Array
    logdensity: jax.Array
    gradient: jax.Array
    found: PyTree  # the second result of the function that gives the log density


def follow_path(
    logdensity: Callable[[jax.Array], tuple[jax.Array, PyTree]],
    start: PathState,
    angle: jax.Array,
    num_steps: jax.Array,
    has_diverged: Callable[[PathState, PathState], jax.Array | np.bool_] = lambda *_: (
        np.False_
    ),
) -> tuple[PathState, PathState, jax.Array]:
    """Integrate a path, and return its first and last states and its gradient count.

    The start is evaluated by a step of size zero, so that the model is compiled only
    once. The path ends early where the density is zero, or where it has diverged from
    its first state. A gradient that is not finite gives no kick. These rules must be
    the same for the reversed path.
    """

    with_gradient = jax.value_and_grad(logdensity, has_aux=True)

    def is_going(carry: tuple[PathState, PathState, jax.Array]) -> jax.Array:
        first, state, number = carry
        is_possible = jnp.isfinite(state.logdensity) & ~has_diverged(first, state)
        return (number <= num_steps) & ((number <= 1) | is_possible)

    def step(
        carry: tuple[PathState, PathState, jax.Array],
    ) -> tuple[PathState, PathState, jax.Array]:
        first, state, number = carry
        turn = jnp.where(number == 0, 0, jnp.minimum(angle, QUARTER_TURN))
        momentum = state.momentum + jnp.tan(turn / 2) * state.gradient
        position = state.position + jnp.sin(turn) * momentum
        (level, found), gradient = with_gradient(position)
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
        momentum += jnp.tan(turn / 2) * gradient
        state = PathState(position, momentum, level, gradient, found)
        return select(number == 0, state, first), state, number + 1

    with differentiating():
        return jax.lax.while_loop(is_going, step, (start, start, jnp.int32(0)))


def kinetic_gain(first: PathState, last: PathState) -> jax.Array:
    before, after = first.momentum, last.momentum
    return jnp.sum((after - before) * (after + before)) / 2


class Tuning(NamedTuple):
    """A chain's own adjustments to the path. Only a warm-up changes the defaults."""

    step_factor: Array | float = 1.0
    scale_factors: Array | float = 1.0
    # The rate at which the step factor adapts, by Robbins and Monro's rule.
    learning_rate: Array | float = 0.0


@pytree
class HamiltonianMove(Move, Step):
    """A Hamiltonian path of standard normals, around a diagonal plus low-rank fit."""

    scales: jax.Array  # (n,)
    directions: jax.Array  # (rank, n)
    stretches: jax.Array  # (rank,), the factors on the scales along those directions
    step_size: jax.Array  # an angle
    num_leapfrogs: jax.Array  # the mean number of steps, at the full step size
    # A path's length varies at random by up to this share, so that it cannot keep
    # matching a period of the motion.
    length_jitter: float = static(default=0.6)
    # The curvature varies, so a path's step size is log-uniform between `step_jitter`
    # times `step_size` and `step_size` itself. A share `fine_share` of the paths take
    # still smaller steps, down to `finest` times `step_size`. Those paths get no
    # further steps to make up for that, and so are shorter.
    step_jitter: float = static(default=0.35)
    fine_share: float = static(default=0.1)
    finest: float = static(default=0.02)
    acceptance: float = static(default=0.85)  # the mean rate at which a warm-up aims

    is_elliptical = False
    method = Method("Hamiltonian Monte Carlo", unit="gradients")

    def bind(self, model: Model) -> Step:
        is_alike = len(self.scales) == model.prior.white_size
        if not (is_alike and model.likelihood.has_gradient):
            raise UnsuitedError(
                "The plan uses gradients, and needs a likelihood that has one, under a "
                "prior of the kind for which it was made. Make a plan for this model."
            )
        return cast(self, model.prior.dtype)

    def max_evaluations(self, max_rounds: int) -> int:
        longest = (1 + self.length_jitter) * float(self.num_leapfrogs)
        return 3 + int(longest / self.step_jitter)

    def __str__(self) -> str:
        length = round(float(self.num_leapfrogs) / self.step_jitter**0.5)
        rank = np.sum(np.asarray(self.stretches) != 1)
        fit = f", around a fit of rank {rank}" if rank else ""
        return f"a Hamiltonian path of about {counted(length, 'step')}{fit}"

    def start(self, model: Model, point: Point, rng_key: jax.Array) -> Carried:
        zeros = jnp.zeros_like(point.position)
        carried = Tuning(scale_factors=zeros + 1)._asdict() | {GRADIENT: zeros}
        return cast(carried, zeros.dtype)

    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[None, PyTree]:
        def draw_path(key: jax.Array) -> tuple[jax.Array, jax.Array]:
            size = len(self.scales)
            normals = jax.random.normal(key, (size + 3,), model.prior.dtype)
            return normals[:size], jax.scipy.special.ndtr(normals[size:])

        return None, map_rows(draw_path, rng_keys)

    def apply(self, model: Model, chain: Chain, shared: None, noise: PyTree) -> Moved:
        start, (momentum, uniforms) = chain.point.position, noise
        tuning = Tuning(*(chain.carried[name] for name in Tuning._fields))

        def logdensity(step: jax.Array) -> tuple[jax.Array, tuple[jax.Array, Value]]:
            step = self.scales * stretched(step, self.directions, self.stretches)
            z = start + tuning.scale_factors * step
            value = model.value_at(model.locate(z)).like(chain.value)
            return value.total(z.dtype) - jnp.sum(z**2) / 2, (z, value)

        def gain_of(first: PathState, last: PathState) -> jax.Array:
            """Return the log acceptance ratio, which is minus the change in energy.

            It is summed from differences, since the log densities themselves may be too
            large to subtract.
            """
            (end, value), kinetic = last.found, kinetic_gain(first, last)
            gain = value.minus(first.found[1]).astype(start.dtype) - kinetic
            return gain + jnp.sum((start - end) * (start + end)) / 2

        def has_diverged(first: PathState, last: PathState) -> jax.Array:
            """Whether the energy is far too high to be accepted.

            The rule is that of Hoffman and Gelman (2014).
            """
            return gain_of(first, last) < jnp.log(uniforms[2]) - _DIVERGENT

        # A batch of chains would wait for its longest path, so the chains share the
        # step size's jitter and the path's length. These do not depend on their states.
        size, num_steps = self._size_and_length(*of_first(uniforms[:2]))
        angle = jnp.minimum(tuning.step_factor * self.step_size, QUARTER_TURN)
        zeros = jnp.zeros_like(start)
        here = PathState(zeros, momentum, zeros[0], zeros, (start, chain.value))
        first, last, count = follow_path(
            logdensity, here, size * angle, num_steps, has_diverged
        )

        gain = gain_of(first, last)
        is_valid = jnp.isfinite(last.logdensity) & ~jnp.isnan(gain)
        acceptance = jnp.where(is_valid, jnp.exp(jnp.minimum(gain, 0)), 0)
        is_accepted = uniforms[2] < acceptance
        (end, value), gradient = select(
            is_accepted, (last.found, last.gradient), (first.found, first.gradient)
        )
        angle *= jnp.exp(tuning.learning_rate * (acceptance - self.acceptance))
        carried = {GRADIENT: gradient, "step_factor": angle / self.step_size}
        # A path that blows up also soon meets a zero density or a NaN. It differs from
        # a path that merely runs into one in that it has gained much kinetic energy.
        is_calm = kinetic_gain(first, last) < _CALM + jnp.sum(momentum**2) / 2
        is_at_a_wall = (last.logdensity == -jnp.inf) & is_calm
        is_nan = ~(last.logdensity < jnp.inf) & is_calm
        is_divergent = ~(is_valid & (gain > -_DIVERGENT)) & ~is_at_a_wall & ~is_nan
        report = report_of(is_accepted, start.dtype, count)
        report = report._replace(
            info=report.info._replace(num_nonfinite=is_nan.astype(jnp.int32)),
            num_divergent=is_divergent.astype(jnp.int32),
        )
        return Chain(model.locate(end), value, chain.carried | carried), report

    def observe(self, chain: Chain) -> list[jax.Array]:
        return [chain.carried[GRADIENT], chain.carried["step_factor"]]

    def footprint(self, model: Model) -> int:
        # Beside the noise, a block of steps also stores what a warm-up observes of each
        # path.
        return 4 * super().footprint(model)

    def _size_and_length(
        self, for_size: jax.Array, for_length: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Turn two uniforms into a share of the step size, and a number of steps."""
        dtype = for_size.dtype
        sizes = np.log([self.finest, self.step_jitter, 1]).astype(dtype)
        shares = np.array([self.fine_share, 1 - self.fine_share], dtype)
        slopes = np.diff(sizes) / shares
        beyond = for_size - self.fine_share
        size = jnp.exp(sizes[1] + beyond * jnp.where(beyond < 0, *slopes))
        length = self.num_leapfrogs * (1 + self.length_jitter * (2 * for_length - 1))
        length /= jnp.maximum(size, self.step_jitter)
        return size, jnp.maximum(jnp.round(length), 1).astype(jnp.int32)
