"""Estimate the evidence after a run, from a fit to further posterior draws."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np

from mess_jax._base.arrays import tree_size
from mess_jax._base.errors import FAILURES
from mess_jax._base.trees import take
from mess_jax._fitting.weights import Weights
from mess_jax._methods.mixtures.fit import Mixture, fit_mixture, informed_basis
from mess_jax._methods.pseudo_observations.move import HierarchicalMove
from mess_jax._methods.pseudo_observations.recipe import PseudoObservations
from mess_jax._moves.plan import Plan
from mess_jax._moves.sweep import Sweep
from mess_jax._planning import annealing
from mess_jax._planning.annealing import Annealing, Estimate
from mess_jax._results.estimates import Evidence
from mess_jax._running.progress import Progress
from mess_jax._running.record import Snapshot
from mess_jax._running.request import Request
from mess_jax._storage.directory import Directory
from mess_jax._storage.journal import Journal
from mess_jax._warmup.budget import Budget
from mess_jax._warmup.pilots import Pilots

# The most chains that make draws for the fit, unless a pool has workers for more.
_NUM_CHAINS = 16
# The fewest particles that are annealed together.
_GROUP = 64
# The number of draws that those chains aim for in all.
_NUM_DRAWS = 2048
# The limit on draws times dimension, which lowers that number for a large model.
_MAX_ENTRIES = 2**25
# The share of the remaining evaluations that the draws for the fit may take.
_FOR_DRAWS = 0.4
# Without `max_evaluations`, the estimate may take this many evaluations, however
# expensive they are.
_MIN_EVALUATIONS = 50_000
# The user is warned if the weights' effective sample size is below the first of these,
# or the standard error of the log evidence is above the second.
_MIN_ESS, _MAX_ERROR = 50, 0.3
_FAILED = Estimate(np.nan, np.inf, 0, np.inf)


def estimate_evidence(
    request: Request,
    plan: Plan,
    last: Snapshot,
    directory: Directory | None,
    is_shown: bool,
) -> tuple[Evidence, int, list[str]]:
    """Return the evidence, the number of evaluations that it took, and any warnings."""
    key = jax.random.fold_in(request.rng_key, 3)
    numerics = request.numerics._replace(may_widen=False)  # the draws are already made
    changes: dict[str, Any] = {"rng_key": key, "evidence": False, "numerics": numerics}
    request = dataclasses.replace(request, **changes)
    budget = Budget(request, last.evaluations, _FOR_DRAWS)
    # Only the evaluations of a Python function are worth saving in a checkpoint.
    name = f"evidence-{last.step}-{request.max_evaluations or 0}"
    journal = Journal(directory if request.program.calls_python else None, name)
    count = np.clip(request.num_chains, 4, max(_NUM_CHAINS, request.num_pooled_chains))
    chains = take(last.chains, np.arange(count) % request.num_chains)
    # If the linear algebra fails, this value gives a warning in place of an error, so
    # the user still gets the draws.
    found = _FAILED
    with (
        Progress(0, None, is_shown, "Evidence") as progress,
        contextlib.suppress(np.linalg.LinAlgError),
    ):
        found = _estimate(Pilots(request, budget, journal, progress, chains), plan)
    front = request.recorder.front
    log_z = found.log_z + (front.log_constant() if front else 0)
    warnings = []
    is_precise = found.ess >= _MIN_ESS and found.standard_error <= _MAX_ERROR
    if not is_precise or found.pareto_k > annealing.MAX_PARETO_K:
        warnings.append(
            "The evidence cannot be trusted, nor its standard error: the importance "
            f"weights have an effective sample size of {found.ess:.0f} and a Pareto k "
            f"of {found.pareto_k:.2f}, so log Z is likely to be too low. "
            + ("Raise" if request.max_evaluations else "Set a large")
            + " `max_evaluations`, which allows more temperatures."
        )
    evidence = Evidence(log_z, found.standard_error)
    return evidence, budget.evaluations - last.evaluations, warnings


def _estimate(pilots: Pilots, plan: Plan) -> Estimate:
    """Estimate the evidence in the standard normal variables of the plan's sweep.

    The variables that pseudo-observations whiten are used instead if they need less
    work. Where a field's correlations depend on its hyperparameters, any other
    variables give weights with a heavy tail. The choice is made before any particle of
    the final estimate is drawn, so it adds no bias.
    """
    positions = _further_draws(pilots, plan)
    if (own := _fit(pilots, plan.sweep, positions)) is None:
        return _FAILED
    other = None
    is_whitened = any(isinstance(move, HierarchicalMove) for move in plan.moves)
    if not (own.is_good or is_whitened or pilots.request.prior.is_gaussian):
        with contextlib.suppress(*FAILURES):
            other = _whitened(pilots, positions, own.forecast)
    return other or own.estimate(_allowance(pilots))


def _whitened(pilots: Pilots, positions: np.ndarray, needed: float) -> Estimate | None:
    """Estimate the evidence in the variables that pseudo-observations whiten.

    Return None unless that takes less work than `needed` evaluations.
    """
    recipe = PseudoObservations(pilots)
    ratio = 1 + recipe.factorising_work / pilots.budget.particle_work
    if ratio * annealing.forecast(0) >= min(needed, _allowance(pilots)):
        return None
    fit = _fit(pilots, recipe.fit_to(positions), positions)
    if fit and ratio * fit.forecast < needed:
        return fit.estimate(_allowance(pilots) / ratio)
    return None


def _further_draws(pilots: Pilots, plan: Plan) -> np.ndarray:
    """Draw further flat positions, with axes (chain, draw).

    The run's own draws cannot serve, since the user may have transformed them.
    """
    prior = pilots.request.prior
    size = max(prior.num_normals or 1, tree_size(prior.mean))
    count = min(_NUM_DRAWS, max(_MAX_ENTRIES // size, 1))
    count = -(-count // pilots.num_chains)
    run = plan.sweep, count * plan.thin, pilots.chains
    positions = pilots.run(*run, lambda x, _: x, max_draws=2 * count).summaries
    return np.hstack([pilots.chains.point.position[:, None], positions])


def _fit(pilots: Pilots, sweep: Sweep, positions: np.ndarray) -> Annealing | None:
    """Fit the draws in the sweep's variables, and prepare to anneal from that fit.

    The first fit is a mixture. If its weights are poor, a Gaussian is also fitted with
    the help of gradients, where those are allowed, and the better fit is kept. Return
    None if there are too few draws or evaluations for any fit.
    """
    request, rng = pilots.request, pilots.rng
    transport = sweep.bind(request.model).transport
    weights = Weights(request.program, request.prior, transport)
    rows = weights.rows_at(np.vstack(list(positions)), rng)
    least, size = 8 * _GROUP, weights.cost(max(_GROUP, request.num_pooled_chains))

    def start(fit: Mixture) -> Annealing:
        log_weights = pilots.counted(weights, rows)
        return Annealing(rng, log_weights, fit.with_prior(), size)

    if len(rows) < 4 or _allowance(pilots) < least:
        return None
    basis = informed_basis(rows)
    best = start(Mixture(basis, fit_mixture(rng, rows @ basis.T)))
    can_try = _allowance(pilots) > least + 2 * weights.cost(len(rows))
    if (
        can_try
        and request.allows_gradients
        and not (best.is_good or weights.calls_python)
    ):
        with contextlib.suppress(*FAILURES):
            gradients = weights.gradients(rows)
            pilots.budget.evaluations += weights.cost(len(rows))
            other = start(annealing.fit_with_gradients(rows, gradients))
            best = min(best, other, key=lambda each: each.forecast)
    return best


def _allowance(pilots: Pilots) -> float:
    """Return the number of evaluations that the estimate may still make."""
    request, budget = pilots.request, pilots.budget
    if request.max_evaluations is not None:
        return request.allowance - budget.evaluations
    return max(budget.spare_evaluations / 2, _MIN_EVALUATIONS)
