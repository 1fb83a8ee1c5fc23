"""Check whether float32, or too small a torus, has cut off part of the posterior."""

import numpy as np

from mess_jax._base.arrays import flatten, tree_size
from mess_jax._base.errors import UnusablePriorError
from mess_jax._moves.sources import Source
from mess_jax._planning.trials import Trial
from mess_jax._running import torus
from mess_jax._running.numerics import FEW_NONFINITE, OutgrownError
from mess_jax._running.starts import keyed_draws
from mess_jax.priors.hierarchy import Hierarchical

# The most hyperparameters that are varied to test whether the torus is large enough.
_MAX_PROBED = 32
# The likelihood is probed at these distances from the pilot chains, as multiples of a
# centred draw from the prior.
_STEPS = np.geomspace(0.03, 1, 64)


def require_whole_posterior(best: Trial) -> None:
    """Raise `OutgrownError` if the job needs a larger torus, or may need float64.

    A chain that comes near a region where the model is NaN makes some proposals inside
    that region. So nothing is probed unless some of the best trial's proposals were
    NaN.
    """
    pilots, window = best.recipe.pilots, best.settled
    request, spent = pilots.request, pilots.budget.evaluations
    if not (window.nonfinite and window.has_enough_draws):
        return
    if isinstance(request.prior, Hierarchical):
        try:
            padding = torus.padding_near(request.prior, *_probes(request.prior, best))
        except UnusablePriorError:
            if request.can_widen:  # rounding may be the cause
                raise OutgrownError(spent) from None
            raise
        except ValueError:  # the model is not defined there, as for a rho beyond 1
            padding = None
        if padding:
            raise OutgrownError(spent, padding)
    if window.nonfinite <= FEW_NONFINITE or not request.can_widen:
        return
    # Under a hierarchical prior, rounding may also spoil the factorisation of the
    # field's prior, so float64 is tried without probing the likelihood.
    if not request.prior.is_gaussian or _are_nans_from_float32(best):
        raise OutgrownError(pilots.budget.evaluations)


def _are_nans_from_float32(best: Trial) -> bool:
    """Whether the likelihood is NaN at a point near the pilots, but not in float64."""
    pilots = best.recipe.pilots
    program, prior = pilots.request.program, pilots.request.prior
    if pilots.budget.evaluations_left < 2 * len(_STEPS):
        return False
    draw = keyed_draws(program, Source(prior), pilots.new_key())
    steps = draw(np.arange(len(_STEPS), dtype=np.int32)) - np.asarray(
        flatten(prior.mean)
    )
    rows = np.resize(best.chains.point.position, steps.shape) + _STEPS[:, None] * steps
    rows = rows.astype(prior.dtype)
    values = program.for_rows(program.evaluate, (prior,), rows).value.rounded
    failed = rows[~(values < np.inf)]
    pilots.budget.evaluations += len(rows) + len(failed)
    wide = program.values_in_float64(prior, failed)
    return wide is not None and bool(np.any(wide < np.inf))


def _probes(prior: Hierarchical, best: Trial) -> tuple[np.ndarray, np.ndarray]:
    """Return the hyperparameters' posterior mean, and steps away from that mean.

    Each step moves one hyperparameter up or down by its posterior standard deviation,
    and moves the others by their regression on it.
    """
    size, watched = tree_size(prior.hyperprior.mean), best.recipe.pilots.watched
    places = watched[watched < size][:_MAX_PROBED]
    draws = np.vstack(list(best.settled.draws[..., : len(places)])).astype(float)
    centre = np.median(best.chains.point.position[:, :size], axis=0)
    centre[places] = draws.mean(axis=0)
    least = 0.01 * prior.hyperprior.deviations(prior.dtype)[places] + 1e-30
    cov = np.atleast_2d(np.cov(draws.T)) + np.diag(least**2)
    steps = np.zeros((len(places), size))
    steps[:, places] = cov / np.sqrt(np.diag(cov))[:, None]
    return centre, np.vstack([steps, -steps])
