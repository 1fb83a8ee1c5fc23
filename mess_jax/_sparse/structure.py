"""A family of sparse symmetric matrices, which are linear in some coefficients.

Only the coefficients are traced. The host builds each matrix from them in float64,
since a precision whose entries were rounded to float32 may not even be definite.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy.sparse

from mess_jax._base.arrays import Array
from mess_jax._base.errors import UnsuitedError

MAX_ENTRIES = 2**27
# A decorator that caches results, since each trace of a prior asks for the same ones.
reused = functools.lru_cache(maxsize=32)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Structure:
    """A family of sparse symmetric matrices, one for each vector of coefficients.

    Entry k adds ``values[k] * coefficients[terms[k]]`` to the matrix at ``rows[k]`` and
    ``columns[k]``. A Gaussian with such a precision is conditioned on ``constraints @ x
    = 0``, where `constraints` has a column for each unknown.
    """

    rows: np.ndarray
    columns: np.ndarray
    terms: np.ndarray
    values: np.ndarray
    num_terms: int
    constraints: scipy.sparse.csr_array

    # Whether the matrices have a part for the data, as in `readings.py`.
    is_posterior = False

    @classmethod
    def of(
        cls,
        *matrices: scipy.sparse.sparray | Array,
        constraints: scipy.sparse.sparray | np.ndarray | None = None,
    ) -> Self:
        """Return the family of linear combinations of these matrices."""
        parts = [scipy.sparse.coo_array(matrix) for matrix in matrices]
        entries = [
            (x.row, x.col, np.full(x.nnz, i), x.data) for i, x in enumerate(parts)
        ]
        if constraints is None:
            constraints = scipy.sparse.csr_array((0, parts[0].shape[0]))
        return cls.joined(entries, len(parts), constraints)

    @classmethod
    def of_entries(cls, rows: np.ndarray, columns: np.ndarray, size: int) -> Self:
        """Return the family with a coefficient for each given row and column.

        Each matrix is made symmetric by averaging it with its transpose.
        """
        rest = np.arange(len(rows)), np.full(len(rows), 0.5)
        entries = [(rows, columns, *rest), (columns, rows, *rest)]
        return cls.joined(entries, len(rows), scipy.sparse.csr_array((0, size)))

    @classmethod
    def joined(
        cls,
        entries: Sequence[tuple[np.ndarray, ...]],
        num_terms: int,
        constraints: scipy.sparse.sparray | np.ndarray,
    ) -> Self:
        """Make a structure from groups of (rows, columns, terms, values)."""
        *indices, values = zip(*entries, strict=True)
        rows, columns, terms = (np.hstack(x, dtype=np.int32) for x in indices)
        constraints = scipy.sparse.csr_array(constraints)
        return cls(
            rows, columns, terms, np.hstack(values, dtype=float), num_terms, constraints
        )

    @property
    def size(self) -> int:
        return self.constraints.shape[1]

    @property
    def rank(self) -> int:
        return self.size - self.constraints.shape[0]

    def expanded(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the number for each term. A subclass computes some from the others."""
        return coefficients

    @property
    def expanding_work(self) -> float:
        return 0

    def times(self, coefficients: np.ndarray, vector: np.ndarray) -> np.ndarray:
        factors = self.expanded(coefficients)[self.terms]
        products = self.values * factors * vector[self.columns]
        return np.bincount(self.rows, products, self.size)

    def _defining_arrays(self) -> list[np.ndarray]:
        entries, ties = [self.rows, self.columns, self.terms], self.constraints
        return [*entries, self.values, ties.indptr, ties.indices, ties.data]

    @functools.cached_property
    def _name(self) -> str:
        """A name that tells structures apart, also in the text of a trace."""
        digest = hashlib.sha256()
        for array in self._defining_arrays():
            digest.update(array.tobytes())
        sizes = f"{self.size}, {self.num_terms}"
        return f"{type(self).__name__}({sizes}, {digest.hexdigest()})"

    def __repr__(self) -> str:
        return self._name

    def __hash__(self) -> int:
        return hash(self._name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._name == other._name


@reused
def beside(*parts: Structure) -> Structure:
    """Join structures into a block diagonal one, with their coefficients in order."""
    entries, size, count = [], 0, 0
    for x in parts:
        entries.append((size + x.rows, size + x.columns, count + x.terms, x.values))
        size, count = size + x.size, count + x.num_terms
    constraints = scipy.sparse.block_diag([x.constraints for x in parts])
    return Structure.joined(entries, count, constraints)


@reused
def kronecker(a: Structure, b: Structure) -> Structure:
    """Return the structure of the Kronecker products of `a`'s and `b`'s matrices.

    Its coefficients are the flattened outer product of theirs.
    """
    require_few_entries(len(a.values) * len(b.values))
    rows = np.add.outer(b.size * a.rows, b.rows).ravel()
    columns = np.add.outer(b.size * a.columns, b.columns).ravel()
    terms = np.add.outer(b.num_terms * a.terms, b.terms).ravel()
    entries = [(rows, columns, terms, np.outer(a.values, b.values).ravel())]
    constraints = scipy.sparse.kron(scipy.sparse.eye_array(a.size), b.constraints)
    return Structure.joined(entries, a.num_terms * b.num_terms, constraints)


def require_few_entries(count: int) -> None:
    if count > MAX_ENTRIES:
        raise UnsuitedError(
            f"The sparse precision would take {count:,} products, and the limit is "
            f"{MAX_ENTRIES:,}. Use fewer nodes or times, or fewer dense covariates."
        )
