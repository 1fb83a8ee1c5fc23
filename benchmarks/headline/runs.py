"""One sampler on one posterior, timed from the call."""

import functools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import arviz
import jax
import numpy as np
from threadpoolctl import threadpool_limits

import mess_jax
from benchmarks import measure, peers
from benchmarks.headline.cases import CASES, Case
from benchmarks.headline.setups import NUM_CHAINS, PEERS, Setup

GOAL, _MAX_R_HAT = 400, 1.01
LIMIT = 4.5  # standard errors
LEAST_ESS = 50  # at which a run can be judged
_MAX_DRAWS = 4000  # of a chain, that a diagnostic looks at
_RATE_SECONDS = 2.0


class Outcome(NamedTuple):
    seconds: float  # to the goal; an estimate from the rate if it was not reached
    rate: float  # effective samples a second
    is_reached: bool
    score: float  # against what is known, or NaN
    draws: np.ndarray


def run(sampler: str, name: str, is_quick: bool, seed: int = 0) -> Outcome | None:
    """Return None if the sampler does not apply. A quick run takes the fewest draws."""
    case = CASES[name]()
    if (peer := PEERS.get(sampler)) is None:
        found = _ours(case, 0 if is_quick else _RATE_SECONDS, seed)
    elif peer.applies(case):
        found = _peer(peer.set_up, case, 0 if is_quick else peer.patience)
    else:
        return None
    setup, pace, rate, draws, dropped = found
    needed = _shortest(case, draws, dropped)
    draws = _thinned(draws[:, int(dropped * draws.shape[1]) :])
    seconds = setup + (GOAL / rate if needed is None else needed * pace)
    score = case.score(draws) if case.known else np.nan
    return Outcome(seconds, rate, needed is not None, score, draws)


def _thinned(draws: np.ndarray) -> np.ndarray:
    return draws[:, :: -(-draws.shape[1] // _MAX_DRAWS)]


def _has_converged(draws: np.ndarray) -> bool:
    draws = _thinned(draws)
    columns = np.moveaxis(draws, 2, 0)
    return measure.worst_ess(draws) >= GOAL and all(
        arviz.rhat(column) <= _MAX_R_HAT for column in columns
    )


def _shortest(case: Case, draws: np.ndarray, dropped: float) -> int | None:
    """The fewest draws a chain that meet the goal, without their first share.

    Chains that agree because all have missed a mode do not meet it.
    """
    total = draws.shape[1]
    for length in np.unique(np.geomspace(min(100, total), total, 25).astype(int)):
        part = _thinned(draws[:, int(dropped * length) : length])
        if _has_converged(part) and (not case.known or case.score(part) <= LIMIT):
            return int(length)
    return None


def _ours(case: Case, least_seconds: float, seed: int) -> tuple:
    """A longer run begins with the shorter, so its later draws are not charged.

    The rate is that of a plan from `make_plan`, which is for long runs.
    """
    model, prior = case.posterior[:2]
    arguments = jax.random.key(seed), model
    sample = functools.partial(
        mess_jax.sample, *arguments, prior=prior, transform=case.keep, progress=False
    )
    result, seconds = measure.timed(lambda: sample(plan="auto", num_samples=600))
    pace, _, later = _go_on(sample, result.plan, least_seconds / 4)
    plan = mess_jax.make_plan(*arguments, prior=prior, progress=False)
    _, rate, _ = _go_on(sample, plan, least_seconds)
    draws = np.concatenate([result.samples, later], axis=1)
    return seconds - 600 * pace, pace, rate, draws, 0.0


def _go_on(sample: Callable, plan: mess_jax.Plan, least: float) -> tuple:
    """The seconds a draw, the ESS a second, and draws that took at least `least` s."""
    last = sample(plan=plan, num_samples=1, transform=None).samples
    starts = jax.tree.map(lambda leaf: leaf[:, 0], last)

    def more(size: int) -> tuple[np.ndarray, float]:
        options = {"initial_positions": starts, "num_warmup": 0, "num_samples": size}
        return measure.timed(lambda: sample(plan=plan, **options).samples)

    size, overhead = 600, min(more(1)[1] for _ in range(3))
    while (run := more(size))[1] - overhead < least:
        size *= 3
    seconds = run[1] - overhead
    return seconds / size, measure.worst_ess(run[0]) / seconds, run[0]


# A peer calls our priors, and gets the same fast products as a planned run.
@jax.default_matmul_precision("default")
def _peer(set_up: Callable[[Case], Setup], case: Case, patience: float) -> tuple:
    """Four chains on threads, which go on until the goal is met or patience ends."""
    began = time.perf_counter()
    algorithm, states, keep, chunk, dropped = set_up(case)
    keys = jax.random.split(jax.random.key(2), NUM_CHAINS)

    @jax.jit
    def advance(key: jax.Array, state: Any) -> tuple:
        key, used = jax.random.split(key)
        return key, *peers.scanned(algorithm, chunk, keep)(used, state)

    chains = list(zip(keys, states, strict=True))
    compiled, kept = advance.lower(*chains[0]).compile(), [[] for _ in chains]
    setup, spent, count = time.perf_counter() - began, 0.0, 1

    def extend(index: int) -> None:
        for _ in range(count):
            *chains[index], draws = compiled(*chains[index])
            kept[index].append(np.asarray(draws))

    # LAPACK's own threads would spin against the chains', for a peer as for us.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(NUM_CHAINS) as pool:
        while True:
            spent += measure.timed(lambda: list(pool.map(extend, range(NUM_CHAINS))))[1]
            draws = np.stack([np.concatenate(parts) for parts in kept])
            settled = draws[:, int(dropped * draws.shape[1]) :]
            if spent >= patience or (spent > _RATE_SECONDS and _has_converged(settled)):
                break
            count = int(len(kept[0]) * min(1, (patience - spent) / spent)) + 1
    pace = spent / draws.shape[1]
    # Thinning would hide the effective samples of a sampler that mixes well.
    ess = measure.worst_ess(_thinned(settled))
    if ess > _MAX_DRAWS / 2:
        settled = settled[:, -10 * _MAX_DRAWS :]
        ess = measure.worst_ess(settled)
    return setup, pace, ess / (settled.shape[1] * pace), draws, dropped
