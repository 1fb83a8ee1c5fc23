"""Our errors over many keys, which need no peer."""

import functools
from typing import Any

import jax
import numpy as np

import mess_jax
from benchmarks import measure
from benchmarks.evidence import cases
from benchmarks.report import Report

KNOWN = {
    "Oxygen demand": functools.partial(cases.oxygen_demand, is_black_box=True),
    "Two modes": lambda: cases.two_modes().case,
    "Solute transport": cases.solute_transport,
    "Markov counts": cases.markov_counts,
    "Smooth field": cases.smooth_field,
}


def sample(case: cases.Case, seed: int, **options: Any) -> tuple[mess_jax.Result, bool]:
    """The result, and whether it came with a warning."""
    with measure.sampling_warnings() as caught:
        result = mess_jax.sample(
            jax.random.key(seed),
            case.loglikelihood,
            prior=case.prior,
            plan="auto",
            progress=False,
            **options,
        )
    return result, bool(caught)


def run(report: Report) -> None:
    rows = []
    for name, make in list(KNOWN.items())[: report.size(len(KNOWN), 1)]:
        case = make()
        runs = [sample(case, seed, evidence=True) for seed in range(report.size(10, 2))]
        values, stated = np.transpose([x.evidence for x, _ in runs])
        errors = values - case.log_z
        rows.append(
            [
                name,
                f"{np.sqrt(np.mean(stated**2)):.3f}",
                f"{np.sqrt(np.mean(errors**2)):.3f}",
                f"{errors.mean():+.3f} ± {errors.std(ddof=1) / len(runs) ** 0.5:.3f}",
                f"{np.max(np.abs(errors) / stated):.1f}",
                sum(x for _, x in runs),
            ]
        )
        print(rows[-1], flush=True)
    header = ["Posterior", "Stated error", "Actual error", "Bias", "Largest z"]
    report.table("evidence", [*header, "Warnings"], rows)
