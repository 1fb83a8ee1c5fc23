"""Find out whether the hyperparameters of a field have several modes.

A pilot from the prior begins with a field that is far from the data, and so first puts
the data down to noise. All pilots may stay in that mode, and agree. The recipe for
smooth terms starts them at the modes, so it is also given a likelihood that declares no
terms, if this search finds some terms and several modes.
"""

from typing import Any

import numpy as np

from mess_jax._base.errors import FAILURES
from mess_jax._base.tracing import remembered
from mess_jax._fitting.result import Counter
from mess_jax._methods.pseudo_observations.curvature import CurvatureApproximation
from mess_jax._methods.pseudo_observations.hyper_modes import (
    MAX_SEARCHED,
    guess_evaluations,
)
from mess_jax._methods.pseudo_observations.separation import separating_rows
from mess_jax._running import placement
from mess_jax._warmup.gradients import has_gradient
from mess_jax._warmup.pilots import Pilots
from mess_jax.priors.hierarchy import hyperprior_of, latent_blocks
from mess_jax.priors.kinds import Diagonal, Factor

_FOUND = "The hyperparameters have several modes."


@remembered
def rows_if_several_modes(pilots: Pilots) -> np.ndarray | None:
    """Return the functionals that the terms read, or None if one mode was found."""
    if not _is_worth_searching(pilots):
        return None
    model = pilots.request.model

    def search(counter: Counter) -> dict[str, Any]:
        rows = separating_rows(model, np.asarray(pilots.chains.point.position), counter)
        with placement.share_cores(placement.num_cores(), False):
            found = CurvatureApproximation(model, False, rows).locate(counter)
        return {"rows": rows} if "starts" in found else {}

    try:
        found = pilots.fitted("the modes of the hyperparameters", search)
    except FAILURES:
        return None
    if found:
        pilots.notes["hyperparameters"] = _FOUND
    return found.get("rows")


def _is_worth_searching(pilots: Pilots) -> bool:
    """True for a correlated field with few hyperparameters, and a cheap likelihood."""
    request = pilots.request
    size = hyperprior_of(request.prior).white_size or 0
    if not (0 < size <= MAX_SEARCHED and pilots.are_from_prior):
        return False
    blocks = latent_blocks(request.prior)
    if all(isinstance(block, Diagonal | Factor) for block in blocks):
        return False
    is_affordable = guess_evaluations(size) < pilots.allowance_of_a_stage
    return is_affordable and not request.program.has_solver and has_gradient(pilots)
