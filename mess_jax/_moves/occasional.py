"""A move that takes part in only some sweeps, chosen at random."""

import dataclasses

import jax

from mess_jax._base import variates
from mess_jax._base.arrays import PyTree
from mess_jax._base.lanes import of_first
from mess_jax._base.trees import static, zeros
from mess_jax._moves.base import Chain, Model, Move, Report, Step, Wrapper


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Occasional(Wrapper):
    """For a move that carries nothing.

    The choice does not depend on the state, so chains under `vmap` may share it.
    """

    move: Move
    share: float = static()
    takes_reference = True

    def bind(self, model: Model) -> Step:
        return OccasionalStep(self.move.bind(model), None, self.share)

    def __str__(self) -> str:
        return f"{self.share:.0%} of the time, {self.move}"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class OccasionalStep(Step):
    """`step` with probability `share`, and else the other step, if there is one."""

    step: Step
    otherwise: Step | None
    share: float = static()

    def draw(self, model: Model, rng_keys: jax.Array) -> tuple[PyTree, PyTree]:
        count = 2 + (self.otherwise is not None)
        keys = jax.vmap(lambda key: jax.random.split(key, count))(rng_keys)
        is_taken = jax.vmap(lambda key: variates.uniform(key, (), float) < self.share)
        drawn = [self.step.draw(model, keys[:, 0]), (None, None)]
        if self.otherwise is not None:
            drawn[1] = self.otherwise.draw(model, keys[:, 2])
        shared, noise = zip(*drawn, strict=True)
        return shared, (*noise, is_taken(keys[:, 1]))

    def apply(
        self, model: Model, chain: Chain, shared: PyTree, noise: PyTree
    ) -> tuple[Chain, Report]:
        def take() -> tuple[Chain, Report]:
            return self.step.apply(model, chain, shared[0], noise[0])

        def skip() -> tuple[Chain, Report]:
            if self.otherwise is not None:
                return self.otherwise.apply(model, chain, shared[1], noise[1])
            idle = zeros(jax.eval_shape(take)[1])
            info = idle.info._replace(is_accepted=~idle.info.is_accepted)
            return chain, idle._replace(info=info)

        return jax.lax.cond(of_first(noise[2]), take, skip)
