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

# The most chains in a batch on a CPU. More would not fit in the cache.
_MAX_WIDTH = 256
# On a CPU, chains are batched only if no array in one chain's evaluation of the
# likelihood has more entries than this.
_MAX_ENTRIES = 2**13


def count_groups(
    program: Program,
    prior: Prior,
    step: Step,
    devices: list[placement.Place],
    num_chains: int,
) -> int:
    """Return the number of groups into which the chains are divided."""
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
    """Whether chains run faster in a batch on a CPU.

    They do if no chain must wait for another, and the arrays are small. A batch shares
    the fixed cost of each operation, and reads a matrix once for all chains.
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
    # The batch has an unusual length, so an array with an axis of that length is taken
    # to grow with the batch.
    shapes = [x.shape for x in results if len(rows) in getattr(x, "shape", ())]
    return max(map(math.prod, shapes)) <= len(rows) * _MAX_ENTRIES
