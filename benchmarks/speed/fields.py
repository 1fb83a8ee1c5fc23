"""Large fields with further unknowns."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mess_jax
from benchmarks import measure, models
from benchmarks.report import Report
from mess_jax import likelihoods, priors

# A log-likelihood, a prior, and what is kept of a position.
Model = tuple[Callable, Any, Callable]


def _field(hyper: Any, side: int) -> Any:
    return priors.stationary(
        lambda r: jnp.exp(2 * hyper[1] - r * jnp.exp(-hyper[0])), (side, side), 1 / side
    )


def _counts(side: int) -> np.ndarray:
    field = _field(np.array([-2.7, -0.5]), side).sample(jax.random.key(1))
    return np.random.default_rng(0).poisson(np.exp(1 + np.asarray(field)))


def _unknown_kernel(side: int) -> Model:
    counts, hyperprior = _counts(side), priors.diagonal(np.array([-2.7, -0.5]), 0.1)
    terms = likelihoods.pointwise(
        lambda x: counts * x["latent"] - jnp.exp(1 + x["latent"])
    )
    prior = priors.hierarchical(hyperprior, lambda hyper: _field(hyper, side))
    return terms, prior, models.hyper_and_entries


def _intercept(side: int) -> Model:
    counts = _counts(side)
    terms = likelihoods.pointwise(
        lambda x: counts * (x["a"] + x["f"]) - jnp.exp(x["a"] + x["f"])
    )
    prior = {"a": priors.diagonal(0.0, 4.0), "f": _field(np.array([-2.7, -0.5]), side)}
    return terms, prior, lambda x: jnp.append(x["a"], models.some_entries(x["f"]))


def _blurred(side: int) -> Model:
    """Each reading sees two neighbouring sites, whose scale is unknown."""
    rng = np.random.default_rng(0)

    def blur(x: jax.Array) -> jax.Array:
        return x[1:] + x[:-1] / 2

    readings = blur(rng.standard_normal(side)) + rng.normal(0, 0.5, side - 1)
    prior = priors.hierarchical(
        priors.diagonal(np.zeros(1), 0.25),
        lambda hyper: priors.diagonal(np.zeros(side), jnp.exp(2 * hyper[0])),
    )
    return (
        lambda x: -2 * jnp.sum((blur(x["latent"]) - readings) ** 2),
        prior,
        models.hyper_and_entries,
    )


# For each: its maker, its size, and the draws of a chain.
MODELS: dict[str, tuple[Callable[[int], Model], int, int]] = {
    "2,500 counts, unknown kernel": (_unknown_kernel, 50, 1000),
    "4,096 counts, unknown intercept": (_intercept, 64, 1000),
    "200 readings of 16,384 sites, unknown kernel": (
        lambda side: (*models.large_field(side), models.hyper_and_entries),
        128,
        400,
    ),
    "100,000 blurred sites, unknown scale": (_blurred, 100_000, 400),
}


def _cells(name: str, size: int) -> list[str]:
    likelihood, prior, keep = MODELS[name][0](size)
    began, key = time.process_time(), jax.random.key(0)
    options = {"transform": keep, "num_samples": MODELS[name][2]}
    with measure.sampling_warnings() as caught:
        result = mess_jax.sample(key, likelihood, prior=prior, plan="auto", **options)
    seconds = time.process_time() - began
    print(result.plan, *(x.message for x in caught), sep="\n", flush=True)
    table = result.summary()
    ess = min(table["ess_bulk"].min(), table["ess_tail"].min())
    chosen = result.plan.reasons[-2].removeprefix("Chose ").rstrip(".")
    r_hat = f"{table['r_hat'].max():.3f}"
    return [chosen, f"{seconds:.0f}", f"{ess:,.0f}", r_hat, str(len(caught))]


def run(report: Report) -> None:
    rows = []
    for name, (_, size, _) in MODELS.items():
        cells, peak = measure.in_fresh_process(_cells, name, report.size(size, 8))
        rows.append([name, *cells, f"{peak:,.0f}"])
        print(rows[-1], flush=True)
    header = [
        "Field",
        "Plan",
        "CPU seconds",
        "Least ESS",
        "R-hat",
        "Warnings",
        "Peak MiB",
    ]
    report.table("fields", header, rows)
