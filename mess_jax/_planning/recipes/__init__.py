"""The ways to build a sweep, in the order in which a model gets them."""

from collections.abc import Sequence
from typing import Any

from mess_jax._planning import decisions
from mess_jax._planning.field_modes import rows_if_several_modes
from mess_jax._planning.gradients import has_gradient
from mess_jax._planning.pilots import Pilots
from mess_jax._planning.recipes import hierarchy, inverse, terms
from mess_jax._planning.recipes.base import Recipe
from mess_jax._planning.recipes.ellipses import (
    ApproximationEllipses,
    MomentEllipses,
    PriorEllipses,
    SettledEllipses,
    asked_for,
)
from mess_jax._planning.recipes.hierarchy import PseudoObservations
from mess_jax._planning.recipes.inverse import LaplacePaths
from mess_jax._planning.recipes.mixtures import TemperedMixture
from mess_jax._planning.recipes.paths import Paths
from mess_jax._planning.recipes.simulators import CoarseModel, Emulator
from mess_jax._planning.recipes.sites import SiteMoves
from mess_jax._planning.recipes.terms import SmoothTerms, SmoothTermsEllipses

Kind = type[Recipe]


class Queue:
    """The recipes that a model has yet to try. `trials` are those made, best first."""

    def __init__(self, pilots: Pilots, trials: Sequence[Any]) -> None:
        self._pilots, self._trials = pilots, trials
        reference = pilots.request.reference  # which leaves no choice
        self._waiting = (
            in_order(pilots) if reference is None else [asked_for(reference)]
        )
        self._has_approximated = False

    def pop(self) -> Kind | None:
        """Take the next recipe, or None if no other would be faster.

        An approximation is fitted at one mode, so it follows paths that have mixed.
        """
        mixed = [trial.recipe for trial in self._trials if trial.has_mixed]
        goes_on = self._is_mixture_needed or not any(x.is_final for x in mixed)
        if goes_on and self._waiting:
            return self._pop_first(self._waiting)
        self._waiting.clear()
        is_nearly_gaussian = any(recipe.has_short_paths for recipe in mixed)
        if is_nearly_gaussian and not self._has_approximated:
            self._has_approximated = True
            if ApproximationEllipses.applies(self._pilots):
                return ApproximationEllipses
        return None

    def pop_ellipses(self) -> Kind | None:
        """Take the next recipe that is made of the paper's step alone."""
        return self._pop_first([kind for kind in self._waiting if kind.is_elliptical])

    @property
    def _is_mixture_needed(self) -> bool:
        is_confined = bool(self._trials) and self._trials[0].is_confined
        return is_confined and TemperedMixture in self._waiting

    def _pop_first(self, kinds: list[Kind]) -> Kind | None:
        if not kinds:
            return None
        kind = TemperedMixture if self._is_mixture_needed else kinds[0]
        self._waiting.remove(kind)
        return kind


def in_order(pilots: Pilots) -> list[Kind]:
    """From what the model declares, and what its values at prior draws show.

    A recipe with two rows comes early where it suits the model, and else is a fallback.
    Where paths are ruled out, ellipses around an approximation take their place.
    """
    request = pilots.request
    prior, likelihood = request.prior, request.program.likelihood
    is_gaussian, simulator = prior.is_gaussian, likelihood.simulator
    are_weak = decisions.are_data_weak(pilots.chains.value.rounded)
    is_smooth, allows_others = has_gradient(pilots), request.allows_other_moves
    has_terms = terms.are_declared(request.model)
    has_terms = has_terms or rows_if_several_modes(pilots) is not None
    table: list[tuple[Kind, Any]] = [
        (CoarseModel, is_gaussian and simulator and simulator.coarse),
        (Emulator, is_gaussian and simulator),
        (PriorEllipses, is_gaussian and are_weak and pilots.are_from_prior),
        (SiteMoves, is_gaussian and likelihood.pointwise),
        (SmoothTerms, has_terms),
        (SmoothTermsEllipses, has_terms and is_smooth and not allows_others),
        (PseudoObservations, not is_gaussian and hierarchy.suits(pilots)),
        (LaplacePaths, is_smooth and inverse.is_cheap(pilots)),
        (Paths, is_smooth),
        (LaplacePaths, is_smooth and inverse.applies(pilots)),
        (PseudoObservations, not is_gaussian),
        (SettledEllipses, not allows_others and SettledEllipses.applies(pilots)),
        (MomentEllipses, is_gaussian),
        (TemperedMixture, True),
        (PriorEllipses, is_gaussian),
    ]
    kinds = dict.fromkeys(kind for kind, applies in table if applies)
    return [kind for kind in kinds if allows_others or kind.is_elliptical]
