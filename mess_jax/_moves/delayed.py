"""Delayed acceptance: a subchain on a cheap posterior proposes, and one solve decides.

A subchain that is reversible for the cheap likelihood L* goes from x to y. Accepting y
with probability min(1, (L(y) / L*(y)) / (L(x) / L*(x))) is then exact for any L*
(Christen and Fox, 2005).
"""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from mess_jax._base import variates
from mess_jax._base.arrays import PyTree, flatten
from mess_jax._base.trees import dot, map_rows, static
from mess_jax._moves.base import Chain, Model, Move, Report, Step, metropolis
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.emulator import JITTER, Subchain, Weights, emulate
from mess_jax._moves.reference import Reference, make_source
from mess_jax._moves.sources import FittedSource
from mess_jax._slice.options import check_options
from mess_jax.likelihoods.base import Plain


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class EmulatedMove(Move):
    """HMC in the fit's coordinates, which the emulator takes, and pCN on the rest."""

    reference: Reference
    weights: Weights
    step_size: jax.Array
    num_leapfrogs: jax.Array
    num_steps: jax.Array
    persistence: jax.Array  # of the rest
    jitter: tuple[float, float] = static(default=JITTER)
    short_share: float = static(default=1 / 3)  # of the subchains

    def bind(self, model: Model) -> Step:
        source = _join(model, self.reference, self.weights)
        subchain = Subchain(
            source.location,
            source.scales,
            jnp.asarray(self.step_size, model.prior.dtype),
            jnp.asarray(self.num_leapfrogs, jnp.int32),
            jnp.asarray(self.num_steps, jnp.int32),
            self.jitter,
        )
        persistence = jnp.asarray(self.persistence, model.prior.dtype)
        return _EmulatedStep(
            source, self.weights, subchain, persistence, self.short_share
        )

    def max_evaluations(self, max_rounds: int) -> int:
        return 1

    def __str__(self) -> str:
        return (
            f"one solve, at the end of {self.num_steps} x {self.num_leapfrogs} "
            f"leapfrog steps on an emulator of {self.reference.rank} inputs"
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CoarseMove(Move):
    """Ellipses around a fit, on the coarse solver plus an emulator of its error."""

    reference: Reference
    weights: Weights
    num_ellipses: int = static()
    prior_share: float = static(default=0.02)  # of those ellipses

    def bind(self, model: Model) -> Step:
        source = _join(model, self.reference, self.weights)
        if model.likelihood.simulator.coarse is None:
            raise ValueError(
                "Expected a simulator with a `coarse_fn`, for which the plan was made. "
                "Pass one, or make a plan for this model."
            )
        options = check_options(1, "uniform")
        inner = EllipseMove(options, self.reference, self.prior_share).bind(model)
        return _CoarseStep(source, self.weights, inner, self.num_ellipses)

    def max_evaluations(self, max_rounds: int) -> int:
        return 1

    def __str__(self) -> str:
        return (
            f"one solve, at the end of {self.num_ellipses} ellipses on the corrected "
            "coarse model"
        )


def _join(model: Model, reference: Reference, weights: Weights) -> Any:
    simulator = model.likelihood.simulator
    if not simulator or simulator.reader(model.prior.mean).shape != weights[3].shape:
        raise ValueError(
            f"Expected a `likelihoods.simulator` with {len(weights[3]):,} outputs, for "
            "which the plan was made. Make a plan for this model."
        )
    return make_source(model.prior, reference).like(model.prior.mean)


@dataclasses.dataclass(frozen=True, eq=False)
class _DelayedStep(Step):
    source: FittedSource
    weights: Weights

    @abc.abstractmethod
    def draw_subchain(self, model: Model, rng_keys: jax.Array) -> tuple[PyTree, PyTree]:
        """As `draw`."""

    @abc.abstractmethod
    def propose(
        self, model: Model, position: jax.Array, shared: PyTree, noise: PyTree
    ) -> tuple[jax.Array, jax.Array]:
        """The subchain's end, and its gain in the cheap log-likelihood."""

    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[PyTree, PyTree]:
        keys = jax.vmap(jax.random.split)(rng_keys)
        drops = jax.vmap(lambda key: variates.exponential(key, (), model.prior.dtype))
        shared, noise = self.draw_subchain(model, keys[:, 0])
        return shared, (noise, -drops(keys[:, 1]))

    def apply(
        self, model: Model, chain: Chain, shared: PyTree, noise: PyTree
    ) -> tuple[Chain, Report]:
        position, log_level = chain.point.position, noise[1]
        proposal, promised = self.propose(model, position, shared, noise[0])
        return metropolis(model, chain, proposal, -promised, log_level)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _EmulatedStep(_DelayedStep):
    subchain: Subchain
    persistence: jax.Array
    short_share: float = static()

    def draw_subchain(self, model: Model, rng_keys: jax.Array) -> tuple[PyTree, PyTree]:
        def draw_one(rng_key: jax.Array) -> PyTree:
            keys = jax.random.split(rng_key, 3)
            place = variates.uniform(keys[2], (), model.prior.dtype)
            return keys[0], self.source.draw(keys[1])[0][0], place

        return None, map_rows(draw_one, rng_keys)

    def propose(
        self, model: Model, position: jax.Array, shared: PyTree, noise: PyTree
    ) -> tuple[jax.Array, jax.Array]:
        source, (key, fresh, place) = self.source, noise
        of_outputs = model.likelihood.simulator.of_outputs(model.prior.mean)
        start = source.coordinates(position)
        end, gain, _ = self.subchain.shortened(place / self.short_share).run(
            lambda b: of_outputs(emulate(self.weights, b)), key, start
        )
        # L* ignores the rest, for whose prior this step is reversible.
        rest = position - source.centre - dot(source.scales * start, source.directions)
        rest = self.persistence * rest + jnp.sqrt(1 - self.persistence**2) * fresh
        return source.centre + dot(source.scales * end, source.directions) + rest, gain


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _CoarseStep(_DelayedStep):
    inner: Step
    num_ellipses: int = static()

    def draw_subchain(self, model: Model, rng_keys: jax.Array) -> tuple[PyTree, PyTree]:
        keys = jax.vmap(lambda key: jax.random.split(key, self.num_ellipses))(rng_keys)
        shared, noise = self.inner.draw(model, keys.ravel())
        return shared, jax.tree.map(
            lambda x: x.reshape(keys.shape + x.shape[1:]), noise
        )

    def propose(
        self, model: Model, position: jax.Array, shared: PyTree, noise: PyTree
    ) -> tuple[jax.Array, jax.Array]:
        simulator = model.likelihood.simulator

        def loglikelihood(point: PyTree) -> jax.Array:
            error = emulate(self.weights, self.source.coordinates(flatten(point)))
            return simulator.of_outputs(point)(simulator.coarse_outputs(point) + error)

        cheap = Model(Plain(loglikelihood), model.prior)
        start = cheap.evaluate(position)
        end, _ = jax.lax.scan(
            lambda chain, row: self.inner.apply(cheap, chain, shared, row), start, noise
        )
        return end.point.position, end.value.minus(start.value).astype(position.dtype)
