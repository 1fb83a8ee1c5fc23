"""Where chains begin."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mess_jax._base import variates
from mess_jax._base.trees import layout, stack, take
from mess_jax._moves.base import Chain, Model, Step
from mess_jax._running.feasible import FeasibleStart
from mess_jax._running.program import Program
from mess_jax._running.record import Snapshot
from mess_jax.priors.base import Prior

_START_ATTEMPTS = 100


def start_chains(
    program: Program,
    prior: Prior,
    draw: Callable[[int], jax.Array],
    num_chains: int,
    positions: np.ndarray | None,
    max_evaluations: float = math.inf,
) -> Snapshot:
    """Chains at the given flat positions in turn, or at draws with a finite value.

    `draw` gives a flat position for each number.
    """
    if positions is None:
        starts, count = _draw_starts(program, prior, draw, num_chains, max_evaluations)
    else:
        starts = [program.evaluate(prior, position) for position in positions]
        count = len(starts)
    for index, start in enumerate(starts):
        if not np.isfinite(start.value.rounded):
            name = f"initial_positions[{index}]" if count > 1 else "initial_position"
            raise ValueError(
                f"Expected a finite log-likelihood at `{name}`, got "
                f"{start.value.rounded}. Pass another, or none to start from the prior."
            )
    chains = stack(starts[chain % len(starts)] for chain in range(num_chains))
    return Snapshot(0, chains, evaluations=count)


def _draw_starts(
    program: Program,
    prior: Prior,
    draw_start: Callable[[int], jax.Array],
    num_chains: int,
    most: float,
) -> tuple[list[Chain], int]:
    """At least one start, and the evaluations that they took."""
    starts, count = [], 0
    repair = FeasibleStart(Model(program.likelihood, prior))
    for chain in range(num_chains):
        repair.forget()
        for index in range(chain * _START_ATTEMPTS, (chain + 1) * _START_ATTEMPTS):
            if count + 2 > most:
                break
            draw = repair(draw_start(index))
            if not np.isfinite(draw).all():  # hyperparameters with no valid covariance
                continue
            start, count = program.evaluate(prior, draw), count + 1
            if np.isfinite(start.value.rounded):
                starts.append(start)
                break
            count += repair.note(draw)
    if not starts:
        raise ValueError(
            f"Found no start with a finite log-likelihood in {count} random draws. "
            "Pass an `initial_position` where it is finite, or check it for NaN."
        )
    return starts, count


def has_equipment(program: Program, prior: Prior, step: Step, chains: Chain) -> bool:
    """Whether stored chains carry what `step` needs. An older release's may not."""
    return layout(with_room(program, prior, step, chains)) == layout(chains)


def with_room(program: Program, prior: Prior, step: Step, chains: Chain) -> Chain:
    """The chains with zeros in place of what `step` carries."""
    key, count = jax.eval_shape(_any_key), len(chains.point.position)
    like = program.start.eval_shape(prior, step, take(chains.point, 0), key, 0, [])
    carried = {k: np.zeros((count, *x.shape), x.dtype) for k, x in like.items()}
    return chains._replace(carried=carried)


def equip(
    program: Program,
    prior: Prior,
    step: Step,
    chains: Chain,
    rng_key: jax.Array,
    rng: np.random.Generator | None = None,
) -> Chain:
    """The chains with what `step` carries, from NumPy's random numbers if given."""
    traced = program.start.trace(prior, step, take(chains.point, 0), rng_key, 0, [])
    if not traced.out_info:
        return chains._replace(carried={})

    def start(index: int) -> dict[str, Any]:
        numbers = [make(rng) for make in variates.needs(traced.jaxpr)] if rng else []
        point = take(chains.point, index)
        return program.start(prior, step, point, rng_key, index, numbers)

    return chains._replace(carried=stack(map(start, range(len(chains.point.position)))))


def _any_key() -> jax.Array:
    return jax.random.key(0)
