"""Site moves, for the fields in which the likelihood is pointwise."""

import itertools
from typing import Any

import jax
import numpy as np

from mess_jax._base.arrays import tree_size
from mess_jax._base.errors import UnsuitedError
from mess_jax._base.trees import corner, with_leaf
from mess_jax._fitting.result import Counter
from mess_jax._moves.base import Chain, Model, Move
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.fields import Field, block_of, site_fields
from mess_jax._moves.others import OthersMove
from mess_jax._moves.sites import SiteMove
from mess_jax._moves.sweep import Sweep
from mess_jax._moves.torus import TorusMove, is_padded, prior_for_sites
from mess_jax._planning.options import choose_options
from mess_jax._planning.pilots import Phase, Pilots
from mess_jax._planning.trials import MIN_WINDOW, Cost, Strategy, WarmUp

_LEAST_SHARE = 1e-4  # of a site's prior variance that its own ellipse must span
_NARROW = 2.0  # a term's second difference, over a tenth of that ellipse


def _cost(pilots: Pilots) -> Cost | None:
    model, move = pilots.request.model, SiteMove(0)
    if not model.prior.is_gaussian or model.likelihood.pointwise is None:
        return None
    each = move.max_evaluations(1)
    passes = move.num_passes * (
        pilots.budget.draw_work + 30 * tree_size(model.prior.mean)
    )
    return Cost(3, 2 * MIN_WINDOW * pilots.num_chains * each, each, beside_sweep=passes)


def _warm_up(pilots: Pilots) -> WarmUp:
    model, deviations = pilots.request.model, {}
    error = UnsuitedError("The terms are not pointwise in any array.")
    for leaf in site_fields(model):
        try:
            deviations[leaf] = _own_deviations(model, leaf)
        except UnsuitedError as refusal:
            error = refusal
    if not deviations:
        raise error
    ellipse = EllipseMove(choose_options(pilots))

    def sweep(does_shrink: bool) -> Sweep:
        """Site moves are local, so an ellipse follows them for the long wavelengths."""
        moves: list[Move] = [SiteMove(x, does_shrink=does_shrink) for x in deviations]
        if len(jax.tree.leaves(model.prior.mean)) > len(moves):
            moves.append(OthersMove(ellipse, tuple(deviations)))
        whole = Sweep((*moves, ellipse))
        for leaf in (x for x in deviations if is_padded(model.prior, x)):
            whole = Sweep((TorusMove(whole, leaf),))
        return whole

    window = yield Phase(plain := sweep(False), MIN_WINDOW)
    found = pilots.fitted(
        "a look at the terms",
        lambda counter: _look_at_terms(pilots, window.chains, deviations, counter),
    )
    return {"": sweep(True) if found["is_narrow"] else plain}


def _own_deviations(model: Model, leaf: int) -> np.ndarray:
    """The width of each site's own ellipse."""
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
    pilots: Pilots,
    chains: Chain | Any,
    deviations: dict[int, np.ndarray],
    counter: Counter,
) -> dict[str, Any]:
    """Whether, where the pilots now stand, a lattice would miss some site's slice.

    The terms are also tried again for coupling, here where it matters.
    """
    request, is_narrow = pilots.request, False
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


SITE_MOVES = Strategy("site moves", _cost, _warm_up)
