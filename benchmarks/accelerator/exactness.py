"""The exactness harness, a regression that TF32 would spoil, and a resumed run."""

import functools
import tempfile
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import mess_jax
from benchmarks.accelerator.results import Results
from tests import harness
from tests.moves import cases

_NOISE = 0.02


def run(results: Results) -> None:
    def judged(measure: Callable[[], float], limit: float) -> list[str]:
        found = measure()
        results.has_failed |= not found <= limit
        return [f"{found:.2g}", f"{limit:g}", "yes" if found <= limit else "**no**"]

    checks = {
        "Largest z of a 4,000 x 5 regression": (_regression_score, harness.LIMIT),
        "Draws that differ after resuming a 1,000 x 20 one": (_count_changed, 0),
    }
    for name in results.size(cases.CASES, ["a fit with M = 3"]):
        checks[f"Largest z of {name}"] = functools.partial(_score, name), harness.LIMIT
    results.table("Exactness", ["Check", "Found", "Limit", "Passes"])
    for name, check in checks.items():
        results.row([name], functools.partial(judged, *check))


def _score(name: str) -> float:
    case = cases.CASES[name]()
    if name in cases.ON_HOST:  # each evaluation is a trip to the host
        return case._replace(thin=20).chain_score(50, num_warmup=0)
    if jax.default_backend() == "cpu":  # which would take many chains one by one
        return case.chain_score(1000)
    return case.batch_score(10_000)


def _regression(rows: int, columns: int) -> tuple[Callable, np.ndarray, np.ndarray]:
    """A log-likelihood, and the posterior's means and sds under a standard prior."""
    rng = np.random.default_rng(0)
    design = rng.standard_normal((rows, columns), np.float32)
    data = design @ rng.standard_normal(columns) + rng.normal(0, _NOISE, rows)
    wide, data = design.astype(float), data.astype(np.float32)
    cov = np.linalg.inv(np.eye(columns) + wide.T @ wide / _NOISE**2)

    def loglikelihood(x: jax.Array) -> jax.Array:
        return -jnp.sum((design @ x - data) ** 2) / (2 * _NOISE**2)

    return loglikelihood, cov @ wide.T @ data / _NOISE**2, np.sqrt(np.diag(cov))


def _sample(loglikelihood: Callable, size: int, **options: object) -> np.ndarray:
    return mess_jax.sample(
        jax.random.key(0), loglikelihood, cov=np.ones(size), progress=False, **options
    ).samples


def _regression_score() -> float:
    loglikelihood, mean, sd = _regression(4000, 5)
    draws = _sample(loglikelihood, 5, reference="laplace", transition="uniform")
    return harness.moment_score(draws, mean, sd)


def _count_changed() -> float:
    likelihood = _regression(1000, 20)[0]
    call = functools.partial(_sample, likelihood, 20, plan=None, num_warmup=0)
    with tempfile.TemporaryDirectory() as directory:
        call(num_samples=1000, checkpoint=directory)
        resumed = call(num_samples=1200, checkpoint=directory)
    return np.any(resumed != call(num_samples=1200), axis=2).sum()
