"""Show the paper's result: a larger M takes fewer rounds, and moves further."""

import functools
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from mess_jax._cli.settings import MAIN_JOB
from mess_jax._results.advice import SamplingWarning
from mess_jax._results.result import Result
from mess_jax._results.summary import summarize
from mess_jax._sample import sample
from mess_jax.problems import Problem

# The values of M for the shorter runs that are compared with the main run.
_OTHER_SIZES = (1, 16)
# The shorter runs keep one draw in this many steps.
_THIN = 20
_HEADINGS = (
    ("Proposals in", "a round (M)"),
    ("Rounds", "per step"),
    ("Steps per", "effective sample"),
    ("Rounds per", "effective sample"),
    ("Evaluations per", "effective sample"),
)
_INTRODUCTION = """
What M buys. A round evaluates the likelihood at M points of an ellipse, and a
step takes rounds until a point is accepted. Where the M evaluations run in
parallel, the time follows the rounds. On one core it follows the evaluations.
"""


def compare_sizes(problem: Problem, main: Result, seed: int, count: int) -> None:
    """Run other values of M, and print each one's cost per effective sample.

    The effective sample size is the median over the first `count` unknowns.
    """
    print(_INTRODUCTION)
    for line in zip(*_HEADINGS, strict=True):
        _print_row(*line)
    # The shorter runs spend most of their time compiling, which they do side by side.
    # They are too short to pass the convergence checks, so the warnings are hidden.
    run = functools.partial(_run_on, problem, main, seed)
    with (
        warnings.catch_warnings(action="ignore", category=SamplingWarning),
        ThreadPoolExecutor() as pool,
    ):
        results = dict(zip(_OTHER_SIZES, pool.map(run, _OTHER_SIZES), strict=True))
    for size, result in sorted((results | {MAIN_JOB["num_proposals"]: main}).items()):
        thin = MAIN_JOB["thin"] if result is main else _THIN
        ess = np.median(summarize(result.samples[..., :count])[0]["ess_bulk"])
        steps, rounds = (
            thin * result.logdensity.size / ess,
            result.info.num_rounds.mean(),
        )
        costs = steps, steps * rounds, steps * rounds * size
        _print_row(str(size), f"{rounds:.1f}", *(f"{x:,.0f}" for x in costs))


def _run_on(problem: Problem, main: Result, seed: int, size: int) -> Result:
    """Continue from the main run's last draws, with `size` proposals a round."""
    return sample(
        jax.random.key(seed),
        problem.loglikelihood,
        prior=problem.prior,
        initial_positions=main.samples[:, -1],
        num_warmup=0,
        num_proposals=size,
        thin=_THIN,
        progress=False,
    )


def _print_row(*cells: str) -> None:
    widths = (max(map(len, heading)) for heading in _HEADINGS)
    print("  ".join(map(str.rjust, cells, widths)), flush=True)
