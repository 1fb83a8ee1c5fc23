"""The table of methods, which says which recipes a model tries, and in what order."""

from collections.abc import Sequence

from mess_jax._methods.delayed_acceptance.recipe import CoarseModel, Emulator
from mess_jax._methods.mixtures.recipe import TemperedFlow, TemperedMixture
from mess_jax._methods.paths import laplace_recipe
from mess_jax._methods.paths.laplace_recipe import LaplacePaths
from mess_jax._methods.paths.recipe import Paths
from mess_jax._methods.prior_ellipses import PriorEllipses
from mess_jax._methods.pseudo_observations import smooth_recipe
from mess_jax._methods.pseudo_observations.field_modes import fit_if_several_modes
from mess_jax._methods.pseudo_observations.recipe import (
    PseudoObservations,
    suits_pseudo_observations,
)
from mess_jax._methods.pseudo_observations.smooth_recipe import (
    SmoothTerms,
    SmoothTermsEllipses,
)
from mess_jax._methods.references.recipe import (
    ApproximationEllipses,
    AskedEllipses,
    MomentEllipses,
    SettledEllipses,
)
from mess_jax._methods.sites.recipe import SiteMoves
from mess_jax._moves.reference import Reference
from mess_jax._planning.trials import Trial
from mess_jax._warmup import decisions
from mess_jax._warmup.gradients import has_gradient
from mess_jax._warmup.pilots import Pilots
from mess_jax._warmup.recipe import Recipe

TEMPERED = "mixture", "flow"
METHODS = "laplace", "moments", "ep", *TEMPERED

Kind = type[Recipe]


class Queue:
    """The recipes that a model has yet to try.

    `trials` is the caller's own list of finished trials, which it keeps with the best
    first.
    """

    def __init__(self, pilots: Pilots, trials: Sequence[Trial]) -> None:
        self._pilots, self._trials = pilots, trials
        # If the user asked for a reference, its recipe is the only one listed.
        reference = pilots.request.reference
        self._waiting = (
            in_order(pilots) if reference is None else [asked_for(reference)]
        )
        self._has_approximated = False

    def pop(self) -> Kind | None:
        """Take the next recipe, or return None if no other would be faster.

        An approximation is fitted at a single mode. So ellipses around one come last,
        and only if short paths have mixed, which shows that the posterior is nearly
        Gaussian.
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
        is_needed = bool(self._trials) and self._trials[0].needs_a_mixture
        return is_needed and TemperedMixture in self._waiting

    def _pop_first(self, kinds: list[Kind]) -> Kind | None:
        if not kinds:
            return None
        kind = TemperedMixture if self._is_mixture_needed else kinds[0]
        self._waiting.remove(kind)
        return kind


def in_order(pilots: Pilots) -> list[Kind]:
    """List the recipes that suit a model, in the order in which to try them.

    The order follows from what the model declares, and from its values at prior draws.
    A recipe with two rows comes early where it suits the model, and is otherwise a
    fallback. Where paths are ruled out, ellipses around an approximation take their
    place.
    """
    request = pilots.request
    prior, likelihood = request.prior, request.program.likelihood
    is_gaussian, simulator = prior.is_gaussian, likelihood.simulator
    are_weak = decisions.are_data_weak(pilots.chains.value.rounded)
    is_smooth, allows_others = has_gradient(pilots), request.allows_other_moves
    has_terms = smooth_recipe.are_declared(request.model)
    has_terms = has_terms or fit_if_several_modes(pilots) is not None
    table: list[tuple[Kind, object]] = [
        (CoarseModel, is_gaussian and simulator and simulator.coarse),
        (Emulator, is_gaussian and simulator),
        (PriorEllipses, is_gaussian and are_weak and pilots.are_from_prior),
        (SiteMoves, is_gaussian and likelihood.pointwise),
        (SmoothTerms, has_terms),
        (SmoothTermsEllipses, has_terms and is_smooth and not allows_others),
        (PseudoObservations, not is_gaussian and suits_pseudo_observations(pilots)),
        (LaplacePaths, is_smooth and laplace_recipe.is_cheap(pilots)),
        (Paths, is_smooth),
        (LaplacePaths, is_smooth and laplace_recipe.applies(pilots)),
        (PseudoObservations, not is_gaussian),
        (SettledEllipses, not allows_others and SettledEllipses.applies(pilots)),
        (MomentEllipses, is_gaussian),
        (TemperedMixture, True),
        (PriorEllipses, is_gaussian),
    ]
    kinds = dict.fromkeys(kind for kind, applies in table if applies)
    return [kind for kind in kinds if allows_others or kind.is_elliptical]


def asked_for(reference: Reference | str) -> type[Recipe]:
    """Return the recipe for the user's own fit, or for the name of a fitting method."""
    by_name: dict[Reference | str, Kind] = {
        "mixture": TemperedMixture,
        "flow": TemperedFlow,
    }
    return (by_name | {"moments": MomentEllipses}).get(reference, AskedEllipses)


def check_method(method: object) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(
            "Expected the method of the fit to be 'laplace' or 'moments', 'mixture' or "
            f"'flow', or 'ep' for a pointwise likelihood, got {method!r}. Use "
            "'laplace' if there is one mode and the likelihood has a gradient."
        )
