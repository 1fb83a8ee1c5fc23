"""Decide whether chains run in a call each, or many in one batched call."""

import math
from typing import Any

import jax

from mess_jax._base.tracing import computations, equations
from mess_jax._moves.base import Model, Step
from mess_jax._running import placement
from mess_jax._running.program import Program
from mess_jax._running.request import FEW_CHAINS
from mess_jax.priors.base import Prior

_MAX_WIDTH = 256  # chains in a batch on a CPU; more would not fit in the cache
_MAX_ENTRIES = 2**13  # in any array that one evaluation of a batched chain makes


def count_groups(
    program: Program, prior: Prior, step: Step, devices: list[Any], num_chains: int
) -> int:
    # In a batch, Python would also be called for the chains that are waiting.
    if program.calls_python:
        return num_chains
    if placement.is_vectorized(devices[0]):
        return len(devices)
    if num_chains <= FEW_CHAINS or not gains_from_batch(program, prior, step):
        return num_chains
    least = max(min(placement.num_cores(), num_chains // FEW_CHAINS), len(devices))
    return max(least, -(-num_chains // _MAX_WIDTH))


def gains_from_batch(program: Program, prior: Prior, step: Step) -> bool:
    """True if a batch is faster on a CPU: no chain must wait, and arrays are small.

    A batch shares the cost of each operation, and reads a matrix once for all chains.
    """
    if not step.is_one_slice or program.likelihood.sharding is not None:
        return False
    position = program.chain_like.point.position
    single = program.evaluate.trace(prior, position).jaxpr
    if any(x.primitive.name in ("cond", "while") for x in computations(single)):
        return False
    rows = jax.ShapeDtypeStruct((_MAX_WIDTH + 1, *position.shape), position.dtype)
    try:
        evaluate = jax.vmap(Model(program.likelihood, prior).evaluate)
        batch = jax.make_jaxpr(evaluate)(rows)
    except NotImplementedError:  # `vmap` has no rule for some sparse products
        return False
    results: list[Any] = [rows, *(x.aval for y in equations(batch) for x in y.outvars)]
    # The odd length of the batch marks the arrays that grow with it.
    shapes = [x.shape for x in results if len(rows) in getattr(x, "shape", ())]
    return max(map(math.prod, shapes)) <= len(rows) * _MAX_ENTRIES
