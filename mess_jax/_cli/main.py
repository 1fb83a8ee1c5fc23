"""Run a problem and report on it."""

import argparse
import math
import sys
import time
import warnings
from collections.abc import Sequence

import jax
import numpy as np

from mess_jax._cli import plot
from mess_jax._cli.arguments import PAPERS_PROBLEM, make_parser, make_problem
from mess_jax._cli.proposals import compare_sizes
from mess_jax._cli.settings import is_main_job, settings_of
from mess_jax._results.result import Result, caption_of, was_interrupted
from mess_jax._results.summary import summarize
from mess_jax._sample import sample
from mess_jax._storage.archive import CheckpointError
from mess_jax._storage.directory import how_begun

_MAIN_JOB = "Running the paper's kernel, multiproposal elliptical slice sampling."
# The printed tables cover at most this many unknowns, starting from the first.
_LEADING = 10
# The exit status by which shells report Ctrl-C.
_INTERRUPTED = 130
# The values of M are compared only if each chain has at least this many draws from
# which to estimate an effective sample size.
_LEAST_DRAWS = 100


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
    begun = how_begun(arguments.checkpoint)
    is_main = is_main_job(arguments, begun)
    settings = settings_of(arguments, begun, is_main)
    name = arguments.problem or PAPERS_PROBLEM
    problem = make_problem(name, arguments.dimension, arguments.data)
    print(f"{name}: {problem.prior.mean.size:,} unknowns", flush=True)
    if is_main:
        print(_MAIN_JOB, flush=True)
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
        if arguments.plot:
            plot.save(arguments.plot, name, result.samples, problem.truth)
    if is_main and num_draws == settings["num_samples"] >= _LEAST_DRAWS:
        compare_sizes(problem, result, arguments.seed, _LEADING)
    return _INTERRUPTED if was_interrupted(result) else 0


def _report(result: Result, seconds: float) -> None:
    _, _, *shape = result.samples.shape
    leading = result.samples[:, :, *[slice(1)] * (len(shape) - 1), :_LEADING]
    if result.plan is not None:
        print(f"\n{result.plan}")
    table = summarize(leading)[0]
    table.caption = caption_of(result)
    print(f"\n{table}\n")
    shown, size = len(table.names), math.prod(shape)
    rows = f"Those are the first {shown} of {size:,} unknowns. " * (shown < size)
    print(f"{rows}The job took {seconds:.1f} seconds.")
