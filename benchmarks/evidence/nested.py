"""The evidence by dynesty and nautilus, beside ours, each in a fresh process."""

import time
from collections.abc import Callable

import jax
import numpy as np
import scipy.special

from benchmarks import measure
from benchmarks.evidence import cases, ours
from benchmarks.report import Report

_PATIENCE = 400  # seconds of nautilus

Outcome = tuple[float, float, int]  # log Z, its stated error, and the evaluations


def _of_normals(case: cases.Case) -> Callable[[np.ndarray], float]:
    if case.log_z == cases.oxygen_demand().log_z:
        return cases.oxygen
    compiled = jax.jit(lambda white: case.loglikelihood(case.prior.from_white(white)))
    return lambda white: float(compiled(white))


def _ours(case: cases.Case) -> Outcome:
    result = ours.sample(case, 0, evidence=True)[0]
    return *result.evidence, result.num_evaluations


def _dynesty(case: cases.Case) -> Outcome:
    import dynesty

    sampler = dynesty.NestedSampler(
        _of_normals(case),
        scipy.special.ndtri,
        case.prior.white_size,
        rstate=np.random.default_rng(0),
    )
    sampler.run_nested(print_progress=False)
    found = sampler.results
    return found.logz[-1], found.logzerr[-1], int(np.sum(found.ncall))


def _nautilus(case: cases.Case) -> Outcome:
    import nautilus

    sampler = nautilus.Sampler(
        scipy.special.ndtri, _of_normals(case), case.prior.white_size, seed=0
    )
    # An effective size of 2,500 gives the error at which we aim.
    if not sampler.run(n_eff=2500, discard_exploration=True, timeout=_PATIENCE):
        return np.nan, np.nan, sampler.n_like
    return sampler.log_z, sampler.n_eff**-0.5, sampler.n_like


_SAMPLERS = {"mess_jax": _ours, "dynesty": _dynesty, "nautilus": _nautilus}


def _cells(name: str, sampler: str) -> list[str]:
    case, began = ours.KNOWN[name](), time.process_time()
    log_z, error, count = _SAMPLERS[sampler](case)
    found = f"{log_z - case.log_z:+.3f} ± {error:.3f}" if error > 0 else "unfinished"
    return [found, f"{count:,}", f"{time.process_time() - began:.0f}"]


def run(report: Report) -> None:
    rows = []
    for name in list(ours.KNOWN)[: report.size(3, 1)]:
        for sampler in list(_SAMPLERS)[: report.size(3, 2)]:
            cells = measure.in_fresh_process(_cells, name, sampler)[0]
            rows.append([name, sampler, *cells])
            print(rows[-1], flush=True)
    header = ["Posterior", "Sampler", "Error of log Z", "Evaluations", "CPU seconds"]
    report.table("nested", header, rows)
