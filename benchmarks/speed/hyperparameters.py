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

_NUM_KEYS = {"Coal": 3, "Counts": 3, "Cancer": 8}
_NUTS_SECONDS, _NUM_CALLS = 120, 3


def run(report: Report) -> None:
    """As in the headline race, with more keys for us and more time for NUTS."""

    def race(*arguments: Any) -> runs.Outcome:
        outcome = measure.in_fresh_process(runs.run, *arguments)[0]
        print(*arguments, outcome[:3], flush=True)
        return outcome

    rows = []
    for name, count in list(_NUM_KEYS.items())[: report.size(len(_NUM_KEYS), 1)]:
        patience, count = report.size(_NUTS_SECONDS, 0), report.size(count, 1)
        nuts = race("NUTS", name, patience)
        if measure.worst_ess(nuts.draws) < runs.LEAST_ESS:  # a chain got stuck
            nuts = race("careful NUTS", name, patience)
        ours = [race("mess_jax", name, patience, seed) for seed in range(count)]
        score = max(measure.disagreement(each.draws, nuts.draws) for each in ours)
        rows.append(
            [
                name,
                count,
                f"{nuts.rate:.1f}",
                _span([each.rate / nuts.rate for each in ours], ".0f"),
                _span([nuts.seconds / each.seconds for each in ours], ".1f"),
                f"{score:.1f}",
            ]
        )
    header = ["Posterior", "Keys", "NUTS, ESS/s", "Ours over it", "With planning"]
    report.table("hyperparameters", [*header, "Largest z"], rows)


def _span(values: list[float], form: str) -> str:
    return f"{min(values):{form}} to {max(values):{form}}"


def run_translated(report: Report) -> None:
    rows = []
    for name in list(_NUM_KEYS)[: report.size(len(_NUM_KEYS), 1)]:
        calls = [
            [
                measure.in_fresh_process(_call, name.lower(), seed, is_numpyro)[0]
                for is_numpyro in (False, True)
            ]
            for seed in range(report.size(_NUM_CALLS, 1))
        ]
        print(name, calls, flush=True)
        medians = np.median(calls, axis=0)
        ratio = medians[1, 0] / medians[0, 0]
        rows.append([name, *(f"{x:,.0f}" for x in medians.flat), f"{ratio:.2f}"])
    header = ["Posterior", "Native, s", "ESS", "From NumPyro, s", "ESS"]
    report.table("translated", [*header, "Ratio of times"], rows)


def _call(name: str, seed: int, is_numpyro: bool) -> tuple[float, float]:
    posterior = getattr(models, name)()

    def call() -> np.ndarray:
        model, prior = posterior[:2]
        if is_numpyro:
            model, prior = mess_jax.from_numpyro(posterior.in_numpyro), None
        return mess_jax.sample(
            jax.random.key(seed), model, prior=prior, transform=models.hyper_and_entries
        ).samples

    draws, seconds = measure.timed(call)
    return seconds, measure.worst_ess(draws)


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
        rows.append(
            [
                name.replace("_", " "),
                f"{np.nanmax(result.summary()['r_hat']):.3f}",
                f"{score:.1f}",
            ]
        )
        print(rows[-1], *result.plan.doubts, flush=True)
    report.table("numpyro", ["Model", "R-hat", "Largest z"], rows)


def _columns(samples: dict[str, Any]) -> np.ndarray:
    return np.dstack([np.reshape(x, (*x.shape[:2], -1)) for x in samples.values()])
