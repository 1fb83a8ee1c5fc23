"""The inverse problems, and a solver that only waits."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import mess_jax
from benchmarks import data, measure
from benchmarks.report import Report
from benchmarks.simulators import baselines
from mess_jax import likelihoods, problems


class _Timed:
    """A solver that adds up its own CPU seconds."""

    def __init__(self, function: Callable) -> None:
        self._function, self.seconds, self.calls = function, 0.0, 0

    def __call__(self, position: np.ndarray) -> Any:
        began = time.thread_time()
        outputs = self._function(position)
        self.seconds += time.thread_time() - began
        self.calls += 1
        return outputs


def _score(draws: np.ndarray, means: np.ndarray, solves: int) -> list[str]:
    draws = np.asarray(draws, float)
    error = np.median(np.abs(np.exp(draws).mean(axis=(0, 1)) / means - 1))
    costs = solves / measure.least_ess(draws)
    return [
        f"{solves:,}",
        f"{error:.1%}",
        *(f"{f(costs):,.0f}" for f in (np.median, max)),
    ]


_SCORES = ["Solves", "Median error", "Solves per ESS, median", "Worst"]


def planned(report: Report) -> None:
    (problem, means), rows = data.aristoff_bangerth(), []
    for seed in range(report.size(3, 1)):
        solver = _Timed(problem.solve)
        began = time.process_time()
        result = mess_jax.sample(
            jax.random.key(seed),
            likelihoods.simulator(solver, problem.misfit),
            prior=problem.prior,
            max_evaluations=report.size(100_000, 1000),
        )
        seconds = time.process_time() - began
        scores = _score(result.samples, means, solver.calls)
        rows.append([seed, *scores, f"{seconds - solver.seconds:.0f}"])
        print(result.plan, rows[-1], flush=True)
    report.table("aristoff-bangerth", ["Key", *_SCORES, "Our CPU seconds"], rows)


def by_baselines(report: Report) -> None:
    (problem, means), rows = data.aristoff_bangerth(), []

    def loglikelihood(white: np.ndarray) -> float:
        errors = (problem.solve(4 + 2 * white) - problem.readings) / 0.05
        return np.nan_to_num(-errors @ errors / 2, nan=-np.inf)

    start = (problems.AristoffBangerth.simulate().truth - 4) / 2
    budget = report.size(400_000, 2000)
    for name, sampler in baselines.SAMPLERS.items():
        white = sampler(np.random.default_rng(0), loglikelihood, start, budget)
        rows.append([name, *_score(4 + 2 * white, means, budget)])
    report.table("baselines", ["Sampler", *_SCORES], rows)


def darcy(report: Report) -> None:
    problem = problems.DarcyFlow.simulate(dimension=report.size(64, 4))
    key, side, rows = jax.random.key(0), len(problem.prior.mean), []
    cells = (slice(side // 8, None, side // 4),) * 2

    def record(
        name: str, solver: _Timed, likelihood: Any, key: Any = key, **options: Any
    ) -> None:
        result = mess_jax.sample(
            key,
            likelihood,
            prior=problem.prior,
            transform=lambda field: field[cells].ravel(),
            **options,
        )
        ess = measure.worst_ess(np.dstack([result.samples, result.logdensity]))
        kept = result.info.num_rounds.sum() * (result.plan.thin if result.plan else 1)
        costs = (f"{solves / ess:.1f}" for solves in (kept, solver.calls))
        rows.append([name, f"{solver.calls:,}", *costs])
        print(result.plan, rows[-1], flush=True)

    settings = [("Coarse solver", problem.coarse_solver(4), 0)]
    settings += [
        (f"Emulator, key {seed}", None, seed) for seed in range(report.size(3, 1))
    ]
    for name, coarse, seed in settings:
        solver = _Timed(problem.solve)
        likelihood = likelihoods.simulator(solver, problem.misfit, coarse_fn=coarse)
        lengths = {"num_samples": 500, "max_evaluations": report.size(20_000, 1000)}
        record(name, solver, likelihood, jax.random.key(seed), **lengths)
    for name in ("A moment fit", "Prior ellipses"):
        likelihood = likelihoods.host(solver := _Timed(problem.python_loglikelihood))
        size = report.size(1200, 100)
        options: dict[str, Any] = {"num_proposals": 1}
        if name == "A moment fit":
            options["reference"] = mess_jax.fit_reference(
                key,
                likelihood,
                prior=problem.prior,
                method="moments",
                num_steps=size,
                **options,
            )
        record(name, solver, likelihood, num_samples=size, num_warmup=100, **options)
    report.table("darcy", ["Setting", "Solves", "Per ESS", "With warm-up"], rows)


PARTS = {
    "aristoff-bangerth": planned,
    "baselines": by_baselines,
    "darcy": darcy,
}
