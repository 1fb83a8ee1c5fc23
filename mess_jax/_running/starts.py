"""Find the chains' starting states."""

import collections
import functools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from mess_jax._base.arrays import Array
from mess_jax._base.errors import UnsuitedError
from mess_jax._base.trees import stack, take
from mess_jax._moves.base import Chain, Model, Step
from mess_jax._moves.sources import Source
from mess_jax._running.feasible import FeasibleStart
from mess_jax._running.program import Program
from mess_jax._running.record import Snapshot
from mess_jax._running.torus import require_torus_for_starts
from mess_jax.priors.base import Prior

# The most random starts that are tried for each chain.
_START_ATTEMPTS = 100
# If no start is found, this many of the last failures are searched for terms of the
# likelihood that always fail, which the error then names.
_EXPLAINED = 16


def start_chains(
    program: Program,
    prior: Prior,
    draw: Callable[[np.ndarray], np.ndarray],
    num_chains: int,
    positions: np.ndarray | None,
    max_evaluations: float = math.inf,
) -> Snapshot:
    """Start chains at the given flat positions in turn, or at draws with finite values.

    `draw` maps an array of integers to a flat position for each.
    """
    if positions is None:
        starts, count = _draw_starts(program, prior, draw, num_chains, max_evaluations)
    else:
        starts = program.for_rows(program.evaluate, (prior,), positions)
        count = len(positions)
    values = starts.value.rounded
    for index in np.flatnonzero(~np.isfinite(values)):
        name = f"initial_positions[{index}]" if count > 1 else "initial_position"
        rows = _about_terms(program, prior, starts.point.position[index][None])
        raise ValueError(
            f"Expected a finite log-likelihood at `{name}`, got {values[index]}."
            f"{rows} Pass another, or none to start from the prior."
        )
    chains = take(starts, np.arange(num_chains) % len(values))
    return Snapshot(0, chains, evaluations=count)


def keyed_draws(
    program: Program, source: Source, rng_key: jax.Array
) -> Callable[[np.ndarray], np.ndarray]:
    """Make a `draw` for `start_chains`, which folds each integer into the key."""
    shared = source.prior, source, rng_key
    return functools.partial(program.for_rows, program.draw_start, shared)


def _draw_starts(
    program: Program,
    prior: Prior,
    draw: Callable[[np.ndarray], np.ndarray],
    num_chains: int,
    most: float,
) -> tuple[Chain, int]:
    """Draw at least one start, and count the evaluations that this took.

    All chains that still lack a start make their next attempt together.
    """
    repair, count = FeasibleStart(Model(program.likelihood, prior)), 0
    found: dict[int, Chain] = {}
    failed: collections.deque[np.ndarray] = collections.deque(maxlen=_EXPLAINED)
    for attempt in range(_START_ATTEMPTS):
        waiting = np.setdiff1d(np.arange(num_chains), list(found)).astype(np.int32)
        # An attempt may take a second evaluation, for its repair.
        waiting = waiting[: int(np.clip((most - count) / 2, 0, num_chains))]
        if not len(waiting):
            break
        rows = draw(waiting * _START_ATTEMPTS + attempt)
        rows = np.array(list(map(repair, waiting, rows)))
        is_valid = np.isfinite(rows).all(axis=1)  # hyperparameters may give no prior
        if not is_valid.any():
            continue
        tried = program.for_rows(program.evaluate, (prior,), rows[is_valid])
        for index, chain in enumerate(waiting[is_valid]):
            start, count = take(tried, index), count + 1
            if np.isfinite(start.value.rounded):
                found[chain] = start
            else:
                failed.append(start.point.position)
                count += repair.note(chain, start.point.position)
    if not found:
        if not failed:
            require_torus_for_starts(prior, rows, count)
        remedy = " Pass an `initial_position` where it is finite, or check it for NaN."
        if finding := _about_terms(program, prior, list(failed)):
            remedy = (
                f"{finding} Check the data there: a missing response needs a term of "
                "0, as from `jnp.where`, and any other must be possible under the "
                "model."
            )
        raise ValueError(
            f"Found no start with a finite log-likelihood in {count} random draws."
            f"{remedy}"
        )
    return stack(found[chain] for chain in sorted(found)), count


def _about_terms(
    program: Program, prior: Prior, positions: Array | Sequence[np.ndarray]
) -> str:
    """Return a sentence on the terms that are finite at none of these positions.

    The positions are flat. The result is empty if there is no such term.
    """
    source = program.likelihood.glm or program.likelihood.pointwise
    if not (source and len(positions)):
        return ""
    unravel = Model(program.likelihood, prior).unravel
    terms = np.array([np.ravel(source.terms(unravel(x))) for x in positions])
    if not len(rows := np.flatnonzero(~np.isfinite(terms).any(axis=0))):
        return ""
    others = f", as are those of {len(rows) - 1:,} other rows" * (len(rows) > 1)
    return f" The term of row {rows[0]} is {terms[0, rows[0]]}{others}."


def with_room(program: Program, prior: Prior, step: Step, chains: Chain) -> Chain:
    """Return the chains with zeros in place of the variables that `step` carries."""
    key, count = jax.eval_shape(_any_key), len(chains.point.position)
    like = program.start.eval_shape(
        prior, step, key, take(chains.point, 0), np.int32(0)
    )
    carried = {k: np.zeros((count, *x.shape), x.dtype) for k, x in like.items()}
    return chains._replace(carried=carried)


def equip(
    program: Program,
    prior: Prior,
    step: Step,
    chains: Chain,
    rng_key: jax.Array,
) -> Chain:
    """Draw the auxiliary variables that `step` carries, given each chain's position."""
    if not with_room(program, prior, step, chains).carried:
        return chains._replace(carried={})
    indices = np.arange(len(chains.point.position), dtype=np.int32)
    shared = prior, step, rng_key
    carried = program.for_rows(program.start, shared, chains.point, indices)
    if any(np.isnan(array).any() for array in carried.values()):
        raise UnsuitedError(
            "No standard normal variables were found that give a chain's position. "
            "Start at the prior's mean or at one of its draws, or add a jitter to a "
            "very smooth covariance."
        )
    return chains._replace(carried=carried)


def _any_key() -> jax.Array:
    return jax.random.key(0)
