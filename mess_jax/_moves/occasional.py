"""Wrappers that apply a move in only some sweeps, or several times in each."""

from typing import Any

import jax
import jax.numpy as jnp

from mess_jax._base.arrays import PyTree
from mess_jax._base.lanes import of_first
from mess_jax._base.mapping import split_rows
from mess_jax._base.nodes import pytree, static
from mess_jax._base.trees import take
from mess_jax._moves.base import Chain, Model, Moved, Report, Step, Wrapper, report_of
from mess_jax._moves.sweep import join_reports


@pytree
class Occasional(Wrapper):
    """Applies a move in a random share of the sweeps.

    The move must carry no auxiliary variables. The choice of sweeps does not depend on
    the state, so chains under `vmap` may share it.
    """

    share: float = static()
    otherwise: Step | None = None  # a step to take in the other sweeps

    takes_reference = True
    footprint = Step.footprint

    def __str__(self) -> str:
        return f"{self.share:.0%} of the time, {self.move}"

    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[PyTree, PyTree]:
        keys = split_rows(rng_keys, 2 + (self.otherwise is not None))
        is_taken = jax.vmap(lambda key: jax.random.uniform(key, (), float) < self.share)
        drawn = [self.move.draw(model, keys[:, 0]), (None, None)]
        if self.otherwise is not None:
            drawn[1] = self.otherwise.draw(model, keys[:, 2])
        shared, noise = zip(*drawn, strict=True)
        return shared, (*noise, is_taken(keys[:, 1]))

    def apply(self, model: Model, chain: Chain, shared: PyTree, noise: PyTree) -> Moved:
        def take() -> Moved:
            return self.move.apply(model, chain, shared[0], noise[0])

        def skip() -> Moved:
            if self.otherwise is None:
                return chain, _idle(chain)
            return self.otherwise.apply(model, chain, shared[1], noise[1])

        return jax.lax.cond(of_first(noise[2]), take, skip)


@pytree
class Repeated(Wrapper):
    """Applies a move `count` times. If the move is reversible, so is the whole.

    In a share `short_share` of the sweeps, the number of repeats is instead drawn
    log-uniformly between 1 and `count`.
    """

    count: int = static()
    short_share: float = static(default=0.0)

    footprint = Step.footprint

    def max_evaluations(self, max_rounds: int) -> int:
        return self.count * self.move.max_evaluations(max_rounds)

    def __str__(self) -> str:
        return f"{self.count} times, {self.move}"

    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[PyTree, PyTree]:
        keys, shape = split_rows(rng_keys, self.count + 1), (len(rng_keys), self.count)
        shared, noise = self.move.draw(model, keys[:, 1:].ravel())
        noise = jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), noise)
        uniforms = jax.vmap(lambda key: jax.random.uniform(key, (), float))(keys[:, 0])
        return shared, (noise, uniforms)

    def apply(self, model: Model, chain: Chain, shared: PyTree, noise: PyTree) -> Moved:
        def step(index: jax.Array, carry: Moved) -> Moved:
            row = take(noise[0], index)
            chain, report = self.move.apply(model, carry[0], shared, row)
            return chain, join_reports(carry[1], report)

        count: Any = self.count
        if self.short_share:
            count = (count ** jnp.minimum(noise[1] / self.short_share, 1)).astype(int)
        return jax.lax.fori_loop(0, count, step, (chain, _idle(chain)))


def _idle(chain: Chain) -> Report:
    """Return the report of a step that did nothing."""
    return report_of(jnp.array(True), chain.point.position.dtype, jnp.int32(0))
