"""Site moves, for the fields in which the likelihood is pointwise."""

import functools
import itertools

import jax
import numpy as np

from mess_jax._base.errors import UnsuitedError
from mess_jax._base.indexing import corner
from mess_jax._base.trees import with_leaf
from mess_jax._fitting.result import Counter
from mess_jax._methods.sites.move import SiteMove
from mess_jax._methods.sites.others import OthersMove
from mess_jax._methods.sites.torus import TorusMove
from mess_jax._moves.base import Model, Move
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.fields import (
    Field,
    block_of,
    is_padded,
    prior_for_sites,
    site_fields,
)
from mess_jax._moves.sweep import Sweep
from mess_jax._warmup.decisions import SHORT_WINDOW
from mess_jax._warmup.pilots import Pilots
from mess_jax._warmup.recipe import Recipe
from mess_jax._warmup.stages import Arrays
from mess_jax._warmup.windows import Window

# Site moves are refused if the variance of the median site's own ellipse is below this
# share of the site's prior variance.
_LEAST_SHARE = 1e-4
# A site's slice is too narrow for the lattice of angles if minus its term's second
# difference reaches this. The step of the difference is a tenth of the width of the
# site's ellipse.
_NARROW = 2.0


class SiteMoves(Recipe):
    """The recipe for site moves.

    Site moves are local, so each sweep ends with an ellipse through the whole field,
    which moves its long wavelengths.
    """

    name, first_window = "site moves", SHORT_WINDOW
    least_evaluations = SiteMove(0).max_evaluations(1)

    def __init__(self, pilots: Pilots) -> None:
        super().__init__(pilots)
        self._deviations_of, self._does_shrink = {}, False
        error = UnsuitedError("The terms are not pointwise in any array.")
        for leaf in site_fields(pilots.request.model):
            try:
                self._deviations_of[leaf] = _own_deviations(pilots.request.model, leaf)
            except UnsuitedError as refusal:
                error = refusal
        if not self._deviations_of:
            raise error
        self._ellipse = EllipseMove(self.options(is_fitted=False))

    @property
    def sweep(self) -> Sweep:
        fields = tuple(self._deviations_of)
        moves: list[Move] = [SiteMove(x, does_shrink=self._does_shrink) for x in fields]
        if len(jax.tree.leaves(self.prior.mean)) > len(moves):
            moves.append(OthersMove(self._ellipse, fields))
        whole = Sweep((*moves, self._ellipse))
        for leaf in (x for x in fields if is_padded(self.prior, x)):
            whole = Sweep((TorusMove(whole, leaf),))
        return whole

    def refit(self, window: Window) -> int:
        look = functools.partial(_look_at_terms, self, self._deviations_of)
        found = self.pilots.fitted("a look at the terms", look)
        self._does_shrink = bool(found["is_narrow"])
        return 0


def _own_deviations(model: Model, leaf: int) -> np.ndarray:
    """Return the standard deviation of each site's own ellipse.

    Raise `UnsuitedError` if site moves do not suit the field.
    """
    prior = model.prior
    if not model.likelihood.pointwise.is_certain(prior.mean, leaf):
        raise UnsuitedError("The terms cannot be shown to be pointwise.")
    block = prior.blocks()[block_of(prior, leaf)]
    whole = prior_for_sites(model, leaf)
    shape = jax.tree.leaves(whole.mean)[leaf].shape
    variances = np.asarray(Field.of(whole, leaf).variances).reshape(shape)
    variances = variances[corner(jax.tree.leaves(prior.mean)[leaf].shape)]
    if np.median(variances.ravel() / block.deviations(block.dtype) ** 2) < _LEAST_SHARE:
        raise UnsuitedError(
            "The prior is so smooth that a site can hardly move by itself."
        )
    return np.sqrt(variances)


def _look_at_terms(
    recipe: Recipe, deviations: dict[int, np.ndarray], counter: Counter
) -> Arrays:
    """Find out whether a lattice of angles would miss the slice of some site.

    The terms are probed at the first pilot's position. The check that each term reads
    only its own site is also repeated, at the pilots' positions, where it matters.
    """
    request, chains, is_narrow = recipe.pilots.request, recipe.chains, False
    pointwise = request.program.likelihood.pointwise
    positions = [request.recorder.split(row) for row in chains.point.position[:2]]
    counter.spend(2 * request.num_checks + 3 * len(deviations))
    draws = itertools.cycle(positions)
    counter.spent += pointwise.check(lambda: next(draws)) - 2 * request.num_checks
    terms = jax.jit(lambda position: pointwise.terms(position))
    for leaf, widths in deviations.items():
        field = jax.tree.leaves(positions[0])[leaf]
        below, here, above = (
            np.asarray(terms(with_leaf(positions[0], leaf, field + step)))
            for step in np.multiply.outer([-0.1, 0, 0.1], widths).astype(field.dtype)
        )
        with np.errstate(invalid="ignore"):
            is_walled = np.isfinite(below) != np.isfinite(above)
            is_steep = ~(2 * here - below - above < _NARROW)
            is_narrow |= bool(np.any(is_steep & ~is_walled))
    return {"is_narrow": np.asarray(is_narrow)}
