"""Run a problem and report on it."""

import argparse
import math
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mess_jax._base.arrays import integer
from mess_jax._cli import plot
from mess_jax._cli.arguments import BY_HAND, make_parser, make_problem
from mess_jax._results.advice import SamplingWarning
from mess_jax._results.result import Result
from mess_jax._results.summary import summarize
from mess_jax._sample import sample
from mess_jax._storage.archive import CheckpointError
from mess_jax._storage.directory import holds_unplanned_run
from mess_jax.problems import Problem

_LEADING = 10
_INTERRUPTED = 130
_SIZES, _THIN = (1, 16), 20  # of the plain runs that are compared


def main(argv: Sequence[str] | None = None) -> int:
    parser = make_parser()
    arguments = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"Warning: {message}", file=sys.stderr
        )
        try:
            return _run(arguments)
        except (CheckpointError, MemoryError, OSError, TypeError, ValueError) as error:
            print(f"{parser.prog}: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return _INTERRUPTED


def _run(arguments: argparse.Namespace) -> int:
    if arguments.plot:
        plot.check(arguments.plot)
    settings = _settings(arguments)
    problem = make_problem(arguments.problem, arguments.dimension, arguments.data)
    title = f"{arguments.problem}: {problem.prior.mean.size:,} unknowns"
    if "plan" not in settings:
        title += (
            f", M = {settings['num_proposals']}, {settings['transition']} transition"
        )
    print(title, flush=True)
    began = time.perf_counter()
    result = sample(
        jax.random.key(arguments.seed),
        problem.loglikelihood,
        prior=problem.prior,
        num_chains=arguments.chains,
        max_evaluations=arguments.max_evaluations,
        checkpoint=arguments.checkpoint,
        **settings,
    )
    num_draws = result.logdensity.shape[1]
    if num_draws > 0:
        if arguments.output:
            with open(arguments.output, "wb") as file:
                arrays = {"samples": result.samples, "logdensity": result.logdensity}
                np.savez(file, **arrays, **result.info._asdict())
        _report(result, time.perf_counter() - began)
        if _is_main_job(arguments, settings):
            _compare_sizes(problem, result, arguments.seed)
        if arguments.plot:
            plot.save(arguments.plot, arguments.problem, result.samples, problem.truth)
    is_whole = num_draws == settings["num_samples"] or arguments.max_evaluations
    return 0 if is_whole else _INTERRUPTED


def _settings(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {k: v for k in BY_HAND if (v := getattr(arguments, k)) is not None}
    draws = None if arguments.draws is None else integer(arguments.draws, "--draws")
    # The command that began an unplanned run with no such flag still resumes it.
    stored = arguments.checkpoint
    if not (given or (stored and holds_unplanned_run(stored))):
        return {"plan": "auto", "num_samples": draws or 1000}
    settings = BY_HAND | given
    steps, settings["num_warmup"] = settings.pop("steps"), settings.pop("warmup")
    if steps is None:
        is_slow = arguments.problem in ("darcy-flow", "aristoff-bangerth")
        steps = 2000 if is_slow else 40_000
    kept = math.ceil(integer(steps, "--steps") / integer(settings["thin"], "--thin"))
    return settings | {"num_samples": draws or kept}


def _is_main_job(arguments: argparse.Namespace, settings: dict[str, Any]) -> bool:
    """True for planned solute transport with no budget, which may add extra runs."""
    is_plain = "plan" in settings and not arguments.max_evaluations
    return is_plain and arguments.problem == "solute-transport"


def _compare_sizes(problem: Problem, result: Result, seed: int) -> None:
    """Show the paper's result: a larger M takes fewer rounds, and moves further."""
    print("\nThe plain kernel, from the last draws:")
    print("   M  rounds a step  ESS in 1,000 steps")
    for size in _SIZES:
        with warnings.catch_warnings(action="ignore", category=SamplingWarning):
            run = sample(
                jax.random.key(seed),
                problem.loglikelihood,
                prior=problem.prior,
                initial_positions=result.samples[:, -1],
                num_proposals=size,
                num_warmup=0,
                thin=_THIN,
                progress=False,
            )
        ess = np.median(summarize(run.samples[..., :_LEADING])[0]["ess_bulk"])
        rate = 1000 * ess / (_THIN * run.logdensity.size)
        print(f"{size:4}{run.info.num_rounds.mean():15.1f}{rate:20.1f}", flush=True)


def _report(result: Result, seconds: float) -> None:
    num_chains, num_draws, *shape = result.samples.shape
    leading = result.samples[:, :, *[slice(1)] * (len(shape) - 1), :_LEADING]
    if result.plan is not None:
        print(f"\n{result.plan}")
    print(f"\n{summarize(leading)[0]}\n")
    print(
        f"{num_chains} x {num_draws:,} draws in {seconds:.1f} s, with "
        f"{result.info.num_rounds.mean():.2f} rounds per step"
    )
