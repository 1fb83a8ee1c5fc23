"""Unknown hyperparameters, and NumPyro models against NumPyro's own."""

from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

import mess_jax
from benchmarks import measure, models
from benchmarks.headline import runs
from benchmarks.numpyro_models import MODELS, WHITENED
from benchmarks.report import Report

_NAMES = "Coal", "Counts", "Cancer"
_NUTS_SECONDS, _NUM_PAIRS = 120, 3


def _race(*arguments: Any) -> runs.Outcome:
    outcome = measure.in_fresh_process(runs.run, *arguments)[0]
    print(*arguments, outcome[:3], flush=True)
    return outcome


def run_translated(report: Report) -> None:
    rows, forms = [], ("mess_jax", "from_numpyro")
    for name in _NAMES[: report.size(len(_NAMES), 1)]:
        pairs = [
            [
                _race(form, name, report.size(_NUTS_SECONDS, 0), seed)[:2]
                for form in forms
            ]
            for seed in range(report.size(_NUM_PAIRS, 1))
        ]
        seconds, rates = np.median(pairs, axis=0).T
        cells = [f"{rates[0] / rates[1]:.2f}", f"{seconds[1] / seconds[0]:.2f}"]
        rows.append([name, *cells])
    header = ["Posterior", "Time for an effective sample", "With planning"]
    report.table("translated", header, rows)


def run_large(report: Report) -> None:
    (seconds, ess, r_hat), peak = measure.in_fresh_process(_large, report.size(128, 16))
    row = [f"{seconds:.0f}", f"{ess:,.0f}", f"{r_hat:.3f}", f"{peak:,.0f}"]
    report.table("large field", ["Call, s", "Least ESS", "R-hat", "Peak MiB"], [row])


def _large(side: int) -> tuple[float, float, float]:
    likelihood, prior = models.large_field(side)
    result, seconds = measure.timed(
        lambda: mess_jax.sample(
            jax.random.key(0),
            likelihood,
            prior=prior,
            transform=models.hyper_and_entries,
        )
    )
    table = result.summary()
    return (
        seconds,
        min(table["ess_bulk"].min(), table["ess_tail"].min()),
        table["r_hat"].max(),
    )


def run_numpyro(report: Report) -> None:
    rows, key = [], jax.random.key(0)
    for name, model in list(MODELS.items())[: report.size(len(MODELS), 1)]:
        result = mess_jax.sample(key, mess_jax.from_numpyro(model), progress=False)
        nuts = MCMC(
            NUTS(WHITENED.get(name, model), target_accept_prob=0.95),
            num_warmup=1000,
            num_samples=report.size(10_000, 100),
            progress_bar=False,
        )
        nuts.run(key)
        theirs = nuts.get_samples(group_by_chain=True)
        both = [
            _columns({k: draws[k] for k in theirs if k in result.samples})
            for draws in (result.samples, theirs)
        ]
        score = measure.disagreement(*both)
        rows.append([np.nanmax(result.summary()["r_hat"]), score])
        print(name, rows[-1], *result.plan.warnings, flush=True)
    r_hat, score = np.max(rows, axis=0)
    row = [len(rows), f"{r_hat:.3f}", f"{score:.1f}"]
    report.table("numpyro", ["Models", "Largest R-hat", "Largest z"], [row])


def _columns(samples: dict[str, Any]) -> np.ndarray:
    return np.dstack([np.reshape(x, (*x.shape[:2], -1)) for x in samples.values()])
