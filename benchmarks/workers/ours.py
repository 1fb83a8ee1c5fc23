"""The default call on a pool of threads whose solvers sleep."""

import dataclasses
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import mess_jax
from benchmarks import measure
from benchmarks.workers.models import BlackBox
from mess_jax import likelihoods

# By default a solve sleeps this long for each worker. Two cores can then keep up with
# any number of workers, which take their solves in step.
_SECONDS_A_WORKER = 0.001


@dataclasses.dataclass
class Run:
    pool: Any
    ess: float  # the least of the bulk's and the tails', over all unknowns
    error: float  # the largest z-score of a known mean, or NaN if none is known
    num_warnings: int


def on_a_pool(
    box: BlackBox,
    num_workers: int,
    seed: int,
    seconds: float | None = None,
    log_sd: float = 0.0,
    **options: Any,
) -> Run:
    """Run `sample`. A solve takes a log-normal time, whose mean is `seconds`."""
    seconds = _SECONDS_A_WORKER * num_workers if seconds is None else seconds

    def solver(position: np.ndarray) -> Any:
        normal = np.random.default_rng(zlib.crc32(position.tobytes())).normal()
        time.sleep(seconds * np.exp(log_sd * normal - log_sd**2 / 2))
        return box.function(position.astype(float))

    if num_workers == 1:  # one worker is no pool, so the target must be asked for
        options = {"target_ess": 400} | options
    with ThreadPoolExecutor(num_workers) as pool, measure.sampling_warnings() as caught:
        if box.of_outputs:
            likelihood = likelihoods.simulator(solver, box.of_outputs, executor=pool)
        else:
            likelihood = likelihoods.host(solver, pool, jac=box.jac)
        result = mess_jax.sample(
            jax.random.key(seed),
            likelihood,
            cov=box.variances,
            transform=box.keep,
            progress=False,
            **options,
        )
        table = result.summary()
    error = np.nan
    if box.known:
        means, sds = map(np.array, box.known)
        errors = (table["mean"][: len(means)] - means) / sds
        error = np.max(np.abs(errors) * np.sqrt(table["ess_bulk"][: len(means)]))
    ess = min(table["ess_bulk"].min(), table["ess_tail"].min())
    return Run(result.pool, float(ess), float(error), len(caught))
