"""Order the unknowns so that the Cholesky factor is sparse, and count its entries."""

import importlib.util
import warnings
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import depth_first_order, minimum_spanning_tree
from scipy.sparse.linalg import spilu

from mess_jax._base.memory import available_memory, require_room
from mess_jax._sparse.structure import Structure, reused

HAS_CHOLMOD = importlib.util.find_spec("cvxopt") is not None
WITHOUT_PIVOTING = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
# If a factor has more entries than this, CHOLMOD saves minutes of a run, so a warning
# suggests installing it.
_LARGE = 250_000
# There must be enough free memory to hold this many factors at once.
_FACTORS_AT_ONCE = 4
# The most entries that a factor by SuperLU may have. SuperLU holds a count of 30 times
# as many in a 32-bit integer.
_MAX_FOR_SUPERLU = 2**31 // 30


@reused
class Analysis:
    """The part of a factorisation that all the matrices of a structure share.

    `order` lists the unknowns in an order that keeps the factor sparse, and `places` is
    its inverse. `pattern` is the sparsity pattern of the reordered matrix's lower
    triangle, in CSC format, and ``weights @ coefficients`` gives its values.
    `num_entries` and `num_bytes` give the size of one factor.
    """

    def __init__(self, structure: Structure) -> None:
        size, ends = structure.size, (structure.rows, structure.columns)
        graph = scipy.sparse.csc_array((np.ones(len(ends[0])), ends), (size, size))
        self.order = _order(graph, structure.is_posterior)
        self.pattern = scipy.sparse.tril(graph[self.order][:, self.order], format="csc")
        self.pattern.sort_indices()
        self.num_entries = _count_entries(self.pattern.tocoo())
        self.num_bytes = (12 if HAS_CHOLMOD else 24) * self.num_entries
        self.num_bytes += 16 * size * structure.constraints.shape[0]
        if self.num_entries > _MAX_FOR_SUPERLU and not HAS_CHOLMOD:
            raise MemoryError(
                f"The factor of a sparse precision has {self.num_entries:,} entries, "
                f"and SciPy's SuperLU takes at most {_MAX_FOR_SUPERLU:,}. Run `pip "
                "install cvxopt` to use CHOLMOD, or use a coarser mesh or fewer times."
            )
        require_room(
            _FACTORS_AT_ONCE * self.num_bytes,
            f"Factorising a sparse precision of {size:,} unknowns",
            "Use a coarser mesh, or fewer times.",
        )
        # The cache of recent factors may take this many bytes. It is the larger of the
        # amount just checked and an eighth of the memory that is free within any
        # container's limit.
        self.room = max(_FACTORS_AT_ONCE * self.num_bytes, available_memory() // 8)
        if self.num_entries > _LARGE and not HAS_CHOLMOD:
            warnings.warn(
                f"A sparse factor has {self.num_entries:,} entries. CHOLMOD would "
                "compute it several times faster than SciPy: run `pip install cvxopt`.",
                stacklevel=1,
            )
        self.places, ties = np.argsort(self.order), structure.constraints
        # For each constraint, the unknown that it weighs most.
        self.anchors = abs(ties).argmax(axis=1) if ties.shape[0] else np.zeros(0, int)
        rows, columns = self.places[np.array(ends)]
        is_lower, flat = rows >= columns, self.pattern.tocoo()
        keys = flat.col.astype(np.int64) * size + flat.row
        places = np.searchsorted(keys, (columns * size + rows)[is_lower])
        entries = structure.values[is_lower], (places, structure.terms[is_lower])
        self.weights = scipy.sparse.csr_array(entries, (len(keys), structure.num_terms))
        # CHOLMOD's matrices and their symbolic factors, kept in pairs for reuse.
        self.spare: list[tuple[Any, Any]] = []


def _order(graph: scipy.sparse.csc_array, is_posterior: bool) -> np.ndarray:
    """Return an order of the unknowns that keeps the Cholesky factor sparse.

    Dense rows would slow the search, so they are left out of it and put last. A prior's
    order is by minimum degree. It fixes the prior's draws, by which a checkpoint knows
    that prior, so it must not change. A posterior is factorised far more often, and
    gets METIS's nested dissection, whose factors are smaller.
    """
    is_dense = np.diff(graph.indptr) > max(10 * np.sqrt(graph.shape[0]), 16)
    if not len(rest := np.flatnonzero(~is_dense)):
        return np.flatnonzero(is_dense)
    find = _nested_dissection if is_posterior else _minimum_degree
    return np.append(rest[find(graph[rest][:, rest])], np.flatnonzero(is_dense))


def _minimum_degree(graph: scipy.sparse.csc_array) -> np.ndarray:
    dominant = (graph + scipy.sparse.diags_array(2 * graph.sum(axis=0) + 1)).tocsc()
    # An incomplete factorisation that drops everything leaves only the ordering.
    found = spilu(dominant, 1e9, 1, permc_spec="MMD_AT_PLUS_A", **WITHOUT_PIVOTING)
    return np.argsort(found.perm_c)


def _nested_dissection(graph: scipy.sparse.csc_array) -> np.ndarray:
    import pymetis  # here, since few models need it

    edges = (scipy.sparse.tril(graph, -1) + scipy.sparse.triu(graph, 1)).tocsr()
    adjacency = pymetis.CSRAdjacency(edges.indptr, edges.indices)
    return np.asarray(pymetis.nested_dissection(adjacency)[0])


def _count_entries(lower: scipy.sparse.coo_array) -> int:
    """Count the Cholesky factor's entries from its elimination tree (Liu, 1990).

    Row i of the factor covers the tree's paths from that row's own entries up to i
    (Gilbert, Ng and Peyton, 1994). CHOLMOD and SuperLU report the count only after
    they have allocated the factor.
    """
    size = lower.shape[0]
    by_row = scipy.sparse.csr_array((lower.row + 1.0, lower.coords), lower.shape)
    edges, parents = minimum_spanning_tree(by_row).tocoo(), np.full(size + 1, size)
    tops = list(range(size))
    pairs = np.sort(edges.coords, axis=0).T.tolist()
    for low, high in sorted(pairs, key=lambda x: x[1]):
        while tops[low] != low:
            tops[low] = tops[tops[low]]
            low = tops[low]
        parents[low] = tops[low] = high
    nodes, depths = np.arange(size), np.zeros(size + 1, int)
    for node in nodes[::-1].tolist():
        depths[node] = depths[parents[node]] + 1
    tree = scipy.sparse.csr_array(
        (np.ones(size), (parents[:-1], nodes)), (size + 1,) * 2
    )
    visited = depth_first_order(tree, size, return_predecessors=False)
    # With a row's entries in depth-first order, each entry adds its path up the tree as
    # far as the lowest ancestor that it shares with the previous entry.
    places = np.argsort(visited)[lower.col]
    order = np.lexsort([places, lower.row])
    rows, places = lower.row[order], places[order]
    pairs = np.flatnonzero(np.diff(rows) == 0)
    first, last, least = places[pairs] + 1, places[pairs + 1], depths[visited]
    total = size + np.sum(least[last] + 1)
    # In each pass, `least` holds the least depth in each range of 2^level nodes.
    for level in range(size.bit_length()):
        own = (last - first + 1) >> level == 1
        total -= np.minimum(least[first[own]], least[last[own] + 1 - 2**level]).sum()
        least = np.minimum(least, np.roll(least, -(2**level)))
    return int(total)
