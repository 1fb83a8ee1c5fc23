"""Reuse a plan on data other than those that it was made for.

The plan's moves stay exact. But its fit and its starts may lie in a region that now has
little posterior mass, and may hold every chain there for longer than any run.
"""

import dataclasses

import jax
import numpy as np

from mess_jax._base.arrays import Array, PyTree
from mess_jax._base.trees import take
from mess_jax._moves.base import Chain
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.plan import Plan
from mess_jax._running.progress import Progress
from mess_jax._running.record import Snapshot
from mess_jax._running.request import Request
from mess_jax._storage.journal import Journal
from mess_jax._warmup.budget import Budget
from mess_jax._warmup.pilots import Pilots

_UNCHECKED = (
    "The plan {}. Its chains start where that posterior was, and its cheap model holds "
    "only there, so the draws may miss where the posterior is now. Make a plan for "
    "these data, or pass `initial_positions` that you trust."
)


def fingerprint(request: Request, chains: Chain) -> tuple[np.ndarray, ...]:
    """Return values by which a later run can tell whether its model is the same.

    They are two positions, their log-likelihoods, and the prior's two sets of
    checksums.
    """
    point, value, _ = take(chains, slice(2))
    return point.position, value.rounded, *_sums(request)


def check_plan(
    request: Request, plan: Plan, is_shown: bool
) -> tuple[Plan, Snapshot | None, int]:
    """Check whether a plan's fit and starts were made for this model's data.

    Return the plan with any new warning, new starts or None if the usual ones will do,
    and the number of evaluations that comparing the fingerprint took.
    """
    has_fit = any(_is_fitted(move) for move in plan.moves)
    if request.starts is not None or (plan.starts is None and not has_fit):
        return plan, None, 0
    is_same, count = _has_same_data(request, plan)
    if is_same:
        return plan, None, count
    if plan.starts is not None and request.program.likelihood.simulator:
        reason = "was made for other data"
        if plan.fingerprint is None:
            reason = "is too old to tell whether it was made for these data"
        warnings = dict.fromkeys([*plan.warnings, _UNCHECKED.format(reason)])
        return dataclasses.replace(plan, warnings=tuple(warnings)), None, count

    # Pilot chains settle with ellipses drawn from the prior in place of the fit. The
    # run's chains then start from pilots that span the range of log-likelihoods.
    def unfitted(node: PyTree) -> PyTree:
        return dataclasses.replace(node, prior_share=1.0) if _is_fitted(node) else node

    sweep = jax.tree.map(unfitted, plan.sweep, is_leaf=_is_fitted)
    with Progress(0, None, is_shown, "Checking") as progress:
        budget = Budget(request)
        pilots = Pilots(request, budget, Journal(None), progress)
        # Far from the posterior, paths need steps of other sizes.
        length, tuning = max(plan.num_warmup, 64), {"learning_rate": 1}
        last = pilots.run(sweep, length, pilots.chains, tuning=tuning).chains
    order = np.argsort(-last.value.rounded, kind="stable")
    chains = take(last, request.spread_over(order))
    return plan, Snapshot(0, chains, evaluations=budget.evaluations), count


def _has_same_data(request: Request, plan: Plan) -> tuple[bool, int]:
    """Return whether the plan's fingerprint matches, and the evaluations made."""
    if plan.fingerprint is None:
        return False, 0
    positions, values, *sums = map(np.asarray, plan.fingerprint)
    prior = request.prior
    # A plan made by an earlier release has only the first set of checksums.
    for ours, theirs, rounding in zip(_sums(request), sums, (1e-5, 1e-3), strict=False):
        is_alike = ours.shape == theirs.shape
        if not (is_alike and np.allclose(ours, theirs, rounding, 0, equal_nan=True)):
            return False, 0
    found = [request.program.evaluate(prior, x.astype(prior.dtype)) for x in positions]
    rounded = [chain.value.rounded for chain in found]
    return bool(np.allclose(rounded, values, 1e-5, 1e-2)), len(found)


def _sums(request: Request) -> tuple[np.ndarray, ...]:
    """Return checksums of the prior's arrays, and of one fixed draw from the prior.

    The draw reveals changes that the arrays do not show, such as another `prior_fn`,
    graph or mesh.
    """

    def weighted(array: Array) -> float:
        flat = np.ravel(np.asarray(array, float))
        return flat @ (2 + np.cos(np.arange(len(flat))))

    prior, draws = request.prior, []
    if prior.num_normals:
        white = np.random.default_rng(0).normal(0, 0.5, prior.num_normals)
        draw = request.program.from_white(prior, white.astype(prior.dtype))
        draws = np.array_split(np.abs(draw), 4)
    return tuple(
        np.array(list(map(weighted, x))) for x in (jax.tree.leaves(prior), draws)
    )


def _is_fitted(node: object) -> bool:
    return isinstance(node, EllipseMove) and node.reference is not None
