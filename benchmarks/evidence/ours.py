"""Our errors over many keys, which need no peer."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import mess_jax
from benchmarks import measure
from benchmarks.evidence import cases
from benchmarks.report import Report

_MODES = {
    "Two in 6-D, of width 0.01": cases.two_modes,
    "Four in 3-D, 0.005 to 0.1": lambda: cases.unequal_modes(
        3, [0.005, 0.05, 0.02, 0.1], 2
    ),
    "Three in 8-D, 0.01 to 0.03": lambda: cases.unequal_modes(8, [0.01, 0.02, 0.03]),
    "Four in 10-D, 0.02 to 0.05": lambda: cases.unequal_modes(
        10, [0.02, 0.03, 0.04, 0.05], 1
    ),
}
KNOWN = {
    "Oxygen demand": functools.partial(cases.oxygen_demand, is_black_box=True),
    "Two modes": lambda: cases.two_modes().case,
    "Solute transport": cases.solute_transport,
    "Markov counts": cases.markov_counts,
    "Smooth field": cases.smooth_field,
}


def sample(case: cases.Case, seed: int, **options: Any) -> tuple[mess_jax.Result, bool]:
    """The result, and whether it came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mess_jax.SamplingWarning)
        result = mess_jax.sample(
            jax.random.key(seed),
            case.loglikelihood,
            prior=case.prior,
            plan="auto",
            progress=False,
            **options,
        )
    return result, any(x.category is mess_jax.SamplingWarning for x in caught)


def run_modes(report: Report) -> None:
    rows, makers = [], dict(_MODES)
    # No setting was chosen with these in view.
    for seed, size in enumerate([2, 4, 7, 9], 100):
        widths = list(0.02 * 3 ** np.random.default_rng(seed).random(3))
        makers[f"Three in {size}-D, held out"] = functools.partial(
            cases.unequal_modes, size, widths, seed
        )
    for name, make in list(makers.items())[: report.size(len(makers), 1)]:
        modes = make()
        runs = [sample(modes.case, seed) for seed in range(report.size(10, 1))]
        errors = [abs(modes.shares(x.samples) - modes.weights).max() for x, _ in runs]
        most = max(x.num_evaluations for x, _ in runs)
        good, warned = np.sum(np.less(errors, 0.03)), sum(x for _, x in runs)
        rows.append([name, good, f"{max(errors):.3f}", f"{most:,}", warned])
        print(rows[-1], flush=True)
    header = ["Modes", "Keys within 0.03", "Largest error", "Most evaluations"]
    report.table("modes", [*header, "Warnings"], rows)


def _bent(size: int) -> cases.Case:
    """Each odd entry lies near the square of the one before."""
    return cases.Case(
        lambda x: -jnp.sum((x[1::2] - x[::2] ** 2 + 1) ** 2) / (2 * 0.1**2),
        mess_jax.priors.diagonal(np.zeros(size), 1.0),
        np.nan,
    )


def run_curved(report: Report) -> None:
    """Evaluations an ESS of the plain kernel around each fit, as a median of 3 keys."""
    rows = []
    for name, case in {
        "Oxygen demand": cases.oxygen_demand(),
        "One parabola": _bent(2),
        "Three parabolas, in 6-D": _bent(6),
    }.items():
        rows.append([name])
        for method in ("moments", "mixture", "flow"):
            costs = []
            for seed in range(report.size(3, 1)):
                key, model = jax.random.key(seed), {"prior": case.prior}
                model |= {"progress": False, "num_proposals": 1}
                fit = mess_jax.fit_reference(
                    key, case.loglikelihood, method=method, **model
                )
                result = mess_jax.sample(
                    key, case.loglikelihood, reference=fit, num_samples=20_000, **model
                )
                costs.append(result.num_evaluations / measure.worst_ess(result.samples))
            rows[-1].append(f"{np.median(costs):,.0f}")
    report.table("curved", ["Posterior", "Moments", "Mixture", "Flow"], rows)


def run_honesty(report: Report) -> None:
    rows = []
    for name, make in list(KNOWN.items())[: report.size(len(KNOWN), 1)]:
        case = make()
        runs = [sample(case, seed, evidence=True) for seed in range(report.size(20, 2))]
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
