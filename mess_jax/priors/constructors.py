"""The functions of `mess_jax.priors`, which check their arguments."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from mess_jax._base import arrays
from mess_jax._base.arrays import PyTree
from mess_jax._base.internals import body_of
from mess_jax._base.labels import (
    aligned,
    labels_of,
    require_clear_order,
    require_clear_rows,
)
from mess_jax._sparse.formats import is_sparse
from mess_jax.priors import embedding, kinds, matrices, resolution, sparse
from mess_jax.priors.banded import Dense
from mess_jax.priors.base import Prior
from mess_jax.priors.hierarchy import Hierarchical
from mess_jax.priors.hyperpriors import Parts, WithDistributions, has_distributions
from mess_jax.priors.markov import Markov


def dense(mean: PyTree, cov: Any) -> Prior:
    """A prior with an n x n covariance matrix, which may be singular.

    Parameters
    ----------
    mean
        A scalar, a flat vector, or a pytree like the position.
    cov
        A symmetric positive semidefinite matrix.

    Returns
    -------
    Prior
        The prior, to pass as the argument `prior`.

    Examples
    --------
    >>> prior = priors.dense(0.0, np.array([[1.0, 0.5], [0.5, 2.0]]))
    """
    cov, labels = aligned(cov, mean, "cov", is_square=True)
    cov = matrices.square_matrix(cov, "cov")
    require_clear_rows(mean, cov, labels, "`cov`", is_square=True)
    dtype = arrays.float_dtype(mean, cov)
    mean = _mean(mean, len(cov), dtype, "`cov`")
    prior = Dense.of(mean, cov, labels)
    return dataclasses.replace(_checked(prior), cov=prior.cov)  # type: ignore[type-var]


def diagonal(mean: PyTree, variances: PyTree) -> Prior:
    """A prior with independent entries.

    Parameters
    ----------
    mean
        A scalar, a flat vector, or a pytree like the position.
    variances
        The variances, in any of the forms that `mean` may take. If both are scalars,
        the prior fits a position of any shape.

    Returns
    -------
    Prior
        The prior, to pass as the argument `prior`.

    Examples
    --------
    >>> prior = priors.diagonal({"slope": 0.0, "level": np.zeros(3)}, 4.0)
    """
    labels = None
    if labels_of(mean) and isinstance(variances, dict):
        mean, _ = aligned(mean, variances, "mean")
    elif isinstance(mean, dict) and isinstance(variances, dict):
        variances = _aligned_leaves(variances, mean)
    else:
        variances, labels = aligned(variances, mean, "variances")
        require_clear_rows(mean, variances, labels, "the variances")
        require_clear_rows(variances, mean, labels, "`mean`")
    dtype = arrays.float_dtype(mean, variances)
    leaves = filter(arrays.is_concrete, jax.tree.leaves(variances))
    known = [arrays.real_array(leaf, "variances") for leaf in leaves]
    for leaf in known:
        resolution.require_range(leaf, dtype, "variances", margin=1)
    mean = arrays.cast(arrays.real_tree(mean, "mean"), dtype)
    variances = arrays.cast(arrays.real_tree(variances, "variances"), dtype)
    lowest = min((x.min(initial=0) for x in known), default=0)
    if lowest < 0:
        raise ValueError(
            f"Expected variances of at least 0, got {lowest:.3g}, which makes the "
            "covariance indefinite. Pass variances, not their logarithms."
        )
    layout = max(mean, variances, key=_detail)
    if _is_scalar(layout):
        return _checked(kinds.Diagonal(mean, jnp.sqrt(variances)))
    mean = arrays.shape_like(mean, layout, "`mean`", "the variances")
    variances = arrays.shape_like(variances, layout, "the variances", "`mean`")
    return _checked(kinds.Diagonal(mean, jnp.sqrt(arrays.flatten(variances)), labels))


def from_factor(mean: PyTree, factor: Any) -> Prior:
    """A prior with covariance ``factor @ factor.T``.

    Parameters
    ----------
    mean
        A scalar, a flat vector, or a pytree like the position.
    factor
        An n x r matrix, such as a *lower* Cholesky factor, or a Karhunen-Loeve basis
        whose columns are scaled by their standard deviations.

    Returns
    -------
    Prior
        The prior, to pass as the argument `prior`.

    Examples
    --------
    >>> prior = priors.from_factor(0.0, np.ones((5, 1)))
    """
    factor, labels = aligned(factor, mean, "factor")
    factor = arrays.real_array(factor, "factor")
    if factor.ndim != 2 or factor.size == 0:
        raise ValueError(
            f"Expected `factor` to be an n x r matrix, got shape {factor.shape}. "
            "Put one flattened basis vector in each column."
        )
    require_clear_rows(mean, factor, labels, "`factor`")
    dtype = arrays.float_dtype(mean, factor)
    mean = _mean(mean, len(factor), dtype, "the rows of `factor`")
    return _checked(kinds.Factor(mean, factor, labels))


def from_precision(mean: PyTree, precision: Any) -> Prior:
    """A prior with a positive definite n x n precision matrix.

    Parameters
    ----------
    mean
        A scalar, a flat vector, or a pytree like the position.
    precision
        A dense or sparse matrix. A sparse one is never made dense. It may be in any
        `scipy.sparse` format, or be a JAX BCOO or BCSR matrix, whose values may be
        traced.

    Returns
    -------
    Prior
        The prior, to pass as the argument `prior`.

    Examples
    --------
    >>> prior = priors.from_precision(0.0, np.array([[2.0, -1.0], [-1.0, 2.0]]))
    """
    if is_sparse(precision):
        require_clear_order(mean, "`precision`")
        dtype = arrays.float_dtype(mean, precision)
        mean = _mean(mean, precision.shape[0], dtype, "`precision`")
        one = jnp.ones((), dtype)
        if arrays.is_concrete(precision):
            return _checked(Markov(mean, sparse.fixed_precision(precision, dtype), one))
        return Markov(mean, sparse.traced_precision(precision), one)
    precision, labels = aligned(precision, mean, "precision", is_square=True)
    precision = matrices.square_matrix(precision, "precision")
    require_clear_rows(mean, precision, labels, "`precision`", is_square=True)
    dtype = arrays.float_dtype(mean, precision)
    mean = _mean(mean, len(precision), dtype, "`precision`")
    cholesky = matrices.precision_cholesky(precision)
    return _checked(kinds.Precision(mean, cholesky, labels))


def stationary(
    covariance_fn: Callable[[np.ndarray], npt.ArrayLike],
    shape: int | Sequence[int],
    spacing: float | Sequence[float] = 1.0,
    mean: npt.ArrayLike = 0.0,
) -> Prior:
    """A stationary field on a regular grid, drawn by FFT in O(n log n).

    The grid is embedded in a torus that grows until the covariance is valid on it, so
    the field does not wrap around.

    Parameters
    ----------
    covariance_fn
        Maps an array of Euclidean distances to covariances, elementwise.
    shape
        The number of points along each of one to three axes.
    spacing
        The distance between neighbours: one number, or one for each axis.
    mean
        A scalar or an array of the grid's shape.

    Returns
    -------
    Prior
        The prior, to pass as the argument `prior`.

    Examples
    --------
    >>> prior = priors.stationary(lambda r: jnp.exp(-r / 5), (32, 32))
    """
    arrays.require_callable(covariance_fn, "covariance_fn")
    sizes = tuple(arrays.integer(size, "shape") for size in np.atleast_1d(shape))
    steps = [arrays.positive(step, "spacing") for step in np.atleast_1d(spacing)]
    if not 1 <= len(sizes) <= 3 or len(steps) not in (1, len(sizes)):
        raise ValueError(
            f"Expected a grid of 1 to 3 axes, got shape {shape} and spacing "
            f"{spacing}. Give one spacing, or one for each axis."
        )
    dtype = arrays.float_dtype(mean)
    grid = jax.ShapeDtypeStruct(sizes, dtype)
    mean = arrays.shape_like(arrays.real_tree(mean, "mean"), grid, "`mean`", "the grid")
    amplitudes = embedding.amplitudes(
        covariance_fn, sizes, np.resize(steps, len(sizes))
    )
    return _checked(kinds.Circulant(mean, amplitudes, sizes))


def from_sampler(mean: PyTree, draw_fn: Callable[[jax.Array], PyTree]) -> Prior:
    """A prior given by a JAX function that draws from it.

    Parameters
    ----------
    mean
        A scalar, a flat vector, or a pytree like the position.
    draw_fn
        Maps a key to a draw. The draw must be Gaussian with mean *zero*, which cannot
        be checked. Make the function a `jax.tree_util.Partial` to pass its parameters
        through `jit`.

    Returns
    -------
    Prior
        The prior, to pass as the argument `prior`.

    Examples
    --------
    >>> prior = priors.from_sampler(0.0, lambda k: jax.random.normal(k, (9,)).cumsum())
    """
    arrays.require_callable(draw_fn, "draw_fn")
    trace = jax.make_jaxpr(lambda key: draw_fn(key), return_shape=True)
    traced, draw = trace(jax.random.key(0))
    (key,) = body_of(traced).invars
    if not any(var is key for step in body_of(traced).eqns for var in step.invars):
        raise ValueError(
            "Expected `draw_fn` to use its key, got a function that returns the same "
            "draw for every key. Draw with `jax.random`, not with NumPy."
        )
    mean = arrays.cast(arrays.real_tree(mean, "mean"), arrays.float_dtype(mean, draw))
    is_flat = getattr(draw, "shape", None) == (arrays.tree_size(mean),)
    if _is_scalar(mean) or not is_flat:
        mean = arrays.shape_like(mean, draw, "`mean`", "a draw of `draw_fn`")
    if not isinstance(draw_fn, jax.tree_util.Partial):
        draw_fn = jax.tree_util.Partial(draw_fn)
    prior = kinds.Sampler(mean, draw_fn)
    prior.require_resolved(prior.dtype)
    return prior


def hierarchical(hyperprior: PyTree, prior_fn: Callable[[PyTree], PyTree]) -> Prior:
    """A prior with unknown parameters, such as a length scale.

    A position is ``{"hyper": ..., "latent": ...}``, and the likelihood receives both
    parts. Sampling with such a prior needs a plan, which `sample` makes by default.

    Parameters
    ----------
    hyperprior
        The prior of "hyper". It is a continuous NumPyro distribution, such as those
        of `pc_range` and `pc_sd`, or a Gaussian prior from this module, or a pytree of
        either kind. `prior_fn`, the likelihood and the draws all see natural values.
    prior_fn
        A JAX function that maps "hyper" to the prior of "latent", or to a pytree of
        priors. It may return any Gaussian prior except one from `from_sampler`, and
        that prior's mean may depend on "hyper" too.

    Returns
    -------
    Prior
        The prior, to pass as the argument `prior`.

    Examples
    --------
    >>> def effects(sd):
    ...     return priors.diagonal(np.zeros(8), sd**2)
    >>> prior = priors.hierarchical(priors.pc_sd(1.0, 0.01), effects)
    """
    arrays.require_callable(prior_fn, "prior_fn")
    if has_distributions(hyperprior):
        return WithDistributions.of_parts(Parts(hyperprior), prior_fn)
    return Hierarchical.of(kinds.gather_blocks(hyperprior, "`hyperprior`"), prior_fn)


def _checked(prior: Prior) -> Prior:
    """Cast the prior to its mean's dtype, after checking that the dtype can hold it."""
    prior.require_resolved(prior.dtype)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, prior.dtype), prior)


def _aligned_leaves(variances: PyTree, mean: PyTree) -> PyTree:
    """Reorder each array of variances to match the labels of its array of means."""
    structure: Any = jax.tree.structure(mean)
    if structure != jax.tree.structure(variances):
        return variances
    return jax.tree.map(lambda v, m: aligned(v, m, "variances")[0], variances, mean)


def _is_scalar(tree: PyTree) -> bool:
    return isinstance(tree, jax.Array) and tree.ndim == 0


def _detail(tree: PyTree) -> tuple[int, bool, int]:
    """Return a key that ranks pytrees by how much they say about a position's layout.

    A tree with more entries ranks higher. Ties go to a container over a bare array, and
    then to the array with more axes.
    """
    is_array = isinstance(tree, jax.Array)
    return arrays.tree_size(tree), not is_array, tree.ndim if is_array else 0


def _mean(mean: PyTree, size: int, dtype: np.dtype, owner: str) -> PyTree:
    """Return a checked mean with `size` entries, repeating a scalar to that length.

    `owner` names the argument that sets the size, for the error message.
    """
    mean = arrays.cast(arrays.real_tree(mean, "mean"), dtype)
    if _is_scalar(mean):
        return jnp.full(size, mean)
    if arrays.tree_size(mean) != size:
        raise ValueError(
            f"Expected `mean` to have {size} entries, to match {owner}, got "
            f"{arrays.describe(mean)}. Pass a scalar, or one entry for each unknown."
        )
    return mean
