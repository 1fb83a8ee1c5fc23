"""Steps a second of the plain kernel, as ratios within one run."""

import functools
from collections.abc import Callable
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import mess_jax
from benchmarks import measure, peers
from benchmarks.report import Report
from mess_jax import likelihoods, problems

KEY = jax.random.key(0)
Run = tuple[int, Callable[[], Any]]  # its steps, and the function that takes them


def run(report: Report) -> None:
    def ratio(ours: Run, other: Run) -> str:
        runs = {0: ours, 1: other}
        for _, function in runs.values():
            jax.block_until_ready(function())
        speeds = measure.interleaved(runs, report.size(5, 1))
        return f"{speeds[0] / speeds[1]:.2f}"

    problem = problems.SoluteTransport()
    peer = blackjax.elliptical_slice(
        problem.loglikelihood, mean=0.0, cov=peers.covariance(problem)
    )
    ours = mess_jax.mess(problem.loglikelihood, prior=problem.prior, num_proposals=1)
    start = problem.prior.sample(KEY)
    rows = [
        [
            "M = 1 on solute transport, over `blackjax.elliptical_slice`",
            ratio(*(_in_scan(x, start, 10_000) for x in (ours, peer))),
        ],
        [
            "`sample` under `linear`, 2000 x 1000, M = 8, over the same",
            ratio(*_linear()),
        ],
    ]
    report.table("kernel", ["Steps a second", "Ratio"], rows)


def _in_scan(algorithm: Any, start: jax.Array, steps: int) -> Run:
    scan = peers.scanned(algorithm, steps, lambda x: x[0])
    return steps, functools.partial(scan, KEY, algorithm.init(start))


def _in_sample(likelihood: Callable, steps: int, **options: Any) -> Run:
    lengths = {"num_chains": 1, "num_warmup": 0, "num_samples": 10, "thin": steps // 10}
    return (
        steps,
        lambda: (
            mess_jax.sample(
                KEY, likelihood, progress=False, **lengths | options
            ).samples
        ),
    )


def _linear() -> tuple[Run, Run]:
    rng, size = np.random.default_rng(0), 1000
    operator = jnp.asarray(rng.standard_normal((2 * size, size)) / np.sqrt(size))
    truth, cov = jnp.asarray(rng.standard_normal(size)), jnp.ones(size)
    observed = operator @ truth + rng.standard_normal(2 * size)
    likelihood = likelihoods.linear(
        lambda x: operator @ x, lambda image: -jnp.sum((image - observed) ** 2) / 2
    )
    peer = blackjax.elliptical_slice(likelihood, mean=0.0, cov=cov)
    ours = _in_sample(
        likelihood, 3000, cov=cov, num_proposals=8, initial_position=truth
    )
    return ours, _in_scan(peer, truth, 100)
