"""Check every scalar of a run cheaply, and the worst of them closely."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from mess_jax._base.arrays import precision_remedy
from mess_jax._base.compiling import jit_for_a_few_calls
from mess_jax._base.labels import name_at
from mess_jax._base.mapping import vectorized
from mess_jax._results import advice, estimators
from mess_jax._results.summary import as_columns, named_leaves
from mess_jax._running.record import Draws, Snapshot
from mess_jax._running.request import Request, Standard

_CLOSELY = 16  # how many of the worst scalars are checked closely
# The draws of all chains together are thinned to about this many, for the cheap check
# and for the close one.
_CHEAP_DRAWS, _CLOSE_DRAWS = 1000, 8000
# The number of draws among which an unknown's distinct values are counted.
_COUNTED_DRAWS = 64
# An unknown is too coarsely rounded if its draws span at most this many rounding steps.
_FEW_STEPS = 8
# A chain's log-likelihood is far from those of the others if the gap exceeds both this
# many nats and this many standard deviations.
_APART_NATS, _APART_SDS = 10, 3


class Mixing(NamedTuple):
    messages: dict[str, str]  # warnings, under the keys "r_hat" and "ess"
    ess: float = math.inf  # the lowest ESS, or infinity if it could not be measured


def screen(draws: Draws, standard: Standard) -> Mixing:
    """Check mixing, at a cost that does not grow with the length of the run."""
    num_chains, num_draws = draws.logdensity.shape
    num_superchains = standard.num_superchains
    if num_draws < (1 if num_superchains else estimators.MIN_DRAWS):
        message = (
            f"With {num_draws} draws a chain, R-hat and the effective sample size "
            "cannot be estimated. Raise `num_samples`."
        )
        return Mixing({"ess": message})
    least = 8 if num_superchains else 100  # thinning leaves a chain this many draws
    few, many = (
        np.s_[:: max(num_draws // max(count // num_chains, least), 1)]
        for count in (_CHEAP_DRAWS, max(_CLOSE_DRAWS, int(4 * standard.least_ess)))
    )
    leaves, ranked = named_leaves(draws.samples), []
    for name, leaf in leaves.items():
        rows = as_columns(leaf[:, few])
        # The chains of each superchain are joined end to end, and scored as one.
        if num_superchains:
            whole = rows[: num_chains - num_chains % num_superchains]
            whole = whole.reshape(-1, num_superchains, *rows.shape[1:]).swapaxes(0, 1)
            rows = whole.reshape(num_superchains, -1, rows.shape[2])
        scores = estimators.slowness(rows)
        for flat in np.argsort(-scores, kind="stable")[:_CLOSELY]:
            ranked.append((-scores[flat], name, flat))
    columns = {"the log-likelihood": draws.logdensity[:, many]}
    for _, name, place in sorted(ranked)[:_CLOSELY]:
        index = np.unravel_index(place, shape := leaves[name].shape[2:])
        columns[name_at(name, place, shape)] = leaves[name][:, many, *index]
    values = np.dstack([estimators.without_rounding_noise(x) for x in columns.values()])
    found = estimators.convergence(values, num_superchains)
    lowest = np.nanmin(found.least, initial=np.inf)
    messages = advice.about_mixing(list(columns), found, standard)
    # If the thinned draws are nearly independent, their ESS is only a lower bound on
    # the run's.
    is_bound = many.step > 1 and lowest > values[..., 0].size / 4
    return Mixing(messages, math.inf if is_bound else lowest)


def about_outlying_chains(logdensity: np.ndarray) -> dict[str, str]:
    """Return a warning under the key "r_hat" if a few chains stay far from the rest.

    R-hat and the ESS are computed from ranks, and among hundreds of chains the ranks
    hardly show one that is stuck, however far away it is. Yet that chain may spoil
    every mean. So this check finds how near each chain's log-likelihood comes to the
    median of all draws. Exact chains that mix slowly may also stay far out in a tail,
    but other chains then lie between them and the median. So the warning is given only
    if the chains' sorted distances from the median have a wide gap.
    """
    num_chains, num_draws = logdensity.shape
    if num_draws < estimators.MIN_DRAWS:
        return {}
    with np.errstate(invalid="ignore", over="ignore"):
        centred = logdensity - np.median(logdensity)
        allowed = max(_APART_SDS * centred.std(dtype=float), _APART_NATS)
    for side, sign in ("below", -1), ("above", 1):
        distances = np.min(sign * centred, axis=1).clip(min=0)
        is_gap = np.diff(np.sort(distances)) > allowed
        if is_gap.any():
            message = (
                f"The chains disagree: {num_chains - 1 - is_gap.argmax()} of "
                f"{num_chains:,} stayed far from the rest. The log-likelihood of chain "
                f"{distances.argmax()} was always at least {distances.max():,.0f} "
                f"{side} the median. Raise `num_warmup`. If that does not help, the "
                "posterior may have several modes."
            )
            return {"r_hat": message}
    return {}


def about_resolution(request: Request, draws: Draws, last: Snapshot) -> Iterator[str]:
    """Yield a warning about an unknown that is stuck or coarsely rounded.

    Such an unknown takes few distinct values. Only the sampled unknowns are judged,
    and nothing that is derived from them. If a transform hides them, the chains' last
    positions are used in place of the draws.
    """
    front, prior = request.recorder.front, request.prior
    if request.recorder.is_whole:
        count = draws.logdensity.size
        places = np.linspace(0, count - 1, min(count, _COUNTED_DRAWS)).astype(int)
        index = np.unravel_index(places, draws.logdensity.shape) if count else ([], [])
        rows = jax.tree.map(lambda leaf: leaf[index], draws.samples)
    else:
        rows = request.recorder.split(last.chains.point.position[:_COUNTED_DRAWS])
        rows = rows if front is None else jax.jit(vectorized(front.constrain))(rows)
    if front is not None:
        leaves = named_leaves(rows)
        rows = {name: leaves[name] for name in front.num_determined}
    start = 0
    for name, leaf in named_leaves(rows).items():
        columns = as_columns(np.asarray(leaf)[None])[0]
        counts, is_few = _count_values(columns)
        if front is not None and is_few.sum() > front.num_determined.get(name, 0):
            held = jit_for_a_few_calls(vectorized(front.held_at_edges))(rows)
            for place in np.flatnonzero(is_few) if name in held else ():
                is_held = np.reshape(held[name], columns.shape)[:, place]
                is_few[place] = _count_values(columns[~is_held, place, None])[1][0]
        # An unknown with a prior variance of 0 is meant to be constant.
        if front is None and is_few.any():
            is_few &= prior.deviations(prior.dtype)[start : start + len(counts)] > 0
        start += len(counts)
        if is_few.sum() > (front.num_determined.get(name, 0) if front else 0):
            flat = int(np.argmax(is_few))
            entry = name_at(name, flat, leaf.shape[1:])
            yield (
                f"The draws of {entry} span only a few steps of {leaf.dtype}, or are "
                f"stuck: {len(leaf)} of them have {counts[flat]} distinct values. "
                "Narrow its prior, or sample its offset from a typical "
                f"value{precision_remedy(leaf.dtype)}."
            )
            return


def _count_values(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Count each column's distinct values, and flag the columns that have too few."""
    ordered = np.sort(columns, axis=0)
    counts = 1 + np.count_nonzero(np.diff(ordered, axis=0), axis=0)
    is_few = (counts <= np.ceil(len(columns) / 3)) & (len(columns) > 1)
    if len(columns) > 2:
        steps = np.spacing(np.abs(ordered).max(axis=0))
        is_few |= ordered[-1] - ordered[0] <= _FEW_STEPS * steps
    return counts, is_few
