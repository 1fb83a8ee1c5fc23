"""The structure of Q + A' diag(w) A, for a prior's precision Q and a design matrix A.

A row of A with k entries adds k^2 products to the structure. That is too many for the
columns that are full, such as covariates and spline bases. Their part of the matrix is
instead multiplied out by BLAS at each factorisation.

A block of the prior may also be given by a factor F, as f = F u for standard normals u.
Its unknowns are then u, whose columns A F are full, and change with F.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from mess_jax._sparse.structure import Structure, require_few_entries

# A column counts as full if more than this share of its entries are not zero.
_FULL = 0.25
# Weights count as equal if they differ by at most this many steps of rounding.
_ROUNDINGS = 16
# The most entries of a design that is made dense, to be compressed to fewer rows.
_MAX_COMPRESSED = 2**23


class Loaded(NamedTuple):
    """A block that a factor gives: its first column in A, and the factor's shape."""

    first: int
    num_columns: int
    rank: int


class _Columns(NamedTuple):
    """The columns of a design that are read, by kind."""

    full: np.ndarray
    loaded: tuple[tuple[Any, int], ...]  # for each factor, its block's columns and rank
    rest: Any  # the transpose of the others


class _WithReadings(Structure):
    """Its coefficients are the prior's, followed by the weights w."""

    is_posterior = True


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _WithFullColumns(_WithReadings):
    """Its coefficients are the prior's, the weights w, and the entries of any factors.

    `expanded` replaces the factors by the entries of the matrix in the full columns.
    """

    design: _Columns
    num_own: int  # the number of the prior's coefficients

    def expanded(self, coefficients: np.ndarray) -> np.ndarray:
        design, end = self.design, self.num_own + len(self.design.full)
        kept, weights = coefficients[:end], coefficients[self.num_own : end]
        if _are_equal(weights):  # as they are for Gaussian terms
            kept = np.append(kept[: self.num_own], np.full_like(weights, weights[0]))
            design, weights = self._compressed, weights[:1]
        columns = [design.full]
        for block, rank in design.loaded:
            start, end = end, end + block.shape[1] * rank
            columns.append(block @ coefficients[start:end].reshape(-1, rank))
        full = np.hstack(columns) if design.loaded else design.full
        weighted = weights[:, None] * full
        products = full.T @ weighted, design.rest @ weighted
        return np.hstack([kept, *map(np.ravel, products)])

    @functools.cached_property
    def _compressed(self) -> _Columns:
        """Columns with the same inner products, and only as many rows as columns."""
        full, loaded, rest = self.design
        parts = [scipy.sparse.csr_array(full), *(x for x, _ in loaded), rest.T]
        ends = np.cumsum([part.shape[1] for part in parts])
        if 2 * ends[-1] > len(full) or ends[-1] * len(full) > _MAX_COMPRESSED:
            return self.design
        triangle = np.linalg.qr(scipy.sparse.hstack(parts).toarray(), "r")
        first, *blocks, last = np.split(triangle, ends[:-1], axis=1)
        ranks = (rank for _, rank in loaded)
        return _Columns(first.copy(), tuple(zip(blocks, ranks, strict=True)), last.T)

    @property
    def expanding_work(self) -> float:
        full, loaded, rest = self.design
        width = full.shape[1] + sum(rank for _, rank in loaded)
        return width * (len(full) * (2 + width / 16) + rest.nnz)

    def _defining_arrays(self) -> list[np.ndarray]:
        full, loaded, rest = self.design
        matrices = rest, *(block for block, _ in loaded)
        parts = (y for x in matrices for y in (x.indptr, x.indices, x.data))
        return [*super()._defining_arrays(), full, *parts]


def _are_equal(weights: np.ndarray) -> bool:
    """Whether the weights differ only by the rounding of the dtype they came in."""
    dtype = np.float32 if np.all(weights == weights.astype(np.float32)) else np.float64
    return bool(np.ptp(weights) <= _ROUNDINGS * np.finfo(dtype).eps * weights[0])


def with_readings(
    prior: Structure, design: scipy.sparse.csr_array, blocks: tuple[Loaded, ...] = ()
) -> Structure:
    """Return the structure of the posterior's precision.

    `prior` is that of the unknowns, among which each of `blocks` has as many as its
    rank.
    """
    # For each column of the design, the index of its unknown, or -1 if it has none.
    places, firsts = np.arange(design.shape[1]), []
    for first, count, rank in blocks:
        firsts.append(places[first])
        places[first : first + count] = -1
        places[first + count :] -= count - rank
    counts = np.bincount(design.indices, minlength=design.shape[1])
    is_full = (places >= 0) & (counts > _FULL * design.shape[0])
    others = np.flatnonzero((places >= 0) & ~is_full & (counts > 0))
    rest, num_terms = design[:, others], prior.num_terms + design.shape[0]
    entries = [
        (prior.rows, prior.columns, prior.terms, prior.values),
        _products(rest, places[others], prior),
    ]
    ranges = (
        first + np.arange(x.rank) for first, x in zip(firsts, blocks, strict=True)
    )
    if not len(full := np.hstack([places[is_full], *ranges])):
        return _WithReadings.joined(entries, num_terms, prior.constraints)
    require_few_entries((2 * len(others) + len(full) + design.shape[0]) * len(full))
    for unknowns in (full, places[others]):
        rows, columns = (x.ravel() for x in np.meshgrid(unknowns, full, indexing="ij"))
        terms, ones = num_terms + np.arange(len(rows)), np.ones(len(rows))
        entries.append((rows, columns, terms, ones))
        num_terms += len(rows)
    entries.append((columns, rows, terms, ones))
    loaded = tuple((design[:, a : a + count], rank) for a, count, rank in blocks)
    return _WithFullColumns(
        **vars(Structure.joined(entries, num_terms, prior.constraints)),
        design=_Columns(design[:, is_full].toarray(), loaded, rest.T.tocsr()),
        num_own=prior.num_terms,
    )


def _products(
    design: scipy.sparse.csr_array, places: np.ndarray, prior: Structure
) -> tuple[np.ndarray, ...]:
    """Return an entry for each pair of nonzeros in a row, whose term is its weight."""
    counts = np.diff(design.indptr).astype(np.int64)
    require_few_entries(len(prior.values) + np.sum(counts**2))
    readings = np.repeat(np.arange(len(counts)), counts**2)
    within = np.arange(len(readings)) - (np.cumsum(counts**2) - counts**2)[readings]
    left, right = design.indptr[readings] + np.divmod(within, counts[readings])
    ends = places[design.indices[left]], places[design.indices[right]]
    return *ends, prior.num_terms + readings, design.data[left] * design.data[right]
