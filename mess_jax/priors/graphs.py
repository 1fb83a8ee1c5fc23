"""Read the neighbours of some areas, and make the precisions of their fields."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, laplacian

from mess_jax._sparse.analysis import Analysis
from mess_jax._sparse.factors import Factor
from mess_jax._sparse.structure import Structure, reused
from mess_jax.priors import matrices, sparse

_MAX_CONSTRAINED = 2**26  # areas times connected parts
_SCALING_WORK, _LEAST_SCALED = 2e9, 512  # which decide how many variances are taken


def leroux(adjacency: Any) -> Structure:
    """Return the structure of D - W and the identity, for a user's adjacency W."""
    weights = sparse.checked_matrix(adjacency, "adjacency")
    if weights.data.min(initial=0) < 0:
        raise ValueError(
            "Expected `adjacency` to have weights of at least 0, got "
            f"{weights.data.min()}. Pass the neighbours, and not a precision matrix."
        )
    weights = weights.astype(float)
    triangles = scipy.sparse.tril(weights, -1), scipy.sparse.triu(weights, 1)
    if not all(each.sum() for each in triangles):
        weights = weights + weights.T  # each pair was given once
    remedy = "Give both triangles alike or only one, and do not standardise the rows."
    weights = matrices.symmetrized(weights, "adjacency", remedy)
    weights.eliminate_zeros()
    return Structure.of(laplacian(weights), scipy.sparse.eye_array(weights.shape[0]))


@reused
def intrinsic(graph: Structure) -> Structure:
    """Scale D - W in each connected part, as in Freni-Sterrantino et al. (2018).

    A part's sum is constrained to 0. An island has a precision of 1.
    """
    ends, size = (graph.rows, graph.columns), graph.size
    matrix = scipy.sparse.csr_array(
        (graph.values * (graph.terms == 0), ends), (size, size)
    )
    matrix.eliminate_zeros()
    _, parts = connected_components(matrix, directed=False)
    sizes = np.bincount(parts)
    sums = scipy.sparse.csr_array((np.ones(size), (parts, np.arange(size))))[sizes > 1]
    if sums.shape[0] * size > _MAX_CONSTRAINED:
        raise ValueError(
            f"Expected the areas times their connected parts to be at most "
            f"{_MAX_CONSTRAINED:,}, got {size:,} x {sums.shape[0]:,}. Use `priors.car`."
        )
    matrix = matrix + scipy.sparse.diags_array(1.0 * (sizes == 1)[parts])
    structure = Structure.of(matrix, constraints=sums)
    factor, members = Factor(structure, np.ones(1)), np.argsort(parts, kind="stable")
    most = max(int(_SCALING_WORK / Analysis(structure).num_entries), _LEAST_SCALED)
    counts, logs = np.minimum(sizes, most), np.zeros(len(sizes))
    for index in range(counts.max()):  # one solve serves an area of each part
        picks = np.zeros(size)
        picks[members[np.cumsum(sizes) - sizes + index % counts * sizes // counts]] = 1
        variances = np.bincount(parts, factor.forward(picks) ** 2)
        logs += (index < counts) * np.log(variances) / counts
    return Structure.of(
        scipy.sparse.diags_array(np.exp(logs)[parts]) @ matrix, constraints=sums
    )
