"""Delayed acceptance: a subchain on a cheap posterior proposes, and one solve decides.

A subchain that is reversible for the cheap likelihood L* goes from x to y. Accepting y
with probability min(1, (L(y) / L*(y)) / (L(x) / L*(x))) is then exact for any L*
(Christen and Fox, 2005).
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from mess_jax._base.arrays import PyTree, flatten
from mess_jax._base.mapping import split_rows
from mess_jax._base.nodes import pytree
from mess_jax._base.precision import dot
from mess_jax._methods.delayed_acceptance.network import Weights, emulate
from mess_jax._moves.base import (
    Chain,
    Method,
    Model,
    Move,
    Moved,
    Step,
    Wrapper,
    metropolis,
)
from mess_jax._moves.reference import make_source
from mess_jax.likelihoods.base import Plain
from mess_jax.priors.kinds import standard_normal


@dataclasses.dataclass(frozen=True, eq=False)
class _Delayed(Wrapper):
    """A move by delayed acceptance, whose subchain is `move`.

    `within` gives the cheap posterior. The emulator's inputs are the coordinates of the
    fit `reference`.
    """

    reference: Any  # a `Reference`, which `bind` replaces by its `FittedSource`
    weights: Weights

    start, observe, footprint = Step.start, Step.observe, Step.footprint
    overridden, is_elliptical = Move.overridden, False

    def bind(self, model: Model) -> Step:
        simulator, size = model.likelihood.simulator, len(self.weights[3])
        if not simulator or simulator.reader(model.prior.mean).shape != (size,):
            raise ValueError(
                f"Expected a `likelihoods.simulator` with {size:,} outputs, for which "
                "the plan was made. Make a plan for this model."
            )
        source = make_source(model.prior, self.reference).like(model.prior.mean)
        return Wrapper.bind(dataclasses.replace(self, reference=source), model)

    def max_evaluations(self, max_rounds: int) -> int:
        return 1

    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[None, PyTree]:
        keys = split_rows(rng_keys, 2)
        drops = jax.vmap(lambda key: jax.random.exponential(key, (), model.prior.dtype))
        return None, (keys[:, 0], -drops(keys[:, 1]))

    def apply(self, model: Model, chain: Chain, shared: None, noise: PyTree) -> Moved:
        proposal, promised = self.propose(model, chain.point.position, noise[0])
        return metropolis(model, chain, proposal, -promised, noise[1])

    def propose(
        self, model: Model, start: jax.Array, key: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return the subchain's end, and its gain in the cheap log-likelihood."""
        cheap = self.within(model)
        first = self.move.begin(cheap, start, key)
        last, _ = self.move.by_key(cheap, first, key)
        return last.point.position, last.value.minus(first.value).astype(start.dtype)


@pytree
class EmulatedMove(_Delayed):
    """Delayed acceptance whose subchain takes Hamiltonian paths on an emulator.

    The paths move in the fit's directions, which are the emulator's inputs. The rest of
    the position takes a preconditioned Crank-Nicolson (pCN) step.
    """

    persistence: jax.Array  # the pCN step's correlation; 0 gives a fresh prior draw

    method = Method("delayed acceptance", " with an emulator", "rounds of solves")

    def __str__(self) -> str:
        rank = self.reference.rank
        return f"on an emulator of {rank} inputs, {self.move}; then a solve"

    def within(self, model: Model) -> Model:
        source = self.reference
        of_outputs = model.likelihood.simulator.of_outputs(model.prior.mean)

        def loglikelihood(normals: jax.Array) -> jax.Array:
            inputs = (normals - source.location) / source.scales
            return of_outputs(emulate(self.weights, inputs))

        prior = standard_normal(len(source.scales), model.prior.dtype)
        return Model(Plain(loglikelihood), prior)

    def propose(
        self, model: Model, start: jax.Array, key: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        source, keys = self.reference, jax.random.split(key)
        fitted = source.scales * source.coordinates(start)
        end, gain = super().propose(model, source.location + fitted, keys[0])
        # The cheap likelihood ignores the rest of the position, and the pCN step is
        # reversible for the prior of that rest.
        rest = start - source.centre - dot(fitted, source.directions)
        kept = self.persistence
        rest = kept * rest + jnp.sqrt(1 - kept**2) * source.draw(keys[1])[0][0]
        fitted = dot(end - source.location, source.directions)
        return source.centre + fitted + rest.astype(start.dtype), gain


@pytree
class CoarseMove(_Delayed):
    """Delayed acceptance whose subchain takes ellipses on a corrected coarse model.

    The ellipses are around a fit. The model's outputs are those of the coarse solver
    plus an emulator of its error.
    """

    method = Method("delayed acceptance", " with a coarse model", "rounds of solves")

    def __str__(self) -> str:
        return f"on the corrected coarse model, {self.move}; then a solve"

    def within(self, model: Model) -> Model:
        if (simulator := model.likelihood.simulator).coarse is None:
            raise ValueError(
                "Expected a simulator with a `coarse_fn`, for which the plan was made. "
                "Pass one, or make a plan for this model."
            )

        def loglikelihood(point: PyTree) -> jax.Array:
            error = emulate(self.weights, self.reference.coordinates(flatten(point)))
            return simulator.of_outputs(point)(simulator.coarse_outputs(point) + error)

        return Model(Plain(loglikelihood), model.prior)
