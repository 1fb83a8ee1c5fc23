"""A prior with a sparse precision: factorised once by SuperLU, and drawn in JAX."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spsolve_triangular

from mess_jax._base.arrays import (
    PyTree,
    float_dtype,
    is_concrete,
    read_numbers,
    real_array,
)
from mess_jax._base.indexing import UNCHECKED
from mess_jax._base.labels import aligned
from mess_jax._base.nodes import pytree, static
from mess_jax._sparse.factors import lu_without_pivoting
from mess_jax._sparse.formats import TracedPatternError, as_scipy, entries_of, is_sparse
from mess_jax._sparse.operations import Matrix
from mess_jax._sparse.structure import Structure
from mess_jax.priors import matrices, resolution
from mess_jax.priors.base import Prior
from mess_jax.priors.precisions import SparseOperator

MAX_SIZE = 2**22
_MIN_CHUNK, _MAX_CHUNK = 2, 2048


class _Chunks(NamedTuple):
    """The factor's entries below its unit diagonal, in chunks of one length.

    No entry of a chunk needs the result of another, so a triangular solve takes a whole
    chunk at once. Zeros fill the gaps.
    """

    rows: Any
    columns: Any
    values: Any


@pytree
class SparsePrecision(Prior):
    """The precision is ``L @ diag(scale**-2) @ L.T``, for a permuted triangular L."""

    mean: PyTree
    operator: SparseOperator
    chunks: _Chunks
    scale: jax.Array
    estimated_deviations: jax.Array
    structure: Structure | None = static(default=None)  # None in older pickles

    @classmethod
    def of(cls, mean: PyTree, given: Any) -> Self:
        matrix = matrices.symmetrized(given, "precision").tocsc()
        factor, pivots, places = _factorise(matrix, given.data)

        def solve(white: np.ndarray) -> np.ndarray:
            scaled = white / np.sqrt(pivots[:, None]).astype(white.dtype)
            upper = factor.T.astype(white.dtype)
            return spsolve_triangular(
                upper, scaled, lower=False, unit_diagonal=True, overwrite_A=True
            )

        deviations = resolution.solved_deviations(solve, len(pivots), float_dtype(mean))
        main = matrix.diagonal()
        rest = (matrix - scipy.sparse.diags_array(main)).tocsr().tocoo()
        operator = SparseOperator(
            main, rest.row.astype(np.int32), rest.col.astype(np.int32), rest.data
        )
        chunks = _chunk(factor, np.argsort(places).astype(np.int32), float_dtype(mean))
        scales = pivots[places] ** -0.5, deviations[places]
        return cls(mean, operator, chunks, *scales, Structure.of(matrix))

    @property
    def white_size(self) -> int:
        return len(self.scale)

    def color(self, white: jax.Array) -> jax.Array:
        rows, columns, values = self.chunks
        scaled = self.scale.astype(white.dtype) * white
        return _substitute(scaled, columns, rows, values)

    def whiten_gradient(self, gradient: jax.Array) -> jax.Array:
        solved = _substitute(gradient, *self.chunks, reverse=True)
        return self.scale.astype(gradient.dtype) * solved

    def whiten(self, draw: jax.Array) -> jax.Array:
        return self.whiten_gradient(self.operator.times(draw))

    def deviations(self, dtype: np.dtype) -> np.ndarray:
        return np.asarray(self.estimated_deviations, float)

    def precision(self) -> SparseOperator:
        return self.operator

    @property
    def is_markov(self) -> bool:
        return self.structure is not None

    def sparse_precision(self) -> tuple[Matrix, jax.Array]:
        if self.structure is None:
            return super().sparse_precision()
        matrix = Matrix(self.structure, jnp.ones(1, self.dtype))
        return matrix, -2 * jnp.log(self.scale).sum()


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


def _factorise(matrix: Any, entries: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """The unit lower triangle, the pivots, and each unknown's place among them."""
    try:
        found = lu_without_pivoting(matrix, "MMD_AT_PLUS_A")
    except ArithmeticError:
        raise matrices.not_definite() from None
    pivots, places = found.U.diagonal(), found.perm_c.copy()
    if np.any(found.perm_r != places) or not np.all(pivots > 0):
        raise matrices.not_definite()
    matrices.require_definite(matrix, found.solve, entries)
    return found.L, pivots, places


def _chunk(factor: Any, unknowns: np.ndarray, dtype: np.dtype) -> _Chunks:
    """Order the columns by how many others must be solved before them."""
    size, starts = factor.shape[0], factor.indptr
    depths = np.zeros(size, np.int64)  # a column's own entry reads this 0
    for column in range(size - 1, -1, -1):
        rows = factor.indices[starts[column] : starts[column + 1]]
        depths[column] = depths[rows].max() + 1
    order = np.argsort(depths, kind="stable")
    ordered = factor[:, order]
    columns = np.repeat(order.astype(np.int32), np.diff(ordered.indptr))
    is_below = ordered.indices != columns
    counts = np.bincount(depths, np.diff(starts) - 1).astype(np.int64)
    length = int(np.clip(counts.sum() / (4 * len(counts)), _MIN_CHUNK, _MAX_CHUNK))
    padding = -counts % length
    ends = np.repeat(np.cumsum(counts), padding)

    def lay_out(entries: np.ndarray) -> np.ndarray:
        return np.insert(entries[is_below], ends, 0).reshape(-1, length)

    return _Chunks(
        lay_out(unknowns[ordered.indices]),
        lay_out(unknowns[columns]),
        lay_out(ordered.data.astype(dtype)),
    )


def _substitute(
    vector: jax.Array, targets: Any, sources: Any, values: Any, reverse: bool = False
) -> jax.Array:
    def eliminate(vector: jax.Array, chunk: tuple) -> tuple[jax.Array, None]:
        targets, sources, values = chunk
        known = vector.at[sources].get(**UNCHECKED)
        changes = -values.astype(vector.dtype) * known
        return vector.at[targets].add(changes, **UNCHECKED), None

    chunks = targets, sources, values
    return jax.lax.scan(eliminate, vector, chunks, reverse=reverse)[0]
