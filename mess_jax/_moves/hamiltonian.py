"""Hamiltonian Monte Carlo (Duane et al., 1987) under a standard normal prior.

A path is accepted or rejected by its energy, so a wrong gradient costs speed alone.
Some steps begin with an ellipse, which reaches wherever no path can.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from mess_jax._base import variates
from mess_jax._base.arrays import PyTree, cast
from mess_jax._base.errors import UnsuitedError, differentiating
from mess_jax._base.lanes import of_first
from mess_jax._base.lazy import blackjax
from mess_jax._base.trees import dot, map_rows, select, static
from mess_jax._base.value import Value
from mess_jax._moves.base import Chain, Model, Move, Point, Report, Step
from mess_jax._moves.centring import Centring
from mess_jax._moves.ellipse import EllipseMove

_DIVERGENT = 1000.0  # error in the energy, as in Stan and BlackJAX
_ACCEPTANCE = 0.85  # on average over the step sizes, at which a warm-up aims


class PathState(NamedTuple):
    """A point of a path, with the fields that BlackJAX's integrators take."""

    position: jax.Array
    momentum: jax.Array
    logdensity: jax.Array
    logdensity_grad: jax.Array


def leapfrog_path(
    logdensity: Callable[[jax.Array], jax.Array],
    start: PathState,
    step_size: jax.Array,
    num_leapfrogs: jax.Array,
    is_evaluated: bool = True,
) -> tuple[PathState, PathState, jax.Array]:
    """The first and last states under a unit mass, and the gradients that it took.

    A start that is not evaluated yet takes a step of size zero first, so that the
    gradient is compiled once. The path ends early if its momentum overflows.
    """
    integrators = blackjax("mcmc.integrators")
    leapfrog = integrators.velocity_verlet(logdensity, lambda p: jnp.sum(p**2) / 2)

    def is_going(carry: tuple) -> jax.Array:
        return (carry[2] <= num_leapfrogs) & jnp.isfinite(carry[1].momentum).all()

    def step(carry: tuple) -> tuple:
        first, state, number = carry
        state = PathState(*leapfrog(state, jnp.where(number == 0, 0, step_size)))
        return select(number == 0, state, first), state, number + 1

    skipped = jnp.int32(is_evaluated)
    first, last, number = jax.lax.while_loop(is_going, step, (start, start, skipped))
    return first, last, number - skipped


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class HamiltonianMove(Move):
    """Its preconditioner is diagonal, with a correction of low rank.

    Under a hierarchical prior it acts on the coordinates of `centring.py`.
    """

    ellipse: EllipseMove
    scales: jax.Array  # (n,)
    directions: jax.Array  # (rank, n)
    stretches: jax.Array  # (rank,), of the scales along those directions
    step_size: jax.Array
    num_leapfrogs: jax.Array  # on average, at the full step size
    centring: jax.Array | None = None  # a row for each field of `Centring`
    ellipse_share: float = static(default=0.1)  # of the steps
    length_jitter: float = static(default=0.6)  # so that no period is matched
    # The curvature varies, so a path's step size is log-uniform down to this share of
    # `step_size`. A few paths go on down to the finest, and grow shorter for it.
    step_jitter: float = static(default=0.35)
    fine_share: float = static(default=0.1)
    finest: float = static(default=0.02)

    def bind(self, model: Model) -> Step:
        if model.likelihood.is_on_host or len(self.scales) != model.prior.white_size:
            raise UnsuitedError(
                "The plan uses gradients, of a JAX likelihood under a prior of the "
                "kind for which it was made. Make a plan for this model."
            )
        arrays = dataclasses.replace(self, ellipse=None)  # type: ignore[arg-type]
        return _HamiltonianStep(
            self.ellipse.bind(model), cast(arrays, model.prior.dtype)
        )

    def max_evaluations(self, max_rounds: int) -> int:
        longest = (
            (1 + self.length_jitter) * float(self.num_leapfrogs) / self.step_jitter
        )
        return 3 + int(longest) + self.ellipse.max_evaluations(max_rounds)

    def __str__(self) -> str:
        length = float(self.num_leapfrogs) / self.step_jitter**0.5
        return (
            f"{self.ellipse_share:.0%} of the time, {self.ellipse}; then a Hamiltonian "
            f"path of about {length:.0f} leapfrog steps, with a preconditioner of rank "
            f"{np.sum(np.asarray(self.stretches) != 1)}"
        )

    def overridden(self, options: dict[str, Any], reference: Any) -> Self:
        return dataclasses.replace(self, ellipse=self.ellipse.overridden(options, None))


class Tuning(NamedTuple):
    """What a chain carries of its own. Only a warm-up departs from the defaults."""

    step_factor: Any = 1.0
    scale_factors: Any = 1.0
    learning_rate: Any = 0.0  # of the step factor, by Robbins and Monro's rule


class PathRecord(NamedTuple):
    """What a warm-up sees of the latest path."""

    path_white: Any  # at its start
    path_gradient: Any  # there, after the centring and the preconditioner
    path_mean: Any  # this and the next are as from `Prior.white_moments`
    path_log_scale: Any
    path_logdensity: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _HamiltonianStep(Step):
    ellipse: Step
    move: HamiltonianMove

    def start(self, model: Model, point: Point, rng_key: jax.Array) -> dict[str, Any]:
        zeros = jnp.zeros_like(point.position)
        record = PathRecord(zeros, zeros, zeros, zeros, 0.0)
        carried = Tuning(scale_factors=zeros + 1)._asdict() | record._asdict()
        return cast(carried, zeros.dtype)

    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[PyTree, PyTree]:
        def draw_path(key: jax.Array) -> tuple[jax.Array, jax.Array]:
            size = len(self.move.scales)
            normals = variates.normal(key, (size + 4,), model.prior.dtype)
            return normals[:size], jax.scipy.special.ndtr(normals[size:])

        keys = map_rows(jax.random.split, rng_keys)
        shared, noise = self.ellipse.draw(model, keys[:, 0])
        return shared, (noise, *map_rows(draw_path, keys[:, 1]))

    def apply(
        self, model: Model, chain: Chain, shared: PyTree, noise: PyTree
    ) -> tuple[Chain, Report]:
        ellipse_noise, momentum, uniforms = noise
        allowed = model.rounds_allowed(self.ellipse.options)  # type: ignore[attr-defined]
        # A batch would wait for any chain's ellipse and for its longest path, so its
        # chains share those choices, which do not depend on their states.
        for_ellipse, for_length, for_size = of_first(uniforms[:3])
        rounds = jnp.where(for_ellipse < self.move.ellipse_share, allowed, 0)
        chain, sliced = self.ellipse.apply(
            dataclasses.replace(model, max_rounds=rounds), chain, shared, ellipse_noise
        )
        chain, is_accepted, is_divergent, count = self._path(
            model, chain, momentum, for_length, for_size, uniforms[3]
        )
        # A path and an ellipse round the same value differently, so a slice may be
        # missed. That is a rejection, and a fault only if a budget cut it short.
        is_cut = (rounds > 0) & (allowed < self.ellipse.options.max_rounds)  # type: ignore[attr-defined]
        # Overflow far out in the prior is harmless. Near the posterior, paths meet it
        # too, and count as divergent.
        info = sliced.info._replace(
            num_rounds=sliced.info.num_rounds + 1,
            num_nonfinite=0 * sliced.info.num_nonfinite,
            is_accepted=is_accepted,
        )
        return chain, Report(
            info,
            sliced.num_evaluations + count,
            jnp.where(is_cut, sliced.num_exhausted, 0),
            is_divergent.astype(jnp.int32),
        )

    def observe(self, chain: Chain) -> list[jax.Array]:
        return [chain.carried[name] for name in (*PathRecord._fields, "step_factor")]

    def to_standard(
        self, model: Model, position: jax.Array, rng_key: jax.Array
    ) -> jax.Array:
        return self._centred(model, position)[0]

    def from_standard(self, model: Model, normals: jax.Array) -> tuple[jax.Array, Any]:
        white, log_stretch = self._uncentred(model, normals)
        return white, jnp.sum((normals - white) * (normals + white) / 2 - log_stretch)

    def footprint(self, model: Model) -> int:
        # The momentum and what a warm-up sees of a path are kept for a whole block too.
        return (2 + len(PathRecord._fields)) * self.ellipse.footprint(model)

    def _path(
        self,
        model: Model,
        chain: Chain,
        momentum: jax.Array,
        for_length: jax.Array,
        for_size: jax.Array,
        for_acceptance: jax.Array,
    ) -> tuple[Chain, jax.Array, jax.Array, jax.Array]:
        move, white = self.move, chain.point.position
        tuning = Tuning(*(chain.carried[name] for name in Tuning._fields))
        start, log_stretch = self._centred(model, white)

        def moved(step: jax.Array) -> tuple[jax.Array, jax.Array]:
            """The white position, and the gain in the prior's log density."""
            along = (move.stretches - 1) * dot(move.directions, step)
            step = move.scales * (step + dot(along, move.directions))
            end, new_stretch = self._uncentred(
                model, start + tuning.scale_factors * step
            )
            gains = (white - end) * (white + end) / 2 - (new_stretch - log_stretch)
            return end, jnp.sum(gains)

        def logdensity(step: jax.Array) -> jax.Array:
            """The posterior's gradient, with the value of the likelihood alone."""
            end, gain = moved(step)
            value = model.likelihood(end).astype(white.dtype)
            return value + (gain - jax.lax.stop_gradient(gain))

        sizes = np.log([move.finest, move.step_jitter, 1]).astype(white.dtype)
        slopes = np.diff(sizes) / np.array(
            [move.fine_share, 1 - move.fine_share], white.dtype
        )
        beyond = for_size - move.fine_share
        size = jnp.exp(sizes[1] + beyond * jnp.where(beyond < 0, *slopes))
        length = move.num_leapfrogs * (1 + move.length_jitter * (2 * for_length - 1))
        length /= jnp.maximum(size, move.step_jitter)
        zeros = jnp.zeros_like(white)
        with differentiating():
            first, last, count = leapfrog_path(
                logdensity,
                PathState(zeros, momentum, zeros[0], zeros),
                size * tuning.step_factor * move.step_size,
                jnp.maximum(jnp.round(length), 1).astype(jnp.int32),
                is_evaluated=False,
            )
        end, gain = moved(last.position)
        kinetic = jnp.sum((last.momentum - momentum) * (last.momentum + momentum)) / 2
        gain += last.logdensity - first.logdensity - kinetic
        acceptance = jnp.where(jnp.isfinite(gain), jnp.exp(jnp.minimum(gain, 0)), 0)
        is_accepted = for_acceptance < acceptance
        is_at_a_wall = (last.logdensity == -jnp.inf) & (kinetic < _DIVERGENT)
        record = PathRecord(
            white,
            first.logdensity_grad,
            *self._moments(model, white),
            first.logdensity - jnp.sum(white**2) / 2,
        )
        change = jnp.exp(tuning.learning_rate * (acceptance - _ACCEPTANCE))
        carried = record._asdict() | {"step_factor": tuning.step_factor * change}
        value = Value(jnp.asarray(last.logdensity, chain.value.rounded.dtype))
        point, value = select(is_accepted, (Point(end, None), value), chain[:2])
        return (
            Chain(point, value, chain.carried | carried),
            is_accepted,
            ~(gain > -_DIVERGENT) & ~is_at_a_wall,
            count,
        )

    def _moments(self, model: Model, white: jax.Array) -> tuple[jax.Array, jax.Array]:
        return model.likelihood.white_moments(white)  # type: ignore[attr-defined]

    def _centred(self, model: Model, white: jax.Array) -> tuple[jax.Array, Any]:
        shift, log_stretch = self._centring(model, white)
        return white * jnp.exp(log_stretch) + shift, log_stretch

    def _uncentred(self, model: Model, centred: jax.Array) -> tuple[jax.Array, Any]:
        shift, log_stretch = self._centring(model, centred)
        return (centred - shift) * jnp.exp(-log_stretch), log_stretch

    def _centring(self, model: Model, white: jax.Array) -> tuple[Any, Any]:
        """The shift and the log stretch, which depend on the hyperparameters alone."""
        if self.move.centring is None:
            return jnp.zeros_like(white), jnp.zeros_like(white)
        return Centring(*self.move.centring).at(*self._moments(model, white), jnp)
