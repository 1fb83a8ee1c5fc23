"""Ellipses round a Gaussian fit, as in Nishihara, Murray and Adams (2014)."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mess_jax._base.arrays import tree_size
from mess_jax._base.errors import UnsuitedError
from mess_jax._fitting import ep, laplace, moments
from mess_jax._fitting.derivatives import Derivatives
from mess_jax._fitting.fit import TEMPERED
from mess_jax._fitting.mode import counted_descent
from mess_jax._fitting.result import Counter, Fit
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.fields import site_fields
from mess_jax._moves.reference import Reference, require_square_root, transport_of
from mess_jax._moves.sweep import Sweep
from mess_jax._planning.options import choose_options
from mess_jax._planning.pilots import Phase, Pilots
from mess_jax._planning.strategies.ellipses import TRIAL_EVALUATIONS
from mess_jax._planning.strategies.mixtures import FLOW, MIXTURE
from mess_jax._planning.trials import Cost, Strategy, WarmUp

PRIOR_SHARE = 0.03  # of the ellipses beside a fit's, to reach the modes that it hides
_INDEPENDENT = 0.8  # the share of independence proposals, where they are tried
_COMPILES = 4  # the fit's own programs, and a sweep
_ROUNDS = 3  # of a step round a fair fit
_SAMPLES_PER_RANK = 5  # with which a covariance is within a factor of two or so


def round_a_fit(
    pilots: Pilots, fit: Reference, prior_share: float = PRIOR_SHARE
) -> WarmUp:
    """With and without independence proposals, which need most ellipses to be valid."""
    options = choose_options(pilots, is_fitted=True)
    if transport_of(fit) is not None:  # every one of its steps has such a proposal
        return {"": Sweep((EllipseMove(options, fit),))}
    window = yield Phase(Sweep((EllipseMove(options, fit, prior_share),)), 32)
    sweeps = {"": Sweep((EllipseMove(options, fit, PRIOR_SHARE),))}
    # Averages gain more from a round of distinct proposals.
    is_averaged = pilots.request.expectations and options.num_proposals > 1
    if window.evaluations < _ROUNDS * options.num_proposals and not is_averaged:
        move = EllipseMove(options, fit, PRIOR_SHARE, _INDEPENDENT)
        sweeps["with independence proposals"] = Sweep((move,))
    return sweeps


def asked_for(reference: Reference | str) -> Strategy:
    """The pilots first settle under prior ellipses, which hide no mode."""

    def warm_up(pilots: Pilots) -> WarmUp:
        pilots.notes["reference"] = "The reference is the one asked for."
        if isinstance(reference, str):
            if reference not in TEMPERED:  # particles start from the prior themselves
                sweep = Sweep((EllipseMove(choose_options(pilots)),))
                yield Phase(sweep, 128, is_judged=False)
            return (yield from _BY_NAME[reference].warm_up(pilots))
        move = EllipseMove(choose_options(pilots, is_fitted=True), reference, 1.0)
        yield Phase(Sweep((move,)), 128, is_judged=False)
        return (yield from round_a_fit(pilots, reference))

    name = (
        _BY_NAME[reference].name
        if isinstance(reference, str)
        else "the given reference"
    )
    return Strategy(name, lambda _: Cost(1, 0, 1), warm_up)


def _cost(
    pilots: Pilots, max_rank: int, evaluations: Callable[[int], float]
) -> Cost | None:
    """Of a fit that makes some evaluations for each of its directions."""
    prior = pilots.request.prior
    if not prior.is_gaussian:
        return None
    require_square_root(prior)
    size = tree_size(prior.mean)
    rank = min(size, max_rank)
    # Each direction is drawn through the prior, and made orthogonal to the others.
    algebra = rank * (4 * pilots.budget.draw_work + 6 * rank * size)
    return Cost(
        _COMPILES,
        evaluations(rank),
        1,
        beside_sweep=size,
        beside_warm_up=algebra,
        needs_pilots=True,
    )


def _from_fit(pilots: Pilots, name: str, fit: Callable[[Any, Counter], Fit]) -> WarmUp:
    request = pilots.request
    start = None if request.starts is None else request.starts[0]

    def arrays(counter: Counter) -> dict[str, Any]:
        return dict(zip(Fit._fields[:3], fit(start, counter), strict=False))

    made = Fit(**pilots.fitted(name, arrays))
    reference = made.as_reference(request.prior, made.degrees_of_freedom)
    return (yield from round_a_fit(pilots, reference))


def _laplace_cost(pilots: Pilots) -> Cost | None:
    if pilots.request.program.calls_python:
        return None
    return _cost(pilots, laplace.MAX_RANK, lambda rank: 1000 + 10 * rank)


def _laplace(pilots: Pilots) -> WarmUp:
    request, key = pilots.request, pilots.new_key()

    def fit(start: np.ndarray | None, counter: Counter) -> Fit:
        model = Derivatives(request.program, request.prior, counter)
        found = laplace.fit_laplace(key, model, start, counted_descent(model))
        if len(found.scales) <= 1 and np.allclose(found.scales, 1):
            raise UnsuitedError("The likelihood has no curvature at the mode.")
        return found

    return _from_fit(pilots, LAPLACE.name, fit)


def _ep_cost(pilots: Pilots) -> Cost | None:
    model = pilots.request.model
    is_one_field = len(jax.tree.leaves(model.prior.mean)) == 1
    if not (is_one_field and model.prior.is_gaussian and site_fields(model)):
        return None
    cost, size = (
        _cost(pilots, ep.MAX_SITES, lambda _: 3000),
        tree_size(model.prior.mean),
    )
    return cost and cost._replace(beside_warm_up=cost.beside_warm_up + 4 * size**3)


def _ep(pilots: Pilots) -> WarmUp:
    fit = functools.partial(ep.fit_ep, pilots.request.model)
    return _from_fit(pilots, EXPECTATION_PROPAGATION.name, fit)


def _moments_cost(pilots: Pilots) -> Cost | None:
    # The pilots need several effective samples a direction, and at first mix slowly.
    settling, budget = pilots.num_chains * TRIAL_EVALUATIONS, pilots.budget
    cost = _cost(pilots, moments.MAX_RANK, lambda rank: settling + 200 * rank**2)
    if cost is None:
        return None
    # It may stop after any window, and is of use from one sample a direction.
    least = cost.evaluations / _SAMPLES_PER_RANK
    more = (cost.evaluations - least) * budget.evaluation_work
    more += cost.evaluations / _ROUNDS * budget.draw_work
    return cost._replace(evaluations=least, beside_warm_up=cost.beside_warm_up + more)


def _moments(pilots: Pilots) -> WarmUp:
    """Refit after each window, until one holds enough effective samples."""
    prior, options = pilots.request.prior, choose_options(pilots, is_fitted=True)
    latest = moments.MomentFit(pilots.new_key(), prior)
    if not (rank := len(latest.fit.scales)):
        raise UnsuitedError("The prior has no variance.")
    for length in np.diff([0, *moments.window_ends(moments.DEFAULT_NUM_STEPS)]):
        sweep = Sweep((EllipseMove(options, latest.reference, 3 * PRIOR_SHARE),))
        window = yield Phase(sweep, int(length), lambda x, _: latest.coordinates(x))
        if window.has_enough_draws:
            latest.update(window.summaries)
        is_enough = window.ess >= max(_SAMPLES_PER_RANK * rank, 10 * pilots.num_chains)
        if is_enough or window.is_split:
            break
    reference = latest.fit.as_reference(prior, latest.fit.degrees_of_freedom)
    return (yield from round_a_fit(pilots, reference))


LAPLACE = Strategy("a Laplace fit", _laplace_cost, _laplace)
EXPECTATION_PROPAGATION = Strategy("an EP fit", _ep_cost, _ep)
MOMENTS = Strategy("a moment fit", _moments_cost, _moments)
_BY_NAME = {
    "laplace": LAPLACE,
    "ep": EXPECTATION_PROPAGATION,
    "moments": MOMENTS,
    "mixture": MIXTURE,
    "flow": FLOW,
}
