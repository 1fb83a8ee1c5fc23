"""One sampler on one posterior, timed from the call."""

import functools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import arviz
import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

import mess_jax
from benchmarks import measure, peers
from benchmarks.headline.cases import CASES, Case

GOAL, _MAX_R_HAT, _CHAINS = 400, 1.01, 4
LIMIT = 4.5  # standard errors
LEAST_ESS = 50  # at which a run can be judged
_NUTS_WARMUP, _MGRAD_WARMUP = 200, 2000
_MAX_DRAWS = 4000  # of a chain, that a diagnostic looks at
_RATE_SECONDS = 2.0


class Outcome(NamedTuple):
    seconds: float  # to the goal; an estimate from the rate if it was not reached
    rate: float  # effective samples a second
    is_reached: bool
    score: float  # against what is known, or NaN
    draws: np.ndarray


def run(sampler: str, name: str, patience: float, seed: int = 0) -> Outcome | None:
    """None if the sampler does not apply. A peer samples for `patience` seconds."""
    case = CASES[name]()
    if sampler == "mgrad_gaussian" and case.cov is None:
        return None
    setup, pace, rate, draws, dropped = (
        _peer(PEERS[sampler], case, patience)
        if sampler in PEERS
        else _ours(case, patience, seed)
    )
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


def _ours(case: Case, patience: float, seed: int) -> tuple:
    """A longer run begins with the shorter, so its later draws are not charged.

    The rate is that of a plan from `make_plan`, which is for long runs.
    """
    model, prior = case.posterior[:2]
    arguments = jax.random.key(seed), model
    sample = functools.partial(
        mess_jax.sample, *arguments, prior=prior, transform=case.keep, progress=False
    )
    result, seconds = measure.timed(lambda: sample(plan="auto", num_samples=600))
    pace, _, later = _go_on(sample, result.plan, min(_RATE_SECONDS, patience) / 4)
    plan = mess_jax.make_plan(*arguments, prior=prior, progress=False)
    _, rate, _ = _go_on(sample, plan, min(_RATE_SECONDS, patience))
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
def _peer(make: Callable, case: Case, patience: float) -> tuple:
    """Four chains on threads, which go on until the goal is met or patience ends."""
    began = time.perf_counter()
    algorithm, states, keep, chunk, dropped = make(case)
    keys = jax.random.split(jax.random.key(2), _CHAINS)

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
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(_CHAINS) as pool:
        while True:
            spent += measure.timed(lambda: list(pool.map(extend, range(_CHAINS))))[1]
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


def _nuts(case: Case) -> tuple:
    """On the whitened posterior. The chains share the adaptation of one."""
    posterior = case.posterior

    def logdensity(white: jax.Array) -> jax.Array:
        return posterior.loglikelihood(posterior.color(white)) - jnp.sum(white**2) / 2

    adaptation = blackjax.window_adaptation(blackjax.nuts, logdensity)
    start = 0.1 * np.random.default_rng(1).standard_normal(posterior.white_size)
    (state, parameters), _ = adaptation.run(jax.random.key(0), start, _NUTS_WARMUP)
    algorithm = blackjax.nuts(logdensity, **parameters)
    chunk = 100 if posterior.white_size < 100 else 5
    return (
        algorithm,
        [state] * _CHAINS,
        lambda x: case.keep(posterior.color(x)),
        chunk,
        0,
    )


def _elliptical_slice(case: Case) -> tuple:
    """On the whitened posterior, if the prior has no matrix."""
    posterior = case.posterior
    color = posterior.color if case.cov is None else lambda x: x
    algorithm = blackjax.elliptical_slice(
        lambda x: posterior.loglikelihood(color(x)),
        mean=0.0,
        cov=jnp.ones(posterior.white_size) if case.cov is None else case.cov,
    )
    whites = np.random.default_rng(1).standard_normal((_CHAINS, posterior.white_size))
    starts = whites if case.cov is None else map(jax.jit(posterior.color), whites)
    states = list(map(jax.jit(algorithm.init), starts))
    chunk = 20 if case.cov is None else 500
    return algorithm, states, lambda x: case.keep(color(x)), chunk, 0.1


def _mgrad(case: Case) -> tuple:
    posterior = case.posterior
    white = 0.1 * np.random.default_rng(1).standard_normal(posterior.white_size)
    algorithm, state = peers.mgrad(
        posterior.loglikelihood,
        case.cov,
        jax.jit(posterior.color)(white),
        _MGRAD_WARMUP,
    )
    return algorithm, [state] * _CHAINS, case.keep, 500, 0


PEERS: dict[str, Callable[[Case], tuple]] = {
    "NUTS": _nuts,
    "elliptical_slice": _elliptical_slice,
    "mgrad_gaussian": _mgrad,
}
