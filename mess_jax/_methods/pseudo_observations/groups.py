"""Move each group's effect on an ellipse of its own, so that it can change its mode.

Under terms that are not concave, such as Student-t ones, a group whose readings
disagree has a mode near each cluster of them. No Hamiltonian path crosses the valley
between those modes. But effects that share no row of the design, and are not neighbours
in the prior's precision, are independent given the rest. So the effects are coloured
such that those of one colour are independent. All effects of one colour then take the
step of the site moves at once, around their conditional prior.
"""

import contextlib
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from mess_jax._base.arrays import flatten, tree_size
from mess_jax._base.errors import UnsuitedError
from mess_jax._kernel.ellipse import Ellipse
from mess_jax._kernel.noise import draw_for_sites
from mess_jax._methods.pseudo_observations.whitening import design_of
from mess_jax._methods.sites.move import Terms, on_lattice
from mess_jax._moves.base import Model
from mess_jax._moves.fields import site_fields
from mess_jax._sparse.operations import Matrix
from mess_jax._sparse.structure import Structure, beside, reused
from mess_jax.likelihoods.predictor import Design
from mess_jax.priors.base import Prior
from mess_jax.priors.hierarchy import hyperprior_of, latent_blocks
from mess_jax.priors.precisions import SparseOperator

_MAX_COLOURS = 32  # an effect that finds no free colour among these is not moved
_NUM_ANGLES = 9  # the angles of each effect's lattice
# For each pass, the most by which its ellipses are wider than the conditional prior.
# The wide ones reach a mode that lies far out in the prior.
_WIDENINGS = 1, 1, 16
_FOR_EACH_COLOUR = len(_WIDENINGS) * _NUM_ANGLES  # the evaluations for one colour
MAX_EVALUATIONS = _MAX_COLOURS * _FOR_EACH_COLOUR


class _Colours(NamedTuple):
    """A colouring of the effects. Each array has a first axis for the colour."""

    is_member: np.ndarray  # for each latent entry, whether it has this colour
    columns: np.ndarray  # for each row of the design, the member that it reads
    weights: np.ndarray  # for each row, its entry in that column, or 0 if it has none


def has_groups(model: Model) -> bool:
    """Whether each term is known to read only its own row of `design_of`."""
    if model.likelihood.glm:
        return True
    first = len(jax.tree.leaves(hyperprior_of(model.prior).mean))
    is_sole = len(jax.tree.leaves(model.prior.mean)) == first + 1
    is_field = is_sole and first in site_fields(model)
    return is_field and model.likelihood.pointwise.is_certain(model.prior.mean, first)


def blocks_with_modes(
    model: Model, hyper: np.ndarray, convexities: np.ndarray
) -> tuple[int, ...]:
    """List the latent prior's blocks in which an effect may have several modes.

    `convexities` bound each term's second derivative. Given the rest, an effect has one
    mode if the precision of its conditional prior exceeds the sum of those bounds, each
    multiplied by the square of the effect's entry in that term's row of the design.
    """
    design, blocks = design_of(model).matrix, latent_blocks(model.prior)

    @jax.jit
    def diagonal(hyper: jax.Array) -> jax.Array:
        precision = _precision(model.prior.at(hyper), tuple(range(len(blocks))))
        return SparseOperator.of(precision).diagonal()

    precisions = np.asarray(diagonal(hyper.astype(model.prior.dtype)))
    is_flagged = (convexities @ design.power(2) > precisions) & (precisions > 0)
    places = np.flatnonzero(is_flagged & _is_partial(design))
    ends = np.cumsum([tree_size(x.mean) for x in blocks])
    return tuple(map(int, np.unique(np.searchsorted(ends, places, "right"))))


def move_groups(
    model: Model,
    blocks: tuple[int, ...],
    position: jax.Array,
    rng_key: jax.Array,
    is_exact: bool = True,
) -> tuple[jax.Array, int]:
    """Move the effects in these blocks of the latent prior, one colour at a time.

    Return the change in the flat latent part, and the evaluations that it took.

    An effect cannot move alone under a constraint, such as a sum of zero. So it stays
    where it is, unless `is_exact` is false, as when the move only spreads some starts.
    """
    hyper, start = jnp.split(position, [tree_size(hyperprior_of(model.prior).mean)])
    prior, design = model.prior.at(hyper), design_of(model)
    precision, terms_at = _precision(prior, blocks), _terms_given(model, hyper)
    colours = _colours(design, precision.structure, is_exact)
    operator = SparseOperator.of(precision)
    variances = 1 / operator.diagonal().astype(start.dtype)

    def move_colour(
        carry: tuple[jax.Array, jax.Array], given: tuple[_Colours, jax.Array]
    ) -> tuple[tuple[jax.Array, jax.Array], None]:
        (latent, predictor), (colour, key) = carry, given
        weights = colour.weights.astype(latent.dtype)

        def terms_of(shifts: jax.Array) -> jax.Array:
            terms = terms_at(predictor + weights * shifts[colour.columns])
            own = jnp.where(weights == 0, 0, terms)
            return jax.ops.segment_sum(own, colour.columns, len(latent))

        radii = variances * operator.times(latent - flatten(prior.mean))
        # An effect whose prior variance is zero, or is lost to rounding, stays put.
        is_moved = colour.is_member & (variances > 0) & jnp.isfinite(radii + variances)
        conditional = jnp.where(is_moved, radii, 0), jnp.where(is_moved, variances, 1)
        shifts = jnp.where(is_moved, _shifts(terms_of, *conditional, key), 0)
        return (latent + shifts, predictor + weights * shifts[colour.columns]), None

    keys = jax.random.split(rng_key, len(colours.columns))
    (end, _), _ = jax.lax.scan(move_colour, (start, design(start)), (colours, keys))
    return end - start, len(keys) * _FOR_EACH_COLOUR


def _shifts(
    terms_of: Terms, radii: jax.Array, variances: jax.Array, rng_key: jax.Array
) -> jax.Array:
    """Return the shifts that passes on a lattice of angles give independent effects.

    The effects start at offsets `radii` from the means of their conditional priors.
    """

    def one_pass(
        shifts: jax.Array, noise: tuple[jax.Array, ...]
    ) -> tuple[jax.Array, None]:
        widths, normal, *rest = noise

        def with_prior(shifts: jax.Array) -> jax.Array:
            """Add to the terms the part of the log prior that a wider ellipse omits."""
            squares = (radii + shifts) ** 2 / variances
            return terms_of(shifts) - (1 - widths**-2) * squares / 2

        axes = widths * jnp.sqrt(variances) * normal.astype(radii.dtype)
        ellipse = Ellipse(shifts, radii + shifts, axes)
        moved = on_lattice(_NUM_ANGLES, with_prior, ellipse, with_prior(shifts), *rest)
        return moved[0], None

    shape, keys = (len(_WIDENINGS), len(radii)), jax.random.split(rng_key)
    most = np.array(_WIDENINGS, radii.dtype)[:, None]
    widths = most ** jax.random.uniform(keys[0], shape, radii.dtype)
    noise = widths, *draw_for_sites(keys[1], shape, shape)
    return jax.lax.scan(one_pass, jnp.zeros_like(radii), noise)[0]


def _terms_given(model: Model, hyper: jax.Array) -> Terms:
    """Return the terms as a function of the predictor."""
    if glm := model.likelihood.glm:
        position = flatten(model.prior.mean).at[: len(hyper)].set(hyper)
        given = glm.forward_fn(model.unravel(position))[1]
        return functools.partial(glm.terms_at, hyper=given)
    terms = model.likelihood.pointwise.terms
    return lambda latent: terms(model.unravel(jnp.append(hyper, latent))).ravel()


def _precision(prior: Prior, blocks: tuple[int, ...]) -> Matrix:
    """Return the prior's sparse precision within these blocks, and zeros elsewhere.

    A block that has no sparse precision also gets zeros.
    """
    parts = []
    for index, block in enumerate(prior.blocks()):
        empty = scipy.sparse.coo_array((tree_size(block.mean),) * 2)
        parts.append(Matrix(Structure.of(empty), jnp.zeros(1)))
        if index in blocks:
            with contextlib.suppress(UnsuitedError):
                parts[-1] = block.sparse_precision()[0]
    coefficients = jnp.hstack([x.coefficients for x in parts], dtype=prior.dtype)
    return Matrix(beside(*(x.structure for x in parts)), coefficients)


def _is_partial(design: scipy.sparse.csr_array) -> np.ndarray:
    """Flag the columns of groups, which some rows read and others do not."""
    counts = (design != 0).sum(axis=0)
    return (counts > 0) & (counts < design.shape[0])


@reused
def _colours(design: Design, precision: Structure, is_exact: bool) -> _Colours:
    """Give each effect the first colour that none of its neighbours has."""
    matrix, places = design.matrix.tocsc(), (precision.rows, precision.columns)
    links = scipy.sparse.csr_array(
        (np.abs(precision.values), places), (precision.size,) * 2
    )
    is_movable = _is_partial(design.matrix) & (links.diagonal() > 0)
    if is_exact:
        is_movable &= abs(precision.constraints).sum(axis=0) == 0
    is_member = np.zeros((_MAX_COLOURS, precision.size), bool)
    shape = _MAX_COLOURS, matrix.shape[0]
    columns, weights = np.zeros(shape, np.int32), np.zeros(shape)
    for column in np.flatnonzero(is_movable):
        entries = slice(*matrix.indptr[column : column + 2])
        is_read = matrix.data[entries] != 0
        rows, values = matrix.indices[entries][is_read], matrix.data[entries][is_read]
        neighbours = links.indices[slice(*links.indptr[column : column + 2])]
        is_taken = weights[:, rows].any(axis=1) | is_member[:, neighbours].any(axis=1)
        for colour in np.flatnonzero(~is_taken)[:1]:
            is_member[colour, column] = True
            columns[colour, rows], weights[colour, rows] = column, values
    is_used = is_member.any(axis=1)
    return _Colours(is_member[is_used], columns[is_used], weights[is_used])
