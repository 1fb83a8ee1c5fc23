"""After the run: fit the posterior to further draws, and estimate its evidence."""

import contextlib
import dataclasses

import jax
import numpy as np

from mess_jax._base.arrays import tree_size
from mess_jax._base.errors import UnsuitedError
from mess_jax._base.trees import take
from mess_jax._fitting import annealing
from mess_jax._fitting.annealing import Annealing, Estimate
from mess_jax._fitting.mixtures import Mixture, fit_mixture, informed_basis
from mess_jax._fitting.weights import Weights
from mess_jax._moves.plan import Plan
from mess_jax._planning.budget import Budget
from mess_jax._planning.pilots import Phase, Pilots
from mess_jax._results.estimates import Evidence
from mess_jax._running.progress import Progress
from mess_jax._running.record import Snapshot
from mess_jax._running.request import Request
from mess_jax._storage.directory import Directory
from mess_jax._storage.journal import Journal

_NUM_CHAINS, _NUM_DRAWS, _MAX_ENTRIES = 16, 2048, 2**25  # at most, for the fit
_FOR_DRAWS = 0.4  # of the evaluations that are left
_MIN_EVALUATIONS = 50_000  # allowed with no cap, whatever their work
_MIN_ESS, _MAX_ERROR = 50, 0.3
_FAILED = Estimate(np.nan, np.inf, 0)


def estimate_evidence(
    request: Request,
    plan: Plan,
    last: Snapshot,
    directory: Directory | None,
    is_shown: bool,
) -> tuple[Evidence, int, list[str]]:
    """The estimate, the evaluations that it took, and any warnings."""
    key = jax.random.fold_in(request.rng_key, 3)
    request = dataclasses.replace(request, rng_key=key, evidence=False)
    budget = Budget(request, last.evaluations, _FOR_DRAWS)
    # Only the evaluations of a Python function are worth keeping.
    journal = Journal(
        directory if request.program.calls_python else None,
        f"evidence-{last.step}-{request.max_evaluations or 0}",
    )
    chains = take(
        last.chains,
        np.resize(
            np.arange(request.num_chains), max(min(request.num_chains, _NUM_CHAINS), 4)
        ),
    )
    found = _FAILED  # which warns, and so leaves the user the draws
    with (
        Progress(0, 1, is_shown, "Evidence") as progress,
        contextlib.suppress(np.linalg.LinAlgError),
    ):
        found = _estimate(Pilots(request, budget, journal, progress, chains), plan)
    front = request.recorder.front
    evidence = Evidence(
        found.log_z + (front.log_constant() if front else 0), found.standard_error
    )
    warnings = []
    if not (found.ess >= _MIN_ESS and found.standard_error <= _MAX_ERROR):
        warnings.append(
            "The evidence cannot be trusted, nor its standard error: the importance "
            f"weights have an effective sample size of {found.ess:.0f}, so log Z is "
            "likely to be too low. "
            + ("Raise" if request.max_evaluations else "Set a large")
            + " `max_evaluations`, which allows more temperatures."
        )
    return evidence, budget.evaluations - last.evaluations, warnings


def _estimate(pilots: Pilots, plan: Plan) -> Estimate:
    request, budget, rng = pilots.request, pilots.budget, pilots.rng
    weights = Weights(request.program, request.prior, plan.bind(request.model))
    size = max(request.prior.num_normals or 1, tree_size(request.prior.mean))
    count = min(_NUM_DRAWS, max(_MAX_ENTRIES // size, 1))
    count = -(-count // pilots.num_chains)
    phase = Phase(
        plan.sweep,
        count * plan.thin,
        lambda x, _: x,
        max_draws=2 * count,
        is_continued=True,
    )
    positions = pilots.run(phase, budget.evaluation_work).summaries
    rows = weights.rows_at(np.vstack([*positions, pilots.chains.point.position]), rng)

    def allowance() -> float:
        if request.max_evaluations is not None:
            return request.allowance - budget.evaluations
        return max(budget.spare_evaluations / 2, _MIN_EVALUATIONS)

    def start(fit: Mixture) -> Annealing:
        log_weights = pilots.counted(weights, np.inf)
        return Annealing(rng, log_weights, fit.with_prior(), weights.batch_size)

    if len(rows) < 4 or allowance() < 8 * weights.batch_size:
        return _FAILED
    basis = informed_basis(rows)
    best = start(Mixture(basis, fit_mixture(rng, rows @ basis.T)))
    can_try = (
        not request.program.calls_python
        and allowance() > 8 * weights.batch_size + 2 * weights.cost(len(rows))
    )
    if can_try and best.variance > annealing.GOOD_VARIANCE:
        with contextlib.suppress(UnsuitedError, np.linalg.LinAlgError):
            gradients = weights.gradients(rows)
            budget.evaluations += weights.cost(len(rows))
            other = start(annealing.fit_with_gradients(rows, gradients))
            best = min(best, other, key=lambda each: each.variance)
    return best.estimate(allowance())
