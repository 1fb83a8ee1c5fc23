"""Check a sparse matrix that the user gives, and convert it to a `Matrix`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from mess_jax._base.arrays import (
    is_concrete,
    read_numbers,
    real_array,
)
from mess_jax._base.labels import aligned
from mess_jax._sparse.factors import factor_of
from mess_jax._sparse.formats import TracedPatternError, as_scipy, entries_of, is_sparse
from mess_jax._sparse.operations import Matrix
from mess_jax._sparse.structure import Structure
from mess_jax.priors import matrices

MAX_SIZE = 2**22


def checked_matrix(matrix: Any, name: str, has_diagonal: bool = True) -> Any:
    """Convert a fixed square matrix to CSC, after checking its size and entries."""
    if not is_concrete(matrix):
        raise TracedPatternError(
            f"Expected `{name}` to be fixed. Build it outside `jit`."
        )
    if not is_sparse(matrix):
        matrix = read_numbers(aligned(matrix, None, name, is_square=True)[0], name)
    _require_square(matrix.shape, name)
    matrix = scipy.sparse.csc_array(as_scipy(matrix))
    if not has_diagonal:
        triangles = scipy.sparse.tril(matrix, -1), scipy.sparse.triu(matrix, 1)
        matrix = scipy.sparse.csc_array(triangles[0] + triangles[1])
    real_array(matrix.data, name)
    return matrix


def fixed_precision(matrix: Any, dtype: np.dtype) -> Matrix:
    """Take a sparse matrix with known values, which must be positive definite."""
    given = checked_matrix(matrix, "precision")
    symmetric = matrices.symmetrized(given, "precision")
    if not np.all(symmetric.diagonal() > 0):
        raise matrices.not_definite()
    structure = Structure.of(symmetric)
    try:
        factor = factor_of(structure, np.ones(1))
    except ArithmeticError:
        raise matrices.not_definite() from None
    matrices.require_definite(
        symmetric, lambda vector: factor.backward(factor.forward(vector)), given.data
    )
    return Matrix(structure, jnp.ones(1, dtype))


def traced_precision(matrix: Any) -> Matrix:
    """Take a BCOO or BCSR matrix whose values are traced."""
    _require_square(matrix.shape, "precision")
    rows, columns, values = entries_of(matrix)
    pattern = scipy.sparse.csr_array(
        (np.ones(len(rows), bool), (rows, columns)), matrix.shape
    )
    matrices.symmetrized(pattern.astype(float), "precision")
    # Entries in one place add up. Where the sums are not symmetric, there is no prior.
    size = matrix.shape[0]
    places, members = np.unique(rows.astype(int) * size + columns, return_inverse=True)
    mirrors = np.searchsorted(places, places % size * size + places // size)
    sums = jax.ops.segment_sum(values, members, len(places))
    diagonal = jax.ops.segment_sum(jnp.where(rows == columns, values, 0), rows, size)
    roots = jnp.sqrt(jnp.abs(jax.lax.stop_gradient(diagonal)))
    scales = roots[places // size] * roots[places % size]
    is_valid = matrices.is_mirrored(sums, sums[mirrors], scales)
    values = jnp.where(is_valid, values, jnp.nan)
    return Matrix(Structure.of_entries(rows, columns, size), values)


def _require_square(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or not 0 < shape[0] <= MAX_SIZE:
        raise ValueError(
            f"Expected `{name}` to be square, with at most {MAX_SIZE:,} rows, got "
            f"shape {shape}. Make a list of pairs into a `scipy.sparse.coo_array`. For "
            "a larger grid, use `priors.stationary`."
        )
