"""Checked square roots of covariance and precision matrices.

Concrete matrices are checked and factored by NumPy in float64, whatever their dtype.
Traced ones cannot be checked: an invalid one gets a NaN factor, on which the kernel
rejects every proposal.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

from mess_jax._base.arrays import Array, is_concrete, real_array
from mess_jax._base.errors import UnusablePriorError
from mess_jax._base.labels import Labels
from mess_jax._base.lanes import unless
from mess_jax._base.precision import dot
from mess_jax.priors.precisions import DenseOperator

# The steps of inverse iteration that estimate a precision's smallest eigenvalue.
_INVERSE_ITERATIONS = 3
_BOTH_TRIANGLES = "Store both triangles. For a factor, use `priors.from_factor`."


def square_matrix(value: object, name: str) -> Array:
    """Return a user's input as a finite, real, square matrix, or raise."""
    matrix = real_array(value, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(
            f"Expected `{name}` to be a square matrix, got shape {matrix.shape}. For "
            "variances use `priors.diagonal`, for a factor `priors.from_factor`."
        )
    return matrix


def covariance_factor(cov: np.ndarray) -> Any:
    """Return a lower triangular L with L L' = cov, for any semidefinite `cov`."""
    tolerance = rounding_level(cov.dtype)
    cov = symmetrized(cov, "cov")
    try:
        return np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        pass
    # Decompose the correlation matrix first, so that small variances survive beside
    # large ones. That fails where a variance is itself rounding noise, as at the
    # exactly observed points of a conditioned process, and then the covariance itself
    # is decomposed.
    deviations = np.sqrt(np.abs(np.diag(cov)))
    for scale in (np.where(deviations > 0, deviations, 1.0), np.ones(len(cov))):
        values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
        if values[0] >= -tolerance * values[-1]:
            root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
            return np.transpose(np.linalg.qr(root.T, mode="r"))
    raise ValueError(
        "Expected `cov` to be positive semidefinite, got an indefinite matrix with "
        f"eigenvalues from {values[0]:.3g} to {values[-1]:.3g}. Check the covariance "
        "function; if this is rounding, compute it in float64 or add a jitter."
    )


def precision_cholesky(precision: Any) -> Any:
    """Return the lower Cholesky factor of a concrete or traced precision."""
    if not is_concrete(precision):
        return jnp.linalg.cholesky(_traced_symmetric_part(precision))
    matrix = symmetrized(precision, "precision")
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise not_definite() from None
    solve = functools.partial(scipy.linalg.cho_solve, (factor, True))
    require_definite(matrix, solve, precision)
    return factor


def require_definite(
    matrix: np.ndarray | scipy.sparse.sparray,
    solve: Callable[[np.ndarray], np.ndarray],
    entries: np.ndarray,
) -> None:
    """Refuse a precision that rounding alone could have made positive definite.

    Inverse iteration estimates the smallest eigenvalue of `matrix`, scaled to a unit
    diagonal. `solve` applies the inverse of `matrix`, and `entries` are the values that
    the user gave, in their own dtype.
    """
    roots = np.sqrt(matrix.diagonal())
    vector = np.random.default_rng(0).standard_normal(len(roots))
    for _ in range(_INVERSE_ITERATIONS):
        vector = roots * solve(roots * vector / np.linalg.norm(vector))
    largest = np.max(abs(matrix) @ (1 / roots) / roots)
    # If the last eight bits of every float32 entry are zero, as they are for small
    # integers, the entries are taken to be exact.
    is_rough = entries.dtype == np.float32 and np.any(entries.view(np.uint32) % 256)
    eps = np.finfo(np.float32 if is_rough else np.float64).eps
    if not 2 * eps * largest * np.linalg.norm(vector) < 1:
        raise not_definite(", or compute it in float64" if is_rough else "")


def not_definite(remedy: str = "") -> ValueError:
    return ValueError(
        "Expected `precision` to be positive definite, got a singular or indefinite "
        "matrix. An improper prior, such as an intrinsic autoregression, cannot be "
        f"drawn from: add a multiple of the identity{remedy}."
    )


def rounding_level(dtype: np.dtype) -> float:
    """Return the relative error up to which a matrix's defect counts as rounding."""
    eps = np.finfo(dtype if dtype.kind == "f" else np.float64).eps
    return float(eps) ** (2 / 3)


def symmetrized(
    matrix: Any, name: str, remedy: str = _BOTH_TRIANGLES, labels: Labels = None
) -> Any:
    """Check a dense or sparse matrix, and return its symmetric part in float64.

    An error names the rows and columns by their `labels`, if they have any.
    """
    level, matrix = rounding_level(matrix.dtype), matrix.astype(np.float64)
    roots = np.sqrt(abs(matrix.diagonal()))
    gaps = scipy.sparse.coo_array(matrix - matrix.T)
    allowed = level**0.5 * roots[gaps.row] * roots[gaps.col] + level * abs(matrix).max()
    if (excess := abs(gaps.data) - allowed).max(initial=0) > 0:
        i, j = gaps.row[excess.argmax()], gaps.col[excess.argmax()]
        a, b = (labels[i], labels[j]) if labels else (i, j)
        raise UnusablePriorError(
            f"Expected `{name}` to be symmetric, got {matrix[i, j]:.6g} at ({a}, {b}) "
            f"and {matrix[j, i]:.6g} at ({b}, {a}). {remedy}"
        )
    return (matrix + matrix.T) / 2


def is_mirrored(entries: jax.Array, mirrors: jax.Array, scales: jax.Array) -> jax.Array:
    """Test traced entries for symmetry, with the same tolerance as `symmetrized`.

    For the entry at (i, j), `mirrors` holds the entry at (j, i), and `scales` holds the
    square root of the product of the diagonal entries i and j.
    """
    level = rounding_level(entries.dtype)
    allowed = level**0.5 * scales + level * jnp.abs(entries).max()
    return jnp.all(jnp.abs(entries - mirrors) <= allowed)


def _traced_symmetric_part(matrix: jax.Array) -> jax.Array:
    """Return a matrix's symmetric part, or NaN unless it is symmetric to rounding."""
    roots = jnp.sqrt(jnp.abs(jnp.diag(jax.lax.stop_gradient(matrix))))
    is_valid = is_mirrored(matrix, matrix.T, jnp.outer(roots, roots))
    return jnp.where(is_valid, (matrix + matrix.T) / 2, jnp.nan)


def traced_factor(cov: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return a lower triangular factor L of a traced covariance, and L L'.

    L L' is the symmetric part of `cov`, unless the Cholesky factorisation fails and
    negative eigenvalues are set to zero.
    """
    cov = cov if cov.dtype.kind == "f" else cov.astype(float)
    cov, tolerance = _traced_symmetric_part(cov), rounding_level(cov.dtype)

    def by_eigenvalues() -> tuple[jax.Array, jax.Array]:
        # This follows `covariance_factor`, but with only one decomposition. A lower
        # limit on the scales keeps rounding noise from being magnified.
        variances = jnp.diag(cov)
        floor = tolerance * variances.max() + jnp.finfo(cov.dtype).tiny
        scale = jnp.sqrt(jnp.maximum(variances, floor))
        values, vectors = jnp.linalg.eigh(cov / jnp.outer(scale, scale))
        basis = scale[:, None] * vectors
        lost = jnp.sum(basis**2 * jnp.maximum(-values, 0)[None], axis=1).max()
        root = basis * jnp.sqrt(jnp.maximum(values, 0))[None]
        factor = jnp.linalg.qr(root.T, mode="r").T
        factor = jnp.where(lost <= tolerance * variances.sum(), factor, jnp.nan)
        return factor, dot(factor, factor.T)

    cholesky = jax.lax.linalg.cholesky(cov, symmetrize_input=False)
    is_valid = jnp.isfinite(jnp.diag(cholesky)).all()
    return unless(is_valid, (cholesky, cov), by_eigenvalues)


def precision_of(factor: Array, dtype: np.dtype) -> DenseOperator | None:
    """Return the inverse of ``factor @ factor.T``, or None if it plainly has none."""
    if factor.shape[1] < factor.shape[0]:
        return None
    if not is_concrete(factor):
        inverse = jnp.linalg.inv(jnp.linalg.qr(factor.T, mode="r"))
        return DenseOperator(dot(inverse, inverse.T).astype(dtype))
    try:
        inverse = np.linalg.inv(np.linalg.qr(np.asarray(factor, float).T, mode="r"))
    except np.linalg.LinAlgError:
        return None
    with np.errstate(over="ignore"):
        return DenseOperator(jnp.asarray((inverse @ inverse.T).astype(dtype)))
