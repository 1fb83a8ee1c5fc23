"""The functions of `mess_jax.priors` for space and time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mess_jax._base import arrays
from mess_jax._sparse.operations import Matrix
from mess_jax.priors import graphs
from mess_jax.priors.base import Prior, is_prior
from mess_jax.priors.markov import Autoregressive, Markov, Matern
from mess_jax.priors.mesh import Mesh

# For each kind of parameter, a test of whether a value is allowed, and a description of
# the allowed values for the error message.
_POSITIVE = (lambda x: 0 < x < math.inf), "positive"
_SHARE = (lambda x: 0 <= x < 1), "at least 0 and below 1 (for 1, use `priors.icar`)"
_CORRELATION = (lambda x: -1 < x < 1), "between -1 and 1"
# The most points of a random walk of each order. At order 2, the condition number of
# the precision grows as their fourth power, and float64 resolves no more.
_MAX_LENGTHS = {1: 2**22, 2: 2**12}


def matern(mesh: Mesh, correlation_range: ArrayLike, sd: ArrayLike) -> Prior:
    """A Matern field at the nodes of a mesh (Lindgren, Rue and Lindstrom, 2011).

    Its smoothness is 1 in the plane, and 3/2 on a line. Its mean is zero.

    Parameters
    ----------
    mesh
        A mesh made by `priors.triangulate` or `priors.Mesh`.
    correlation_range
        The distance at which the correlation is about 0.14.
    sd
        The marginal standard deviation of the field.

    Returns
    -------
    Prior
        The prior, to pass as the argument `prior`.

    Examples
    --------
    >>> prior = priors.matern(priors.triangulate(np.arange(50.0), 1.0), 10.0, 2.0)
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"Expected `mesh` to be a `priors.Mesh`, got {type(mesh).__name__}. Make "
            "one from the locations with `priors.triangulate`."
        )
    dtype = arrays.float_dtype(correlation_range, sd)
    length = _scalar(correlation_range, "correlation_range", _POSITIVE, dtype)
    return Matern.of(mesh, length, _scalar(sd, "sd", _POSITIVE, dtype))


def car(adjacency: Any, rho: ArrayLike, sd: ArrayLike) -> Prior:
    """A field on areas, with the precision ``(rho (D - W) + (1 - rho) I) / sd**2``.

    This is the autoregression of Leroux, Lei and Breslow (2000). Its mean is zero.

    Parameters
    ----------
    adjacency
        The dense or sparse matrix W of weights between neighbours, given whole or as
        one triangle. The diagonal of W is ignored, and the diagonal matrix D holds its
        row sums. If W is a labelled table, the columns of a `likelihoods.glm` design
        are matched to its labels.
    rho
        The strength of the spatial dependence, which is at least 0 and below 1.
    sd
        The scale of the field, which is its standard deviation if `rho` is 0.

    Returns
    -------
    Prior
        The prior, to pass as the argument `prior`.

    Examples
    --------
    >>> prior = priors.car(np.eye(5, k=1), 0.9, 1.0)
    """
    structure, dtype = graphs.leroux(adjacency), arrays.float_dtype(rho, sd)
    rho = _scalar(rho, "rho", _SHARE, dtype)
    return _on_areas(Matrix(structure, jnp.stack([rho, 1 - rho])), sd, adjacency)


def icar(adjacency: Any, sd: ArrayLike) -> Prior:
    """An intrinsic autoregression on areas, which sums to zero in each connected part.

    An area with no neighbours is N(0, sd^2) (Freni-Sterrantino, Ventrucci and Rue,
    2018). Together with a `diagonal` block, this prior gives the BYM2 model.

    Parameters
    ----------
    adjacency
        The matrix of weights between neighbours, as for `car`.
    sd
        The geometric mean of the standard deviations in each connected part.

    Returns
    -------
    Prior
        The prior, to pass as the argument `prior`.

    Examples
    --------
    >>> prior = priors.icar(np.eye(5, k=1), 1.0)
    """
    structure = graphs.intrinsic(graphs.leroux(adjacency))
    matrix = Matrix(structure, jnp.ones(1, arrays.float_dtype(sd)))
    return _on_areas(matrix, sd, adjacency)


def random_walk(
    length: int, sd: ArrayLike, order: int = 1, cyclic: bool = False
) -> Prior:
    """An intrinsic random walk on evenly spaced points, which sums to zero.

    A walk of order 2 is a smoothing spline on a grid. Unless it is cyclic, it has no
    linear trend either, so give the model a slope as well as an intercept.

    Parameters
    ----------
    length
        The number of points. It is at most 4,194,304 at order 1, and 4,096 at order 2.
    sd
        The geometric mean of the points' standard deviations (Sorbye and Rue, 2014).
    order
        The order, 1 or 2, of the differences that are independent and Gaussian.
    cyclic
        Whether the last point is a neighbour of the first, as with the days of a year.

    Returns
    -------
    Prior
        The prior, to pass as the argument `prior`.

    Examples
    --------
    >>> season = priors.random_walk(12, 0.5, order=2, cyclic=True)
    """
    if arrays.integer(order, "order") not in _MAX_LENGTHS:
        raise ValueError(f"Expected `order` to be 1 or 2, got {order}.")
    if not isinstance(cyclic, bool | np.bool_):
        raise TypeError(f"Expected `cyclic` to be True or False, got {cyclic!r}.")
    least, most = 3 if cyclic else 2 * order, _MAX_LENGTHS[order]
    if (length := arrays.integer(length, "length", least)) > most:
        raise ValueError(
            f"Expected at most {most:,} points in a walk of order {order}, got "
            f"{length:,}. Group the values into bins, or use `priors.matern` on a line."
        )
    structure = graphs.of_differences(length, int(order), bool(cyclic))
    return _on_areas(Matrix(structure, jnp.ones(1, arrays.float_dtype(sd))), sd, None)


def autoregressive(length: int, rho: ArrayLike, prior: Prior) -> Prior:
    """A stationary first-order autoregression along a new first axis.

    Parameters
    ----------
    length
        The number of slices along the new axis.
    rho
        The correlation between neighbouring slices.
    prior
        The marginal distribution of each slice, which must be a single array. A scalar
        gives a time series, and a spatial field gives a field in space and time.

    Returns
    -------
    Prior
        The prior, to pass as the argument `prior`.

    Examples
    --------
    >>> priors.autoregressive(10, 0.8, priors.icar(np.eye(5, k=1), 1.0)).mean.shape
    (10, 5)
    """
    if not (is_prior(prior) and isinstance(prior.mean, jax.Array) and prior.white_size):
        raise TypeError(
            "Expected `prior` to be the Gaussian prior of one array, and not from "
            f"`from_sampler`, got {type(prior).__name__}. Wrap each array on its own."
        )
    shape = arrays.integer(length, "length"), *prior.mean.shape
    rho = _scalar(rho, "rho", _CORRELATION, prior.dtype)
    return Autoregressive(jnp.broadcast_to(prior.mean, shape), prior, rho, shape[0])


def _on_areas(matrix: Matrix, sd: ArrayLike, adjacency: object) -> Prior:
    """Return the field with mean zero and the precision ``matrix / sd**2``."""
    mean = jnp.zeros(matrix.structure.size, matrix.coefficients.dtype)
    scale = _scalar(sd, "sd", _POSITIVE, mean.dtype)
    return Markov(mean, matrix, scale, labels=graphs.labels_of_areas(adjacency))


def _scalar(
    value: ArrayLike,
    name: str,
    allowed: tuple[Callable[[float], bool], str],
    dtype: np.dtype,
) -> jax.Array:
    """Return a parameter as a scalar array, after testing its value if concrete."""
    array = arrays.real_array(value, name).astype(dtype)
    if array.size != 1 or (arrays.is_concrete(array) and not allowed[0](array.item())):
        raise ValueError(
            f"Expected `{name}` to be one number that is {allowed[1]}, got {value}. If "
            "it is a hyperparameter, transform it, as with `jnp.exp`."
        )
    return jnp.asarray(array).reshape(())
