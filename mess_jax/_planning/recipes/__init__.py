"""The ways to build a sweep, in the order in which a model gets them."""

from collections.abc import Iterator, Sequence
from typing import Any

from mess_jax._planning import decisions
from mess_jax._planning.gradients import has_gradient
from mess_jax._planning.pilots import Pilots
from mess_jax._planning.recipes import hierarchy, inverse, terms
from mess_jax._planning.recipes.base import Recipe
from mess_jax._planning.recipes.ellipses import (
    ApproximationEllipses,
    MomentEllipses,
    PriorEllipses,
    asked_for,
)
from mess_jax._planning.recipes.hierarchy import PseudoObservations
from mess_jax._planning.recipes.inverse import LaplacePaths
from mess_jax._planning.recipes.mixtures import TemperedMixture
from mess_jax._planning.recipes.paths import Paths
from mess_jax._planning.recipes.simulators import CoarseModel, Emulator
from mess_jax._planning.recipes.sites import SiteMoves
from mess_jax._planning.recipes.terms import SmoothTerms

Kind = type[Recipe]


def recipes_for(pilots: Pilots, trials: Sequence[Any]) -> Iterator[Kind]:
    """The next recipe to try. `trials` are those made so far, with the best first.

    An approximation is fitted at one mode, so it is tried only after paths have mixed.
    """
    if (reference := pilots.request.reference) is not None:  # it leaves no choice
        yield asked_for(reference)
        return
    waiting = in_order(pilots)
    while waiting:
        if trials and trials[0].is_confined and TemperedMixture in waiting:
            waiting.insert(0, waiting.pop(waiting.index(TemperedMixture)))
        elif any(x.recipe.is_final and x.has_mixed for x in trials):
            break
        yield waiting.pop(0)
    is_nearly_gaussian = any(x.has_mixed and x.recipe.has_short_paths for x in trials)
    if is_nearly_gaussian and ApproximationEllipses.applies(pilots):
        yield ApproximationEllipses


def in_order(pilots: Pilots) -> list[Kind]:
    """From what the model declares, and what its values at prior draws show.

    A recipe with two rows comes early where it suits the model, and else is a fallback.
    """
    request = pilots.request
    prior, likelihood = request.prior, request.program.likelihood
    is_gaussian, simulator = prior.is_gaussian, likelihood.simulator
    are_weak = decisions.are_data_weak(pilots.chains.value.rounded)
    is_smooth = has_gradient(pilots)
    table: list[tuple[Kind, Any]] = [
        (CoarseModel, is_gaussian and simulator and simulator.coarse),
        (Emulator, is_gaussian and simulator),
        (PriorEllipses, is_gaussian and are_weak and pilots.are_from_prior),
        (SiteMoves, is_gaussian and likelihood.pointwise),
        (SmoothTerms, terms.are_declared(request.model)),
        (PseudoObservations, not is_gaussian and hierarchy.suits(pilots)),
        (LaplacePaths, is_smooth and inverse.is_cheap(pilots)),
        (Paths, is_smooth),
        (LaplacePaths, is_smooth and inverse.applies(pilots)),
        (PseudoObservations, not is_gaussian),
        (MomentEllipses, is_gaussian),
        (TemperedMixture, True),
        (PriorEllipses, is_gaussian),
    ]
    return list(dict.fromkeys(kind for kind, applies in table if applies))
