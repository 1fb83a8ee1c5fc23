"""Time, memory and mixing."""

import concurrent.futures
import contextlib
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

import mess_jax

Name = TypeVar("Name")


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - began


@contextlib.contextmanager
def sampling_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect the warnings of mess_jax, and drop all others."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", mess_jax.SamplingWarning)
        yield caught


def interleaved(
    runs: dict[Name, tuple[int, Callable[[], Any]]], repeats: int
) -> dict[Name, float]:
    """Median steps a second of compiled runs, each given as (steps, function)."""
    rates: dict[Name, list[float]] = {name: [] for name in runs}
    for _ in range(repeats):
        for name, (steps, function) in runs.items():
            rates[name].append(steps / timed(function)[1])
    return {name: float(np.median(values)) for name, values in rates.items()}


def in_fresh_process(
    function: Callable[..., Any], *arguments: Any
) -> tuple[Any, float]:
    """A function's result, and the peak MiB of a process that did nothing else."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def reported(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """As `in_fresh_process`, and print the result, since a table may take an hour."""
    found, peak = in_fresh_process(function, *arguments)
    print(arguments, found, f"{peak:.0f} MiB", flush=True)
    return found, peak


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    return function(*arguments), peak_mib()


def peak_mib() -> float:
    """Of this process so far."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    with open("/proc/self/status") as status:  # ru_maxrss would include the parent's
        line = next(line for line in status if line.startswith("VmHWM"))
    return int(line.split()[1]) / 2**10


def ess(draws: np.ndarray) -> np.ndarray:
    """Of the mean of each column of (chain, draw, column) draws."""
    import arviz  # here, since `benchmarks.accelerator` runs without it

    columns = np.moveaxis(np.asarray(draws), 2, 0)
    return np.array([float(arviz.ess(column, method="mean")) for column in columns])


def least_ess(draws: np.ndarray) -> np.ndarray:
    """The lower of each column's mean's and its variance's."""
    draws = np.asarray(draws)
    return np.minimum(ess(draws), ess((draws - draws.mean((0, 1))) ** 2))


def worst_ess(draws: np.ndarray) -> float:
    return float(least_ess(draws).min())


def disagreement(first: np.ndarray, second: np.ndarray) -> float:
    """The largest z-score between two runs' shares below the first one's quartiles.

    Unlike a mean, such a share exists for any posterior.
    """
    varying = np.ptp(first, axis=(0, 1)) > 1e-9
    levels = np.quantile(first[..., varying], [0.25, 0.5, 0.75], axis=(0, 1))
    ours, theirs = (
        np.dstack([draws[..., varying] < level for level in levels]) * 1.0
        for draws in (first, second)
    )
    error = np.sqrt(sum(x.var(axis=(0, 1)) / ess(x) for x in (ours, theirs)))
    return float(np.max(np.abs(ours.mean((0, 1)) - theirs.mean((0, 1))) / error))
