"""The step around a mixture or a flow q, which may have several modes or be curved.

An independence proposal from q crosses between modes. Then a component is drawn given
the state, and MESS takes a step on an ellipse in that component's base space, with the
ratio of the posterior to q in place of the likelihood. With a flow, that is transport
elliptical slice sampling (Cabezas and Nemeth, 2023).
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from mess_jax._base.arrays import PyTree
from mess_jax._base.mapping import map_rows
from mess_jax._base.nodes import pytree, static
from mess_jax._base.precision import full_precision
from mess_jax._base.trees import select, take
from mess_jax._kernel.ellipse import Ellipse
from mess_jax._kernel.noise import Uniforms, draw_chi_squared, draw_uniforms
from mess_jax._kernel.options import Options
from mess_jax._kernel.shrink import Round
from mess_jax._kernel.slicing import Slice
from mess_jax._moves.base import Chain, Model, Moved, Step, metropolis
from mess_jax._moves.search import Search, chosen
from mess_jax._moves.sources import FittedSource
from mess_jax._moves.sweep import after

if TYPE_CHECKING:
    from mess_jax._methods.mixtures.law import StudentMixture


class _MixtureNoise(NamedTuple):
    """A step's noise, with one row for the independence proposal and one for MESS."""

    normals: jax.Array  # standard normals in the fitted directions
    rests: jax.Array  # prior draws in all other directions
    chi_squares: jax.Array
    choices: jax.Array  # uniforms that choose a component


@pytree
class MixtureStep(Step):
    """An independence proposal from a mixture, followed by an ellipse within it.

    The mixture `law` takes the place of the Student-t law of the source's coordinates.
    """

    source: FittedSource
    law: "StudentMixture"
    options: Options = static()

    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[None, PyTree]:
        source, dtype = self.source, self.source.prior.dtype
        freedom = self.law.degrees_of_freedom

        def draw_one(rng_key: jax.Array) -> tuple[Uniforms, jax.Array, _MixtureNoise]:
            uniforms, key = draw_uniforms(rng_key, self.options.num_proposals, dtype)
            keys = jax.random.split(key, 5)
            draws = jax.vmap(source.prior.draw)(keys[:2])
            normals = draws @ source.functionals.T
            chi_squares = [
                draw_chi_squared(keys[2], freedom, dtype),
                draw_chi_squared(keys[3], freedom + len(source.scales), dtype),
            ]
            numbers = jax.random.uniform(keys[4], (3,), dtype)
            rests = draws - normals @ source.directions
            noise = _MixtureNoise(normals, rests, jnp.stack(chi_squares), numbers[1:])
            return uniforms, jnp.log1p(-numbers[0]), noise

        with full_precision():
            return None, map_rows(draw_one, rng_keys)

    def apply(self, model: Model, chain: Chain, shared: None, noise: PyTree) -> Moved:
        return self.search(model, chain, shared, noise).run()

    def search(self, model: Model, chain: Chain, shared: None, noise: PyTree) -> Search:
        uniforms, log_level, rows = noise
        with full_precision():
            proposal, gain = self._propose(chain.point.position, take(rows, 0))
        chain, proposed = metropolis(model, chain, proposal, gain, log_level)
        # The slice still follows a rejected proposal, so the rejection is not reported
        # as a failed step.
        info = proposed.info._replace(is_accepted=jnp.array(True))
        search = self._slice(model, chain, uniforms, take(rows, 1))
        return after(proposed._replace(info=info), search)

    def _propose(
        self, position: jax.Array, noise: _MixtureNoise
    ) -> tuple[jax.Array, jax.Array]:
        """Return a draw from q, and the change in log(prior / q) from `position`."""
        law, source = self.law, self.source
        stretch = jnp.sqrt(law.degrees_of_freedom / noise.chi_squares)
        (index,) = law.pick(law.log_weights[:, None], noise.choices[None], jnp)
        new = law.forward(stretch * noise.normals[None], jnp)[index, 0]
        ratios = self._log_ratio(jnp.stack([new, source.coordinates(position)]))
        fitted = (source.scales * new) @ source.directions
        return source.centre + fitted + noise.rests, ratios[0] - ratios[1]

    def _slice(
        self, model: Model, chain: Chain, uniforms: Uniforms, noise: _MixtureNoise
    ) -> Search:
        """Draw a component given the state, and set up the slice in its base space."""
        law, source, position = self.law, self.source, chain.point.position
        rank = len(source.scales)
        with full_precision():
            here = source.coordinates(position)
            bases, logs = law.inverse(here[None], jnp)
            (index,) = law.pick(logs, noise.choices[None], jnp)
            base, own = bases[index, 0], law.component(index)
            origin = own.forward(base[None], jnp)[0, 0]
            rest = position - source.centre - (source.scales * here) @ source.directions
        spread = law.degrees_of_freedom + jnp.sum(base**2)
        axis = jnp.sqrt(spread / noise.chi_squares) * noise.normals
        start = jnp.append(base, rest)
        ellipse = Ellipse(start, start, jnp.append(axis, noise.rests))

        # `change` and `place` work with differences from the current state, so that
        # rounding cannot move the ellipse's own starting point.
        @full_precision()
        def change(point: jax.Array) -> jax.Array:
            return own.forward(point[None, :rank], jnp)[0, 0] - origin

        @full_precision()
        def place(point: jax.Array) -> jax.Array:
            fitted = (source.scales * change(point)) @ source.directions
            return position + (fitted + (point[rank:] - rest))

        @full_precision()
        def correction(offsets: jax.Array) -> jax.Array:
            changes = jax.vmap(lambda offset: change(ellipse.at(offset)))(offsets)
            ratios = self._log_ratio(here[None] + jnp.pad(changes, ((1, 0), (0, 0))))
            return ratios[1:] - ratios[0]

        def curve(offset: jax.Array) -> PyTree:
            return model.seen(model.locate(place(ellipse.at(offset))))

        slice_ = Slice(
            ellipse,
            lambda point: model.unravel(place(point)),
            lambda offsets: model.likelihood.along(curve, offsets),
            correction,
            chain.value,
            uniforms,
            self.options,
            model.rounds_allowed(self.options),
        )

        def finish(last: Round) -> Moved:
            offset, value, report = chosen(slice_, last)
            moved = model.locate(place(ellipse.at(offset)))
            point = select(report.info.is_accepted, moved, chain.point)
            return chain._replace(point=point, value=value), report

        return Search(slice_, lambda offset: place(ellipse.at(offset)), finish)

    def _log_ratio(self, rows: jax.Array) -> jax.Array:
        """Return the log of the prior's density over that of q, up to a constant."""
        normals = self.source.location[None] + self.source.scales[None] * rows
        return -jnp.sum(normals**2, axis=1) / 2 - self.law.logdensity(rows, jnp)
