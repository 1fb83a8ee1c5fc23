"""Read the sparse matrices of SciPy and of JAX."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from mess_jax._base.arrays import Array, is_concrete


class TracedPatternError(TypeError):
    """A sparse matrix has traced indices, or has batch or dense axes."""


def is_sparse(matrix: object) -> bool:
    return scipy.sparse.issparse(matrix) or type(matrix).__name__ in ("BCOO", "BCSR")


def as_scipy(matrix: Any) -> Any:
    """Convert a concrete BCOO or BCSR matrix to SciPy's. Return others unchanged."""
    if scipy.sparse.issparse(matrix) or not is_sparse(matrix):
        return matrix
    rows, columns, values = entries_of(matrix)
    return scipy.sparse.coo_array((values, (rows, columns)), matrix.shape)


def entries_of(matrix: Any) -> tuple[np.ndarray, np.ndarray, Array]:
    """Return the rows, columns and values of a JAX matrix, without its padding."""
    starts = getattr(matrix, "indptr", None)
    if not is_concrete((matrix.indices, starts)) or matrix.data.ndim != 1:
        raise TracedPatternError(
            "Expected a sparse matrix with fixed indices, and no batch or dense axes. "
            "Make its indices outside `jit`, and trace only its values."
        )
    indices = np.asarray(matrix.indices)
    if starts is not None:
        rows = np.searchsorted(np.asarray(starts), np.arange(len(indices)), "right") - 1
        indices = np.column_stack([rows, indices])
    kept = np.flatnonzero(np.all(indices < matrix.shape, axis=1))
    xp: ModuleType = np if is_concrete(matrix.data) else jnp
    return *indices[kept].T, xp.asarray(matrix.data)[kept]
