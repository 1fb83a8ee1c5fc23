"""Effective samples a second on every problem, for a sweep of M and for the peers."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mess_jax
from benchmarks import data, measure, peers
from benchmarks.report import JAX_VERSION, Report

NUM_CHAINS = 4
BASELINE = "elliptical_slice"
_TRACKED = 10
_TIMED_SECONDS, _MIXING_SECONDS = 1.0, 3.0
_WANTED_ESS = 10_000


class Ours:
    """`sample`, behind the interface of `peers.Chains`."""

    chunk = 2000  # `sample` compiles its diagnostics anew only for shorter runs

    def __init__(self, likelihood: Callable, **options: Any) -> None:
        self._sample = functools.partial(
            mess_jax.sample,
            jax.random.key(0),
            likelihood,
            num_warmup=0,
            progress=False,
            **{"num_chains": NUM_CHAINS} | options,
        )
        self.rounds = np.nan

    def compile(self) -> None:
        self(self.chunk)

    def __call__(self, num_steps: int) -> np.ndarray:
        result = self._sample(num_samples=num_steps)
        self.rounds = result.info.num_rounds.mean()
        return result.samples


def quarter_turn(a: Any, b: Any) -> jax.Array:
    return jnp.sin(a.angle - b.angle) ** 2


def run(report: Report) -> None:
    names = ["logistic regression"] if report.is_quick else data.NAMES
    for name in names:
        samplers, fit_seconds = _samplers(data.problem(name), report)
        patience = 4 if name == "USPS classification" else 1  # it mixes slowly
        compare(report, f"{name}, JAX {JAX_VERSION}", samplers, fit_seconds, patience)


def _samplers(problem: Any, report: Report) -> tuple[dict[str, Any], float]:
    """All start from one posterior draw, and keep the same few unknowns."""
    likelihood, prior, key = problem.loglikelihood, problem.prior, jax.random.key(1)
    tracked = np.unique(np.linspace(0, prior.mean.size - 1, _TRACKED).astype(int))
    if isinstance(problem, mess_jax.problems.SoluteTransport):
        tracked = data.solute_components(problem)

    def keep(position: jax.Array) -> jax.Array:
        return position[tracked]

    baseline = peers.elliptical_slice(problem)
    warm = peers.scanned(baseline, report.size(10_000, 10), keep)
    start = warm(key, baseline.init(prior.sample(key)))[0].position
    chains = functools.partial(peers.Chains, num_chains=NUM_CHAINS, keep=keep)
    is_costly = isinstance(problem, mess_jax.problems.GPClassification)
    nuts, white, factor = peers.whitened_nuts(
        problem, start, report.size(200 if is_costly else 500, 20)
    )
    mgrad = peers.mgrad(problem, start, report.size(3000, 20))
    samplers: dict[str, Any] = {
        BASELINE: chains(baseline, start, chunk=500),
        "NUTS": chains(
            nuts,
            white,
            chunk=2 if is_costly else 20,
            keep=lambda white: factor[tracked] @ white,
            on_threads=True,
        ),
        "mgrad_gaussian": chains(mgrad, start, chunk=250, on_threads=True),
    }
    ours = functools.partial(
        Ours, likelihood, prior=prior, initial_position=start, transform=keep
    )
    for size in (4,) if report.is_quick else (1, 2, 4, 8, 16):
        samplers[f"M = {size}"] = ours(num_proposals=size)
    reference, seconds = measure.timed(
        lambda: mess_jax.fit_reference(key, likelihood, prior=prior)
    )
    samplers["M = 1, Laplace"] = ours(num_proposals=1, reference=reference)
    samplers["M = 8, sin², Laplace"] = ours(
        num_proposals=8, transition=quarter_turn, reference=reference
    )
    return samplers, seconds


def compare(
    report: Report,
    name: str,
    samplers: dict[str, Any],
    fit_seconds: float,
    patience: int = 1,
) -> None:
    """Time short runs in turn, and take mixing and memory from one longer run each."""
    compiles, runs, mixing, memory = {}, {}, {}, {}
    for label, sampler in samplers.items():
        compiles[label] = measure.compile_seconds(sampler.compile)
        seconds = measure.timed(functools.partial(sampler, sampler.chunk))[1]
        chunks = 0 if report.is_quick else 1 / seconds  # that fit in a second
        steps = _whole(chunks * _TIMED_SECONDS) * sampler.chunk
        runs[label] = steps, functools.partial(sampler, steps)
        effort = patience * (3 if label == BASELINE else 1)  # every ratio depends on it
        length = _whole(effort * chunks * _MIXING_SECONDS) * sampler.chunk
        with measure.memory_growth() as memory[label]:
            draws = sampler(length)[:, length // 10 :]
        mixing[label] = measure.worst_ess(draws), draws.shape[1]
    speeds = measure.interleaved(runs, report.size(3, 1))

    rates = {
        label: speeds[label] * ess / steps for label, (ess, steps) in mixing.items()
    }
    rows = []
    for label, sampler in samplers.items():
        mark = "~" if mixing[label][0] < 100 else ""
        ratio = f"{mark}{rates[label] / rates[BASELINE]:.3g}"
        if label.endswith(("Laplace", "moments")):
            with_fit = _WANTED_ESS / (fit_seconds + _WANTED_ESS / rates[label])
            ratio += (
                f" ({with_fit / rates[BASELINE]:.3g} with the {fit_seconds:.1f} s fit)"
            )
        rows.append(
            [
                label,
                f"{NUM_CHAINS * speeds[label]:,.0f}",
                f"{sampler.rounds:.2f}" if isinstance(sampler, Ours) else "",
                f"{mark}{rates[label]:,.1f}",
                ratio,
                f"{compiles[label]:.1f}",
                f"{memory[label][0]:.0f}",
            ]
        )
    header = ["Sampler", "Steps/s", "Rounds", "ESS/s", "Ratio", "Compile, s", "MiB"]
    report.table(name, header, rows)


def _whole(chunks: float) -> int:
    return max(round(chunks), 1)
