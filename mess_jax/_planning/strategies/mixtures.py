"""A mixture or a flow fitted to tempered particles, for modes and curved ridges."""

import functools

import numpy as np

from mess_jax._base.errors import UnsuitedError
from mess_jax._fitting import moments, tempered
from mess_jax._fitting.mixtures import SMALL
from mess_jax._fitting.peaks import find_peaks, least_evaluations
from mess_jax._fitting.weights import Weights, require_normals
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.noncentred import NonCentred, standard_prior
from mess_jax._moves.sweep import Sweep
from mess_jax._planning.options import choose_options
from mess_jax._planning.pilots import Pilots
from mess_jax._planning.trials import Cost, Strategy, WarmUp

_SHARE = 0.7  # of what planning has left
_COMPILES = 4  # the fit's own programs, and a sweep
_PATIENCE = 64  # times the guess for one peak, after which the particles give up
_SEARCHED = 16  # unknowns, beyond which a brief search would find too little to pay
_BROAD = 0.01  # of the prior's mass; ellipses reach less only in hundreds of steps
_BRIEF = 0.05  # of the work of compiling, that it takes


def _cost(pilots: Pilots) -> Cost | None:
    prior, budget = pilots.request.prior, pilots.budget
    require_normals(prior)
    size = prior.num_normals or 0
    evaluations = tempered.guess_evaluations(size)
    # A hierarchical prior has no leading directions to fit in place of all.
    if (size > SMALL and not prior.is_gaussian) or (
        evaluations > _SHARE * budget.spare_evaluations
    ):
        return None
    rank = min(size, moments.MAX_RANK)
    each = budget.particle_work - budget.evaluation_work + rank * (size + 4 * rank)
    return Cost(
        _COMPILES,
        evaluations,
        3,
        beside_warm_up=evaluations * each,
        needs_pilots=True,
        crosses_modes=size <= SMALL,
    )


def _warm_up(is_flow: bool, pilots: Pilots) -> WarmUp:
    yield from ()
    request, rng = pilots.request, np.random.default_rng(pilots.rng.integers(2**31))
    prior = (
        request.prior if request.prior.is_gaussian else standard_prior(request.prior)
    )
    weights = Weights(request.program, request.prior)
    rows = weights.rows_at(pilots.chains.point.position, rng)
    known = np.vstack([*pilots.peaks, rows])
    search = 0 if request.evidence and pilots.peaks else _search_evaluations(pilots)
    most = search + _PATIENCE * tempered.guess_evaluations(known.shape[1])
    log_weights = pilots.counted(
        weights, min(_SHARE * pilots.budget.spare_evaluations, most)
    )
    try:
        fit = tempered.fit_tempered(rng, prior, log_weights, known, is_flow, search)
    except np.linalg.LinAlgError as error:
        raise UnsuitedError("The particles' covariance would not factorise.") from error
    reference = fit.as_reference(prior, fit.degrees_of_freedom)
    move = EllipseMove(choose_options(pilots, is_fitted=True), reference)
    return {"": Sweep((move if request.prior.is_gaussian else NonCentred(move),))}


def _search_evaluations(pilots: Pilots) -> float:
    size, program = pilots.request.prior.num_normals or 0, pilots.request.program
    budget = pilots.budget
    most = _SHARE * budget.spare_evaluations / 3
    if not program.calls_python:  # no longer than compiling the sweep will take
        most = min(most, _COMPILES * budget.compile_work / budget.particle_work / 2)
    return min(tempered.search_evaluations(size, program.calls_python), most)


def _find_peaks(pilots: Pilots) -> list[np.ndarray]:
    """By a brief search, since pilots may all miss a mode, and then agree.

    The evidence is an integral over all modes, so for that the search is a full one.
    """
    request, budget = pilots.request, pilots.budget
    size, count = request.prior.num_normals or 0, _search_evaluations(pilots)
    if not request.evidence:
        work = _BRIEF * budget.compile_work
        count = min(count, work / budget.particle_work)
    if size > _SEARCHED or count < least_evaluations(size):
        return []
    weights, rng = Weights(request.program, request.prior), pilots.rng.spawn(1)[0]
    log_weights = pilots.counted(weights, _SHARE * budget.spare_evaluations)
    try:
        if len(peaks := find_peaks(rng, log_weights, np.zeros((0, size)), count)) < 2:
            return list(peaks)
        draws = rng.standard_normal((least_evaluations(size) - 1, size))
        rows = np.vstack([peaks[:1], draws])
        heights = log_weights(rows) - np.sum(rows**2, axis=1) / 2
    except UnsuitedError:  # it ran out of evaluations
        return []
    # Posterior draws lie about size / 2 below the top. If many prior draws come near
    # that, the modes are broad, and ellipses round the prior soon cross between them.
    return list(peaks) if np.mean(heights[1:] > heights[0] - size) < _BROAD else []


MIXTURE, FLOW = (
    Strategy(name, _cost, functools.partial(_warm_up, is_flow), find_peaks=_find_peaks)
    for name, is_flow in [("a tempered mixture", False), ("a tempered flow", True)]
)
