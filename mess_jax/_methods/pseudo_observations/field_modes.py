"""Find out whether the hyperparameters of a field have several modes.

A pilot from the prior begins with a field that is far from the data, and so at first
explains the data as noise. All pilots may stay in that mode, and agree with each other.
The recipe for smooth terms avoids that by starting the pilots at the modes. So that
recipe is also used for a likelihood that declares no terms, if the search in this
module finds that it is a sum of terms and that there are several modes.
"""

from typing import NamedTuple

import numpy as np

from mess_jax._base.errors import FAILURES
from mess_jax._base.tracing import remembered
from mess_jax._methods.pseudo_observations.curvature import (
    CurvatureApproximation,
    HyperModes,
)
from mess_jax._methods.pseudo_observations.hyper_modes import (
    MAX_SEARCHED,
    evaluations_of_a_search,
)
from mess_jax._methods.pseudo_observations.separation import separating_rows
from mess_jax._warmup.gradients import has_gradient
from mess_jax._warmup.pilots import Pilots
from mess_jax.priors.hierarchy import hyperprior_of, latent_blocks

_FOUND = "The hyperparameters have several modes."


class Undeclared(NamedTuple):
    """The fit of a likelihood that declares no terms, and the modes that it showed."""

    approximation: CurvatureApproximation
    located: HyperModes


@remembered
def fit_if_several_modes(pilots: Pilots) -> Undeclared | None:
    """Search for modes of the hyperparameters. Return None unless there are several."""
    if not _is_worth_searching(pilots):
        return None
    model, positions = pilots.request.model, np.asarray(pilots.chains.point.position)
    try:
        found = pilots.fitted(
            "the terms of the likelihood",
            lambda counter: {"rows": separating_rows(model, positions, counter)},
        )
        approximation = CurvatureApproximation(model, False, found["rows"])
        located = approximation.recorded_modes(pilots)
    except FAILURES:
        return None
    if located.num_found == 1:
        return None
    pilots.notes["hyperparameters"] = _FOUND
    return Undeclared(approximation, located)


def _is_worth_searching(pilots: Pilots) -> bool:
    """True for a correlated field with few hyperparameters, and a cheap likelihood."""
    request = pilots.request
    size = hyperprior_of(request.prior).white_size or 0
    if not (0 < size <= MAX_SEARCHED and pilots.are_from_prior):
        return False
    if not any(block.is_field for block in latent_blocks(request.prior)):
        return False
    is_affordable = evaluations_of_a_search(size) < pilots.allowance_of_a_stage
    return is_affordable and not request.program.has_solver and has_gradient(pilots)
