"""Steps of a hierarchical model's field f, with the hyperparameters held.

f is affine in the (z, u) of `whitening.py`, so the three share an ellipse, and a
proposal costs no solve.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mess_jax._base.arrays import PyTree
from mess_jax._base.trees import select, take
from mess_jax._base.value import Value
from mess_jax._moves.base import Model, Report
from mess_jax._moves.slicing import Slice
from mess_jax._moves.sources import change_of_square
from mess_jax._moves.whitening import Observations, Whitening
from mess_jax._slice.ellipse import Ellipse
from mess_jax._slice.noise import Uniforms
from mess_jax._slice.options import Options

State = tuple[jax.Array, ...]  # f, z and u


class FieldNoise(NamedTuple):
    """A row for the independence proposal, and one for each ellipse."""

    uniforms: Uniforms
    normals: tuple[jax.Array, jax.Array]
    stretch: jax.Array  # makes the first row of normals a Student-t draw

    def without_proposal(self, is_spent: jax.Array) -> "FieldNoise":
        levels = self.uniforms.log_level
        levels = levels.at[0].set(jnp.where(is_spent, jnp.inf, levels[0]))
        return self._replace(uniforms=self.uniforms._replace(log_level=levels))


def log_ratio_to_student(freedom: int, z: jax.Array, u: jax.Array) -> jax.Array:
    """The log ratio of the normal density to the Student-t."""
    square = jnp.sum(z**2) + jnp.sum(u**2)
    tails = (freedom + len(z) + len(u)) * jnp.log1p(square / freedom)
    return (tails - square) / 2


class WhitenedField:
    def __init__(
        self,
        model: Model,
        hyper: jax.Array,
        whitening: Whitening,
        seen: Observations,
        freedom: int,
    ) -> None:
        self._model, self._hyper, self._freedom = model, hyper, freedom
        self._whitening, self._seen = whitening, seen

    def move(
        self, state: State, value: Value, noise: FieldNoise, options: Options
    ) -> tuple[State, Value, Report]:
        """One independence proposal, and then the ellipses."""
        whitening, seen = self._whitening, self._seen
        zeros = jax.tree.map(jnp.zeros_like, state[1:])
        centre = whitening.latent(seen, *zeros), *zeros
        fields = jax.vmap(lambda z, u: whitening.axis(seen, z, u))(*noise.normals)
        rows = noise.uniforms, (fields, *noise.normals)
        uniforms, axis = take(rows, 0)
        far = jax.tree.map(lambda c, a: c + noise.stretch * a, centre, axis)

        def step(carry: tuple, row: tuple) -> tuple[tuple, Report]:
            return self._ellipse(carry[0], carry[1], centre, row[0], row[1], options)

        (state, value), reports = jax.lax.scan(
            step,
            self._propose_independently(state, value, far, uniforms.log_level),
            take(rows, slice(1, None)),
        )
        info, *counts = reports
        info = info._replace(
            num_rounds=info.num_rounds.sum(dtype=jnp.int32),
            num_nonfinite=info.num_nonfinite.sum(dtype=jnp.int32),
            is_accepted=info.is_accepted.all(),
            used_fallback=info.used_fallback.any(),
        )
        evaluations, *others = (x.sum(dtype=jnp.int32) for x in counts)
        return state, value, Report(info, 1 + evaluations, *others)

    def _propose_independently(
        self, state: State, value: Value, proposal: State, log_level: jax.Array
    ) -> tuple[State, Value]:
        """A Metropolis step to an independent Student-t draw of (z, u).

        Far out, where t is steeper than the likelihood, ellipses would take thousands
        of steps to come in. This takes one or two.
        """

        def weigh(latent: jax.Array, z: jax.Array, u: jax.Array) -> jax.Array:
            return jnp.sum(
                self._seen.residuals(latent) ** 2
            ) / 2 + log_ratio_to_student(self._freedom, z, u)

        new = self._model.evaluate(self._place(proposal[0])).value
        new = new._replace(rounded=new.rounded.astype(value.rounded.dtype))
        gain = new.minus(value).astype(log_level.dtype)
        gain += weigh(*proposal) - weigh(*state)
        is_accepted = (gain > log_level) & jnp.isfinite(new.rounded)
        return select(is_accepted, (proposal, new), (state, value))

    def _ellipse(
        self,
        state: State,
        value: Value,
        centre: State,
        uniforms: Uniforms,
        axis: State,
        options: Options,
    ) -> tuple[tuple[State, Value], Report]:
        model, seen = self._model, self._seen
        whole = Ellipse.through(state, centre, axis)
        field = Ellipse(*(part[0] for part in whole))
        change = change_of_square(
            seen.residuals(centre[0]), seen.of(field.radius), seen.of(field.axis)
        )

        def curve(offset: jax.Array) -> PyTree:
            return model.seen(model.locate(self._place(field.at(offset))))

        offset, value, report = Slice(
            field,
            lambda latent: model.unravel(self._place(latent)),
            lambda offsets: model.likelihood.along(curve, offsets),
            lambda offsets: change(offsets) / 2,
            value,
            uniforms,
            options,
            model.rounds_allowed(options),
            model.look_ahead(curve, options.num_proposals),
        ).step()
        return (select(report.info.is_accepted, whole.at(offset), state), value), report

    def _place(self, latent: jax.Array) -> jax.Array:
        return jnp.append(self._hyper, latent)
